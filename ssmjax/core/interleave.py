"""The data and the times to predict at, as one series."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from ssmjax.core.error_bars import split_error_bars, with_error_bars
from ssmjax.core.model import Inputs, Times, Values


def _places(t: Times, t_new: Times) -> Int[Array, " time+new"]:
    """Where each goes when both are put in order. Only `t_new` is sorted, since XLA sorts slowly."""
    if not len(t_new):
        return jnp.arange(len(t))
    order = jnp.argsort(t_new, stable=True)
    before = jnp.searchsorted(t, t_new[order], side="right")
    new = jnp.zeros(len(t_new), int).at[order].set(before + jnp.arange(len(t_new)))
    passed = jnp.cumsum(jnp.zeros(len(t) + 1, int).at[before].add(1))[:-1]
    return jnp.concatenate([jnp.arange(len(t)) + passed, new])


def interleave(
    t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs
) -> tuple[Times, Values, Inputs, Array, Array]:
    """One series in time order, which is missing at the new times; and where the old and new rows went."""
    (x, variance), places = split_error_bars(x), _places(t, t_new)
    order = jnp.zeros(len(places), int).at[places].set(jnp.arange(len(places)))

    def extended(rows: Array, filling: float) -> Array:
        return jnp.pad(rows.reshape(len(t), -1), ((0, len(t_new)), (0, 0)), constant_values=filling)[order]

    x = None if x is None or x_new is None else jnp.concatenate([x, x_new])[order]
    x = with_error_bars(x, None if variance is None else extended(variance, 0))
    return jnp.concatenate([t, t_new])[order], extended(y, jnp.nan), x, places[: len(t)], places[len(t) :]
