"""Block-diagonal matrices, so that a Kalman step costs O(d^2) and not O(d^3)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.core.linalg import broadcasting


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
        if all(len(group) <= 2 for group in self.groups) and any(group.shape[2] > 1 for group in self.groups):
            return _sandwich_of_pairs(self, symmetric)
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


def _times_pairs(blocks: Blocks, symmetric: Array) -> tuple[Array, Array]:
    """`F symmetric` and `F symmetric F'` for blocks of one or two, with no slow transpose."""
    rows: list
    rows, own, other, partners, start = [], [], [], [], 0
    for group in blocks.groups:
        size, _, count = group.shape
        halves = [slice(start + i * count, start + (i + 1) * count) for i in range(size)]
        rows.append(sum(group[:, i, :, None] * symmetric[half] for i, half in enumerate(halves)))
        own += [group[i, i] for i in range(size)]
        other += [group[0, 1], group[1, 0]] if size == 2 else [jnp.zeros_like(group[0, 0])]
        partners += halves[::-1]
        start += size * count
    left, own, other = jax.lax.optimization_barrier(
        [jnp.concatenate(each) for each in ([row.reshape(-1, start) for row in rows], own, other)]
    )
    return left, left * own + jnp.hstack([left[:, half] for half in partners]) * other


@jax.custom_jvp
def _sandwich_of_pairs(blocks: Blocks, symmetric: Array) -> Array:
    return _times_pairs(blocks, symmetric)[1]


@_sandwich_of_pairs.defjvp
@broadcasting
def _sandwich_jvp(primals: tuple[Blocks, Array], tangents: tuple[Blocks, Array]) -> tuple[Array, Array]:
    # By symmetry, F's two appearances share one product.
    (left, value), blocks = _times_pairs(*primals), primals[0]
    half = tangents[0].times(left.T)
    return value, blocks.times(blocks.times(tangents[1]).T) + half + half.T
