"""A Gaussian process under each likelihood, against a grid filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from scipy import special, stats

import ssmjax as sj
from tests.oracles.grid import filter_and_smooth


class Exponential(sj.Likelihood):
    support = constraints.positive

    def log_density(self, y, signal):
        return -signal - y * jnp.exp(-signal)


PAIRS = {
    "poisson": (sj.Poisson(), lambda signal: stats.poisson(np.exp(signal))),
    "negative binomial": (sj.NegativeBinomial(0.5), lambda signal: stats.nbinom(2, 2 / (2 + np.exp(signal)))),
    "bernoulli": (sj.Bernoulli(), lambda signal: stats.bernoulli(special.expit(signal))),
    "a user's": (Exponential(), lambda signal: stats.expon(scale=np.exp(signal))),
}
T = np.arange(200.0)


def case(name, center, seed=0):
    (likelihood, given), rng = PAIRS[name], np.random.default_rng(seed)
    signal = center + np.linalg.cholesky(np.exp(-np.abs(T[:, None] - T) / 10)) @ rng.normal(size=len(T))
    y = np.where(np.isin(T, [5, 90, 91]), np.nan, given(signal).rvs(random_state=rng))

    def log_density(y, signal):
        return given(signal).logpdf(y) if name == "a user's" else given(signal).logpmf(y)

    model = sj.GaussianProcess(sj.Matern(0, 1.0, 10.0), likelihood=likelihood, trend=sj.Polynomial([center]))
    return model, y, filter_and_smooth(T, y, log_density, 1.0, 10.0, center)


@pytest.mark.parametrize("name", PAIRS)
def test_the_likelihood_and_the_smoothed_signal_are_the_grids(name):
    for center in -1.5, 0.5, 3.0:
        model, y, (log_likelihood, grid, _, smoothed) = case(name, center)
        assert abs(sj.log_likelihood(model, T, y) - log_likelihood) < 0.5
        found, mean = sj.predict(model, T, y, T, latent=True), smoothed @ grid
        assert_allclose(found.mean, mean, atol=0.01)
        assert_allclose(found.variance, smoothed @ grid**2 - mean**2, rtol=0.05)


@pytest.mark.parametrize("name", PAIRS)
def test_a_prediction_is_the_likelihood_averaged_over_the_signal(name):
    (likelihood, given), (nodes, weights) = PAIRS[name], np.polynomial.hermite_e.hermegauss(150)
    means, variances = np.array([-2.0, 0.5, 4.0]), np.array([1.0, 0.01, 0.05])
    found = likelihood.predict(sj.Gaussian(jnp.asarray(means), jnp.asarray(variances)))
    exact, weights = given(means[:, None] + np.sqrt(variances)[:, None] * nodes), weights / weights.sum()
    assert_allclose(found.mean, exact.mean() @ weights, rtol=1e-3)
    assert_allclose(found.variance, (exact.var() + exact.mean() ** 2) @ weights - found.mean**2, rtol=3e-3)
    for probability, quantile in zip((0.1, 0.9), np.asarray(found.quantile([0.1, 0.9])), strict=True):
        reached = exact.cdf(quantile[:, None]) @ weights
        assert_allclose(found.cdf(quantile), reached, atol=1e-3)
        if likelihood.support.is_discrete:
            assert (quantile % 1 == 0).all()
            assert (
                (exact.cdf(quantile[:, None] - 1) @ weights < probability) & (probability <= reached)
            ).all()
            assert_allclose(
                np.exp(found.log_prob(quantile)), exact.pmf(quantile[:, None]) @ weights, rtol=1e-4
            )
        else:
            assert_allclose(reached, probability, atol=1e-3)


def test_counts_in_the_millions_keep_their_digits_in_float32(float32):
    y = np.random.default_rng(0).poisson(3e6, 30)
    model = sj.GaussianProcess(sj.LocalLevel(0.0), likelihood=sj.Poisson())
    found = sj.filter(model, T[:30], y).predictions
    assert_allclose(found.mean[-1], y[:-1].mean(), rtol=2e-5)
    assert_allclose(found.variance[-1], 3e6 * (1 + 1 / 29), rtol=0.01)


def test_fit_finds_the_dispersion():
    y = np.random.default_rng(0).negative_binomial(2, 0.1, 200)
    model = sj.GaussianProcess(sj.LocalLevel(0.0), likelihood=sj.NegativeBinomial(1.0))
    shapes = np.geomspace(0.5, 8, 400)
    scores = stats.nbinom(shapes, shapes / (shapes + y.mean())).logpmf(y[:, None]).sum(0)
    fitted = sj.fit(model, T, y)
    assert fitted.converged
    assert_allclose(fitted.model.likelihood.dispersion, 1 / shapes[scores.argmax()], rtol=0.03)


@pytest.mark.parametrize(
    ("likelihood", "value", "message"),
    [
        (sj.Poisson(), -1, r"y\[1\] is -1, but Poisson takes counts, which are never negative or fractional"),
        (sj.NegativeBinomial(1.0), 0.5, r"y\[1\] is 0.5, but NegativeBinomial takes counts"),
        (sj.Bernoulli(), 2, "Bernoulli takes only 0 and 1"),
        (Exponential(), -1, "Exponential takes only values in"),
    ],
)
def test_an_impossible_value_is_refused_by_name(likelihood, value, message):
    with pytest.raises(ValueError, match=message):
        sj.filter(sj.GaussianProcess(sj.Matern(0), likelihood=likelihood), [0, 1], [1, value])


def test_an_impossible_value_that_is_traced_gives_nan():
    model = sj.GaussianProcess(sj.Matern(0), likelihood=sj.Poisson())
    assert np.isnan(jax.jit(lambda y: sj.log_likelihood(model, [0, 1], y))(jnp.array([1, 0.5])))


class Volatility(sj.Likelihood):
    def log_density(self, y, signal):
        return -(signal + y**2 * jnp.exp(-signal) + np.log(2 * np.pi)) / 2


def test_a_value_whose_likelihood_has_no_peak_is_filtered_as_the_grid_does():
    y = np.where(T % 20 == 3, 0.0, np.random.default_rng(0).normal(size=len(T)))
    exact, grid, _, smoothed = filter_and_smooth(
        T, y, lambda y, signal: stats.norm.logpdf(y, scale=np.exp(signal / 2)), 1.0, 10.0, 0.0
    )
    model = sj.GaussianProcess(sj.Matern(0, 1.0, 10.0), likelihood=Volatility())
    assert abs(sj.log_likelihood(model, T, y) - exact) < 0.5
    assert_allclose(sj.predict(model, T, y, T, latent=True).mean, smoothed @ grid, atol=0.02)


def test_a_negative_binomial_keeps_its_digits_far_above_its_shape(float32):
    y, signal = np.array([1e5, 3e6, 5e7]), np.log([2e5, 1e6, 4e7])
    found = jax.vmap(sj.NegativeBinomial(0.5).log_density)(jnp.asarray(y), jnp.asarray(signal))
    assert_allclose(found, stats.nbinom(2, 2 / (2 + np.exp(signal))).logpmf(y), atol=1e-4)
