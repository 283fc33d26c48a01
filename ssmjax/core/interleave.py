"""The data and the times to predict at, as one series."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from ssmjax.core.model import Times
from ssmjax.core.observations import Observations


def _places(t: Times, t_new: Times) -> Int[Array, " time+new"]:
    """Where each goes when both are put in order. Only `t_new` is sorted, since XLA sorts slowly."""
    if not len(t_new):
        return jnp.arange(len(t))
    order = jnp.argsort(t_new, stable=True)
    before = jnp.searchsorted(t, t_new[order], side="right")
    new = jnp.zeros(len(t_new), int).at[order].set(before + jnp.arange(len(t_new)))
    passed = jnp.cumsum(jnp.zeros(len(t) + 1, int).at[before].add(1))[:-1]
    return jnp.concatenate([jnp.arange(len(t)) + passed, new])


def interleave(data: Observations, new: Observations) -> tuple[Observations, Array, Array]:
    """One series in time order, which is missing at the new times; and where the old and new rows went."""
    places, old = _places(data.t, new.t), len(data.t)
    order = jnp.zeros(len(places), int).at[places].set(jnp.arange(len(places)))

    def extended(rows: Array, filling: float) -> Array:
        return jnp.pad(rows.reshape(old, -1), ((0, len(new.t)), (0, 0)), constant_values=filling)

    both = Observations(
        jnp.concatenate([data.t, new.t]),
        extended(data.y, jnp.nan),
        None if data.x is None else jnp.concatenate([data.x, new.x]),
        None if data.y_variance is None else extended(data.y_variance, 0),
    )
    return both.rows(order) if len(new.t) else both, places[:old], places[old:]


def row_names(data: Int[Array, " data"], new: Int[Array, " new"]) -> Int[Array, " time"]:
    """A number for each row of such a series that padding does not change, for its random draws."""
    names = jnp.zeros(len(data) + len(new), int).at[data].set(2 * jnp.arange(len(data)))
    return names.at[new].set(2 * jnp.arange(len(new)) + 1)
