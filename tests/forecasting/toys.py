"""A user's own models, small enough to compile at once and to follow by hand, and tables to give them."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro.distributions import constraints

import ssmjax as sj


class Level(NamedTuple):
    time: jax.Array
    level: jax.Array


class Smoother(sj.Model):
    """Exponential smoothing of what the inputs' sum leaves over."""

    rate: jax.Array = sj.parameter(constraints.unit_interval, default=0.5)
    variance: jax.Array = sj.parameter(constraints.positive, default=4.0)
    inputs: int = eqx.field(static=True, default=0)
    shape: tuple = eqx.field(static=True, default=())

    @property
    def input_size(self):
        return self.inputs

    @property
    def output_shape(self):
        return self.shape

    def initial_state(self):
        return Level(jnp.array(-jnp.inf, float), jnp.zeros(self.shape))

    def step(self, state, t, y, x):
        mean = state.level + (0 if x is None else x.sum())
        prediction = sj.Gaussian(mean, jnp.full(self.shape, self.variance))
        error = jnp.where(jnp.isnan(y), mean, y) - mean
        return Level(t, state.level + self.rate * error), prediction, prediction.log_prob(y).sum()


class Clock(Smoother):
    """Forecasts the time that it is given, which shows how the table layer counts steps."""

    def step(self, state, t, y, x):
        return state._replace(time=t), sj.Gaussian(t, self.variance), jnp.zeros(())


class Fragile(Smoother):
    """Unsure until its level is positive, and broken for good by a value over a thousand."""

    def step(self, state, t, y, x):
        after, prediction, density = super().step(state, t, y, x)
        prediction = sj.Gaussian(prediction.mean, jnp.where(state.level > 0, self.variance, jnp.inf))
        return Level(t, jnp.where(y > 1000, jnp.nan, after.level)), prediction, density


def smoothed(y):
    level = 0.0
    for value in np.asarray(y)[~np.isnan(y)]:
        level += 0.5 * (value - level)
    return level


def given(model=None, **settings):
    return sj.Forecaster(model or Smoother(), learn=False, **settings)


def series(ds, y=None, **columns):
    return pd.DataFrame({"ds": ds, "y": np.arange(1.0, len(ds) + 1) if y is None else y, **columns})


def panel(lengths=(30, 21, 26), freq="MS", start="2020-01-01", **options):
    random = np.random.default_rng(0)
    parts = [
        series(pd.date_range(start, periods=n, freq=freq, **options), 20 + random.normal(size=n).cumsum())
        for n in lengths
    ]
    named = [part.assign(unique_id=f"s{i:02}") for i, part in enumerate(parts)]
    return pd.concat(named, ignore_index=True)[["unique_id", "ds", "y"]]
