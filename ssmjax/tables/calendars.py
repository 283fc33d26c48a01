"""The rhythm of a table's times: from times to step counts and back, and the seasons that it implies."""

import datetime
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ssmjax.tables.dates import Stamps

_SECOND, _HOUR, _DAY = 10**6, 3600 * 10**6, 86400 * 10**6
_YEAR = 365.25 * _DAY
_MONTHLY = ("month end", "month", "first weekday of month", "last weekday of month")
_SPANS = {"week": 7 * _DAY, "day": _DAY, "hour": _HOUR, "minute": 60 * _SECOND, "second": _SECOND}
_FEWEST_WEEKDAYS = 15
"""With fewer dates than this, missing weekends may be chance."""


def _days(times: np.ndarray) -> np.ndarray:
    return (times // _DAY).astype("M8[D]")


@dataclass(frozen=True)
class Calendar:
    """One step is `size` of `unit`. Each series counts its steps from an origin, its own first time.

    The units "clock" (the local one) and "elapsed" are microseconds. Times are the values of `Stamps`.
    """

    unit: str
    size: float
    regular: bool
    dtype: str
    zone: str | None

    @property
    def has_dates(self) -> bool:
        return self.unit != "number"

    @property
    def repeats_an_hour(self) -> bool:
        """Whether a step of the local clock comes twice when the clocks go back."""
        return self.zone is not None and self.unit == "clock" and _HOUR % self.size == 0

    @property
    def seasons(self) -> tuple[float, ...]:
        if self.unit in _MONTHLY:
            periods = [12.0]
        elif self.unit == "weekday":
            periods = [5.0, 365.25 * 5 / 7]
        else:
            periods = [_DAY, 7 * _DAY, _YEAR] if self.has_dates else []
        return tuple(period / self.size for period in periods if period >= 2 * self.size)

    def seasons_given(self, stated: tuple[float, ...] | None) -> tuple[float, ...]:
        """The seasons in steps: the user's if there are any, and otherwise the calendar's own."""
        return self.seasons if stated is None else stated

    def __str__(self) -> str:
        if not self.has_dates:
            step = f"steps of {self.size:g}"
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
            if " " in unit and count != 1:
                step = f"every {count:g} months ({unit})"
        return (
            step + (f" in {self.zone}" if self.zone else "") + ("" if self.regular else " or so (irregular)")
        )

    def index(self, times: np.ndarray) -> pd.Index:
        """Times as pandas holds them."""
        if not self.has_dates:
            return pd.Index(times)
        index = pd.DatetimeIndex(times.astype("M8[us]"))
        return index.tz_localize("UTC").tz_convert(self.zone) if self.zone else index

    def label(self, time: float) -> str:
        return str(self.index(np.array([time]))[0]).removesuffix(" 00:00:00")

    def _local(self, times: np.ndarray) -> np.ndarray:
        if self.zone is None or self.unit == "elapsed":
            return times
        return self.index(times).tz_localize(None).asi8

    def count(self, times: np.ndarray) -> np.ndarray:
        """Units since a fixed time."""
        local = self._local(times)
        if self.unit in _MONTHLY:
            return _days(local).astype("M8[M]").astype(np.int64)
        return np.busday_count("1970-01-01", _days(local)) if self.unit == "weekday" else local

    def steps(self, origins: np.ndarray, times: np.ndarray) -> np.ndarray:
        steps = (self.count(times) - self.count(origins)) / self.size
        return np.round(steps) if self.regular else steps

    def times(self, origins: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The inverse of `steps`. A repeated clock time is the first; a skipped one is an hour later."""
        if self.dtype == "float":
            return np.round(origins + steps * self.size, 9 - int(np.floor(np.log10(self.size))))
        start = self._local(origins)
        units = steps.astype(np.int64) * int(self.size) if self.regular else np.round(steps * self.size)
        local = self._advance(start, units.astype(np.int64))
        if self.zone is None or self.unit == "elapsed":
            return local
        index = pd.DatetimeIndex(local.astype("M8[us]"))
        first, later = np.ones(len(index), dtype=bool), datetime.timedelta(hours=1)
        return index.tz_localize(self.zone, ambiguous=first, nonexistent=later).as_unit("us").asi8

    def _advance(self, start: np.ndarray, units: np.ndarray) -> np.ndarray:
        if self.unit == "weekday":
            days = np.busday_offset(_days(start), units, roll="forward")
        elif self.unit in _MONTHLY:
            month = _days(start).astype("M8[M]")
            first, after = ((month + each.astype("m8[M]")).astype("M8[D]") for each in (units, units + 1))
            last = after - np.timedelta64(1, "D")
            days = {
                "month end": last,
                "month": np.minimum(first + (_days(start) - month), last),
                "first weekday of month": np.busday_offset(first, 0, roll="forward"),
                "last weekday of month": np.busday_offset(last, 0, roll="backward"),
            }[self.unit]
        else:
            return start + units
        return days.astype(np.int64) * _DAY + start % _DAY

    def fits(self, origins: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Whether each time falls on a step."""
        if not self.regular:
            return np.ones(len(times), dtype=bool)
        nearest = self.times(origins, self.steps(origins, times))
        if self.dtype == "float":
            return np.abs(nearest - times) <= 1e-4 * self.size
        return self._local(nearest) == self._local(times)

    def following(self, origins: np.ndarray, last_times: np.ndarray, horizon: int) -> np.ndarray:
        """The next `horizon` times of each series, as series by horizon."""
        ahead = np.arange(1, horizon + 1)
        if self.has_dates:
            span = _YEAR / 12 if self.unit in _MONTHLY else 1.4 * _DAY if self.unit == "weekday" else 1
            year = 1970 + (float(last_times.max()) + horizon * float(self.size) * span) / _YEAR
            if year > 9999:
                raise ValueError(f"A horizon of {horizon:,} reaches the year {year:.0f}; the limit is 9999.")
        if self.repeats_an_hour:
            return last_times[:, None] + ahead * int(self.size)
        if not self.regular and self.dtype != "float":
            return last_times[:, None] + ahead * int(self.size)
        steps = self.steps(origins, last_times)[:, None] + ahead
        return self.times(np.repeat(origins, horizon), steps.ravel()).reshape(steps.shape)


def _step_size(gaps: np.ndarray) -> float | None:
    """The least gap, if it is common enough to be the rhythm and not a stray time."""
    gaps = gaps[gaps > 0]
    if not gaps.size:
        return None
    least = gaps[gaps <= gaps.min() * (1 + 1e-4)] if gaps.dtype.kind == "f" else gaps[gaps == gaps.min()]
    if 5 * len(least) < len(gaps):
        return None
    return float(f"{least.mean():.12g}") if gaps.dtype.kind == "f" else int(least[0])


def infer_calendar(stamps: Stamps, series: np.ndarray) -> Calendar:
    """The coarsest calendar that every series keeps to. Rows are in order of series, then of time."""
    times, within = stamps.values, series[1:] == series[:-1]
    origins = times[np.searchsorted(series, series)]
    gaps = np.diff(times)[within]
    gaps = gaps[gaps > 0]
    if stamps.dtype in ("int", "float"):
        units = ["number"]
        gaps = gaps if gaps.size else np.ones(1, dtype=times.dtype)
    elif not gaps.size:
        raise ValueError("One date does not show a frequency. A series needs at least 2 rows.")
    else:
        units = [*_MONTHLY] if gaps.min() > 25 * _DAY else []
        if 0.9 * _DAY < gaps.min() < 1.1 * _DAY and len(np.unique(times)) >= _FEWEST_WEEKDAYS:
            units.append("weekday")
        units += ["clock", "elapsed"]
    for unit in units:
        calendar = Calendar(unit, 1, True, stamps.dtype, stamps.zone)
        size = _step_size(gaps if unit == "number" else np.diff(calendar.count(times))[within])
        if size is not None and (calendar := replace(calendar, size=size)).fits(origins, times).all():
            return calendar
    for unit in units:
        calendar = Calendar(unit, 1, True, stamps.dtype, stamps.zone)
        counts = np.sort(np.diff(calendar.count(times))[within])
        calendar = replace(calendar, size=counts[len(counts) // 2].item() or 1)
        if 0.9 <= (fits := calendar.fits(origins, times)).mean() < 1:
            warnings.warn(
                f"The times come {calendar}, except for a few such as {calendar.label(times[~fits][0])}, "
                "so they are taken as irregular. If those are slips, correct them.",
                stacklevel=2,
            )
            break
    typical = np.sort(gaps)[(len(gaps) - 1) // 2].item()
    return Calendar(units[-1], typical, False, stamps.dtype, stamps.zone)
