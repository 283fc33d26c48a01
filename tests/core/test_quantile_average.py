import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ssmjax as sj
from ssmjax.core.distributions.quantile_average import QuantileAverage, Support
from ssmjax.core.distributions.student import from_normal_score
from ssmjax.core.distributions.transforms import Transforms


def prediction(weights, location, spread, df=1e7, at_lower=0.0, support=(0.0, np.inf, 0.0)):
    transforms = Transforms(("identity", "log"), np.zeros(2), np.ones(2))
    arrays = (np.array(each, float) for each in (weights, location, spread, df, at_lower))
    return QuantileAverage(transforms, *arrays, Support(*map(np.array, support)))


@jax.jit
def evaluate(distribution, y):
    each = jax.vmap(lambda y: (distribution.cdf(y), distribution.log_prob(y)))(y)
    return *each, distribution.quantile(np.array([0.1, 0.5, 0.9])), distribution.mean, distribution.variance


@pytest.mark.parametrize("df", [4, 10, 100])
def test_its_tails_are_a_student_ts(df):
    probabilities = np.array([0.01, 0.1, 0.6, 0.975])
    found = from_normal_score(stats.norm.ppf(probabilities), df)
    assert_allclose(found, stats.t.ppf(probabilities, df), rtol=0.1 / df + 0.003)


def test_on_the_log_scale_alone_it_is_a_log_normal():
    y, expected = np.linspace(1, 6, 60), stats.lognorm(0.25, scale=np.e)
    cdf, density, quantiles, mean, variance = evaluate(prediction([0, 1], [0, 1], [1, 0.25]), y)
    assert_allclose([cdf, density], [expected.cdf(y), expected.logpdf(y)], atol=1e-4)
    assert_allclose(
        [*quantiles, mean, variance], [*expected.ppf([0.1, 0.5, 0.9]), *expected.stats()], rtol=1e-3
    )


@pytest.mark.parametrize("at_lower", [0.0, 0.4])
def test_the_probabilities_of_counts_add_up_to_their_cdf_quantiles_and_mean(at_lower):
    y = np.arange(60.0)
    counts = prediction([0.5, 0.5], [2, 0.5], [2, 0.8], 6, at_lower, (0.0, 59.0, 1.0))
    cdf, log_mass, quantiles, mean, _ = evaluate(counts, y)
    assert_allclose(np.exp(log_mass).cumsum(), cdf, atol=1e-6)
    assert cdf[-1] == 1
    left = jax.jit(jax.vmap(counts.cdf_left))(np.stack([y, y + 0.25], 1))
    assert_allclose(left.T, [cdf - np.exp(log_mass), cdf], atol=1e-6)
    assert cdf[0] == pytest.approx(at_lower) if at_lower else cdf[0] > 0.05
    assert_allclose(quantiles, np.searchsorted(cdf, [0.1, 0.5, 0.9]))
    assert_allclose(mean, np.exp(log_mass) @ y, rtol=0.01)


def test_the_cdf_of_continuous_values_jumps_only_at_the_bounds():
    bounded, y = prediction([1, 0], [1, 0], [1, 1], at_lower=0.4, support=(0.0, 2.0, 0.0)), np.arange(-1.0, 4)
    jumps = jax.jit(jax.vmap(lambda y: bounded.cdf(y) - bounded.cdf_left(y)))(y)
    tail = 0.6 * stats.norm.cdf(-1)
    assert_allclose(jumps, [0, 0.4 + tail, 0, tail, 0], atol=1e-6)


def test_the_pinball_loss_of_counts_has_the_gradient_of_the_unrounded_values():
    counts = prediction([1, 0], [5.2, 0], [1, 1], support=(0.0, np.inf, 1.0))
    loss, gradient = jax.jit(jax.value_and_grad(sj.PinballLoss(probabilities=0.5).score))(counts, 9.0)
    assert_allclose([loss, gradient.location[0]], [1.9, -0.5], rtol=1e-6)
