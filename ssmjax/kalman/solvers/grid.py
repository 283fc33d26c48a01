"""A long series cut into chunks, and which of them have even steps and no gap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ssmjax.core.branching import select, unless_differentiated
from ssmjax.kalman.series import Steps

SHORTEST_CHUNK, LONGEST_CHUNK = 512, 768


class Chunking(NamedTuple):
    """Chunks of `length` rows, in blocks of `block`. The first begins with `padding` empty rows."""

    length: int
    block: int
    padding: int

    @staticmethod
    def of(rows: int, states: int) -> "Chunking":
        # A block's predictions must see all of the state that any later ones could.
        block = max(32, 1 << (states - 1).bit_length())
        lengths = range(max(SHORTEST_CHUNK, block), LONGEST_CHUNK + block, block)
        length = min(lengths, key=lambda length: -rows % length)
        return Chunking(length, block, -rows % length)

    def split(self, rows: PyTree, filling: float | None = None) -> PyTree:
        """The rows as chunks. The padding repeats the first row, unless it has a `filling`."""

        def split(leaf: Array) -> Array:
            first = leaf[0] if filling is None else jnp.array(filling, leaf.dtype)
            padded = jnp.concatenate([jnp.broadcast_to(first, (self.padding, *leaf.shape[1:])), leaf])
            return padded.reshape(len(padded) // self.length, self.length, *leaf.shape[1:])

        return jax.tree.map(split, rows)


class Grid(NamedTuple):
    """The usual step of a series. A row is regular if it is observed, one such step after the last."""

    step: Float[Array, ""]
    slack: Float[Array, ""]
    """How far a step may be off, by the rounding of the times."""
    jitter: Float[Array, ""]
    """The share of a step by which the regular ones are off."""
    regular: Bool[Array, " chunk"]
    """Whether all of a chunk's rows are regular."""
    idle: Bool[Array, " chunk"]
    """Whether a chunk only repeats the missing value before it, at the same time, as padding does."""
    lengths: Float[Array, "chunk row"]
    y: Float[Array, "chunk row"]

    @staticmethod
    def of(chunking: Chunking, steps: Steps, y: Float[Array, " time"]) -> "Grid":
        y, (previous, t) = chunking.split(y, jnp.nan), jax.lax.stop_gradient(chunking.split(steps[:2]))
        lengths, means = t - previous, (t[:, -1] - previous[:, 0]) / chunking.length
        slack = jnp.minimum(4 * jnp.finfo(t.dtype).eps * jnp.abs(t[:, -1]).max(), 1e-9 * means)
        # In a chunk where no time passes, only a value that is observed counts as an error.
        odd = jnp.isnan(y) != (means == 0)[:, None]
        errors = jnp.where(odd, jnp.inf, jnp.abs(lengths - means[:, None])).max(1)
        count = jnp.cumsum(even := (errors <= slack) & (means > 0))
        usual = jnp.argmax(count > count[-1] // 2)
        # A derivative in the times asks what happens off the grid.
        still = unless_differentiated(steps.t[-1])
        regular = even & (jnp.abs(means - means[usual]) * chunking.length <= slack) & still
        idle = (errors == 0) & (means == 0) & jnp.pad(jnp.isnan(y[:-1, -1]), (1, 0)) & still
        jitter = jnp.where(regular, errors, 0).max() / means[usual]
        return Grid(means[usual], slack[usual], jitter, regular, idle, lengths, y)

    def age_after(self, index: Array, age: Array) -> Array:
        """How many regular rows end one chunk, given the `age` of those before it."""
        odd = jnp.isnan(self.y[index]) | (jnp.abs(self.lengths[index] - self.step) > self.slack)
        return jnp.where(odd, jnp.arange(len(odd))[::-1], age + len(odd)).min()

    def join(self, chunks: PyTree, length: int) -> PyTree:
        """The last `length` rows of the chunks, where those of an idle chunk repeat the row before it."""
        before = jax.lax.cummax(jnp.where(self.idle, 0, jnp.arange(len(self.idle))))
        rows = jax.tree.map(lambda leaf: leaf[before, -1:], chunks)
        return jax.tree.map(
            lambda leaf: leaf.reshape(self.y.size, *leaf.shape[2:])[-length:], select(self.idle, rows, chunks)
        )
