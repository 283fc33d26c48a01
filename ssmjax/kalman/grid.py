"""A long series cut into chunks, and which of them have even steps and no gap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ssmjax.core.branching import unless_differentiated
from ssmjax.kalman.chunks import LONGEST_WHOLE


def slack(t: Float[Array, " time"], step: Array) -> Array:
    """How far even times may be off, by their own rounding."""
    return jnp.minimum(4 * jnp.finfo(t.dtype).eps * jnp.maximum(jnp.abs(t[0]), jnp.abs(t[-1])), 1e-9 * step)


class Cut(NamedTuple):
    """Chunks of `length` rows, in blocks of `block`. The first begins with `padding` empty rows."""

    length: int
    block: int
    padding: int

    @staticmethod
    def of(rows: int, states: int) -> "Cut":
        # A block's predictions see all of the state that any later ones could.
        block = max(32, 1 << (states - 1).bit_length())
        lengths = range(
            max(LONGEST_WHOLE * 3 // 4 // block, 1) * block, LONGEST_WHOLE * 5 // 4 + block, block
        )
        length = min(lengths, key=lambda length: -rows % length)
        return Cut(length, block, -rows % length)

    def split(self, rows: PyTree, filling: float | None = None) -> PyTree:
        """The padding repeats the first row, unless it has a `filling`."""

        def split(leaf: Array) -> Array:
            first = leaf[0] if filling is None else jnp.array(filling, leaf.dtype)
            padded = jnp.concatenate([jnp.broadcast_to(first, (self.padding, *leaf.shape[1:])), leaf])
            return padded.reshape(len(padded) // self.length, self.length, *leaf.shape[1:])

        return jax.tree.map(split, rows)

    def join(self, chunks: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[self.padding :], chunks)


class Grid(NamedTuple):
    """The usual step of a series. A row is regular if it is observed, one such step after the last."""

    step: Float[Array, ""]
    jitter: Float[Array, ""]
    """The share of it by which the times' rounding moves a step."""
    regular: Bool[Array, " chunk"]
    """Whether all of a chunk's rows are."""
    previous: Float[Array, "chunk row"]
    t: Float[Array, "chunk row"]
    y: Float[Array, "chunk row 1"]

    @staticmethod
    def of(cut: Cut, time: Float[Array, ""], t: Float[Array, " time"], y: Float[Array, "time 1"]) -> "Grid":
        """`time` is that of the state before the first row."""
        t, y = cut.split(t), cut.split(y, jnp.nan)
        previous = jnp.concatenate([time[None], t.ravel()[:-1]]).reshape(t.shape)
        steps = jax.lax.stop_gradient(t[:, -1] - previous[:, 0]) / cut.length
        close = slack(t.ravel(), steps)
        errors = jnp.where(jnp.isnan(y[..., 0]), jnp.inf, jnp.abs(t - previous - steps[:, None])).max(1)
        count = jnp.cumsum(even := errors <= close)
        step = steps[jnp.argmax(count > count[-1] // 2)]
        # A derivative in the times asks what happens off the grid.
        regular = even & (jnp.abs(steps - step) * cut.length <= close) & unless_differentiated(t[-1, -1])
        return Grid(
            step, jax.lax.stop_gradient(jnp.where(regular, errors, 0).max() / step), regular, previous, t, y
        )

    def age_after(self, index: Array, age: Array) -> Array:
        """How many regular rows end one chunk, given the `age` of those before it."""
        t, y = self.t[index], self.y[index, :, 0]
        odd = jnp.isnan(y) | (
            jnp.abs(t - self.previous[index] - self.step) > slack(self.t.ravel(), self.step)
        )
        return jnp.where(odd.any(), jnp.argmax(odd[::-1]), age + len(t))
