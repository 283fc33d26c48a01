"""Inputs that follow from the dates: all that the calendar does to a series, summed into a few columns."""

import functools

import equinox as eqx
import numpy as np
import pandas as pd
from scipy import sparse

from ssmjax.recipes.auto import days
from ssmjax.tables.holidays import NamedDays

_OF_THE_YEAR = ("day of month", "date", "weekday of a month", "last weekday of a month", "Easter")
FAMILIES = {
    "day": (
        *_OF_THE_YEAR,
        "end of month",
        "first or last working day",
        "weekday of month",
        "working date",
        "day after a weekday of a month",
    ),
    "week": (*_OF_THE_YEAR, "end of month"),
    "month": ("any day", "Monday to Friday", "Monday to Saturday", "Friday and Saturday", "Easter week"),
}


def _spans(unit: str, length: int, day: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's first day, and the day after its last."""
    if unit != "month":
        return day.astype(int), day.astype(int) + length
    month = day.astype("M8[M]")
    # A date late in its month names the end of a quarter.
    month = month - (length - 1) * ((day - month).astype(int) > 24)
    return month.astype("M8[D]").astype(int), (month + length).astype("M8[D]").astype(int)


@functools.lru_cache(32)
def _counts(unit: str, length: int, holidays: bytes | None, dates: bytes) -> sparse.coo_array:
    """Kept, since the series of a table often share their dates."""
    starts, stops = _spans(unit, length, np.frombuffer(dates, "M8[D]"))
    starts, first_of, rows = np.unique(starts, return_index=True, return_inverse=True)
    stops, first, size = stops[first_of], int(starts[0]), days.FIRST_NAMED
    day, code = days.calendar_codes(first, int(stops[-1]) - 1, FAMILIES[unit])
    if holidays is not None:
        named = NamedDays(*np.frombuffer(holidays, np.int64).reshape(2, -1))
        more = days.holiday_codes(first, int(stops[-1]) - 1, named)
        day, code = np.r_[day, more[0]], np.r_[code, more[1]]
        size += days.CODES_A_HOLIDAY * (named.kinds.max() + 1)
    every = np.arange(first, stops[-1])
    row = np.searchsorted(starts, every, side="right") - 1
    kept = (every < stops[row])[day] & (code > 0)
    found = sparse.csr_array((np.ones(kept.sum()), (row[day[kept]], code[kept])), (len(starts), size))
    return found[rows].tocoo()


class CalendarEffects(eqx.Module):
    """Each row covers `length` of `unit`, and gets the effects of its days' codes.

    Its columns are the calendar's effect, that of the holidays if there are any, and the chance of a closure.
    """

    unit: str
    length: int
    holidays: np.ndarray | None
    """`NamedDays`, as two rows."""
    codes: np.ndarray
    effects: np.ndarray
    """Codes by two: on the values, and on the chance of a zero."""
    time_of_day: np.ndarray
    """How a day's effect is spread over its equal parts."""

    @property
    def names(self) -> tuple[str, ...]:
        """Of the columns before the last."""
        return ("calendar",) if self.holidays is None else ("calendar", "holidays")

    def counts(self, times: np.ndarray) -> sparse.coo_array:
        """How many days with each code a row covers, as rows by codes."""
        holidays = None if self.holidays is None else self.holidays.tobytes()
        return _counts(self.unit, self.length, holidays, times.astype("M8[D]").tobytes())

    def part_of_day(self, times: np.ndarray) -> np.ndarray:
        return ((times - times.astype("M8[D]")) * len(self.time_of_day) // np.timedelta64(1, "D")).astype(int)

    def __call__(self, dates: pd.DatetimeIndex) -> np.ndarray:
        if not len(self.codes) or not len(dates):
            return np.zeros((len(dates), len(self.names) + 1))
        times = dates.to_numpy()
        counts, of_holidays = self.counts(times), self.codes >= days.FIRST["any holiday"]
        effects = np.zeros((counts.shape[1], len(self.names) + 1))
        effects[self.codes, 1 * of_holidays], effects[self.codes, -1] = self.effects.T
        found = np.reshape(counts @ effects, (len(times), -1))
        found[:, :-1] *= self.time_of_day[self.part_of_day(times), None]
        found[:, -1] = np.clip(found[:, -1], 0, 0.99)
        return found
