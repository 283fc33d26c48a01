"""One series as plain arrays: padding it and cutting it."""

from typing import NamedTuple

import numpy as np


class Series(NamedTuple):
    """One series in its own units, as float64 arrays.

    `t` increases, and counts steps of the table's frequency (or typical gaps, if it has none) from the
    series' first row. On a regular calendar every step has a row, and a gap is NaN in `y`. `y` is a vector,
    or times by columns for a joint recipe. `x` is times by inputs with no NaN, or None.
    """

    t: np.ndarray
    y: np.ndarray
    x: np.ndarray | None


def observed(y: np.ndarray) -> np.ndarray:
    return ~np.isnan(y) if y.ndim == 1 else ~np.isnan(y).all(axis=1)


def bucket(length: int, least: int = 256) -> int:
    """A length to pad to, one of few, so that series of many lengths share a compiled program."""
    return max(least, 1 << (length - 1).bit_length())


def pad(series: Series, length: int) -> Series:
    """The series with rows of NaN at further steps, up to `length`."""
    t, y, x = series
    extra = length - len(t)
    return Series(
        np.concatenate([t, t[-1] + np.arange(1.0, extra + 1)]),
        np.concatenate([y, np.full((extra, *y.shape[1:]), np.nan)]),
        None if x is None else np.concatenate([x, np.repeat(x[-1:], extra, axis=0)]),
    )


def latest_rows(series: Series, most: int) -> Series:
    """Up to `most` rows to fit on, padded with missing values so that like lengths share one compilation."""
    end = np.flatnonzero(~np.isnan(series.y))[-1] + 1
    rows = np.arange(max(end - most, 0), end)
    padded = np.pad(rows, (0, bucket(len(rows), 64) - len(rows)), mode="edge")
    y = np.where(np.arange(len(padded)) < len(rows), series.y[padded], np.nan)
    return Series(series.t[padded], y, None if series.x is None else series.x[padded])


def still_inputs(series: Series) -> np.ndarray:
    """For each input, whether it has one value on all the rows that were observed."""
    assert series.x is not None
    x = series.x[observed(series.y)]
    return (x == x[:1]).all(0)
