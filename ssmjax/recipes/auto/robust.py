"""What the searches of `auto` share: a significance level, a median and a robust spread."""

import numpy as np

SIGNIFICANCE = 1e-3
"""A pattern is believed if chance alone would give it less often than this."""


def median(values: np.ndarray) -> np.ndarray:
    """The upper median down the first axis. It is several times faster than NumPy's on a short series."""
    return np.sort(values, axis=0)[len(values) // 2]


def spread(deviations: np.ndarray) -> np.ndarray:
    """The standard deviation down the first axis, from the median size, which outliers do not move."""
    return 1.5 * median(np.abs(deviations))


def less_running_median(values: np.ndarray, size: int, stride: int = 1) -> np.ndarray:
    """The values less the running median of those that are multiples of `stride` away."""
    found = np.full(len(values), np.nan)
    for start in range(stride):
        own = start + stride * np.flatnonzero(~np.isnan(values[start::stride]))
        if len(own) > 2:
            near = np.lib.stride_tricks.sliding_window_view(
                np.pad(values[own], size // 2, mode="reflect"), size
            )
            # Without the value itself, which would often be its own median.
            others = np.sort(np.delete(near, size // 2, axis=1), axis=1)
            found[own] = values[own] - (others[:, size // 2 - 1] + others[:, size // 2]) / 2
    return found
