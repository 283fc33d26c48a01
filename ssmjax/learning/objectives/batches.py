"""Adding up many like terms, with a gradient in bounded memory."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

# About how many filter steps one batch holds, which is all that the gradient stores at a time.
_BATCH_STEPS = 2**13


def sum_in_batches(term: Callable[[Array], PyTree], indices: Int[Array, " term"], steps: int) -> PyTree:
    """The sum of `term(index)`, where each term costs about this many `steps` of a filter."""
    count = len(indices)
    batches = -(-count // max(_BATCH_STEPS // steps, 1))
    size = -(-count // batches)

    def add_up(indices: Array, wanted: Array) -> PyTree:
        return jax.tree.map(lambda values: jnp.where(wanted, values, 0).sum(), jax.vmap(term)(indices))

    # The last batch is filled with repeats, since a shorter one would compile the term again.
    padded = jnp.pad(indices, (0, batches * size - count), mode="edge").reshape(batches, size)
    wanted = (jnp.arange(batches * size) < count).reshape(batches, size)
    if batches == 1:
        return add_up(padded[0], wanted[0])
    sums = jax.lax.map(jax.checkpoint(lambda batch: add_up(*batch), prevent_cse=False), (padded, wanted))
    return jax.tree.map(jnp.sum, sums)
