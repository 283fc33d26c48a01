import arviz
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats

import ssmjax as sj
from tests.oracles import dense
from tests.white_noise import WhiteNoise

T = np.cumsum(np.random.default_rng(0).exponential(size=20))
Y = np.where(np.arange(20) == 6, np.nan, 2 * np.sin(T / 2) + np.random.default_rng(1).normal(0, 0.6, 20))
MODEL = sj.GaussianProcess(sj.Matern(0, 1.0, 4.0), 0.5)
PRIORS = {"kernel.variance": dist.LogNormal(0.0, 1.0), "noise_variance": dist.LogNormal(-1.0, 1.0)}
SHAPE = dense.matern(dense.lags(T), 0, 1, 4)


@pytest.fixture(scope="module")
def quadrature():
    """The mean and deviation of both log variances, and the predictive variance two units past the data."""
    logs = np.stack(np.meshgrid(np.linspace(-3, 4, 36), np.linspace(-5, 2, 36)), -1).reshape(-1, 2)
    cross, weights, moments = dense.matern(dense.lags(T[-1:] + 2, T), 0, 1, 4), [], []
    for variance, noise in np.exp(logs):
        full = variance * SHAPE + noise * np.eye(20)
        weights.append(np.exp(dense.log_likelihood(full, Y)))
        moments.append([each.item() for each in dense.condition(full, variance * cross, variance + noise, Y)])
    weights = np.array(weights) * stats.norm([0, -1]).pdf(logs).prod(1)
    weights, (means, variances) = weights / weights.sum(), np.transpose(moments)
    mean = weights @ logs
    return (
        mean,
        np.sqrt(weights @ (logs - mean) ** 2),
        weights @ (variances + means**2) - (weights @ means) ** 2,
    )


@pytest.mark.parametrize("method", ["nuts", "svi"])
@pytest.mark.slow
def test_the_posterior_equals_quadrature(method, quadrature):
    mean, deviation, variance = quadrature
    posterior = sj.infer(MODEL, T, Y, priors=PRIORS, key=jax.random.key(0), method=method, num_samples=1000)
    logs = np.log([posterior.samples[name].ravel() for name in PRIORS])
    assert_allclose(logs.mean(1), mean, atol=0.08)
    assert_allclose(logs.std(1), deviation, rtol=0.12)
    if method == "nuts":
        state = sj.filter(posterior.model, T, Y).state
        assert_allclose(sj.forecast(posterior.model, state, T[-1:] + 2).variance, variance, rtol=0.04)
        assert posterior.r_hat["noise_variance"] < 1.02
        assert posterior.effective_sample_size["noise_variance"] > 400
        read = arviz.from_numpyro(posterior.run).posterior["noise_variance"]
        assert_allclose(read, posterior.samples["noise_variance"])


def test_a_model_is_a_distribution_in_a_users_program():
    def program(y=None):
        noise_variance = numpyro.sample("noise_variance", dist.Exponential(1.0))
        model = sj.GaussianProcess(sj.Matern(0, 1.0, 4.0), noise_variance)
        numpyro.sample("y", sj.SeriesDistribution(model, T), obs=y)

    found, _ = log_density(program, (Y,), {}, {"noise_variance": 0.7})
    assert_allclose(found, dense.log_likelihood(SHAPE + 0.7 * np.eye(20), Y) - 0.7, rtol=1e-10)
    draws = Predictive(program, num_samples=4000)(jax.random.key(0))["y"]
    assert_allclose(np.cov(draws.T), SHAPE + np.eye(20), atol=0.25)


def test_a_prior_outside_the_parameters_range_is_refused():
    with pytest.raises(ValueError, match="prior for noise_variance reaches down to -inf"):
        sj.infer(MODEL, T, Y, priors={"noise_variance": dist.Normal()}, key=jax.random.key(0))


def test_a_prior_that_would_break_a_covariance_or_a_probability_is_refused():
    linear = sj.LinearGaussian(np.eye(2), np.eye(2), [1, 0], 1.0)
    with pytest.raises(ValueError, match="matrices that are not covariances"):
        sj.infer(linear, np.arange(20), Y, priors={"process_covariance": dist.Uniform(-2, 2)}, key=None)
    with pytest.raises(ValueError, match="reaches up to inf, but the parameter must be below 1"):
        sj.infer(sj.Aggregation([MODEL]), T, Y, priors={"switch_probability": dist.HalfNormal()}, key=None)


@pytest.mark.parametrize("method", ["nuts", "svi"])
@pytest.mark.slow
def test_ragged_trials_with_their_own_means_give_the_conjugate_posterior(method):
    y = np.where(np.arange(20) < [[20], [5], [1]], Y + np.array([[0], [2], [-3]]), np.nan)
    options = {"trials": True, "per_trial": "mean", "method": method, "num_samples": 1000}
    posterior = sj.infer(
        WhiteNoise(0.0, 1.0), T, y, priors={"mean": dist.Normal()}, key=jax.random.key(0), **options
    )
    precision, draws = 1 + (~np.isnan(y)).sum(1), posterior.samples["mean"]
    assert_allclose(draws.mean((0, 1)), np.nansum(y, 1) / precision, atol=0.08)
    assert_allclose(draws.var((0, 1)), 1 / precision, rtol=0.2)
    assert_allclose(sj.filter(posterior.model[1], T, y[1]).predictions.mean, draws[..., 1].mean())
