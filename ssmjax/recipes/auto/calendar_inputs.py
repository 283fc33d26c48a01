"""Inputs that follow from the dates: all that the calendar does to a series, summed into a few columns."""

import functools
from typing import NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd

from ssmjax.recipes.auto import days
from ssmjax.tables.holidays import NamedDays

_OF_THE_YEAR = ("day of month", "date", "weekday of a month", "last weekday of a month", "Easter")
FAMILIES = {
    "day": (
        *_OF_THE_YEAR,
        "end of month",
        "first or last working day",
        "day of month or the Friday before",
        "day of month or the Monday after",
        "day of a fortnight",
        "any day",
        "weekday of month",
        "working date",
        "day after a weekday of a month",
    ),
    "week": (*_OF_THE_YEAR, "end of month"),
    "month": (
        "any day",
        "Monday to Friday",
        "Monday to Saturday",
        "Friday and Saturday",
        "Easter week",
        "Easter Sunday",
    ),
}


class DayCounts(NamedTuple):
    """How many days with each code each row covers. Only pairs with any are listed."""

    row: np.ndarray
    code: np.ndarray
    days: np.ndarray
    shape: tuple[int, int]

    def of_codes(self, codes: np.ndarray) -> np.ndarray:
        """The counts as a dense array, rows by these codes."""
        column = np.full(self.shape[1], len(codes))
        column[codes] = np.arange(len(codes))
        found = np.zeros((self.shape[0], len(codes) + 1))
        found[self.row, column[self.code]] = self.days
        return found[:, :-1]


def _spans(unit: str, length: int, earlier: int, day: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's first day, and the day after its last."""
    if unit != "month":
        return day.astype(int) - earlier, day.astype(int) - earlier + length
    month = day.astype("M8[M]")
    # A date late in its month names the end of a quarter.
    month = month - np.where((day - month).astype(int) > 24, length - 1, earlier).astype("m8[M]")
    return month.astype("M8[D]").astype(int), (month + np.timedelta64(length, "M")).astype("M8[D]").astype(
        int
    )


@functools.lru_cache(32)
def _counts(unit: str, length: int, earlier: int, holidays: bytes | None, dates: bytes) -> DayCounts:
    """The counts for these dates, cached since the series of a table often share them."""
    starts, stops = _spans(unit, length, earlier, np.frombuffer(dates, "M8[D]"))
    first, size = int(starts[0]), days.FIRST_NAMED
    named = None if holidays is None else NamedDays(*np.frombuffer(holidays, np.int64).reshape(2, -1))
    day, code = days.calendar_codes(
        first, int(stops[-1]) - 1, FAMILIES[unit], named.weekends if named else ()
    )
    if named is not None:
        more = days.holiday_codes(first, int(stops[-1]) - 1, named)
        day, code = np.r_[day, more[0]], np.r_[code, more[1]]
        size = days.code_count(named)
    every = np.arange(first, stops[-1])
    row = np.searchsorted(starts, every, side="right") - 1
    kept = (every < stops[row])[day] & (code > 0)
    pairs, number = np.unique(row[day[kept]] * size + code[kept], return_counts=True)
    return DayCounts(pairs // size, pairs % size, number, (len(starts), size))


class CalendarEffects(eqx.Module):
    """A map from dates to inputs. Each row covers `length` of `unit`, and gets the effects of its days.

    Its columns are the calendar's effect, that of the holidays if there are any, and the chance of a closure.
    """

    unit: str
    length: int
    holidays: np.ndarray | None
    """`NamedDays`, as two rows."""
    codes: np.ndarray
    effects: np.ndarray
    """Each code's effect on the values, and on the chance of a zero."""
    time_of_day: np.ndarray
    """How a day's effect is spread over its equal parts."""
    earlier: int = 0
    """How many days before its date a week begins, or how many months a quarter does."""

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns before the last."""
        return ("calendar",) if self.holidays is None else ("calendar", "holidays")

    def counts(self, times: np.ndarray) -> DayCounts:
        """The counts of each code for times in order, no two of which are on one day."""
        holidays = None if self.holidays is None else self.holidays.tobytes()
        return _counts(self.unit, self.length, self.earlier, holidays, times.astype("M8[D]").tobytes())

    def part_of_day(self, times: np.ndarray) -> np.ndarray:
        return ((times - times.astype("M8[D]")) * len(self.time_of_day) // np.timedelta64(1, "D")).astype(int)

    def __call__(self, dates: pd.DatetimeIndex) -> np.ndarray:
        if not len(self.codes) or not len(dates):
            return np.zeros((len(dates), len(self.names) + 1))
        times = dates.to_numpy()
        each_day, rows = np.unique(times.astype("M8[D]"), return_inverse=True)
        effects, own = np.zeros((len(self.codes), len(self.names) + 1)), np.arange(len(self.codes))
        effects[own, 1 * (self.codes >= days.FIRST["any holiday"])], effects[:, -1] = self.effects.T
        found = (self.counts(each_day).of_codes(self.codes) @ effects)[rows]
        found[:, :-1] *= self.time_of_day[self.part_of_day(times), None]
        found[:, -1] = np.clip(found[:, -1], 0, 0.999)
        return found
