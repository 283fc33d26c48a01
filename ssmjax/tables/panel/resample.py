"""`freq=` and `aggregate=`: putting times into periods, and making one value of each period's rows."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssmjax.tables.calendars import cycles
from ssmjax.tables.calendars.calendar import Calendar
from ssmjax.tables.calendars.cycles import DAY, HOUR, SECOND, WEEK
from ssmjax.tables.cells.periods import month_number
from ssmjax.tables.wording import option, warn

_UNITS = {
    "ms": ("clock", SECOND // 1000),
    "s|S|sec": ("clock", SECOND),
    "min|T": ("clock", 60 * SECOND),
    "h|H|hourly": ("clock", HOUR),
    "D|d|daily": ("clock", DAY),
    "B": ("weekday", 1),
    "W|w|weekly": ("clock", WEEK),
    "SMS": ("days of month", 1),
    "M[SE]?|mo|monthly": ("month", 1),
    "Q[SE]?|q|quarterly": ("month", 3),
    "[YA][SE]?|y|yearly|annual": ("month", 12),
}
_WEEKDAYS = ("THU", "FRI", "SAT", "SUN", "MON", "TUE", "WED")
"""From that of 1 January 1970."""
_HALF_MONTHS = (1, 15)
_LEAST_SHARE = 0.75


class Frequency(NamedTuple):
    """Periods of `size` units, one of which starts `offset` units after the start of 1970."""

    unit: str
    size: int
    offset: int = 0
    labelled_by_end: bool = False

    def calendar(self, time_type: Calendar) -> Calendar:
        """The calendar with one step for each period."""
        unit = "month end" if self.unit == "month" and self.labelled_by_end else self.unit
        marks = _HALF_MONTHS * (unit == "days of month")
        return Calendar(unit, self.size, True, time_type.dtype, time_type.zone, marks)

    def bounds(self, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The start and the end of each time's period. A weekend goes with its Friday."""
        if self.unit == "clock":
            start = local - (local - self.offset) % self.size
            return start, start + self.size
        if self.unit == "days of month":
            days = local - local % DAY
            later = cycles.advance(self.unit, _HALF_MONTHS, days + DAY, np.zeros_like(days))
            return cycles.advance(self.unit, _HALF_MONTHS, later, np.full_like(days, -1)), later
        if self.unit == "weekday":
            first = np.busday_offset(cycles.days_of(local), 0, roll="backward")
            after = first + np.timedelta64(1, "D")
        else:
            months = cycles.months_of(local)
            months -= (months - self.offset) % self.size
            first, after = cycles.day_in_month(months, 1), cycles.day_in_month(months + self.size, 1)
        return first.astype(np.int64) * DAY, after.astype(np.int64) * DAY

    def labels(self, times: np.ndarray, time_type: Calendar) -> np.ndarray:
        """The time that labels each time's period: its start or, where pandas does so, its last day."""
        local, calendar = time_type.local(times), self.calendar(time_type)
        start, end = self.bounds(local)
        if calendar.repeats_an_hour:
            return times - (local - start)
        return calendar.from_local(end - DAY if self.labelled_by_end else start)


def read_frequency(freq: str, offset: int | None = None) -> Frequency:
    """The frequency for one of pandas' names, such as "15min", "D", "W-SAT", "MS" or "QE"."""
    if offset is not None:
        return read_frequency(freq)._replace(offset=offset)
    match = re.fullmatch(r"([1-9]\d{0,3})? ?([A-Za-z]+)(?:-([A-Za-z]{3}))?", str(freq))
    found = match and next((each for names, each in _UNITS.items() if re.fullmatch(names, match[2])), None)
    if match and found:
        (unit, size), count, anchor = found, int(match[1] or 1), (match[3] or "").upper()
        if size == WEEK and (anchor or "SUN") in _WEEKDAYS:
            return Frequency(unit, count * size, (_WEEKDAYS.index(anchor or "SUN") + 1) * DAY, True)
        if unit == "month" and (month := month_number(anchor) if anchor else 0) is not None:
            by_end = bool(re.fullmatch("[MQYA]E?", match[2]))
            return Frequency(unit, count * size, month - (month > 0 and "S" in match[2]), by_end)
        if not anchor and (unit == "clock" or count == 1):
            return Frequency(unit, count * size)
    raise ValueError(
        f"{option('freq')} must be such as 15min, h, D, B, W, W-SAT, SMS, MS, ME, QS or YS; got {freq!r}."
    )


def first_offset(freq: str, first: np.ndarray) -> int | None:
    """Where periods such as "2W" or "5D" start. As in pandas, they count from the `first` local time."""
    whole, single = read_frequency(freq), read_frequency(freq.lstrip("0123456789 "))
    if whole == single or (whole.unit == "clock" and DAY % whole.size == 0):
        return None
    start, end = single.bounds(first)
    if whole.unit == "month":
        return int(cycles.months_of(end if whole.labelled_by_end else start)[0])
    return int(end[0] if whole.labelled_by_end else first[0] - first[0] % DAY)


def warn_of_partial_periods(
    frequency: Frequency, times: np.ndarray, time_type: Calendar, updating: bool
) -> bool:
    """Warn if the rows cover only part of the first or last period, whose sum would look like a fall.

    When `updating`, such a last period waits for the rest of its rows, and the result is True.
    """
    local = np.unique(time_type.local(times))
    start, end = frequency.bounds(local)
    first = np.flatnonzero(np.diff(start, prepend=start[0] - 1))
    last = np.append(first[1:], len(local)) - 1
    for which, place, idle in (("first", 0, (local - start)[first]), ("last", -1, (end - local)[last])):
        usual = np.delete(idle, place)
        if len(usual) >= 2 and idle[place] > usual.max() + 0.1 * (end - start)[place]:
            row = times.min() if which == "first" else times.max()
            if updating and which == "last":
                warn(
                    f"The last row, at {time_type.label(row)}, leaves part of its period uncovered. "
                    f"That period is a gap until an update completes it."
                )
                return True
            if updating:
                continue
            warn(
                f"The {which} row, at {time_type.label(row)}, leaves part of its period uncovered, so that "
                "period's sum may be too low. Remove the rows of that period if it is not complete."
            )
    return False


def aggregate(values: np.ndarray, groups: np.ndarray, how: str) -> np.ndarray:
    """One row of values for each group, combined by `how`.

    NaN is skipped, and a group of only NaN gives NaN.
    """
    grouped = pd.DataFrame(values).groupby(groups, sort=False)
    return (grouped.sum(min_count=1) if how == "sum" else grouped.agg(how)).to_numpy()


def whole_sums(values: np.ndarray, groups: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    """The sum of each group of evenly spaced readings, in which an empty one is unknown, and not zero."""
    grouped = pd.DataFrame(values).groupby(groups, sort=False)
    shares = grouped.count().to_numpy() / grouped.size().to_numpy()[:, None]
    if (partial := (shares > 0) & (shares < 1)).any():
        warn(
            f"{partial.any(1).sum():,} periods of {names[int(np.argmax(partial.any(0)))]!r} have empty "
            f"readings. "
            f"With up to {1 - _LEAST_SHARE:.0%} of them empty, the sum is scaled up to a whole period; with "
            f"more, it is a gap. If an empty cell is a zero, give {option('missing', 'zero')}."
        )
    return grouped.sum().to_numpy() / np.where(shares >= _LEAST_SHARE, shares, np.nan)
