"""Holidays as named days: a country's, a calendar of the `holidays` package, or the user's own table."""

import copy
import datetime
import functools
import re
import sys
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ssmjax.tables.cells.dates import holds_dates
from ssmjax.tables.cells.numbers import read_numbers
from ssmjax.tables.cells.times import read_times
from ssmjax.tables.files.frames import as_table
from ssmjax.tables.layout import Layout
from ssmjax.tables.wording import listing, option, warn

Pairs: TypeAlias = tuple[tuple[str, str], ...]
Holidays: TypeAlias = str | Pairs
"""A country, such as "DE" or "US-CA", or pairs of a name and an ISO date."""

_COUNTRY = re.compile(r"[A-Za-z]+(-[\w ]+)?")
"""Any other text is the path of a file."""
_YEARS = range(1950, 2101)
_WORKED, _WEEKEND = "#worked", "#weekend "
"""The names of a weekend day that is worked, and of the day from which the weekend is, say, "#weekend 45"."""
_LABEL = re.compile(r" \((observed|estimated|observed, estimated)\)$", re.I)
_WINDOWS, _WIDEST_WINDOW = ("lower_window", "upper_window"), 366
WORKED = -1


class NamedDays(NamedTuple):
    """The days on which holidays fall, which holiday falls on each, and the country's working week."""

    days: np.ndarray
    """Days since 1970. A day with two holidays comes twice."""
    kinds: np.ndarray
    """Which holiday that is, counted from zero. `WORKED` marks a weekend day that is worked. Below that,
    `-2 - kind` has a bit for each day of the weekend, from Monday up, which holds from that day on."""

    @property
    def weekends(self) -> tuple[tuple[int, int], ...]:
        """Each day from which there is another weekend, with its bits."""
        changes = self.kinds < WORKED
        return tuple(
            sorted(zip(self.days[changes].tolist(), (-2 - self.kinds[changes]).tolist(), strict=True))
        )


def is_weekday(days: np.ndarray, weekends: tuple[tuple[int, int], ...] = ()) -> np.ndarray:
    """Whether each day since 1970 is outside the weekend, which by default is Saturday and Sunday."""
    starts, bits = np.array(weekends or [(0, 0b1100000)]).T
    return (bits[np.maximum(np.searchsorted(starts, days, side="right") - 1, 0)] >> (days + 3) % 7) & 1 == 0


@functools.lru_cache(8)
def named_days(holidays: Holidays) -> NamedDays:
    names, dates = zip(*(_of_country(holidays) if isinstance(holidays, str) else holidays), strict=True)
    special = {
        name: -2 - sum(1 << int(day) for day in name[len(_WEEKEND) :]) for name in names if _is_weekend(name)
    }
    special[_WORKED] = WORKED
    kinds = {name: i for i, name in enumerate(holiday_names(holidays))} | special
    return NamedDays(np.array(dates, "M8[D]").astype(np.int64), np.array([kinds[name] for name in names]))


def holiday_names(holidays: Holidays) -> list[str]:
    """The name of each kind in `named_days`."""
    names = {name for name, _ in (_of_country(holidays) if isinstance(holidays, str) else holidays)}
    return sorted(name for name in names if name != _WORKED and not _is_weekend(name))


def _is_weekend(name: str) -> bool:
    return bool(re.fullmatch(f"{_WEEKEND}[0-6]*", name))


def _plain_names(calendar: Any, names: set[str]) -> dict[str, str]:
    """Each name without the labels, such as "(observed)", that the calendar puts around it in its
    language."""
    labels = {
        key: calendar.tr(getattr(calendar, key))
        for key in dir(calendar)
        if re.fullmatch(r"[a-z]\w*_label(_before)?", key)
    }
    patterns = {
        key: re.compile("(.+)".join(map(re.escape, label.split("%s"))))
        for key, label in sorted(labels.items(), key=lambda item: -len(item[1]))
        if label.count("%s") == 1 and label != "%s"
    }

    def plain(name: str) -> str:
        for key, pattern in patterns.items():
            if match := pattern.fullmatch(name):
                # This label holds a date, where the others hold a name.
                name = "substituted day off" if key == "substituted_label" else match[1]
        return _LABEL.sub("", name)

    return {name: plain(name) for name in names}


def _of_calendar(calendar: Any) -> Pairs:
    """The holidays of a calendar of the `holidays` package from 1950 to 2100, and its working week."""
    calendar = copy.deepcopy(calendar)
    with warnings.catch_warnings(action="ignore"):  # of years that a country's calendar does not reach
        for year in _YEARS:
            calendar.get(datetime.date(year, 1, 1))
    found = [(name, day) for day in sorted(calendar) for name in calendar.get_list(day)]
    plain = _plain_names(calendar, {name for name, _ in found})
    found = [(plain[name], day) for name, day in found]
    found += [(_WORKED, day) for day in sorted(getattr(calendar, "weekend_workdays", ()))]
    before = None
    for first in (
        pd.date_range(str(_YEARS[0]), f"{datetime.date.today().year + 5}", freq="MS").date if found else ()
    ):
        week = (first + datetime.timedelta(days) for days in range(7))
        with warnings.catch_warnings(action="ignore"):
            weekend = "".join(sorted(str(day.weekday()) for day in week if calendar.is_weekend(day)))
        found += [(_WEEKEND + weekend, first)] * (weekend != before)
        before = weekend
    return tuple(dict.fromkeys((name, day.isoformat()) for name, day in found))


@functools.lru_cache(8)
def _of_country(code: str) -> Pairs:
    import holidays

    country, _, region = code.partition("-")
    regions = holidays.list_supported_countries().get(country.upper()) if region else None
    spelled = next((each for each in regions or () if each.casefold() == region.casefold()), None)
    try:
        calendar = holidays.country_holidays(
            country.upper(), subdiv=spelled or (region.upper() if len(region) < 5 else region) or None
        )
    except (NotImplementedError, TypeError):
        hint = (
            f"The regions of {country.upper()} are: {', '.join(regions) or 'none'}."
            if regions is not None
            else "Give a country's ISO code, such as DE or US-CA, or a table of names and dates."
        )
        raise ValueError(f"{option('holidays')} does not know {code!r}. {hint}") from None
    if not (found := _of_calendar(calendar)):
        raise ValueError(
            f"{code!r} has no public holidays. Give {option('holidays')} a table of names and dates."
        )
    return found


def _of_table(data: Any) -> Pairs:
    """The name and ISO date of each day in the user's table. Each day of a window has a name of its own."""
    table = as_table(data)
    frame = table.frame.dropna(how="all")
    dated = [name for name in frame if frame[name].dtype.kind == "M" or holds_dates(frame[name])]
    named = [name for name in frame if name not in (*dated, *_WINDOWS, "prior_scale")]
    if len(dated) != 1 or len(named) > 1 or frame.empty:
        raise ValueError(
            f"The table for {option('holidays')} needs one column of dates, at most one of names, and a "
            f"row for each day; it has {len(frame):,} rows of {listing(list(frame))}."
        )
    stamps = read_times(frame[dated[0]], np.arange(len(frame)), Layout(), table.notation, None)
    days = stamps.calendar().index(stamps.values).tz_localize(None).to_numpy().astype("M8[D]")
    names = frame[named[0]].astype(object).fillna("holiday").map(str) if named else ["holiday"] * len(days)
    lower, upper = (
        np.nan_to_num(read_numbers(frame[name], table.notation)) if name in frame else np.zeros(len(days))
        for name in _WINDOWS
    )
    if ((lower > 0) | (upper < 0) | (lower % 1 + upper % 1 > 0) | (upper - lower > _WIDEST_WINDOW)).any():
        raise ValueError(
            f"In the table for {option('holidays')}, lower_window must be a whole number of days up to 0, "
            f"and "
            f"upper_window one from 0, at most {_WIDEST_WINDOW} apart."
        )
    found = {
        (_LABEL.sub("", name) + f" {offset:+}" * (offset != 0), str(day + np.timedelta64(offset, "D")))
        for name, day, first, last in zip(names, days, lower, upper, strict=True)
        for offset in range(int(first), int(last) + 1)
    }
    return tuple(sorted(found))


def as_holidays(given: Any) -> Holidays | None:
    """The user's `holidays` option, checked, in the form that a saved file keeps."""
    if given is None or (isinstance(given, str) and _COUNTRY.fullmatch(given)):
        return given
    if "holidays" in sys.modules and isinstance(given, sys.modules["holidays"].HolidayBase):
        return _of_calendar(given) or _of_table(pd.DataFrame())
    if isinstance(given, Mapping):
        if not given or not holds_dates(pd.Series(list(given))):
            raise TypeError(
                f"{option('holidays')} takes a country's code, such as 'DE', or a table of names and dates."
            )
        given = list(given.items())
    if isinstance(given, tuple | list | set | pd.Index | np.ndarray):
        if (
            isinstance(given, tuple)
            and given
            and all(isinstance(each, tuple) and list(map(type, each)) == [str, str] for each in given)
        ):
            return given
        if len(given) and all(isinstance(each, str) and _COUNTRY.fullmatch(each) for each in given):
            raise ValueError(
                f"{option('holidays')} takes one country. For several, give a table of names and dates."
            )
        given = pd.DataFrame(list(given)).rename(columns=str)
    return _of_table(given)


def warn_if_holidays_end(holidays: Holidays | None, until: pd.Timestamp) -> None:
    """Warn if a forecast passes the end of the user's table, and with it a date or a year that had
    holidays."""
    if holidays is None or isinstance(holidays, str):
        return
    days = pd.DatetimeIndex([date for name, date in holidays if not _is_weekend(name)])
    last, until = days.max(), until.tz_localize(None).normalize()
    again = (days.day_of_year > last.day_of_year + 7) & (days.day_of_year <= until.day_of_year)
    if until.year > last.year or (until > last and again.any()):
        warn(
            f"The table for {option('holidays')} ends on {last:%Y-%m-%d}, but the forecast runs to "
            f"{until:%Y-%m-%d}, so it has no holidays after that. Add the coming ones, and fit again."
        )
