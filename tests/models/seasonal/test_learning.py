"""The baseline, the kernel's estimate, the held-out loss and the whole fit."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ssmjax as sj
from ssmjax.learning.fit import fit
from ssmjax.models.seasonal import SeasonalAutoregression
from ssmjax.models.seasonal.baseline import harmonic_limit
from ssmjax.models.seasonal.estimate import estimate, lagged_covariance
from ssmjax.models.seasonal.heldout import HeldOut
from ssmjax.models.seasonal.kernels import joint_toeplitz
from tests.oracles import seasonal as oracle

T, Y = oracle.simulate(900, 3, missing=0.03)
FIXED = {"periods": 6, "harmonics": 1, "trend": False, "rank": "full", "regularization": 0.1}


def learn(t=T, y=Y, options=None, **settings):
    return fit(SeasonalAutoregression(4, 3, **FIXED | settings), t, y, **options or {})


def noise(length, missing, seed=0):
    rng = np.random.default_rng(seed)
    values = np.cumsum(rng.normal(size=(length, 3)), 1) + np.sin(np.arange(length) / 3)[:, None]
    return np.where(rng.random(values.shape) < missing, np.nan, values)


@jax.jit
def forecasts(model, t, y):
    """Three steps ahead from each run of four rows."""
    return jax.vmap(lambda t, y: sj.forecast(model, sj.filter(model, t, y).state, t[-1] + np.arange(1, 4)))(
        t, y
    )


def forecast(model, y):
    return forecasts(model, T[None, -4:], y[None, -4:])


def test_the_baseline_is_least_squares_around_gaps_at_any_origin():
    settings = {"periods": (6, 52.18), "harmonics": [(1, 2), (3, 0), (0, 1)], "trend": [True, False, True]}
    t_new = np.arange(890.0, 920)
    expected = [
        oracle.baseline(T, y, t_new, trend, dict(zip(settings["periods"], counts, strict=True)))
        for y, trend, counts in zip(Y.T, settings["trend"], settings["harmonics"], strict=True)
    ]
    for origin in (0, 1_700_000_000):
        assert_allclose(learn(T + origin, **settings).model.baseline(t_new + origin).T, expected, rtol=1e-6)


def test_harmonics_stop_at_nyquist_and_periods_longer_than_the_data_are_dropped():
    assert [harmonic_limit(period, (24, 168, 8766)) for period in (24, 168, 8766)] == [12, 6, 51]
    assert [harmonic_limit(period, (7, 365.25)) for period in (7, 365.25)] == [3, 51]
    assert learn(periods=(6, 1000), harmonics=10).model.harmonics == ((3, 0),) * 3


def test_the_search_finds_each_columns_terms_and_keeps_those_given():
    waves = np.sin(2 * np.pi * T / 12) + np.cos(4 * np.pi * T / 12)
    y = np.column_stack([waves, 0.01 * T, waves + 0.01 * T])
    model = learn(y=y, periods=12, harmonics=[(None,), (None,), (1,)], trend=None).model
    assert model.harmonics == ((2,), (0,), (1,))
    assert model.trend == (False, True, True)


def test_the_first_two_thirds_train_as_the_prose_says():
    # The printed formula would train on 40% of the rows, which do not span this period.
    y = np.sin(2 * np.pi * T / 500)[:, None] + Y / 100
    assert all(count for (count,) in learn(y=y, periods=500, harmonics=None).model.harmonics)
    short = learn(y=y, periods=500, harmonics=None, options={"train_fraction": 0.4})
    assert short.model.harmonics == ((0,),) * 3


def least_eigenvalue(residuals, window, estimator):
    rows = np.arange(window)
    return np.linalg.eigvalsh(joint_toeplitz(lagged_covariance(residuals, window, estimator), rows, rows))[0]


def test_equation_7_is_indefinite_even_without_gaps():
    series = np.array([[1.0], [0.1], [1.0]])
    assert least_eigenvalue(series / np.sqrt((series**2).mean()), 3, "paper") == pytest.approx(
        -0.49, abs=0.01
    )


def test_the_blocks_of_equation_9_are_indefinite_even_for_a_definite_kernel():
    lags = lagged_covariance((Y - np.nanmean(Y, 0)) / np.nanstd(Y, 0), 7, "positive")
    assert estimate(lags, 1, "paper").least_regularization > 0.1
    assert estimate(lags, 1, "positive").least_regularization == 0


@given(st.integers(3, 30), st.floats(0, 0.9), st.integers(0, 3))
def test_the_positive_estimator_is_never_indefinite(length, missing, rank):
    residuals = noise(length, missing, seed=length)
    assert least_eigenvalue(residuals, 7, "positive") > -1e-12
    assert estimate(lagged_covariance(residuals, 7, "positive"), rank, "positive").least_regularization == 0


def test_an_indefinite_system_is_refused_or_searched_around():
    y = np.where(np.isnan(noise(60, 0.5)), np.nan, Y[:60])
    with pytest.raises(ValueError, match=r"indefinite.*Raise it above"):
        learn(T[:60], y, estimator="paper", regularization=0.01)
    model = learn(T[:60], y, estimator="paper", regularization=None).model
    assert model.regularization > model.kernel.lift > 0.1


@pytest.mark.parametrize("rank", [0, 2, 3])
@pytest.mark.parametrize(("missing", "known_ahead"), [(0, ()), (0.1, ()), (0.7, ()), (0.2, (1,))])
def test_the_held_out_loss_and_its_slope_equal_one_dense_solve_per_window(rank, missing, known_ahead):
    residuals = noise(90, missing)
    kernel = estimate(lagged_covariance(residuals[:60], 7, "positive"), rank, "positive")
    matrix = oracle.low_rank(oracle.kernel(residuals[:60], 7), 7, rank)
    below, at, above = (
        oracle.held_out_loss(matrix, residuals, 60, 4, 3, 0.3 + step, known_ahead)
        for step in (-1e-5, 0, 1e-5)
    )
    loss, slope = HeldOut(residuals, 60, 4, 3, known_ahead).loss_and_slope(kernel, 0.3)
    assert loss == pytest.approx(at, rel=1e-9)
    assert slope == pytest.approx((above - below) / 2e-5, rel=1e-4)


def test_the_gradient_improves_on_the_grid():
    coarse, fine = (
        learn(T[:120], Y[:120], {"refine": refine}, regularization=None) for refine in (False, True)
    )
    assert fine.converged
    assert fine.losses[-1] < coarse.losses[-1]
    assert 0 < abs(np.log10(fine.model.regularization / coarse.model.regularization)) < 1 / 3


def test_each_stretch_is_scored_by_a_model_of_all_the_rows_before_it():
    y = (Y - np.nanmean(Y, 0))[:180]
    result = learn(T[:180], y, {"refine": False}, periods=(), harmonics=(), regularization=None)
    losses, counts = [], []
    for start in (120, 140, 160):
        residuals = (y[: start + 20] - np.nanmean(y[:start], 0)) / np.nanstd(y[:start], 0)
        kernel = oracle.kernel(residuals[:start], 7)
        losses.append(oracle.held_out_loss(kernel, residuals, start, 4, 3, result.model.regularization, ()))
        counts.append(sum(np.isfinite(residuals[start + lead :]).sum() for lead in range(3)))
    assert result.losses[-1] == pytest.approx(np.average(losses, weights=counts), rel=1e-6)


def test_the_search_finds_a_full_kernel_behind_ranks_that_do_not_help():
    rng = np.random.default_rng(0)
    # Two strong factors say nothing of the future, and the last column follows the one before it.
    common, leader = rng.normal(size=(2, 900, 1)), rng.normal(size=(900, 1))
    y = np.hstack([*(common + 0.3 * rng.normal(size=(2, 900, 3))), leader, np.roll(leader, 3)])
    assert learn(y=y, harmonics=0, rank=None, regularization=None).model.rank >= 4


def test_the_default_terms_stand_where_the_searched_ones_forecast_worse():
    # A wandering level drowns the waves in the baselines' own loss, but not in that of the forecasts.
    rng = np.random.default_rng(1)
    y = 3 * rng.normal(size=(900, 3)).cumsum(0) + 10 * np.sin(2 * np.pi * 4 * T / 27)[:, None]
    assert learn(y=y, periods=27, harmonics=None, regularization=None).model.harmonics == ((4,),) * 3


def test_nothing_is_held_out_when_everything_is_fixed():
    result = learn(T[:7], Y[:7])
    assert result.losses.size == 0
    with pytest.raises(ValueError, match=r"spans 7 steps.*needs 11"):
        learn(T[:7], Y[:7], regularization=None)


def test_the_whole_fit_beats_the_baseline_with_honest_intervals():
    t, y = oracle.simulate(3000, 3, seed=3, missing=0.03)
    model = fit(SeasonalAutoregression(4, 3, periods=6), t[:900], y[:900]).model
    t, y = t[900:].reshape(-1, 7), y[900:].reshape(-1, 7, 3)
    ahead = forecasts(model, t[:, :4], y[:, :4])
    error, baseline_error = ahead.mean - y[:, 4:], model.baseline(t[:, 4]) - y[:, 4]
    assert (np.nanstd(error[:, 0], 0) < 0.85 * np.nanstd(baseline_error, 0)).all()
    scores = np.abs(error / np.sqrt(ahead.variance))[~np.isnan(error)]
    assert 0.75 < (scores < 1.2816).mean() < 0.85


def test_intervals_follow_the_held_out_errors():
    y = np.random.default_rng(0).normal(size=Y.shape) * np.where(T[:, None] < 600, 1, [1, 1, 5])
    model = learn(y=y, regularization=None).model
    deviations = np.sqrt(sj.filter(model, T, y).predictions.variance)
    assert_allclose(deviations[700:].mean(0), [1, 1, 5], rtol=0.12)
    refitted = fit(model, T, y).model
    assert_allclose(refitted.calibration, model.calibration)
    assert_allclose(refitted.intervals.widths, model.intervals.widths)
    assert fit(dataclasses.replace(model, future=2), T, y).model.intervals is None


def test_constant_columns_stay_constant_and_leave_the_others_alone():
    y = np.column_stack([Y[:, 0], np.full(len(T), 7.0), np.zeros(len(T))])
    ahead = forecast(learn(y=y, regularization=None).model, y)
    assert_allclose(ahead.mean[0, :, 1:], [[7, 0]] * 3, atol=1e-9)
    assert ((ahead.variance[..., 1:] > 0) & (ahead.variance[..., 1:] < 1e-9)).all()
    alone = learn(y=Y[:, 0]).model
    assert alone.output_shape == ()
    assert_allclose(forecast(learn(y=y).model, y).mean[..., 0], forecast(alone, Y[:, 0]).mean)


def test_empty_and_nearly_empty_columns_get_wide_intervals_and_a_warning():
    y = Y * [1, np.nan, np.nan]
    y[100, 2] = 50
    with pytest.warns(UserWarning, match=r"columns \[1, 2\]"):
        ahead = forecast(learn(y=y, regularization=None).model, y)
    assert_allclose(ahead.mean[0, :, 1:], [[0, 50]] * 3)
    assert_allclose(ahead.variance[0, :, 1:], [[1, 50**2]] * 3)
    assert_allclose(ahead.mean[0, :, 0], forecast(learn().model, Y).mean[0, :, 0], rtol=0.05)


def test_gross_errors_are_fitted_as_gaps_and_rare_rain_is_kept():
    spoilt, gaps = Y.copy(), Y.copy()
    spoilt[[100, 800, -1], 1], gaps[[100, 800, -1], 1] = [9999, -1e7, 9999], np.nan
    with pytest.warns(UserWarning, match=r"3 gross errors in the columns \[1\]"):
        ahead = forecast(learn(y=spoilt, regularization=None).model, Y)
    expected = forecast(learn(y=gaps, regularization=None).model, Y)
    assert_allclose([ahead.mean, ahead.variance], [expected.mean, expected.variance])
    rain = np.zeros(len(T))
    rain[[5, 50]] = 0.1, 90
    assert_allclose(learn(y=rain, harmonics=0).model.baseline.coefficients[0], rain.mean())


def test_duplicate_columns_get_the_same_finite_forecast():
    y = Y[:, [0, 0, 1]]
    ahead = forecast(learn(y=y, regularization=0.0).model, y)
    assert_allclose(ahead.mean[..., 0], ahead.mean[..., 1])
    assert (ahead.variance > 0.1).all()


def test_units_do_not_matter_and_a_column_may_start_late():
    y = np.where(T[:, None] < [0, 0, 700], np.nan, Y)
    units = np.array([1e-9, 1e9, 1.0])
    plain, scaled = (forecast(learn(y=each, regularization=None).model, each) for each in (y, y * units))
    assert_allclose(scaled.mean / units, plain.mean, rtol=1e-6)
    assert_allclose(scaled.variance / units**2, plain.variance, rtol=1e-6)
    assert_allclose(plain.mean, forecast(learn().model, Y).mean, rtol=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": Y * np.nan}, "Every value of y is NaN"),
        ({"t": T[:7], "y": Y[:7, [0]], "harmonics": 3}, "too few for a baseline"),
        ({"y": Y * np.inf}, "Use NaN"),
        ({"y": Y[1:]}, "one row for each"),
        ({"t": T[:5], "y": Y[:5]}, "spans 5 steps"),
        ({"t": T / 24}, "whole steps"),
        ({"t": T * 3600}, "Divide the times by their spacing"),
        ({"t": np.r_[T[1:], 1e10]}, "at most 66,666,666 steps"),
        ({"periods": (6, 1)}, "at least 2 steps"),
        ({"harmonics": (1, 2)}, "one count for each"),
        ({"harmonics": -1}, "whole number"),
        ({"trend": [True, False]}, "given for 2 columns"),
        ({"trend": "linear"}, "trend must be"),
        ({"rank": "low"}, "rank"),
        ({"regularization": -1}, "not negative"),
        ({"estimator": "biased"}, "estimator"),
        ({"options": {"known_ahead": [3]}}, "columns 0 to 2"),
        ({"options": {"max_steps": 5}}, "takes no max_steps"),
        ({"options": {"stretches": 0}}, "stretches must be"),
        ({"options": {"train_fraction": 1}}, "between 0 and 1"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        learn(**arguments)


def test_an_unfitted_model_says_so():
    with pytest.raises(ValueError, match="not fitted"):
        sj.filter(SeasonalAutoregression(4, 3), T, Y)
