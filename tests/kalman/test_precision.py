"""What strains a covariance: float32, vague priors, no noise and long gaps."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssmjax as sj
from tests.models.random_processes import draw_case, kernel_of
from tests.oracles.structural import Solution, Term

T = np.arange(120.0)
Y = np.sin(T / 4) + 0.1 * np.random.default_rng(0).normal(size=120)


def dense(terms, noise, y):
    exact = Solution(terms, noise, T, y, None, T)
    mean, covariance = exact.posterior()
    return exact.log_likelihood, mean, np.diag(covariance)


@pytest.mark.parametrize("parallel", [False, True])
def test_a_vague_proper_prior_in_float32(parallel, float32):
    terms = [Term("level", 1e-3, 1e6), Term("trend", 1e-3, 1e6)]
    model = sj.GaussianProcess(kernel_of(terms), 0.01, parallel=parallel)
    # So vague a prior is a flat one, times its own density.
    likelihood, mean, variance = dense([each._replace(initial=None) for each in terms], 0.01, Y)
    assert abs(float(sj.log_likelihood(model, T, Y)) - (likelihood - np.log(1e6))) < 0.01
    found = sj.predict(model, T, Y, T, latent=True)
    assert_allclose(found.mean, mean, atol=1e-3)
    assert_allclose(found.variance, variance, rtol=1e-2)


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-7), (False, 0.02)])
@pytest.mark.parametrize("parallel", [False, True])
def test_an_autoregression_seen_without_noise(parallel, x64, tolerance):
    """Its second output is last step's value, so that given the state before, it is known exactly."""
    model = sj.LinearGaussian(
        [[0.5, 0.3], [1, 0]], np.diag([0.04, 0]), [0, 1], 0.0, diffuse=True, parallel=parallel
    )
    errors = Y[2:] - 0.5 * Y[1:-1] - 0.3 * Y[:-2]
    expected = -(errors**2 / 0.04 + np.log(0.04)).sum() / 2 - len(Y) * np.log(2 * np.pi) / 2
    with jax.enable_x64(x64):
        run = sj.filter(model, T, Y)
    assert abs(float(run.log_likelihood) - expected) < tolerance
    assert_allclose(run.predictions.variance[2:], 0.04, rtol=tolerance)


@pytest.mark.parametrize(("lengthscale", "noise"), [(30.0, 1e-4), (300.0, 1e-2), (5.0, 1e-6)])
def test_smoothed_variances_of_a_smooth_process_in_float32(lengthscale, noise, float32):
    terms, y = [Term("matern", 1.0, None, lengthscale, 2)], np.where((T < 10) | (abs(T - 60) < 20), np.nan, Y)
    model = sj.GaussianProcess(kernel_of(terms), noise)
    assert_allclose(sj.predict(model, T, y, T, latent=True).variance, dense(terms, noise, y)[2], rtol=0.05)
    covariances = np.asarray(sj.smooth(model, T, y).covariance, float)
    eigenvalues = np.linalg.eigvalsh(covariances)
    assert (eigenvalues[:, 0] > -1e-5 * eigenvalues[:, -1]).all()


@pytest.mark.parametrize("parallel", [False, True])
def test_a_result_does_not_depend_on_the_other_times_asked_for(parallel):
    kernel = sj.LocalLevel(1.0, 0.01) + sj.LocalTrend(0.1, None, 0.01)
    model = sj.GaussianProcess(kernel, 1.0, parallel=parallel)
    near, far = (sj.predict(model, T[:9], Y[:9], [other, 0.0, 4.5]) for other in (7.0, -50.0))
    assert_allclose([near.mean[1:], near.variance[1:]], [far.mean[1:], far.variance[1:]], rtol=1e-8)


def test_the_parallel_filter_in_float32_with_states_in_very_different_units(float32):
    rng, structure = (
        np.random.default_rng(8),
        (dict.fromkeys(["level", "trend", "inputs"], False), 1, 0, True),
    )
    for _ in range(40):
        terms, noise, *series, _, _ = draw_case(rng, structure, x64=False)
        found = sj.log_likelihood(sj.GaussianProcess(kernel_of(terms), noise, parallel=True), *series)
        assert abs(float(found) - Solution(terms, noise, *series).log_likelihood) < 0.02


def test_traced_times_that_float32_blurs_give_nan(float32):
    likelihood = jax.jit(lambda t: sj.log_likelihood(sj.GaussianProcess(sj.Matern(0, 1.0, 60.0), 0.1), t, Y))
    assert np.isfinite(likelihood(60 * T))
    assert np.isnan(likelihood(1.7e9 + 60 * T))
