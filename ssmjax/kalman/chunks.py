"""Running over a long series with a gradient in bounded memory."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

# All that a chunk's gradient stores stays in the CPU's cache.
CHUNK_LENGTH = 128
LONGEST_WHOLE = 1024


def fold_chunks(
    function: Callable[[PyTree, Array, PyTree], PyTree],
    carry: PyTree,
    y: Float[Array, " time *output"],
    rows: PyTree,
    longest: int = CHUNK_LENGTH,
) -> PyTree:
    """The last carry of `carry = function(carry, y, rows)`, run over consecutive chunks of a series.

    The gradient keeps only the carry between chunks, and computes each chunk again. The last chunk is
    filled with missing values and copies of the last row.
    """
    if len(y) <= LONGEST_WHOLE:
        return function(carry, y, rows)
    length = -(-len(y) // -(-len(y) // longest))

    def split(leaf: Array, filling: Array) -> Array:
        padding = jnp.broadcast_to(filling, (-len(y) % length, *leaf.shape[1:]))
        return jnp.concatenate([leaf, padding]).reshape(-(-len(y) // length), length, *leaf.shape[1:])

    chunks = split(y, jnp.array(jnp.nan, y.dtype)), jax.tree.map(lambda leaf: split(leaf, leaf[-1]), rows)
    body = jax.checkpoint(lambda carry, chunk: (function(carry, *chunk), None), prevent_cse=False)
    return jax.lax.scan(body, carry, chunks)[0]
