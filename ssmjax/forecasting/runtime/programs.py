"""What the table layer asks of one series, over the protocol. `map_series` compiles and batches it."""

from collections import OrderedDict
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ssmjax.core.model import Model, Paths, State

Series: TypeAlias = Any
"""A `tables.series.Series` whose arrays are traced."""


def update(model: Model, state: State, series: Series, length: Int[Array, ""] | None) -> State:
    """The state after `length` rows, or after all. A state of None is the first.

    Only the state is returned, so that the compiler drops the work of predicting.
    """
    state = model.initial_state() if state is None else state
    if length is None:
        return model.filter(state, *series).state

    def step(i: Array, state: State) -> State:
        return model.step(state, *jax.tree.map(lambda column: column[i], series))[0]

    # Under vmap this loop holds each finished series still, and stops with the longest, short of the padding.
    return jax.lax.fori_loop(0, length, step, state)


def nan_if_broken(model: Model, state: State, series: Series) -> Array:
    """An infinite forecast may only be waiting for more data, but one that is NaN will stay so."""
    return jnp.where(jnp.isnan(model.forecast(state, series.t, series.x).mean), jnp.nan, 0)


def quantiles(
    model: Model, state: State, series: Series, probabilities: Array
) -> Float[Array, "time *output probability"]:
    return jnp.moveaxis(model.forecast(state, series.t, series.x).quantile(probabilities), 0, -1)


def paths(model: Model, state: State, series: Series, key: Array, name: Array, num_samples: int) -> Paths:
    """Like `quantiles`, with the samples on the last axis. Each `name` has its own stream of the key."""
    key = jax.random.fold_in(jax.random.wrap_key_data(key), name)
    return jnp.moveaxis(model.sample(state, series.t, series.x, key, num_samples), 0, -1)


def windows(
    model: Model, state: State, series: Series, probabilities: Array, horizon: int, step: int, count: int
) -> Float[Array, "window time *output probability"]:
    """Forecast `horizon` rows, update with `step` rows, and repeat, all in one scan."""

    def window(state: State, start: Array) -> tuple[State, Array]:
        def rows(length: int) -> Series:
            return jax.tree.map(lambda column: jax.lax.dynamic_slice_in_dim(column, start, length), series)

        forecast = quantiles(model, state, rows(horizon), probabilities)
        return (model.filter(state, *rows(step)).state if count > 1 else state), forecast

    return jax.lax.scan(window, state, step * jnp.arange(count))[1]


def component_means(model: Model, series: Series) -> dict[str, Array]:
    t, y, x = series
    # An OrderedDict, since jit would sort a plain one by name.
    return OrderedDict((name, part.mean) for name, part in model.components(t, y, x, t, x).items())
