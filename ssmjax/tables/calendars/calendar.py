"""A series' frequency: converting times to step counts and back, and the seasons that it implies."""

import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssmjax.tables.calendars import cycles
from ssmjax.tables.calendars.cycles import CYCLES, DAY, HOUR, SECOND, WEEK, YEAR

FIXED_DAY_OF_MONTH = ("month end", "month", "first weekday of month", "last weekday of month")
_MONTHLY = (*FIXED_DAY_OF_MONTH, "weekday of month", "any day of month")
_SPANS = {"week": WEEK, "day": DAY, "hour": HOUR, "minute": 60 * SECOND, "second": SECOND}


@dataclass(frozen=True)
class Calendar:
    """A grid of times, on which one step is `size` of `unit`.

    Each series counts its steps from an origin, its own first time. Dates are microseconds since 1970. The
    unit "clock" counts microseconds on the local clock, and "elapsed" counts them in UTC.
    """

    unit: str
    size: float
    regular: bool
    dtype: str
    zone: str | None
    marks: tuple[int, ...] = ()
    """For the units of `cycles`, the places in a cycle. For a "weekday of month", its week (from 0, or -1 for
    the last) and its day (from Monday). For "any day of month", the day to forecast on; and if the rows lie
    around the turn of the month, the days to add to a time to bring it into the month that it stands for."""

    @property
    def has_dates(self) -> bool:
        return self.unit != "number"

    @property
    def repeats_an_hour(self) -> bool:
        """Whether a step of the local clock comes twice when the clocks go back."""
        return self.zone is not None and self.unit == "clock" and HOUR % self.size == 0

    @property
    def span(self) -> float:
        """The mean length of a step, in microseconds if it has dates."""
        if self.unit in CYCLES:
            return CYCLES[self.unit] / len(self.marks)
        return self.size * (
            YEAR / 12 if self.unit in _MONTHLY else 1.4 * DAY if self.unit == "weekday" else 1
        )

    @property
    def seasons(self) -> tuple[float, ...]:
        """The lengths in steps of a day, a week and a year, for those that span at least two steps."""
        if self.unit in CYCLES:
            return tuple(cycles.seasons(self.unit, self.marks).values())
        if self.unit in _MONTHLY:
            periods = [12.0]
        elif self.unit == "weekday":
            periods = [5.0, 365.25 * 5 / 7]
        else:
            periods = [DAY, 7 * DAY, YEAR] if self.has_dates else []
        return tuple(period / self.size for period in periods if period >= 2 * self.size)

    def seasons_given(self, stated: tuple[float, ...] | None) -> tuple[float, ...]:
        """The seasons in steps: the user's if there are any, and otherwise the calendar's own.

        Where closed times are no steps, a season that counts them, such as 7 days, is taken without them.
        """
        if stated is None or self.unit not in ("times of week", "dates of year"):
            return self.seasons if stated is None else stated
        own = cycles.seasons(self.unit, self.marks)
        gap = (
            np.gcd.reduce(np.diff(self.marks, append=self.marks[0] + WEEK))
            if "week" in self.unit
            else YEAR / 12
        )

        def without_closed(season: float) -> float:
            lengths = [each for each in (DAY, WEEK, YEAR) if abs(season * gap / each - 1) < 0.005]
            return own.get(lengths[0], len(self.marks)) if lengths and season not in own.values() else season

        return tuple(sorted(set(map(without_closed, stated))))

    def __str__(self) -> str:
        if not self.has_dates:
            step = f"steps of {self.size:g}"
        elif self.unit in CYCLES:
            step = cycles.describe(self.unit, self.marks)
        else:
            unit, count = self.unit, self.size
            if unit in ("clock", "elapsed"):
                whole = (
                    name
                    for name, span in _SPANS.items()
                    if count >= span and not (self.regular and count % span)
                )
                unit = next(whole, "second")
                count /= _SPANS[unit]
            step = f"every {unit}" if count == 1 else f"every {count:.4g} {unit}s"
            if " " in unit and (count != 1 or self.marks):
                step = f"every {'month' if count == 1 else f'{count:g} months'} ({unit})"
        return (
            step + (f" in {self.zone}" if self.zone else "") + ("" if self.regular else " or so (irregular)")
        )

    def index(self, times: np.ndarray) -> pd.Index:
        """The times as a pandas index, in the calendar's zone."""
        if not self.has_dates:
            return pd.Index(times)
        index = pd.DatetimeIndex(times.astype("M8[us]"))
        return index.tz_localize("UTC").tz_convert(self.zone) if self.zone else index

    def label(self, time: float) -> str:
        """The time as a message shows it."""
        if self.dtype == "duration":
            return str(pd.Timedelta(int(time), "us"))
        return str(self.index(np.array([time]))[0]).removesuffix(" 00:00:00")

    def local(self, times: np.ndarray) -> np.ndarray:
        """The times on the clock by which steps are counted, which is the local one if there is a zone."""
        if self.zone is None or self.unit == "elapsed":
            return times
        return self.index(times).tz_localize(None).asi8

    def count(self, times: np.ndarray) -> np.ndarray:
        """The number of units from a fixed time to each of these."""
        local = self.local(times)
        if self.unit in CYCLES:
            return cycles.count(self.unit, self.marks, local)
        if self.unit in _MONTHLY:
            return self._months_of(local)
        return np.busday_count("1970-01-01", cycles.days_of(local)) if self.unit == "weekday" else local

    def steps(self, origins: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The number of steps from each origin to its time, which is whole on a regular calendar."""
        steps = (self.count(times) - self.count(origins)) / self.size
        return np.round(steps) if self.regular else steps

    def times(self, origins: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The time that lies `steps` after each origin: the inverse of `steps`."""
        if self.dtype == "float":
            return np.round(origins + steps * self.size, 9 - int(np.floor(np.log10(self.size))))
        start = self.local(origins)
        units = steps.astype(np.int64) * int(self.size) if self.regular else np.round(steps * self.size)
        return self.from_local(self._advance(start, units.astype(np.int64)))

    def from_local(self, local: np.ndarray) -> np.ndarray:
        """The times for these readings of the local clock: the inverse of `local`.

        A reading that comes twice gives the first, and one that the clocks skip gives an hour later.
        """
        if self.zone is None or self.unit == "elapsed":
            return local
        index = pd.DatetimeIndex(local.astype("M8[us]"))
        first, later = np.ones(len(index), dtype=bool), datetime.timedelta(hours=1)
        return index.tz_localize(self.zone, ambiguous=first, nonexistent=later).as_unit("us").asi8

    def _advance(self, start: np.ndarray, units: np.ndarray) -> np.ndarray:
        """The local times that lie `units` after `start`."""
        if self.unit == "weekday":
            days = np.busday_offset(cycles.days_of(start), units, roll="forward")
        elif self.unit in _MONTHLY:
            days = self._day_in(self._months_of(start) + units, start)
        elif self.unit in CYCLES:
            return cycles.advance(self.unit, self.marks, start, units)
        else:
            return start + units
        return days.astype(np.int64) * DAY + start % DAY

    def _months_of(self, local: np.ndarray) -> np.ndarray:
        return cycles.months_of(
            local + DAY * sum(self.marks[1:]) if self.unit == "any day of month" else local
        )

    def _day_in(self, months: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The day on which the step falls in each of these months."""
        if self.unit == "month":
            return cycles.day_in_month(months, cycles.split("days of month", start)[1])
        if self.unit in ("month end", "any day of month"):
            return cycles.day_in_month(months, self.marks[0] if self.marks else 31)
        week = self.marks[0] if self.marks else -self.unit.startswith("last")
        mask = [day == self.marks[1] if self.marks else day < 5 for day in range(7)]
        if week < 0:
            return np.busday_offset(cycles.day_in_month(months, 31), 0, roll="backward", weekmask=mask)
        return np.busday_offset(cycles.day_in_month(months, 1), week, roll="forward", weekmask=mask)

    def fits(self, origins: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Whether each time falls on a step."""
        if not self.regular:
            return np.ones(len(times), dtype=bool)
        if self.unit == "any day of month" or (self.unit in ("clock", "elapsed") and self.zone is None):
            return (self.count(times) - self.count(origins)) % self.size == 0
        nearest = self.times(origins, self.steps(origins, times))
        if self.dtype == "float":
            return np.abs(nearest - times) <= 1e-4 * self.size
        return self.local(nearest) == self.local(times)

    def following(self, origins: np.ndarray, last_times: np.ndarray, horizon: int) -> np.ndarray:
        """The next `horizon` times of each series, as series by horizon."""
        ahead = np.arange(1, horizon + 1)
        if self.has_dates:
            year = 1970 + (float(last_times.max()) + horizon * float(self.span)) / YEAR
            if year > 9999:
                raise ValueError(f"A horizon of {horizon:,} reaches the year {year:.0f}; the limit is 9999.")
        if self.repeats_an_hour or (not self.regular and self.dtype != "float"):
            return last_times[:, None] + ahead * int(self.size)
        steps = self.steps(origins, last_times)[:, None] + ahead
        return self.times(np.repeat(origins, horizon), steps.ravel()).reshape(steps.shape)
