"""Choices in traced code that stay cheap under `vmap`, and right under `grad`."""

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, PyTree


@custom_vmap
def for_whole_batch(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag, or under vmap, whether all are true. A batched condition would run both of its branches."""
    return flag


for_whole_batch.def_vmap(lambda _size, _batched, flags: (for_whole_batch(flags.all()), False))


@jax.custom_jvp
def _one(value: Array) -> Array:
    return jnp.ones((), value.dtype)


_one.defjvp(lambda primals, _: (jnp.zeros((), primals[0].dtype),) * 2)


def unless_differentiated(value: Array) -> Bool[Array, ""]:
    """True, unless a derivative in `value` is being taken."""
    return _one(value) > 0


def select(chosen: Bool[Array, "*batch"], new: PyTree, old: PyTree) -> PyTree:
    """The leaves of `new` where `chosen` is true along their leading axes, and those of `old` elsewhere."""

    def where(one: Array, other: Array) -> Array:
        return jnp.where(jnp.expand_dims(chosen, range(chosen.ndim, other.ndim)), one, other)

    return jax.tree.map(where, new, old)
