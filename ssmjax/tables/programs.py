"""What the table layer asks of one series, written over the protocol. `map_series` compiles and batches it."""

from collections import OrderedDict

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ssmjax.core.model import Inputs, Model, Paths, State, Times
from ssmjax.tables.recipes import Series


def absorb(model: Model, state: State, series: Series, length: Int[Array, ""] | None) -> tuple[State, Array]:
    """The state after the first `length` rows (or all), and their log likelihood. A state of None is the first."""
    state = model.initial_state() if state is None else state
    if length is None:
        run = model.filter(state, *series)
        return run.state, run.log_likelihood

    def step(i: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, _, log_density = model.step(carry[0], *jax.tree.map(lambda column: column[i], series))
        return state, carry[1] + log_density

    # Under vmap this loop holds each finished series still, and stops with the longest, short of the padding.
    return jax.lax.fori_loop(0, length, step, (state, jnp.zeros(())))


def quantiles(
    model: Model, state: State, t: Times, x: Inputs, probabilities: Array
) -> Float[Array, "time *output probability"]:
    return jnp.moveaxis(model.forecast(state, t, x).quantile(probabilities), 0, -1)


def paths(
    model: Model, state: State, t: Times, x: Inputs, key: Array, name: Array, num_samples: int
) -> Paths:
    """Like `quantiles`, with the samples on the last axis. Each `name` has its own stream of the key."""
    key = jax.random.fold_in(jax.random.wrap_key_data(key), name)
    return jnp.moveaxis(model.sample(state, t, x, key, num_samples), 0, -1)


def windows(
    model: Model, state: State, series: Series, probabilities: Array, horizon: int, step: int, count: int
) -> Float[Array, "window time *output probability"]:
    """Forecast `horizon` rows, absorb `step` rows, and repeat, all in one scan."""

    def window(state: State, start: Array) -> tuple[State, Array]:
        def rows(length: int) -> Series:
            return jax.tree.map(lambda column: jax.lax.dynamic_slice_in_dim(column, start, length), series)

        ahead = rows(horizon)
        forecast = quantiles(model, state, ahead.t, ahead.x, probabilities)
        return (model.filter(state, *rows(step)).state if count > 1 else state), forecast

    return jax.lax.scan(window, state, step * jnp.arange(count))[1]


def component_means(model: Model, series: Series) -> dict[str, Array]:
    t, y, x = series
    # An OrderedDict, since jit would sort a plain one by name.
    return OrderedDict((name, part.mean) for name, part in model.components(t, y, x, t, x).items())
