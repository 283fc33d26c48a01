"""The calibrated intervals, on series whose errors are known."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssmjax as sj
from ssmjax.models.seasonal.inputs import SeasonalWithInputs
from ssmjax.models.seasonal.intervals import ErrorTracker

LENGTH, TRAIN = 9000, 6000
T = np.arange(float(LENGTH))


@functools.cache
def fitted():
    """Three autoregressions: with normal shocks, heavy-tailed ones, and ones that vary with the phase."""
    rng = np.random.default_rng(0)
    shocks = rng.normal(size=(LENGTH, 3))
    shocks[:, 1] = rng.standard_t(3, LENGTH)
    shocks[:, 2] *= np.where(T % 6 < 3, 1, 3)
    y = np.column_stack([np.convolve(each, 0.6 ** np.arange(40))[:LENGTH] for each in shocks.T])
    y[rng.random(y.shape) < 0.02] = np.nan
    model = sj.SeasonalAutoregression(4, 3, periods=6, harmonics=0, trend=False, rank="full")
    return sj.fit(model, T[:TRAIN], y[:TRAIN]).model, y


@jax.jit
def step(model, *arguments):
    return model.step(*arguments)


@jax.jit
def rolling(model, y):
    """The forecasts of the three rows after each row."""

    def advance(state, row):
        state = model.step(state, *row, None)[0]
        return state, sj.forecast(model, state, row[0] + np.arange(1, 4))

    return jax.lax.scan(advance, model.initial_state(), (T, y))[1]


def covered(model, y, level):
    """Origins after the training rows, by leads, by columns."""
    truth = np.stack([np.roll(y, -lead, 0) for lead in (1, 2, 3)], 1)
    inside = np.abs(rolling(model, y).cdf(truth) - 0.5) < level / 2
    return np.where(np.isnan(truth), np.nan, inside)[TRAIN:-3]


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_each_lead_and_column_is_covered_as_stated(level):
    assert_allclose(np.nanmean(covered(*fitted(), level), 0), level, atol=0.03)


def test_heavy_tails_go_to_the_column_that_has_them():
    normal, heavy, _ = fitted()[0].intervals.tails[0]
    assert normal < 0.4 < 0.6 < heavy


def test_the_quiet_and_the_loud_part_of_the_period_are_both_covered():
    inside = covered(*fitted(), 0.8)[:, 0, 2]
    loud = (T[TRAIN:-3] + 1) % 6 >= 3
    assert_allclose([np.nanmean(inside[loud]), np.nanmean(inside[~loud])], 0.8, atol=0.06)


@pytest.mark.parametrize(("factor", "least", "most"), [(0.3, 0.8, 0.9), (4, 0.75, 0.83)])
def test_the_intervals_follow_a_change_of_scale_that_training_never_saw(factor, least, most):
    # Fixed intervals would cover 100% and 25%. The usual size keeps some weight, so they narrow reluctantly.
    model, y = fitted()
    changed = y * np.where(T[:, None] < TRAIN, 1, factor)
    shares = np.nanmean(covered(model, changed, 0.8)[300:], (0, 1))
    assert least < shares.min() <= shares.max() < most


def test_a_gross_outlier_is_forgotten():
    model, y = fitted()
    wild = y.copy()
    wild[TRAIN] = 1e9
    assert_allclose(*(rolling(model, each).variance[TRAIN + 600] for each in (wild, y)), rtol=0.1)


def test_the_recent_errors_are_moving_averages_in_time_of_the_errors_that_could_be_made():
    filters = np.array([[0, -0.5, 1], [-0.25, 0, 1]])[..., None]
    tracker = ErrorTracker(filters, np.full((1, 2, 1), 2.0), 1.0)
    t, values = np.array([0.0, 1, 2, 4, 5, 6]), np.array([1.0, 2, -1, 3, 0, 1])[:, None]
    recent, errors = tracker.track(t, values, np.array([1, 1, 1, 1, 0, 1], bool)[:, None], 2)
    nan = np.nan
    expected = np.array([[nan, 1.5, 2, nan, nan, nan], [nan, nan, 1.25, 3.25, nan, 0.25]]) / 2
    assert_allclose(errors[..., 0].T, expected)
    weights = np.exp((t - 6) / np.array([[6], [96]])) * np.isfinite(expected)
    assert_allclose(recent.totals[-1, :, 0], np.nansum(weights * expected, 1))
    assert_allclose(recent.weights[-1, :, 0], weights.sum(1))


def test_every_verb_gives_the_same_calibrated_distribution():
    model, y = fitted()
    t, y, later = T[:60], 3 * y[:60], T[60:65]
    state = sj.filter(model, t, y).state
    forecast = sj.forecast(model, state, later)
    quantiles = forecast.quantile([0.025, 0.1, 0.9])
    assert_allclose(sj.predict(model, t, y, later).quantile([0.025, 0.1, 0.9]), quantiles, rtol=1e-7)
    one_step = step(model, state, later[0], y[0], None)[1]
    assert_allclose(one_step.quantile([0.025, 0.1, 0.9]), quantiles[:, 0], rtol=1e-7)
    draws = {"key": jax.random.key(0), "num_samples": 20_000}
    for paths in (
        sj.sample(model, later, state=state, **draws),
        sj.sample_posterior(model, t, y, later, **draws),
    ):
        below = (paths[:, None] <= quantiles).mean(0)
        assert_allclose(below.T, np.broadcast_to([0.025, 0.1, 0.9], below.T.shape), atol=0.01)


def test_a_model_with_inputs_follows_the_errors_of_its_whole_history():
    joint, y = fitted()
    model, y, x = SeasonalWithInputs(joint, 1), 3 * y[:, :2], np.nan_to_num(y[:, 2:])
    state = sj.filter(model, T[:60], y[:60], x[:60]).state
    forecast = sj.forecast(model, state, T[60:63], x[60:63])
    prediction = sj.predict(model, T[:60], y[:60], T[60:63], x=x[:60], x_new=x[60:63])
    assert_allclose(forecast.quantile(0.9), prediction.quantile(0.9), rtol=1e-7)
    assert (forecast.variance[0, 0] > 4) & np.isfinite(step(model, state, T[60], y[60], x[60])[2])
