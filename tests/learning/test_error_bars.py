"""Error bars reach every way of learning. Around a constant mean, the answers are weighted least squares."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ssmjax as sj

RNG = np.random.default_rng(0)
T, VARIANCE = np.arange(20.0), RNG.uniform(0.1, 4, (3, 20))
Y = 2 + RNG.normal(size=(3, 20)) * np.sqrt(VARIANCE)
MODEL = sj.GaussianProcess(sj.LocalLevel(initial_variance=0.0), 0.0, trend=sj.Polynomial([0.0]))


def test_a_fit_and_its_standard_error():
    fitted, weights = sj.fit(MODEL, T, Y[0], y_variance=VARIANCE[0]), 1 / VARIANCE[0]
    assert_allclose(fitted.model.trend.coefficients, np.average(Y[0], weights=weights), rtol=1e-6)
    for errors in fitted.standard_errors, sj.standard_errors(fitted.model, T, Y[0], y_variance=VARIANCE[0]):
        assert_allclose(errors["trend.coefficients"], weights.sum() ** -0.5)


@pytest.mark.parametrize("variance", [VARIANCE, VARIANCE[0], 2.0], ids=["own", "shared", "one"])
def test_ragged_trials(variance):
    y = np.where(np.array([[20], [12], [5]]) > T, Y, np.nan)
    padded = np.where(np.isnan(y), np.nan, variance) if np.ndim(variance) == 2 else variance
    fitted = sj.fit(MODEL, T, y, y_variance=padded, trials=True)
    expected = np.average(Y, weights=~np.isnan(y) / variance)
    assert_allclose(fitted.model.trend.coefficients, expected, rtol=1e-6)


def test_a_loss_is_given_them_and_a_forecast_is_as_wide_as_its_own():
    errors = Y[0] - stats.norm.ppf(0.8, 0, np.sqrt(VARIANCE[0]))
    fitted = sj.fit(MODEL, T, Y[0], y_variance=VARIANCE[0], loss=sj.PinballLoss(1, 0.8, skip=0))
    assert_allclose(fitted.losses[0], (errors * (0.8 - (errors < 0))).mean())


def test_a_distribution_has_them_in_its_density():
    found = sj.SeriesDistribution(MODEL, T, y_variance=VARIANCE[0]).log_prob(Y)
    assert_allclose(found, stats.norm.logpdf(Y, 0, np.sqrt(VARIANCE[0])).sum(1))


def test_a_posterior():
    priors, precision = {"coefficients": dist.Normal()}, 1 + (1 / VARIANCE[0]).sum()
    options = {"key": jax.random.key(0), "method": "svi", "num_steps": 500}
    draws = sj.infer(MODEL, T, Y[0], y_variance=VARIANCE[0], priors=priors, **options).samples[
        "trend.coefficients"
    ]
    assert_allclose(
        [draws.mean(), draws.std()], [(Y / VARIANCE)[0].sum() / precision, precision**-0.5], atol=0.04
    )


def test_bad_ones_are_named():
    with pytest.raises(ValueError, match=r"y_variance has shape \(3,\)"):
        sj.fit(MODEL, T, Y, y_variance=np.ones(3), trials=True)
    with pytest.raises(ValueError, match=r"In trial 1: y_variance\[0\] is -"):
        sj.fit(MODEL, T, Y, y_variance=VARIANCE * [[1], [-1], [1]], trials=True)
