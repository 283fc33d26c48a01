import jax
import numpy as np
from numpy.testing import assert_allclose
from numpyro import distributions
from scipy import stats
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from statsmodels.tsa.statespace.structural import UnobservedComponents

import ssmjax as sj
from ssmjax.core.distributions.adapter import as_prediction
from ssmjax.recipes import find_recipe
from ssmjax.recipes.base import Context
from ssmjax.tables.series import Series


def test_they_equal_statsmodels_but_for_gaps_and_the_diffuse_start():
    y = nile.load().data["volume"].to_numpy(float, copy=True)
    y[[20, 21]] = np.nan
    peer = UnobservedComponents(y, "local level", use_exact_diffuse=True).filter([15099.0, 1469.0])
    expected = peer.standardized_forecasts_error[0].copy()
    expected[[0, 20, 21]] = np.nan
    found = sj.residuals(sj.GaussianProcess(sj.LocalLevel(1469.0), 15099.0), np.arange(100), y)
    assert_allclose(found, expected, atol=1e-8)


def test_a_vector_is_whitened_as_statsmodels_does():
    transition, design, noise = [[0.9, 0.2], [0, 0.5]], [[1, 0], [1, 1]], [[1, 0.3], [0.3, 1]]
    y = np.random.default_rng(0).normal(size=(30, 2))
    y[4, 0] = y[9, 1] = np.nan
    peer = KalmanFilter(2, 2, transition=transition, design=design, obs_cov=noise, tolerance=0)
    peer["selection"] = peer["state_cov"] = np.eye(2)
    peer.bind(y)
    peer.initialize_known(np.zeros(2), np.eye(2))
    expected = np.where(np.isnan(y), np.nan, peer.filter().standardized_forecasts_error.T)
    found = sj.residuals(sj.LinearGaussian(transition, np.eye(2), design, noise), np.arange(30), y)
    assert_allclose(found, expected, atol=1e-9)


def test_a_student_t_prediction_gives_its_quantile_residual():
    model, t = sj.StudentTProcess(sj.LocalLevel(0.1), 0.5, df=4.0), np.arange(20)
    y = np.random.default_rng(0).normal(size=20)
    mean, variance, df = (each[1:] for each in jax.tree.leaves(sj.filter(model, t, y).predictions))
    expected = stats.norm.ppf(stats.t.cdf(y[1:], df, mean, np.sqrt(variance * (df - 2) / df)))
    assert_allclose(sj.residuals(model, t, y), [np.nan, *expected], atol=1e-8)


def test_small_counts_give_normal_residuals_if_the_model_is_right():
    rng, t = np.random.default_rng(0), np.arange(1000)
    model = sj.GaussianProcess(sj.LocalLevel(0.001), likelihood=sj.Poisson())
    rate = np.exp(rng.normal(0, 0.001**0.5, 1000).cumsum())
    right = sj.residuals(model, t, rng.poisson(rate), key=jax.random.key(1))
    wrong = sj.residuals(model, t, rng.poisson(rate * rng.exponential(size=1000)), key=jax.random.key(1))
    assert np.isnan(right[0])
    assert stats.kstest(right[1:], "norm").pvalue > 0.01
    assert stats.kstest(wrong[1:], "norm").pvalue < 0.01


def test_the_default_model_gives_normal_residuals_and_a_loss_on_sparse_counts():
    t, y = np.arange(600.0), 1.0 * np.random.default_rng(0).poisson(0.5, 600)
    model = find_recipe("auto").fit(Series(t, y, None), Context()).model
    assert stats.kstest(sj.residuals(model, t, y)[20:], "norm").pvalue > 0.01
    # The median is zero, so the loss is half the mean.
    assert_allclose(sj.PinballLoss(probabilities=0.5, skip=100)(model, t, y), y[100:].mean() / 2, rtol=0.1)


def test_the_left_limit_of_shifted_and_scaled_counts():
    counts, k = as_prediction(distributions.Poisson(2.0)).affine(0.3, 0.1), np.arange(6)
    assert_allclose(counts.cdf_left(0.3 + 0.1 * k), stats.poisson.cdf(k - 1, 2.0), atol=1e-9)
