"""One series as plain arrays, and its place in the table's time."""

import functools
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ssmjax.tables.calendars.calendar import Calendar

Name: TypeAlias = str | int
Names: TypeAlias = tuple[Name, ...]
"""One name, or those of all the series that are modelled jointly."""


class Series(NamedTuple):
    """One series in its own units, as float64 arrays.

    `t` increases, and counts steps of the table's frequency (or typical gaps, if it has none) from the
    series' first row. On a regular calendar every step has a row, and a gap is NaN in `y`. `y` is a vector,
    or times by columns for a joint recipe. `x` is times by inputs, or None. It has NaN only if the layout
    has `input_gaps`.

    While a table is read, `t` is still its own times. Rows to forecast have None for `y`.
    """

    t: np.ndarray
    y: np.ndarray
    x: np.ndarray | None

    def rows(self, chosen: slice | np.ndarray) -> "Series":
        return Series(*(None if column is None else column[chosen] for column in self))  # type: ignore[arg-type]

    def followed_by(self, later: "Series") -> "Series":
        pairs = zip(self, later, strict=True)
        return Series(
            *(None if one is None or other is None else np.concatenate([one, other]) for one, other in pairs)  # type: ignore[arg-type]
        )

    def since(self, time: float) -> "Series":
        return self.rows(slice(np.searchsorted(self.t, time), None))


class Position(NamedTuple):
    """A series' calendar and origin, and the time, step and inputs of its latest row."""

    calendar: Calendar
    origin: float
    """The time of step 0."""
    time: float = -np.inf
    step: float = -1.0
    x: np.ndarray | None = None
    labels: tuple = ()
    """Its label in each id column. A total has None for the columns that it adds over."""
    rows: Series | None = None
    """If its values are sums or means over periods, the table's own rows of the latest ones."""
    kept_from: float = np.inf
    """The time of the first period whose own rows are kept."""

    @property
    def epoch(self) -> int:
        """Step 0 on a clock that all series of a regular calendar share."""
        return int(self.calendar.count(np.array([self.origin]))[0] // self.calendar.size)

    def times(self, steps: np.ndarray) -> np.ndarray:
        """The times of these steps, past or future."""
        return self.calendar.times(np.full(len(steps), self.origin), steps)

    def dates(self, steps: np.ndarray) -> pd.DatetimeIndex:
        """The dates of these steps, past or future, on the local clock."""
        return _dates(self.calendar, self.origin, np.asarray(steps, float).tobytes())


@functools.lru_cache(64)
def _dates(calendar: Calendar, origin: float, steps: bytes) -> pd.DatetimeIndex:
    """What `Position.dates` gives, cached because the series of a table often share their dates."""
    return calendar.index(Position(calendar, origin).times(np.frombuffer(steps))).tz_localize(None)


class Track(NamedTuple):
    """A series as a model takes it, with its names, its times, and the position after its last row."""

    names: Names
    times: np.ndarray
    series: Series
    end: Position


def describe(names: Names) -> str:
    """The series as a message names it."""
    return f"series {names[0]!r}" if len(names) == 1 else f"the {len(names)} joint series"


def observed(y: np.ndarray) -> np.ndarray:
    """Whether each row has any value."""
    return ~np.isnan(y) if y.ndim == 1 else ~np.isnan(y).all(axis=1)


def bucket(length: int, least: int = 256) -> int:
    """The power of two to pad a series to, so that series of many lengths share a compiled program."""
    return max(least, 1 << (length - 1).bit_length())


def pad(series: Series, length: int) -> Series:
    """The series with rows of NaN at further steps, up to `length`."""
    t, y, x = series
    extra = length - len(t)
    return Series(
        np.concatenate([t, t[-1] + np.arange(1.0, extra + 1)]),
        None if y is None else np.concatenate([y, np.full((extra, *y.shape[1:]), np.nan)]),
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
    return ~(np.fmax.reduce(x, initial=-np.inf) > np.fmin.reduce(x, initial=np.inf))
