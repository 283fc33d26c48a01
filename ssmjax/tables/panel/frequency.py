"""Inferring the calendar of a table's times, and that of any series with a frequency of its own."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ssmjax.tables.calendars import cycles
from ssmjax.tables.calendars.calendar import FIXED_DAY_OF_MONTH, Calendar
from ssmjax.tables.calendars.cycles import DAY, HOUR, WEEK, YEAR
from ssmjax.tables.panel.resample import read_frequency
from ssmjax.tables.series import Names, Series, observed
from ssmjax.tables.wording import listing, note, option, warn

_FEWEST_WEEKDAYS = 15
"""With fewer dates than this, missing weekends may be chance."""
_FULL = 0.8
"""The share of its steps that must have rows, for any calendar but the plainest."""
_USUAL_STEPS = (HOUR, DAY, WEEK, YEAR / 12, YEAR / 4, YEAR / 2, YEAR)


class _SeriesTimes:
    """The times of one or more series end to end, each in order."""

    def __init__(self, series: Sequence[np.ndarray], time_type: Calendar) -> None:
        lengths = np.array([len(times) for times in series])
        self.time_type, self.times, self.last = time_type, np.concatenate(series), np.cumsum(lengths) - 1
        self.first, self.lengths = self.last - lengths + 1, lengths
        self.within = np.ones(len(self.times) - 1, dtype=bool)
        self.within[self.last[:-1]] = False
        self.origins = np.repeat(self.times[self.first], lengths)
        self.gaps = np.diff(self.times)[self.within]

    def calendar(self, unit: str, size: float = 1, marks: Iterable = ()) -> Calendar:
        return replace(self.time_type, unit=unit, size=size, regular=True, marks=tuple(map(int, marks)))

    def fits(self, calendar: Calendar) -> np.ndarray:
        return calendar.fits(self.origins, self.times)

    def fill(self, calendar: Calendar) -> float:
        """The share of the calendar's steps that have a row."""
        return len(self.times) / (calendar.steps(self.times[self.first], self.times[self.last]) + 1).sum()

    def counts(self, calendar: Calendar) -> np.ndarray:
        """The number of the calendar's units between consecutive times of each series."""
        return np.diff(calendar.count(self.times))[self.within]


def _step_size(gaps: np.ndarray, sparse: bool) -> float | None:
    """The step that these gaps imply, or None if the least gap is too rare to be more than a misplaced time.

    For `sparse` series, whose absent rows say nothing, it is the gaps' greatest common divisor.
    """
    gaps = gaps[gaps > 0]
    if not gaps.size:
        return None
    if sparse and gaps.dtype.kind != "f":
        return int(np.gcd.reduce(gaps))
    least = gaps[gaps <= gaps.min() * (1 + 1e-4)] if gaps.dtype.kind == "f" else gaps[gaps == gaps.min()]
    if 5 * len(least) < len(gaps):
        return None
    return float(f"{least.mean():.12g}") if gaps.dtype.kind == "f" else int(least[0])


def _plain_units(times: _SeriesTimes, sparse: bool) -> list[str]:
    """The units of equal steps that are worth trying on these times, coarsest first."""
    if not times.time_type.has_dates:
        return ["number"]
    least = times.gaps.min()
    weekdays = (
        not sparse and 0.9 * DAY < least < 1.1 * DAY and len(set(times.times[:5000])) >= _FEWEST_WEEKDAYS
    )
    return [*FIXED_DAY_OF_MONTH * bool(least > 25 * DAY), *["weekday"] * bool(weekdays), "clock", "elapsed"]


def _evenly_spaced(times: _SeriesTimes, sparse: bool) -> Calendar | None:
    """The coarsest calendar of equal steps that fits every series, or None."""
    for unit in _plain_units(times, sparse):
        # A look at the first rows rules most units out.
        if (
            unit == "weekday"
            and not np.is_busday(cycles.days_of(times.time_type.local(times.times[:50]))).all()
        ):
            continue
        size = _step_size(times.counts(times.calendar(unit)), sparse)
        if size is not None and times.fits(calendar := times.calendar(unit, size)).all():
            return calendar
    return None


def _opening_hours(local: np.ndarray, zoned: bool) -> Iterator[tuple[np.ndarray, float]]:
    """Candidate sets of marks for the times of the week, each with the number of cycles that support it."""
    marks, span = np.unique(cycles.split("times of week", local)[1]), np.ptp(local)
    if zoned and ((marks > 6 * DAY + HOUR // 2) & (marks < 6 * DAY + 3 * HOUR)).any():
        return  # The clocks change at that time.
    yield marks, len(local) / len(marks)
    clocks, days = np.unique(marks % DAY), set((marks // DAY).tolist())
    passed = {
        (day + 3) % 7 for day in range(local.min() // DAY, local.min() // DAY + min(span // DAY + 1, 7))
    }
    if len(clocks) > 1:
        closed = (passed - days) & ({5, 6} if span < 3 * WEEK else passed)
        days = set(range(7)) - closed
        yield (DAY * np.array(sorted(days))[:, None] + clocks).ravel(), len(local) / len(clocks)


def _marks(times: _SeriesTimes) -> Iterator[tuple[str, np.ndarray, float]]:
    """Candidate units with their marks, each with the number of cycles that support it."""
    local, least = np.sort(pd.unique(times.time_type.local(times.times))), times.gaps.min()
    if least < 6.5 * DAY:
        for marks, repeats in _opening_hours(local, times.time_type.zone is not None):
            yield "times of week", marks, repeats
    for unit in ("days of month", "dates of year", "days of year") if least > 0.9 * DAY else ():
        places = cycles.split(unit, local)[1]
        # The last of a month may be a mark of its own, or stand in for a day that the month lacks.
        at_end = cycles.months_of(local + DAY) > cycles.months_of(local)
        for each in (places, places[~at_end], np.where(at_end, places - places % 100 + 31, places)):
            marks, counts = np.unique(each, return_counts=True)
            # A mark that comes once where the others come often is a misplaced time.
            if 2 <= len(marks) <= (6 if unit == "days of month" else 75) and (
                counts.min() > 1 or counts.max() < 3
            ):
                yield unit, marks, len(local) / len(marks)
    if 10 * DAY < least < 16 * DAY:
        commonest = np.argsort(-np.bincount(cycles.split("days of month", local)[1]), kind="stable")[:2]
        yield "weekdays of month", np.sort(np.where(commonest > 27, 31, commonest)), len(local) / 2


def _cyclic(times: _SeriesTimes, plain: Calendar | None) -> Calendar | None:
    """A calendar that leaves out times that never occur, such as closed hours; None if that may be chance."""
    for unit, marks, repeats in _marks(times):
        if repeats < (1.5 if plain is None and "year" in unit else 2.5):
            continue
        calendar = times.calendar(unit, 1, marks)
        if plain is not None and calendar.span < 1.001 * plain.span:
            continue
        if not times.fits(calendar).all() or (fill := times.fill(calendar)) < _FULL:
            continue
        if plain is not None and fill <= times.fill(plain):
            continue
        absent = 1 - fill + 1 / len(times.times)
        if plain is None or len(marks) * absent**repeats < 0.01:
            return calendar
    return None


def _monthly_on_varying_days(times: _SeriesTimes) -> Calendar | None:
    """The calendar of one row a month or a quarter, such as on its first Friday or on any day; or None."""
    counts = times.counts(times.calendar("month"))
    if len(counts) < 5 or counts.min() < 1 or (size := _step_size(counts, False)) is None:
        return None
    local = times.time_type.local(times.times)
    days, weekday = cycles.split("days of month", local)[1], (local[0] // DAY + 3) % 7
    usual = int(np.median(days))
    for calendar in (
        times.calendar("weekday of month", size, ((days[0] - 1) // 7, weekday)),
        times.calendar("weekday of month", size, (-1, weekday)),
        times.calendar("any day of month", size, [31 if usual > 28 else usual]),
    ):
        if times.fits(calendar).all() and times.fill(calendar) >= _FULL:
            return calendar
    return None


def _around_the_turn_of_the_month(times: _SeriesTimes) -> Calendar | None:
    """The calendar of one row within a week of each month's start or end, as meters are read; or None."""
    if len(times.gaps) < 8 or not 16 * DAY < times.gaps.min() < 32 * DAY or len(set(times.gaps)) < 3:
        return None
    days = cycles.split("days of month", times.time_type.local(times.times))[1]
    if ((days > 8) & (days < 23)).any():
        return None
    calendar = times.calendar("any day of month", 1, (1, 15) if np.mean(days < 15) > 0.5 else (31, -15))
    return calendar if times.counts(calendar).min() > 0 and times.fill(calendar) >= _FULL else None


def _infer(times: _SeriesTimes, sparse: bool) -> Calendar:
    """The simplest regular calendar that fits the times, or an irregular one whose step is the median gap."""
    if not times.gaps.size:
        if times.time_type.has_dates:
            raise ValueError(
                "One date does not show a frequency. "
                f"A series needs at least 2 rows, or give {option('freq')}."
            )
        return times.calendar("number", np.ones(1, times.times.dtype).item())
    calendar = _evenly_spaced(times, sparse)
    if times.time_type.has_dates and not sparse and (calendar is None or times.fill(calendar) < 0.99):
        finer = calendar is None or calendar.span < 20 * DAY
        calendar = (
            (_monthly_on_varying_days(times) if finer else None) or _cyclic(times, calendar) or calendar
        )
        calendar = calendar or _around_the_turn_of_the_month(times)
    if calendar:
        return calendar
    median = np.partition(times.gaps, middle := (len(times.gaps) - 1) // 2)[middle].item()
    unit = "elapsed" if times.time_type.has_dates else "number"
    return replace(times.calendar(unit, median), regular=False)


def _warn_of_times_off_grid(times: _SeriesTimes, found: Calendar) -> None:
    """Warn if the times would be evenly spaced but for a few, which may be typing errors."""
    for unit in _plain_units(times, False):
        counts = np.sort(times.counts(times.calendar(unit)))
        calendar = times.calendar(unit, counts[len(counts) // 2].item() or 1)
        if 0.9 <= (fits := times.fits(calendar)).mean() < 1:
            # Holidays move a month's first or last working day.
            if not (found.regular and "weekday" in unit):
                warn(
                    f"The times come {calendar}, except for a few such as "
                    f"{calendar.label(times.times[~fits][0])}, "
                    f"so they are taken as {found if found.regular else 'irregular'}. "
                    "If those are slips, correct them."
                )
            return


def _warn_of_loose_periods(times: _SeriesTimes) -> None:
    """Warn if irregular times have one row in each half month, quarter or year, which `freq` could state."""
    for freq, period in {"SMS": "half of a month", "QS": "quarter", "YS": "year"}.items():
        frequency = read_frequency(freq)
        calendar = frequency.calendar(times.time_type)
        if len(times.gaps) < 8 or not 0.8 < np.median(times.gaps) / calendar.span < 1.2:
            continue
        steps = np.diff(calendar.count(frequency.labels(times.times, times.time_type)))[times.within]
        if (steps == calendar.size).all():
            warn(
                f"There is one row in each {period}, on varying days, so the times are taken as irregular. "
                f"If each row stands for its period, give {option('freq', freq)}."
            )


def _fills_the_week(times: np.ndarray, step: float) -> bool:
    """Whether every step of the week occurs among the times.

    The first weeks are tried first, since they usually decide.
    """
    slots = round(WEEK / step)
    return slots <= 2 or any(
        len(set(np.rint((part - times[0]) / step) % slots)) >= min(slots, len(times))
        for part in (times[: 5 * slots], times)
    )


def _own_calendar(series: Series, shared: Calendar, cache: dict[bytes, Calendar | None]) -> Calendar | None:
    """A series' own calendar if that is coarser than the `shared` one and clearly fits, or else None."""
    present = observed(series.y)
    times = series.t if present.all() else series.t[present]
    if len(times) < 4:
        return None
    if shared.regular:
        if len(times) > 0.99 * ((times[-1] - times[0]) / shared.span + 1):
            return None
        if np.diff(times).min() < 1.4 * shared.span:
            # No coarser, but it may be closed when the others are open.
            times = series.t
            if shared.unit in ("clock", "elapsed") and _fills_the_week(times, shared.span):
                return None
    if (key := times.tobytes()) not in cache:
        own = _SeriesTimes([times], shared)
        calendar = _infer(own, False)
        usual = calendar.unit not in ("clock", "elapsed") or calendar.span in _USUAL_STEPS
        sure = calendar.regular and own.fill(calendar) >= (_FULL if len(times) >= (8 if usual else 12) else 1)
        coarser = not shared.regular or calendar.span > 1.001 * shared.span
        cache[key] = calendar if sure and coarser and (usual or len(times) >= 12) else None
    return cache[key]


def _distinct_times(rows: Sequence[Series], time_type: Calendar) -> _SeriesTimes:
    """The times of these series. Series with the same times, as in a wide table, count once."""
    return _SeriesTimes(
        [series.t for series in {series.t.tobytes(): series for series in rows}.values()], time_type
    )


def shared_calendar(rows: dict[Names, Series], time_type: Calendar, *, sparse: bool = False) -> Calendar:
    """The calendar that fits all the series.

    If they are `sparse`, an absent time is no evidence against one.
    """
    return _infer(_distinct_times(list(rows.values()), time_type), sparse)


def find_calendars(rows: dict[Names, Series], time_type: Calendar, joint: bool) -> dict[Names, Calendar]:
    """Each series' calendar: that of the table, unless its values clearly follow a coarser one."""
    shared = shared_calendar(rows, time_type)
    calendars, cache, misses = dict.fromkeys(rows, shared), {}, 0  # type: ignore[var-annotated]
    for names, series in rows.items() if time_type.has_dates and (shared.regular or len(rows) > 1) else ():
        own = _own_calendar(series, shared, cache)
        calendars[names], misses = own or shared, 0 if own else misses + 1
        if not shared.regular and misses > 20:
            break
    counts = Counter(calendars.values())
    for calendar in counts.keys() - {shared}:
        some = listing([names[0] for names, own in calendars.items() if own == calendar])
        if joint and len(rows) > 1:
            warn(
                f"The values of {some} come {calendar}, but a joint model has one calendar, so they are "
                f"forecast {shared}. Fit them apart, or bring all to one {option('freq')}."
            )
        elif len(counts) > 1:
            note(f"The values of {some} come {calendar}, and are forecast so.")
    if joint and len(rows) > 1:
        calendars = dict.fromkeys(rows, shared)
    rest = [series for names, series in rows.items() if calendars[names] == shared]
    if rest and (not shared.regular or shared.unit == "any day of month"):
        times = _distinct_times(rest, time_type)
        if times.gaps.size:
            _warn_of_times_off_grid(times, shared)
        if time_type.has_dates and not shared.regular:
            _warn_of_loose_periods(times)
    return calendars
