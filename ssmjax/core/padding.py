"""Padding concrete series to a few lengths, so that a loop over many series compiles few programs."""

import jax
import numpy as np
from jaxtyping import PyTree

from ssmjax.core.compiling import at_top_level
from ssmjax.core.model import Model
from ssmjax.core.observations import Observations

_SHORTEST = 32
_LONG = 4096


def padded_length(length: int) -> int:
    """The next of 32, 48, 64, 96, 128 and so on. Long series, whose running costs more, get finer steps."""
    step = 1 << max(length.bit_length() - (2 if length <= _LONG else 4), 0)
    return max(-(-length // step) * step, _SHORTEST)


def may_be_padded(model: Model) -> bool:
    return getattr(model, "ignores_padding", False)


def padded(model: Model, data: Observations) -> Observations:
    """The record with its last row repeated as a missing value, unless it is traced or the model minds."""
    extra = padded_length(len(data.t)) - len(data.t)
    if not (extra and may_be_padded(model) and at_top_level()):
        return data

    # In NumPy, since each operation on a JAX array would compile a program for this length.
    def extended(column: np.ndarray) -> np.ndarray:
        return np.concatenate([column, np.repeat(column[-1:], extra, axis=0)])

    longer = jax.tree.map(extended, jax.device_get(data))
    if longer.y is not None:
        longer.y[-extra:] = np.nan
    return jax.device_put(longer)


def unpadded(result: PyTree, length: int, given: int, axis: int = 0) -> PyTree:
    """A result with `given` times on this axis of its arrays, cut back to the first `length`."""

    def cut(leaf: jax.Array) -> jax.Array:
        has_times = np.ndim(leaf) > axis and leaf.shape[axis] == given
        return (
            jax.device_put(np.asarray(leaf)[(slice(None),) * axis + (slice(length),)]) if has_times else leaf
        )

    return result if length == given else jax.tree.map(cut, result)
