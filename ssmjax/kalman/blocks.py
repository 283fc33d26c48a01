"""Block-diagonal matrices, so that a Kalman step costs O(d^2) and not O(d^3)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


class Blocks(NamedTuple):
    """A block-diagonal matrix, stored as groups of `count` square blocks of one `size`.

    The state runs through the groups in turn. Within a group, entry `i` of block `j` is at
    `i * count + j`: with the blocks on the last axis, each operation is a few wide vector instructions.
    """

    groups: tuple[Float[Array, "size size count"], ...]

    @staticmethod
    def whole(matrix: Float[Array, "*time state state"]) -> "Blocks":
        """A dense matrix as one block."""
        return Blocks((matrix[..., None],))

    def transpose(self) -> "Blocks":
        return Blocks(tuple(group.swapaxes(0, 1) for group in self.groups))

    def times(self, right: Float[Array, " state *columns"]) -> Float[Array, " state *columns"]:
        """The product with a vector or a matrix."""
        parts, start = [], 0
        for group in self.groups:
            size, _, count = group.shape
            rows = right[start : start + size * count].reshape(size, 1, count, -1)
            parts.append((group.swapaxes(0, 1)[..., None] * rows).sum(0).reshape(size * count, -1))
            start += size * count
        return jnp.concatenate(parts).reshape(right.shape)

    def sandwich(self, symmetric: Float[Array, "state state"]) -> Float[Array, "state state"]:
        """`F symmetric F'`, where F is this matrix."""
        return self.times(self.times(symmetric).T)

    def dense(self) -> Float[Array, "state state"]:
        total = sum(group.shape[0] * group.shape[2] for group in self.groups)
        rows, start = [], 0
        for group in self.groups:
            size, _, count = group.shape
            width = size * count
            on_diagonal = np.tile(np.eye(count, dtype=group.dtype), size)
            square = (group.reshape(size, 1, width) * on_diagonal).reshape(width, width)
            rows.append(jnp.pad(square, ((0, 0), (start, total - start - width))))
            start += width
        return jnp.concatenate(rows)
