"""Summing evidence over a long series in bounded memory."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ssmjax.kalman.diffuse import Evidence

# A chunk's matrices, and all that its gradient stores, stay in the CPU's cache.
_CHUNK_LENGTH = 128
_LONGEST_WHOLE = 1024


def sum_in_chunks(
    function: Callable[[PyTree, Array, PyTree], tuple[PyTree, Evidence]],
    carry: PyTree,
    y: Float[Array, "time *output"],
    rows: PyTree = None,
) -> Evidence:
    """Run `function(carry, y, rows)` over consecutive chunks, and add up the evidence of every step.

    The gradient keeps only the carry between chunks, and recomputes each one. The last chunk is filled
    with missing values and copies of the last row.
    """
    if len(y) <= _LONGEST_WHOLE:
        return function(carry, y, rows)[1].total()

    def split(leaf: Array, filling: Array) -> Array:
        padding = jnp.broadcast_to(filling, (-len(y) % _CHUNK_LENGTH, *leaf.shape[1:]))
        return jnp.concatenate([leaf, padding]).reshape(-1, _CHUNK_LENGTH, *leaf.shape[1:])

    def run(carry: PyTree, chunk: tuple[Array, PyTree]) -> tuple[PyTree, Evidence]:
        carry, evidence = function(carry, *chunk)
        return carry, evidence.total()

    chunks = split(y, jnp.array(jnp.nan, y.dtype)), jax.tree.map(lambda leaf: split(leaf, leaf[-1]), rows)
    return jax.lax.scan(jax.checkpoint(run, prevent_cse=False), carry, chunks)[1].total()
