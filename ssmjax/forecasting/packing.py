"""Rearranging an array's bytes so that they compress well. Nothing is lost."""

import numpy as np


def _mirrored(array: np.ndarray) -> np.ndarray:
    """The array with each entry above a diagonal as its difference in bits from the one below, or back.

    That makes half of every covariance zeros.
    """
    if (
        array.ndim < 2
        or array.dtype != "<f8"
        or not 4 <= array.shape[-1] <= array.shape[-2] <= 2 * array.shape[-1]
    ):
        return array
    bits, (rows, columns) = array.view("<u8").copy(), np.triu_indices(array.shape[-1], 1)
    bits[..., rows, columns] ^= bits[..., columns, rows]
    return bits.view("<f8")


def packed(array: np.ndarray) -> bytes:
    """The first byte of every entry, then the second, and so on: the signs and exponents are much alike."""
    return np.frombuffer(_mirrored(array).tobytes(), np.uint8).reshape(-1, array.itemsize).T.tobytes()


def unpacked(content: memoryview, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
    entries = np.frombuffer(content, np.uint8).reshape(dtype.itemsize, -1).T.tobytes()
    return _mirrored(np.frombuffer(entries, dtype).reshape(shape))
