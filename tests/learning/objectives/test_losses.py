import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import ssmjax as sj
from ssmjax.core.distributions.adapter import as_prediction
from tests.oracles import dense
from tests.white_noise import WhiteNoise

RNG = np.random.default_rng(0)
T = np.cumsum(RNG.uniform(0.5, 1.5, 25))
Y = np.where(np.isin(np.arange(25), [4, 17]), np.nan, np.sin(T / 2) + RNG.normal(0, 0.3, 25))
MODEL = sj.GaussianProcess(sj.Matern(0, 1.0, 4.0), 0.1)


def dense_forecasts(horizon, origins, first=0):
    """The value, mean and deviation of each forecast, by conditioning afresh at each origin."""
    full = dense.matern(dense.lags(T), 0, 1.0, 4.0) + 0.1 * np.eye(len(T))
    for origin in origins:
        past = np.flatnonzero(~np.isnan(Y[:origin]))
        for row in range(origin + first, min(origin + horizon, len(T))):
            weights = np.linalg.solve(full[np.ix_(past, past)], full[past, row])
            if not np.isnan(Y[row]):
                yield Y[row], weights @ Y[past], np.sqrt(full[row, row] - weights @ full[past, row])


def integrated_crps(cdf, y):
    below = integrate.quad(lambda z: cdf(z) ** 2, -np.inf, y, limit=200)[0]
    return below + integrate.quad(lambda z: (1 - cdf(z)) ** 2, y, np.inf, limit=200)[0]


def test_the_pinball_loss_equals_conditioning_afresh_at_every_origin():
    probabilities = np.array([[0.2], [0.9]])
    y, mean, deviation = np.transpose([*dense_forecasts(4, range(1, 25))])
    errors = y - stats.norm.ppf(probabilities, mean, deviation)
    expected = (errors * (probabilities - (errors < 0))).mean()
    assert_allclose(sj.PinballLoss(4, [0.2, 0.9])(MODEL, T, Y), expected, rtol=1e-10)


def test_the_crps_of_chosen_origins_and_one_horizon_equals_its_integral():
    forecasts = dense_forecasts(3, range(5, 25, 4), first=2)
    expected = np.mean([integrated_crps(stats.norm(*moments).cdf, y) for y, *moments in forecasts])
    assert_allclose(sj.CRPSLoss(3, skip=5, stride=4, last_only=True)(MODEL, T, Y), expected, rtol=1e-7)


@pytest.mark.parametrize("y", [-40.0, 0.3, 1.0, 2.5])
def test_the_crps_of_other_distributions_equals_its_integral(y):
    heavy = sj.StudentT(1.0, 2.0, 3.0)
    mixture = sj.Mixture(sj.Gaussian([0.0, 3.0], [1.0, 0.5]), jnp.log(jnp.array([0.7, 0.3])))
    cdfs = (
        stats.t(3, 1, (2 / 3) ** 0.5).cdf,
        lambda z: 0.7 * stats.norm.cdf(z) + 0.3 * stats.norm.cdf(z, 3, 0.5**0.5),
    )
    for prediction, cdf in zip((heavy, mixture), cdfs, strict=True):
        assert_allclose(
            jax.jit(sj.CRPSLoss.score)(sj.CRPSLoss(), prediction, y), integrated_crps(cdf, y), rtol=1e-3
        )


@pytest.mark.parametrize("process", [sj.GaussianProcess, sj.StudentTProcess])
def test_a_diffuse_start_is_left_out_and_the_gradient_is_right(process):
    def loss(variance, skip=1):
        return sj.CRPSLoss(2, skip=skip)(process(sj.LocalLevel(variance) + sj.LocalTrend(), 0.1), T, Y)

    both = jax.jit(jax.value_and_grad(loss))
    value, gradient = both(0.3)
    assert_allclose(value, loss(0.3, skip=2), rtol=1e-10)
    assert_allclose(gradient, (both(0.3001)[0] - both(0.2999)[0]) / 2e-4, rtol=1e-4)


def test_a_filter_that_overflows_scores_worst():
    exploding = sj.LinearGaussian([[1e200]], [[1.0]], [1.0], 1.0)
    assert sj.CRPSLoss()(exploding, np.arange(25), Y) == np.inf


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e9])
def test_fitting_the_pinball_loss_finds_the_sample_quantile_in_any_units(unit):
    y = np.random.default_rng(1).exponential(size=201)
    loss = sj.PinballLoss(probabilities=0.9, skip=0)
    fitted = sj.fit(WhiteNoise(0.0, 1.0), np.arange(201), unit * y, loss=loss, fixed="mean")
    assert fitted.converged
    assert_allclose(stats.norm.ppf(0.9) * fitted.model.variance**0.5, unit * np.quantile(y, 0.9), rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.PinballLoss(probabilities=90), "probabilities must be between 0 and 1"),
        (lambda: sj.CRPSLoss(0), "horizon must be a whole number"),
        (lambda: sj.CRPSLoss(skip=25)(MODEL, T, Y), "Lower skip or horizon"),
        (lambda: sj.fit(MODEL, T, Y, loss=sj.CRPSLoss), "loss must be a function"),
        (lambda: sj.fit(MODEL, T, Y, loss=lambda model, t, y, x: t), r"one number, got shape \(25,\)"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(("rate", "y"), [(0.3, 0.0), (4.0, 9.0), (4.0, 300.0), (900.0, 880.0), (900.0, 2.0)])
def test_the_crps_of_counts_equals_its_sum(rate, y):
    counts = np.arange(3000)
    expected = ((stats.poisson.cdf(counts, rate) - (counts >= y)) ** 2).sum()
    assert_allclose(score_of_counts(sj.CRPSLoss(), rate, y)[0], expected, rtol=5e-3)


@jax.jit
def score_of_counts(loss, rate, y):
    return jax.value_and_grad(lambda rate: loss.score(as_prediction(dist.Poisson(rate)), y))(rate)


def test_the_pinball_loss_of_counts_has_a_gradient():
    def quantile(rate):
        return np.interp(0.8, stats.poisson.cdf(np.arange(20), rate), np.arange(20) + 0.5)

    value, slope = score_of_counts(sj.PinballLoss(1, 0.8), 4.0, 9.0)
    assert_allclose(value, 0.8 * (9 - quantile(4.0)))
    assert_allclose(slope, -0.8 * (quantile(4.001) - quantile(3.999)) / 0.002, rtol=1e-5)
