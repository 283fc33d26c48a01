"""Models and data at the edge of what the engine can take."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import ssmjax as sj

RNG = np.random.default_rng(0)
AIRLINE = sj.ARIMA(1.0, ma=[0.0], differences=1, period=12, seasonal_ma=[0.0], seasonal_differences=1)


class Smoothing(sj.Model):
    weight: jax.Array = sj.parameter()

    def initial_state(self):
        return jnp.zeros(())

    def step(self, level, t, y, x):
        prediction = sj.Gaussian(level, 1.0)
        return level + self.weight * jnp.nan_to_num(y - level), prediction, prediction.log_prob(y)


class SimulatedSmoothing(Smoothing):
    forecasts_by_simulation: ClassVar[bool] = True


def test_a_forecast_that_disagrees_with_its_own_paths_is_named_and_can_be_simulated(recwarn):
    state, ahead = jnp.zeros(()), np.arange(24)
    sj.forecast(Smoothing(0.0), state, ahead)
    simulated = sj.forecast(SimulatedSmoothing(0.5), state, ahead)
    assert not recwarn
    assert_allclose(simulated.variance, 1 + 0.25 * ahead, rtol=0.12)
    with pytest.warns(UserWarning, match="forecasts_by_simulation"):
        sj.forecast(Smoothing(0.5), state, ahead)
    table = pd.DataFrame({"step": range(30), "y": np.sin(np.arange(30))})
    with pytest.warns(UserWarning, match="forecasts_by_simulation"):
        sj.Forecaster(Smoothing(0.5), time="step", learn=False).fit(table).predict(24, level=80)


@pytest.mark.parametrize(
    "build",
    [
        lambda: sj.GaussianProcess(sj.Matern(0, 0.1) + sj.LocalLevel(1e-6), 1.0),
        lambda: sj.GaussianProcess(sj.ARIMA(1e-6, differences=1), 1.0),
        lambda: sj.LinearGaussian([[1.0]], [[1e-6]], [1.0], 1.0, diffuse=True),
    ],
)
@pytest.mark.slow
def test_float32_far_from_zero(build):
    rng, t = np.random.default_rng(0), np.arange(4000)
    y = np.float32(101325 + 1e-3 * rng.normal(size=len(t)).cumsum() + rng.normal(size=len(t)))

    def results():
        early = sj.filter(build(), t[:2000], y[:2000])
        late = sj.filter(build(), t[2000:], y[2000:], state=early.state)
        smoothed = sj.predict(build(), t, y, t[::500]).mean
        return early.log_likelihood + late.log_likelihood, late.predictions.mean, smoothed

    expected = results()
    with jax.enable_x64(False):
        # The state between the two passes holds the level to 0.004, which costs a tenth of a nat.
        for mine, theirs, tolerance in zip(results(), expected, (0.2, 0.02, 0.02), strict=True):
            assert_allclose(mine, theirs, rtol=0, atol=tolerance)


def test_float32_far_from_zero_without_a_flat_level_is_named(float32):
    with pytest.warns(UserWarning, match="Subtract its mean"):
        y = 101325 + RNG.normal(size=1024)
        sj.log_likelihood(sj.GaussianProcess(sj.LocalLevel(1e-6, 1e10), 1.0), np.arange(1024), y)


def rare_counts(seed):
    """A model, three years of days, two years of counts, and the Poisson regression's rates in the third."""
    t = np.arange(1095.0)
    waves = [f(2 * np.pi * k * t / 365.25) for k in (1, 2, 3) for f in (np.sin, np.cos)]
    design = np.column_stack([t**0, *waves])
    y = np.random.default_rng(seed).poisson(0.3 * np.exp(0.5 * waves[0][:730]))
    model = sj.GaussianProcess(sj.LocalLevel() + sj.LocalSeason(365.25, 3), likelihood=sj.Poisson())
    return model, t, y, sm.GLM(y, design[:730], family=sm.families.Poisson()).fit().predict(design[730:])


def test_the_smoother_of_rare_counts_equals_the_poisson_regression():
    model, t, y, expected = rare_counts(13)
    assert_allclose(sj.predict(model, t[:730], y, t[730:]).mean, expected, 0.02)


ONE_PASS = pytest.mark.xfail(
    strict=True, reason="The filter's one pass is 25% off on this series' worst day."
)


@pytest.mark.parametrize("seeds", [[10, 11, 12, *range(14, 24)], pytest.param([13], marks=ONE_PASS)])
@pytest.mark.parametrize("x64", [True, False])
def test_rare_counts_with_a_long_season_come_near_the_poisson_regression(x64, seeds):
    with jax.enable_x64(x64):
        for model, t, y, expected in map(rare_counts, seeds):
            found = sj.forecast(model, sj.filter(model, t[:730], y).state, t[730:])
            errors = np.abs(found.mean / expected - 1)
            # The regression's own standard error is 18% of the rate, and the mean error under half of that.
            assert errors.mean() < 0.09 and errors.max() < 0.2


@pytest.mark.slow
def test_an_autoregression_does_not_stick_on_the_unit_circle():
    t = np.arange(300)
    for seed in range(30):
        y = np.random.default_rng(seed).normal(size=300).cumsum().cumsum()
        starts = (sj.GaussianProcess(sj.ARIMA(1.0, ar=ar), 0.0) for ar in ([0.1, 0], [1.99, -0.990025]))
        far, near = (sj.fit(start, t, y).losses[-1] for start in starts)
        assert far < near + 0.5


def test_a_moving_average_at_its_edge_has_no_standard_error():
    model = sj.GaussianProcess(sj.ARIMA(1.0, ma=[0.0], differences=1), 0.0)
    fitted = sj.fit(model, np.arange(100), 10 + np.random.default_rng(3).normal(size=100))
    with pytest.warns(UserWarning, match="kernel.ma: the estimate is at the edge"):
        errors = fitted.standard_errors
    assert np.isnan(errors["kernel.ma"]).all()
    assert_allclose(errors["kernel.variance"], fitted.model.kernel.variance * (2 / 99) ** 0.5, rtol=0.02)


@pytest.mark.slow
def test_fewer_values_than_parameters_is_a_status_and_a_fallback():
    model, y = sj.GaussianProcess(AIRLINE, 0.0), RNG.normal(size=30)
    assert sj.fit(model, np.arange(14), y[:14]).status == sj.Status.TOO_FEW_VALUES
    assert sj.fit(model, np.arange(30), y).status != sj.Status.TOO_FEW_VALUES
    with pytest.raises(ValueError, match="fewer values than the model has parameters"):
        sj.Forecaster(model, time="step").fit(pd.DataFrame({"step": range(14), "y": y[:14]}))


def test_lookahead_is_refused_by_name():
    optimizer = optax.chain(optax.clip(1.0), optax.lookahead(optax.adam(0.05), 5, 0.5))
    with pytest.raises(ValueError, match="optimizer=lookahead"):
        sj.fit(sj.GaussianProcess(sj.Matern(0), 0.1), [0, 1], [0, 1], optimizer=optimizer)


@pytest.mark.parametrize(
    "build",
    [
        lambda value: sj.GaussianProcess(sj.Matern(0, 1.0, value), 0.1),
        lambda value: sj.LinearGaussian(value * jnp.eye(1), [[1.0]], [1.0], 1.0),
    ],
)
def test_models_built_under_vmap_are_a_batch_of_distributions(build):
    t, y, values = np.arange(5), RNG.normal(size=(2, 3, 5)), jnp.array([0.2, 0.5, 0.9])
    batch = sj.SeriesDistribution(jax.vmap(build)(values), t)
    expected = [
        [sj.log_likelihood(build(v), t, own) for v, own in zip(values, row, strict=True)] for row in y
    ]
    assert_allclose(batch.log_prob(y), expected)
    draws = batch.sample(jax.random.key(0), (4000,))
    variances = [sj.filter(build(value), t, np.full(5, np.nan)).predictions.variance for value in values]
    assert_allclose(draws.var(0), variances, rtol=0.1)
    with pytest.raises(ValueError, match=r"batch of shape \(3,\)"):
        sj.log_likelihood(batch.model, t, y[0, 0])
