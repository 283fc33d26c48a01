"""What the table layer asks of one series, over the protocol. `map_series` compiles and batches it."""

from collections import OrderedDict
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ssmjax.core.model import Model, Paths, State

Series: TypeAlias = Any
"""A `tables.series.Series` whose arrays are traced."""


def initial_state(model: Model, series: Series) -> State:
    """The model's initial state, in the types that a loop would give it: a plain 0 may stand for a float."""
    state = model.initial_state()
    if not any(jax.typeof(leaf).weak_type for leaf in jax.tree.leaves(state)):
        return state
    later = jax.eval_shape(lambda: update(model, state, series, jnp.array(1)))
    return jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), state, later)


def update(model: Model, state: State, series: Series, length: Int[Array, ""] | None) -> State:
    """The state after `length` rows, or after all.

    Only the state is returned, so that the compiler drops the work of predicting.
    """
    t, y, x = series
    return _after_all(model, state, series) if length is None else model.advance(state, t, y, x, length)


def _after_all(model: Model, state: State, series: Series) -> State:
    t, y, x = series
    return (
        model.advance(state, t, y, x, jnp.array(len(t)))
        if model.runs_alone
        else model.filter(state, t, y, x).state
    )


def nan_if_broken(model: Model, state: State, series: Series) -> Array:
    """NaN where the forecast is NaN, and zero elsewhere. An infinite one may only be waiting for data."""
    return jnp.where(jnp.isnan(model.forecast(state, series.t, series.x).mean), jnp.nan, 0)


def quantiles(
    model: Model, state: State, series: Series, probabilities: Array
) -> Float[Array, "time *output probability"]:
    return jnp.moveaxis(model.forecast(state, series.t, series.x).quantile(probabilities), 0, -1)


def quantiles_and_mean(model: Model, state: State, series: Series, probabilities: Array) -> Array:
    """Like `quantiles`, with the mean after the last."""
    prediction = model.forecast(state, series.t, series.x)
    return jnp.moveaxis(jnp.concatenate([prediction.quantile(probabilities), prediction.mean[None]]), 0, -1)


def paths(model: Model, state: State, series: Series, key: Array, name: Array, num_samples: int) -> Paths:
    """Joint paths, with the samples on the last axis. Each `name` has its own stream of the key."""
    key = jax.random.fold_in(jax.random.wrap_key_data(key, impl="threefry2x32"), name)
    return jnp.moveaxis(model.sample(state, series.t, series.x, key, num_samples), 0, -1)


def windows(
    model: Model,
    state: State,
    series: Series,
    probabilities: Array,
    horizon: int,
    step: int,
    count: int,
    mean: bool,
) -> Float[Array, "window time *output probability"]:
    """Forecast `horizon` rows, update with `step` rows, and repeat, all in one scan."""

    def window(state: State, start: Array) -> tuple[State, Array]:
        def rows(length: int) -> Series:
            return jax.tree.map(lambda column: jax.lax.dynamic_slice_in_dim(column, start, length), series)

        forecast = (quantiles_and_mean if mean else quantiles)(model, state, rows(horizon), probabilities)
        return (_after_all(model, state, rows(step)) if count > 1 else state), forecast

    return jax.lax.scan(window, state, step * jnp.arange(count))[1]


def component_means(model: Model, series: Series) -> dict[str, Array]:
    t, y, x = series
    # An OrderedDict, since jit would sort a plain one by name.
    return OrderedDict((name, part.mean) for name, part in model.components(t, y, x, t, x).items())


def one_step(model: Model, state: State, series: Series, probabilities: Array) -> Array:
    """Like `quantiles`, one step before each row; and last, the probability of a value below the row's."""
    predictions, y = model.filter(state, *series).predictions, jnp.nan_to_num(series.y)
    below = jnp.where(jnp.isnan(series.y), jnp.nan, (predictions.cdf(y) + predictions.cdf_left(y)) / 2)
    found = jnp.moveaxis(jnp.concatenate([predictions.quantile(probabilities), below[None]]), 0, -1)
    return jnp.where(jnp.isfinite(found[..., :-1]).all(-1, keepdims=True), found, jnp.nan)


def one_step_errors(model: Model, state: State, series: Series) -> Array:
    """Each value's error one step ahead, over its spread."""
    if own := getattr(model, "one_step_errors", None):
        return own(state, *series)
    predictions = model.filter(state, *series).predictions
    return jnp.where(
        predictions.variance < jnp.inf,
        (series.y - predictions.mean) / jnp.sqrt(predictions.variance),
        jnp.nan,
    )
