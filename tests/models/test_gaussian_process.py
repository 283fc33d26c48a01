import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ssmjax as sj
from tests.oracles import dense

LENGTH = 40
REGULAR = 0.7 * np.arange(LENGTH)
RAGGED = np.cumsum(np.random.default_rng(0).exponential(0.7, LENGTH))
Y = np.sin(REGULAR) + np.random.default_rng(1).normal(0, 0.3, LENGTH)
GAPPED = np.where(np.isin(np.arange(LENGTH), [0, 7, 8, 30]), np.nan, Y)
T_NEW = np.array([31.0, -2.0, RAGGED[5], 3.3, 3.3, 80.0])
POINT = np.array([1.3, 4.0, 6.0, 0.2])


def build(point, order):
    variance, lengthscale, period, noise_variance = point
    return sj.GaussianProcess(sj.Matern(order, variance, lengthscale) * sj.Cosine(period), noise_variance)


def kernel(lag, point, order):
    return dense.matern(lag, order, *point[:2]) * np.cos(2 * np.pi * lag / point[2])


def covariance(t, point, order):
    return kernel(dense.lags(t), point, order) + point[3] * np.eye(len(t))


@jax.jit(static_argnums=1)
def value_and_gradient(point, order, t, y):
    return jax.value_and_grad(lambda point: sj.log_likelihood(build(point, order), t, y))(point)


def assert_equals_dense(point, order, t, y):
    value, gradient = value_and_gradient(point, order, t, y)
    assert_allclose(value, dense.log_likelihood(covariance(t, point, order), y), rtol=1e-9)
    expected = dense.complex_step(lambda point: dense.log_likelihood(covariance(t, point, order), y), point)
    assert_allclose(gradient, expected, rtol=1e-9, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize("order", range(4))
@pytest.mark.parametrize(
    ("t", "y"), [(REGULAR, Y), (REGULAR, GAPPED), (RAGGED, GAPPED)], ids=["grid", "gaps", "ragged"]
)
def test_likelihood_gradient_and_predictions_equal_the_dense_process(order, t, y):
    assert_equals_dense(POINT, order, t, y)
    cross, prior = kernel(dense.lags(T_NEW, t), POINT, order), kernel(dense.lags(T_NEW), POINT, order)
    mean, posterior = dense.condition(covariance(t, POINT, order), cross, prior, y)
    found = sj.predict(build(POINT, order), t, y, T_NEW)
    assert_allclose(found.mean, mean, rtol=1e-9, atol=1e-12)
    assert_allclose(found.variance, np.diag(posterior) + POINT[3], rtol=1e-9)


@given(st.lists(st.floats(-2, 3), min_size=4, max_size=4), st.integers(0, 2**32 - 1), st.booleans())
def test_any_parameters_repeated_times_and_gaps_equal_the_dense_process(logs, seed, regular):
    rng = np.random.default_rng(seed)
    t = REGULAR if regular else np.cumsum(rng.choice([0, 1e-6, 0.1, 1, 50], LENGTH))
    y = np.where(np.arange(LENGTH) > 30 if regular else rng.random(LENGTH) < 0.3, np.nan, Y)
    assert_equals_dense(np.exp(logs), 1, t, y)


def test_long_series_in_chunks_equal_the_dense_process():
    rng = np.random.default_rng(2)
    y = rng.normal(size=1100)
    for t in np.arange(1100.0), np.cumsum(rng.exponential(size=1100)):
        value, gradient = value_and_gradient(POINT, 0, t, y)
        full = covariance(t, POINT, 0)
        inverse = np.linalg.inv(full)
        assert_allclose(value, dense.log_likelihood(full, y), rtol=1e-10)
        assert_allclose(gradient[3], ((inverse @ y) ** 2).sum() / 2 - np.trace(inverse) / 2, rtol=1e-9)


@pytest.mark.parametrize("order", range(4))
@pytest.mark.parametrize("noise_variance", [1e-10, 1.1e-4], ids=["stiff", "edge of the fast path"])
def test_stiff_likelihood_is_within_1e_6_of_extended_precision(order, noise_variance):
    t, point = np.arange(float(LENGTH)), np.array([1.0, 300.0, 700.0, noise_variance])
    with mpmath.workdps(60):
        by_lag = [
            dense.matern(mpmath.mpf(lag), order, 1, 300, mpmath.exp, mpmath.sqrt)
            * mpmath.cospi(mpmath.mpf(lag) / 350)
            for lag in range(LENGTH)
        ]
        by_lag[0] += noise_variance
        root = mpmath.cholesky(
            mpmath.matrix([[by_lag[abs(i - j)] for j in range(LENGTH)] for i in range(LENGTH)])
        )
        y = np.array(
            (root * mpmath.matrix(np.random.default_rng(order).normal(size=LENGTH))).tolist(), float
        )[:, 0]
        white = mpmath.lu_solve(root, mpmath.matrix(y))
        exact = -sum(
            white[i] ** 2 / 2 + mpmath.log(root[i, i] * mpmath.sqrt(2 * mpmath.pi)) for i in range(LENGTH)
        )
    assert abs(value_and_gradient(point, order, t, y)[0] - float(exact)) < 1e-6


def test_the_gradient_in_the_times_is_right_on_a_grid():
    found = jax.grad(sj.log_likelihood, 1)(build(POINT, 1), REGULAR, Y)
    nudge = 1e-6 * np.eye(LENGTH)[11]
    higher, lower = (
        dense.log_likelihood(covariance(REGULAR + each, POINT, 1), Y) for each in (nudge, -nudge)
    )
    assert_allclose(found[11], (higher - lower) / 2e-6, rtol=1e-6)


def test_hessian_equals_differences_of_the_dense_gradient():
    def gradient(point):
        return dense.complex_step(lambda point: dense.log_likelihood(covariance(REGULAR, point, 0), Y), point)

    found = jax.jit(jax.hessian(lambda point: sj.log_likelihood(build(point, 0), REGULAR, Y)))(POINT)
    expected = [(gradient(POINT + nudge) - gradient(POINT - nudge)) / 2e-6 for nudge in 1e-6 * np.eye(4)]
    assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


def test_after_a_huge_gap_the_process_is_back_at_its_prior():
    t = np.concatenate([RAGGED[:-1], [1e7]])
    assert_equals_dense(POINT, 3, t, Y)
    assert_allclose(sj.predict(build(POINT, 3), t, Y, 5e6 + T_NEW).variance, POINT[0] + POINT[3])


def test_times_near_1_7e9_are_as_good_as_times_near_zero():
    t = np.round(RAGGED * 8) / 8
    near, far = (value_and_gradient(POINT, 2, t + origin, Y) for origin in (0, 1.7e9))
    assert_allclose(np.hstack(far), np.hstack(near), rtol=1e-12)


def test_float32_refuses_times_that_it_would_blur(float32):
    with pytest.raises(ValueError, match="Subtract the first time"):
        sj.log_likelihood(build(POINT, 0), REGULAR + 1.7e9, Y)


def test_float32_variances_stay_positive_over_100_000_steps(float32):
    terms = sj.LocalLevel(1e-4) + sj.LocalTrend(1e-8) + sj.Matern(2, 1.0, 300.0) + sj.Cosine(12.0)
    t = np.arange(100_000.0)
    run = sj.filter(sj.GaussianProcess(terms, 1e-4), t, np.sin(t / 300))
    variance, state = run.predictions.variance[2:], run.state.filtered.conditional.covariance
    assert variance.dtype == np.float32
    assert run.ok
    assert (np.diag(state) > 0).all()
    assert np.isfinite(variance).all()
    assert variance.min() > 2e-4  # the noise and one step of the level


def test_joint_paths_have_the_dense_moments():
    model, t_new, key = build(POINT, 1), np.array([29.0, 30.0, 33.0]), jax.random.key(0)
    prior = covariance(t_new, POINT, 1)
    posterior = dense.condition(
        covariance(REGULAR, POINT, 1), kernel(dense.lags(t_new, REGULAR), POINT, 1), prior, Y
    )
    state = sj.filter(model, REGULAR, Y).state
    for paths, (mean, expected) in (
        (sj.sample(model, t_new, key=key, num_samples=8000), (0, prior)),
        (sj.sample(model, t_new, key=key, num_samples=8000, state=state), posterior),
        (sj.sample_posterior(model, REGULAR, Y, t_new, key=key, num_samples=8000), posterior),
    ):
        assert_allclose(paths.mean(axis=0), mean, atol=0.05)
        assert_allclose(np.cov(paths.T), expected, atol=0.07)


def test_paths_through_nearly_noiseless_data_are_finite():
    t = np.arange(200.0)
    model = sj.GaussianProcess(sj.Matern(2, 1e4, 100.0), 1e-12)
    assert_allclose(sj.sample_posterior(model, t, t, t, key=jax.random.key(0))[0], t, atol=1e-3)


def test_a_parametric_trend_is_the_mean():
    model = sj.GaussianProcess(sj.Matern(0), 0.2, trend=sj.Polynomial([3.0, -1.0], origin=5.0, scale=2.0))
    full = dense.matern(dense.lags(REGULAR), 0, 1, 1) + 0.2 * np.eye(LENGTH)
    assert_allclose(
        sj.log_likelihood(model, REGULAR, Y), dense.log_likelihood(full, Y - 3 + (REGULAR - 5) / 2)
    )
    assert_allclose(sj.predict(model, REGULAR, Y, [205.0]).mean, -97)


def test_the_local_level_on_the_nile_matches_statsmodels():
    y = sm.datasets.nile.load_pandas().data["volume"].to_numpy()
    t = np.arange(len(y))
    peer = sm.tsa.UnobservedComponents(y, "local level", use_exact_diffuse=True)
    peer = peer.fit(method="nm", maxiter=2000, xtol=1e-9, ftol=1e-14, disp=False)
    model = sj.GaussianProcess(sj.LocalLevel(peer.params[1]), peer.params[0])
    level = sj.predict(model, t, y, t, latent=True)
    assert_allclose(sj.log_likelihood(model, t, y), peer.llf, rtol=1e-11)
    assert_allclose(level.mean, peer.smoothed_state[0], rtol=1e-9)
    assert_allclose(level.variance, peer.smoothed_state_cov[0, 0], rtol=1e-9)

    fitted = sj.fit(sj.GaussianProcess(sj.LocalLevel(1.0), 1.0), t, y)
    assert fitted.converged
    assert_allclose([fitted.model.noise_variance, fitted.model.kernel.variance], peer.params, rtol=1e-4)


@pytest.mark.parametrize("parallel", [False, True])
def test_structural_terms_and_their_components_equal_universal_kriging(parallel):
    x = np.random.default_rng(3).normal(size=(LENGTH, 2))
    terms = (
        sj.LocalLevel(0.3)
        + sj.LocalTrend(0.02)
        + sj.Regression([1])
        + sj.Regression([0], 0.1, 2.0).named("drift")
    )
    model = sj.GaussianProcess(terms, 0.2, parallel=parallel)
    age = RAGGED - RAGGED[0]
    low, high, nothing = np.minimum.outer(age, age), np.maximum.outer(age, age), np.zeros(LENGTH)
    basis = np.column_stack([np.ones(LENGTH), age, x[:, 1]])
    parts = {
        "local_level": (0.3 * low, [1, 0, 0]),
        "local_trend": (0.02 * low**2 * (3 * high - low) / 6, [0, 1, 0]),
        "regression": (np.diag(nothing), [0, 0, 1]),
        "drift": ((2 + 0.1 * low) * np.outer(x[:, 0], x[:, 0]), [0, 0, 0]),
    }
    full = sum(own for own, _ in parts.values()) + 0.2 * np.eye(LENGTH)
    expected = dense.diffuse_log_likelihood(full, GAPPED, basis)
    assert_allclose(sj.log_likelihood(model, RAGGED, GAPPED, x), expected, rtol=1e-9)
    found = sj.components(model, RAGGED, GAPPED, x=x)
    assert list(found) == list(parts)
    for name, (own, columns) in parts.items():
        mean, posterior = dense.condition(full, own, own, GAPPED, basis, basis * columns)
        assert_allclose(found[name].mean, mean, atol=1e-8)
        assert_allclose(found[name].variance, np.diag(posterior), rtol=1e-7, atol=1e-9)


def test_two_identical_inputs_forecast_as_one():
    x = np.column_stack([np.cos(RAGGED), np.cos(RAGGED)])
    one, two = (
        sj.filter(sj.GaussianProcess(sj.LocalLevel(0.3) + sj.Regression(n), 0.2), RAGGED, Y, x[:, :n])
        for n in (1, 2)
    )
    assert_allclose(two.predictions.mean[2:], one.predictions.mean[2:], rtol=1e-8)
    assert_allclose(two.predictions.variance, one.predictions.variance, rtol=1e-8)
    assert jnp.isinf(one.predictions.variance[:2]).all()
