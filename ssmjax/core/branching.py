"""Choosing a fast path inside traced code."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float


@custom_vmap
def for_whole_batch(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """One answer under vmap too, where a batched condition would run both of its branches."""
    return flag


for_whole_batch.def_vmap(lambda _size, _batched, flags: (for_whole_batch(flags.all()), False))


@jax.custom_jvp
def _one(value: Array) -> Array:
    return jnp.ones((), value.dtype)


_one.defjvp(lambda primals, _: (jnp.zeros((), primals[0].dtype),) * 2)


def unless_differentiated(value: Array) -> Bool[Array, ""]:
    """True, unless a derivative in `value` is being taken."""
    return _one(value) > 0


@eqx.filter_custom_jvp
def either(
    arguments: tuple, flag: Bool[Array, ""], if_true: Callable, if_false: Callable
) -> Float[Array, ""]:
    """`lax.cond` between two scalar functions of the `arguments`, which must close over no traced value.

    Plain autodiff would pass both branches' stored values out of the condition and back in. Here each
    branch finds its whole gradient inside, and forward mode is a dot product with it.
    """
    return jax.lax.cond(flag, lambda: if_true(*arguments), lambda: if_false(*arguments))


@either.def_jvp
def _either_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (arguments, flag, *functions), directions = primals, tangents[0]
    moves = jax.tree.map(
        lambda direction: direction is not None, directions, is_leaf=lambda leaf: leaf is None
    )
    moving, still = eqx.partition(arguments, moves, is_leaf=lambda leaf: leaf is None)

    def with_gradient(function: Callable) -> Callable:
        return lambda: jax.value_and_grad(lambda moving: function(*eqx.combine(moving, still)))(moving)

    value, gradient = jax.lax.cond(flag, *map(with_gradient, functions))
    products = zip(jax.tree.leaves(gradient), jax.tree.leaves(directions), strict=True)
    return value, sum(((slope * direction).sum() for slope, direction in products), jnp.zeros_like(value))
