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
