import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import ssmjax as sj
from ssmjax.learning.optimize.minimize import minimize
from tests.oracles import dense
from tests.white_noise import WhiteNoise

T = np.arange(60.0)
Y = 3 + 2 * np.random.default_rng(0).normal(size=60)
START = WhiteNoise(0.0, 1.0)


def test_a_process_reaches_the_dense_maximum():
    def covariance(variance, lengthscale, noise_variance):
        return dense.matern(dense.lags(T), 0, variance, lengthscale) + noise_variance * np.eye(len(T))

    y = np.linalg.cholesky(covariance(2, 8, 0.5)) @ np.random.default_rng(1).normal(size=len(T))
    best = optimize.minimize(
        lambda logs: -dense.log_likelihood(covariance(*np.exp(logs)), y), np.zeros(3), tol=1e-8
    )
    fitted = sj.fit(sj.GaussianProcess(sj.Matern(0), 1.0), T, y)
    assert fitted.status is sj.Status.CONVERGED
    assert_allclose(list(sj.parameters(fitted.model).values()), np.exp(best.x), rtol=1e-3)
    assert_allclose(fitted.losses[-1], best.fun, rtol=1e-9)


@pytest.mark.parametrize(
    "optimizer", [None, optax.adam(0.1), optax.lbfgs()], ids=["default", "adam", "lbfgs"]
)
def test_any_optimiser_finds_the_sample_moments(optimizer):
    fitted = sj.fit(START, T, Y, optimizer=optimizer)
    assert fitted.converged
    assert_allclose([fitted.model.mean, fitted.model.variance], [Y.mean(), Y.var()], rtol=1e-4)
    assert_allclose(fitted.losses[0], -sj.log_likelihood(START, T, Y))


def test_a_repeated_fit_gives_the_same_digits_and_compiles_nothing_more(caplog):
    def digits():
        fitted = sj.fit(sj.GaussianProcess(sj.Matern(1), 1.0), T, np.sin(T / 5) + Y / 9)
        return np.hstack([*jax.tree.leaves(fitted.model), fitted.losses]).tolist()

    jax.config.update("jax_disable_most_optimizations", False)  # as users have it
    try:
        first = digits()
        with jax.log_compiles():
            assert all(digits() == first for _ in range(30))
    finally:
        jax.config.update("jax_disable_most_optimizations", True)
    assert "Compiling" not in caplog.text


def test_a_prior_gives_the_conjugate_mode_and_a_fixed_parameter_stays():
    fitted = sj.fit(START, T, Y, fixed=["mean"], priors={"variance": dist.InverseGamma(3.0, 20.0)})
    assert fitted.model.mean == 0
    assert_allclose(fitted.model.variance, (20 + Y @ Y / 2) / (3 + len(Y) / 2 + 1), rtol=1e-6)


def test_a_bounded_prior_bounds_the_search():
    assert_allclose(sj.fit(START, T, Y, priors={"mean": dist.Uniform(-1.0, 1.0)}).model.mean, 1, atol=1e-4)


def test_under_vmap_each_series_gets_its_own_fit_and_status(float32):
    series = np.stack([Y, 10 * Y, np.full(60, 1e30)]).astype(np.float32)
    fitted = jax.vmap(lambda y: sj.fit(START, T, y))(series)
    assert_allclose(fitted.model.mean[:2], series[:2].mean(axis=1), rtol=1e-2)
    assert fitted.status.tolist() == [sj.Status.CONVERGED, sj.Status.CONVERGED, sj.Status.NOT_FINITE_AT_START]


def test_a_diverging_fit_returns_its_best_finite_iterate():
    fitted = sj.fit(START, T, Y, optimizer=optax.sgd(100.0))
    assert fitted.status is sj.Status.DIVERGED
    assert_allclose(-sj.log_likelihood(fitted.model, T, Y), np.nanmin(fitted.losses))


def test_a_likelihood_with_no_maximum_is_not_called_converged():
    fitted = sj.fit(START, T, np.zeros(60))
    assert not fitted.converged
    assert np.isfinite(sj.log_likelihood(fitted.model, T, np.zeros(60)))


def test_a_covariance_matrix_stays_positive_definite():
    target = jnp.array([[2.0, -1.9], [-1.9, 2.0]])
    model = sj.LinearGaussian(np.eye(2), np.eye(2), [1, 0], 1.0)
    fitted = minimize(lambda model: ((model.process_covariance - target) ** 2).sum(), model)
    assert_allclose(fitted.model.process_covariance, target, atol=1e-5)


def test_mistakes_are_named():
    model = sj.GaussianProcess(sj.LocalLevel(0.0) + sj.Cosine(3.0), 1.0)
    with pytest.raises(ValueError, match=r"No parameter is named 'perod'.*kernel.terms.1.period"):
        sj.fit(model, T, Y, fixed=["perod"])
    with pytest.raises(ValueError, match=r"period starts at 3.0, on or past the edge"):
        sj.fit(model, T, Y, priors={"period": dist.Uniform(1.0, 3.0)})
    with pytest.raises(ValueError, match="Every parameter is fixed"):
        sj.fit(model, T, Y, fixed=["kernel", "noise_*"])
    with pytest.raises(ValueError, match="Every value of y is NaN"):
        sj.fit(model, T, Y * np.nan)


def test_an_optimiser_that_accumulates_gradients_is_not_taken_for_stalled():
    fitted = sj.fit(START, T, Y, optimizer=optax.MultiSteps(optax.adam(0.1), 5), max_steps=3000)
    assert_allclose([fitted.model.mean, fitted.model.variance], [Y.mean(), Y.var()], rtol=1e-3)


def test_what_cannot_drive_a_fit_is_named():
    with pytest.raises(TypeError, match=r"such as optax.adam\(0.01\)"):
        sj.fit(START, T, Y, optimizer=optax.adam)
    with pytest.raises(ValueError, match="which OnlineGP gives"):
        sj.fit(START, T, Y, optimizer=sj.gauss_newton())
