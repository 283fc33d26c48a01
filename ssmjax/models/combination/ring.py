"""An array with a row for each position in a period, which a compiled loop can change in place."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree


class RingBuffer(NamedTuple):
    """Rows indexed by time modulo a period. A step calls `flush`, reads at will, and writes once.

    XLA copies a whole array if a step reads it before changing it. So a new row waits beside the array until
    the next step begins.
    """

    rows: Float[Array, "position ..."]
    waiting: Float[Array, "..."]
    place: Int[Array, ""]
    """The position of the waiting row."""

    @staticmethod
    def full(period: int, shape: tuple[int, ...] = (), value: float = 0.0) -> "RingBuffer":
        return RingBuffer(
            jnp.full((period, *shape), value, float), jnp.full(shape, value, float), jnp.zeros((), jnp.int32)
        )

    def _place(self, t: Array) -> Array:
        return jnp.round(t).astype(jnp.int32) % len(self.rows)

    def read(self, t: Array) -> Array:
        place = self._place(t)
        row = jax.lax.dynamic_index_in_dim(self.rows, place, keepdims=False, allow_negative_indices=False)
        return jnp.where(place == self.place, self.waiting, row)

    def write(self, t: Array, row: Array) -> "RingBuffer":
        return RingBuffer(self.rows, row, self._place(t))

    def flushed(self) -> "RingBuffer":
        rows = jax.lax.dynamic_update_index_in_dim(
            self.rows, self.waiting, self.place, 0, allow_negative_indices=False
        )
        return self._replace(rows=rows)


def flush(tree: PyTree) -> PyTree:
    """The tree with the waiting row of each ring in its place."""

    def is_ring(node: object) -> bool:
        return isinstance(node, RingBuffer)

    return jax.tree.map(lambda node: node.flushed() if is_ring(node) else node, tree, is_leaf=is_ring)
