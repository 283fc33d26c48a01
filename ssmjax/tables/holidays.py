"""Holidays as named days: a country's, from the `holidays` package, or those of the user's own table."""

import functools
import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ssmjax.tables.cells.dates import holds_dates
from ssmjax.tables.cells.times import read_times
from ssmjax.tables.files.frames import as_table
from ssmjax.tables.layout import Layout
from ssmjax.tables.wording import listing, option

Holidays: TypeAlias = str | tuple[tuple[str, str], ...]
"""A country, such as "DE" or "US-CA", or pairs of a name and an ISO date."""

_COUNTRY = re.compile(r"[A-Za-z]+(-[\w ]+)?")
"""Any other text is the path of a file."""
_YEARS = range(1950, 2101)


class NamedDays(NamedTuple):
    """The days on which holidays fall, and which holiday falls on each."""

    days: np.ndarray
    """Days since 1970. A day with two holidays comes twice."""
    kinds: np.ndarray
    """Which holiday that is, counted from zero."""


@functools.lru_cache(8)
def named_days(holidays: Holidays) -> NamedDays:
    names, dates = zip(*(_of_country(holidays) if isinstance(holidays, str) else holidays), strict=True)
    return NamedDays(np.array(dates, "M8[D]").astype(np.int64), np.unique(names, return_inverse=True)[1])


def _of_country(code: str) -> list[tuple[str, str]]:
    """The name and ISO date of each public holiday of a country or region, from 1950 to 2100."""
    import holidays

    country, _, region = code.partition("-")
    try:
        with warnings.catch_warnings(action="ignore"):  # of years that a country's calendar does not reach
            found = holidays.country_holidays(
                country.upper(), subdiv=(region.upper() if len(region) < 5 else region) or None, years=_YEARS
            )
    except (NotImplementedError, TypeError):
        regions = holidays.list_supported_countries().get(country.upper())
        hint = (
            f"The regions of {country.upper()} are: {', '.join(regions) or 'none'}."
            if regions is not None
            else "Give a country's ISO code, such as DE or US-CA, or a table of names and dates."
        )
        raise ValueError(f"{option('holidays')} does not know {code!r}. {hint}") from None
    if not found:
        raise ValueError(
            f"{code!r} has no public holidays. Give {option('holidays')} a table of names and dates."
        )
    return [(name, day.isoformat()) for day in sorted(found) for name in found.get_list(day)]


def _of_table(data: Any) -> tuple[tuple[str, str], ...]:
    """The name and ISO date of each row in the user's table of holidays."""
    table = as_table(data)
    frame = table.frame.dropna(how="all")
    dated = [name for name in frame if frame[name].dtype.kind == "M" or holds_dates(frame[name])]
    named = [name for name in frame if name not in dated]
    if len(dated) != 1 or len(named) > 1 or frame.empty:
        raise ValueError(
            f"The table for {option('holidays')} needs one column of dates, at most one of names, and a "
            f"row for each day; it has {len(frame):,} rows of {listing(list(frame))}."
        )
    stamps = read_times(frame[dated[0]], np.arange(len(frame)), Layout(), table.notation, None)
    days = stamps.calendar().index(stamps.values).tz_localize(None).to_numpy().astype("M8[D]").astype(str)
    names = frame[named[0]].fillna("holiday").map(str) if named else ["holiday"] * len(days)
    return tuple(sorted(set(zip(names, days.tolist(), strict=True))))


def as_holidays(given: Any) -> Holidays | None:
    """The user's `holidays` option, checked, in the form that a saved file keeps."""
    if given is None or (isinstance(given, str) and _COUNTRY.fullmatch(given)):
        return given
    if isinstance(given, Mapping):
        raise TypeError(
            f"{option('holidays')} takes a country's code, such as 'DE', or a table of names and dates."
        )
    if isinstance(given, tuple | list):
        if (
            isinstance(given, tuple)
            and given
            and all(isinstance(each, tuple) and list(map(type, each)) == [str, str] for each in given)
        ):
            return given
        if given and all(isinstance(each, str) and _COUNTRY.fullmatch(each) for each in given):
            raise ValueError(
                f"{option('holidays')} takes one country. For several, give a table of names and dates."
            )
        given = pd.DataFrame(list(given)).rename(columns=str)
    return _of_table(given)
