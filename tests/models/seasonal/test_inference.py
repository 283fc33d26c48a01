"""The fitted model against the paper's equations, written out densely."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

import ssmjax as sj
from ssmjax.learning.fit import fit
from ssmjax.models.seasonal import SeasonalAutoregression
from ssmjax.models.seasonal.estimate import lagged_covariance, low_rank
from ssmjax.models.seasonal.inputs import SeasonalWithInputs
from ssmjax.models.seasonal.kernels import LowRankKernel
from tests.oracles import seasonal as oracle

PAST, FUTURE, WINDOW, COLUMNS = 4, 3, 7, 3
T, Y = oracle.simulate(300, COLUMNS, missing=0.05)
NOW, COMPLETE = T[:WINDOW], oracle.simulate(WINDOW, COLUMNS, seed=1)[1]


def baseline(t):
    return np.column_stack([oracle.baseline(T, column, t, True, {6: 2}) for column in Y.T])


SCALE = np.sqrt(np.nanmean((Y - baseline(T)) ** 2, 0))
RESIDUALS = (Y - baseline(T)) / SCALE


@functools.cache
def fitted(rank, estimator="positive", regularization=0.2):
    """The model, and its kernel by the oracle."""
    model = SeasonalAutoregression(PAST, FUTURE, 6, 2, True, rank, regularization, estimator)
    matrix = oracle.kernel(RESIDUALS, WINDOW, estimator == "paper")
    if rank != "full":
        matrix = oracle.low_rank(matrix, WINDOW, rank, estimator == "paper")
    return fit(model, T, Y).model, matrix


def dense(matrix, t, y, regularization=0.2):
    mean, covariance = oracle.schur(matrix, (y - baseline(t)) / SCALE, regularization)
    return baseline(t) + SCALE * mean, covariance * SCALE[:, None, None] * SCALE


def variances(covariance):
    return np.einsum("aiai->ai", covariance)


def until_now(y):
    return np.where(np.arange(WINDOW)[:, None] < PAST, y, np.nan)


@pytest.mark.parametrize("rank", ["full", 2])
@given(missing=arrays(bool, (WINDOW, COLUMNS), fill=st.nothing()))
def test_forecast_is_the_dense_schur_complement(rank, missing):
    model, matrix = fitted(rank)
    missing[PAST - 1, 0] = False
    y = until_now(np.where(missing, np.nan, COMPLETE))
    forecast = sj.forecast(model, sj.filter(model, NOW[:PAST], y[:PAST]).state, NOW[PAST:])
    mean, covariance = dense(matrix, NOW, y)
    assert_allclose(forecast.mean, mean[PAST:], rtol=1e-7)
    assert_allclose(forecast.variance, variances(covariance)[PAST:], rtol=1e-7)


@pytest.mark.parametrize("rank", ["full", 2])
@given(missing=arrays(bool, (WINDOW, COLUMNS), fill=st.nothing()))
def test_values_known_in_the_future_inform_the_rest_and_come_back_unchanged(rank, missing):
    model, matrix = fitted(rank)
    missing[PAST - 1], missing[PAST:, 0] = False, True
    y = np.where(missing, np.nan, COMPLETE)
    prediction = sj.predict(model, NOW, y, NOW)
    mean, covariance = dense(matrix, NOW, y)
    wanted = missing & (NOW >= PAST)[:, None]
    assert_allclose(prediction.mean[wanted], mean[wanted], rtol=1e-7)
    assert_allclose(prediction.variance[wanted], variances(covariance)[wanted], rtol=1e-7)
    assert_array_equal(prediction.mean[~missing], y[~missing])
    assert_array_equal(prediction.variance > 0, missing)


@pytest.mark.parametrize("rank", ["full", 2])
def test_the_one_step_density_is_joint(rank):
    model, matrix = fitted(rank)
    state = sj.filter(model, NOW[:PAST], COMPLETE[:PAST]).state
    later = np.vstack([COMPLETE[PAST], np.full((PAST - 1, COLUMNS), np.nan)])
    run = sj.filter(model, NOW[:PAST] + PAST, later, state=state)
    mean, covariance = dense(matrix, NOW, until_now(COMPLETE))
    assert_allclose(
        run.log_likelihood, multivariate_normal(mean[PAST], covariance[PAST, :, PAST]).logpdf(later[0])
    )


@pytest.mark.parametrize("rank", ["full", 2])
def test_the_papers_estimator_follows_equations_7_to_9(rank):
    model, matrix = fitted(rank, "paper", 3.0)
    mean, variance = condition(model.kernel, 3.0 - float(model.kernel.lift))
    assert_allclose(mean, oracle.schur(matrix, until_now(RESIDUALS[:WINDOW]), 3.0)[0][PAST:], rtol=1e-6)
    assert (variance > 0).all()


@jax.jit
def condition(kernel, ridge):
    conditional = kernel.condition(~np.isnan(RESIDUALS[:PAST]), np.arange(PAST, WINDOW), ridge)
    return conditional.mean(np.nan_to_num(RESIDUALS[:PAST])), conditional.variance()


def test_rank_zero_leaves_each_column_to_itself():
    model, matrix = fitted(0)
    mean, covariance = oracle.schur(matrix, until_now(RESIDUALS[:WINDOW]), 0.2)
    assert_allclose(condition(model.kernel, 0.2), (mean[PAST:], variances(covariance)[PAST:]), rtol=1e-6)


def test_woodbury_at_full_rank_equals_the_full_kernel():
    factored = LowRankKernel(*low_rank(lagged_covariance(RESIDUALS, WINDOW, "positive"), COLUMNS, "positive"))
    mean, variance = condition(factored, 0.2 - factored.lift)
    full_mean, full_variance = condition(fitted("full")[0].kernel, 0.2)
    assert_allclose(mean, full_mean, atol=1e-8)
    assert_allclose(variance - factored.lift, full_variance, atol=1e-8)


def test_without_gaps_or_regularization_it_is_the_yule_walker_autoregression():
    t, y = oracle.simulate(300, COLUMNS)
    model = fit(SeasonalAutoregression(PAST, FUTURE, (), (), False, "full", 0.0), t, y).model
    forecast = sj.forecast(model, sj.filter(model, t[-PAST:], y[-PAST:]).state, t[-1] + 1 + np.arange(FUTURE))

    def least_squares(centered):
        windows = np.lib.stride_tricks.sliding_window_view(centered, (PAST + 1, COLUMNS))[:, 0]
        weights = np.linalg.lstsq(windows[:, :-1].reshape(len(windows), -1), windows[:, -1])[0]
        return y.mean(0) + (y[-PAST:] - y.mean(0)).ravel() @ weights

    # Yule-Walker is least squares on the series padded with zeros. Plain least squares, which the paper
    # calls equivalent, agrees only in the limit.
    assert_allclose(forecast.mean[0], least_squares(np.pad(y - y.mean(0), ((PAST, PAST), (0, 0)))), rtol=1e-9)
    assert np.abs(forecast.mean[0] - least_squares(y - y.mean(0))).max() > 1e-3


def test_a_gap_is_filled_from_both_sides_at_times_in_any_order():
    model, matrix = fitted("full")
    t, y = oracle.simulate(40, COLUMNS, seed=2)
    y[20] = np.nan
    prediction = sj.predict(model, t, y, [45, 20, 3, 41, 20, -1, -50])
    windows = [dense(matrix, t[start:][:WINDOW], y[start:][:WINDOW])[0][20 - start] for start in (16, 17, 18)]
    assert any(np.allclose(prediction.mean[1], each, rtol=1e-7) for each in windows)
    assert_allclose(prediction.mean[1], prediction.mean[4])
    assert_array_equal(prediction.mean[2], y[3])
    ahead = dense(matrix, t[-PAST] + NOW, np.vstack([y[-PAST:], np.full((FUTURE, COLUMNS), np.nan)]))[0]
    assert_allclose(prediction.mean[3], ahead[PAST + 1], rtol=1e-7)
    assert_allclose(prediction.mean[np.array([0, 6])], baseline(np.array([45.0, -50])), rtol=1e-7)
    assert (prediction.variance[5] < prediction.variance[6]).all()
    absent = sj.predict(
        model, np.r_[t[:20], t[21:], 40], np.r_[y[:20], y[21:], y[20:21]], [45, 20, 3, 41, 20, -1, -50]
    )
    assert_allclose(absent.mean, prediction.mean)


def test_past_the_horizon_it_is_the_baseline_with_wider_bands():
    model = dataclasses.replace(fitted("full")[0], calibration=[[1.0] * COLUMNS, [1.5] * COLUMNS])
    t = np.array([PAST + FUTURE - 1, PAST + FUTURE, 1e4])
    forecast = sj.forecast(model, sj.filter(model, NOW[:PAST], COMPLETE[:PAST]).state, t)
    assert_allclose(forecast.mean[1:], baseline(t[1:]), rtol=1e-6)
    assert_allclose(forecast.variance[1:], [(1.5 * SCALE) ** 2] * 2)
    assert (forecast.variance[0] < SCALE**2).all()


def test_paths_have_the_joint_covariance_and_stay_correlated_past_the_horizon():
    model, matrix = fitted(2)
    y = until_now(COMPLETE)
    y[2, 1] = np.nan
    state, t = sj.filter(model, NOW[:PAST], y[:PAST]).state, PAST + np.arange(FUTURE + WINDOW)
    paths = (
        sj.sample(model, t, state=state, key=jax.random.key(0), num_samples=20_000) - baseline(t)
    ) / SCALE
    mean, covariance = oracle.schur(matrix, (y - baseline(NOW)) / SCALE, 0.2)
    near, far = np.split(np.asarray(paths), [FUTURE], axis=1)
    assert_allclose(near.mean(0), mean[PAST:], atol=0.03)
    assert_allclose(
        np.cov(near.reshape(len(near), -1).T), covariance[PAST:, :, PAST:].reshape(9, 9), atol=0.04
    )
    # Steps 1 to 5 past the horizon straddle two windows.
    prior = oracle.schur(matrix, np.nan * y, 0)[1][:5, :, :5].reshape(15, 15)
    assert_allclose(far.mean(0), 0, atol=0.03)
    assert_allclose(np.cov(far[:, 1:6].reshape(len(far), -1).T), prior, atol=0.04)


def test_posterior_paths_keep_what_is_known_and_match_the_prediction():
    model, y = fitted("full")[0], COMPLETE.copy()
    y[1, 2] = y[PAST:, :2] = np.nan
    paths = sj.sample_posterior(model, NOW, y, NOW, key=jax.random.key(0), num_samples=20_000)
    prediction = sj.predict(model, NOW, y, NOW)
    assert_array_equal(paths[0][~np.isnan(y)], y[~np.isnan(y)])
    assert_allclose((paths.mean(0) - prediction.mean) / SCALE, 0, atol=0.03)
    assert_allclose(paths.var(0), prediction.variance, rtol=0.05, atol=1e-12)


def test_inputs_are_columns_known_in_the_future():
    joint, matrix = fitted("full")
    model, y, x = SeasonalWithInputs(joint, 1), COMPLETE[:, :2], COMPLETE[:, 2:]
    run = sj.filter(model, NOW[:PAST], y[:PAST], x[:PAST])
    forecast = sj.forecast(model, run.state, NOW[PAST:], x[PAST:])
    mean, covariance = dense(matrix, NOW, np.hstack([until_now(y), x]))
    assert_allclose(forecast.mean, mean[PAST:, :2], rtol=1e-7)
    assert_allclose(forecast.variance, variances(covariance)[PAST:, :2], rtol=1e-7)
    prediction = sj.predict(model, NOW[:PAST], y[:PAST], NOW[::-1], x=x[:PAST], x_new=x[::-1])
    assert_allclose(prediction.mean[::-1], np.vstack([y[:PAST], forecast.mean]))

    first = np.full((WINDOW, COLUMNS), np.nan)
    first[0, 2] = x[0, 0]
    mean, covariance = dense(matrix, NOW, first, 0.0)
    assert_allclose(run.predictions.mean[0], mean[0, :2], rtol=1e-7)
    assert_allclose(run.predictions.covariance[0], covariance[0, :2, 0, :2], rtol=1e-7)


def test_the_state_alone_costs_no_factorization():
    model = fitted(2)[0]

    def program(part):
        return jax.jit(lambda y: getattr(sj.filter(model, NOW, y), part)).lower(COMPLETE).as_text()

    assert "potrf" in program("log_likelihood")
    assert "potrf" not in program("state")


def test_times_off_the_grid_are_refused_or_nan():
    model = fitted("full")[0]
    with pytest.raises(ValueError, match=r"whole steps, but holds 0\.5"):
        sj.filter(model, NOW + 0.5, COMPLETE)
    with pytest.raises(ValueError, match="holds 0 twice"):
        sj.filter(model, NOW // 2, COMPLETE)
    assert np.isnan(sj.predict(model, NOW, COMPLETE, NOW + 0.5).mean).all()
    assert np.isnan(jax.vmap(lambda t: sj.log_likelihood(model, t, COMPLETE))(NOW[None] + 0.5))
