"""Control flow whose gradient is quick to compile and small in memory."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

# All that a chunk's gradient stores stays in the CPU's cache.
_CHUNK_LENGTH = 128
_LONGEST_WHOLE = 1024


def fold_chunks(
    function: Callable[[PyTree, Array, PyTree], PyTree],
    carry: PyTree,
    y: Float[Array, "time *output"],
    rows: PyTree,
) -> PyTree:
    """The last carry of `carry = function(carry, y, rows)`, run over consecutive chunks of a series.

    The gradient keeps only the carry between chunks, and computes each chunk again. The last chunk is
    filled with missing values and copies of the last row.
    """
    if len(y) <= _LONGEST_WHOLE:
        return function(carry, y, rows)

    def split(leaf: Array, filling: Array) -> Array:
        padding = jnp.broadcast_to(filling, (-len(y) % _CHUNK_LENGTH, *leaf.shape[1:]))
        return jnp.concatenate([leaf, padding]).reshape(-1, _CHUNK_LENGTH, *leaf.shape[1:])

    chunks = split(y, jnp.array(jnp.nan, y.dtype)), jax.tree.map(lambda leaf: split(leaf, leaf[-1]), rows)
    body = jax.checkpoint(lambda carry, chunk: (function(carry, *chunk), None), prevent_cse=False)
    return jax.lax.scan(body, carry, chunks)[0]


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
