"""Reading a time column, whether it holds dates, text or numbers."""

import datetime
import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssmjax.tables.cells import Notation, distinct_text, holds_numbers, locate, read_numbers, sample_text
from ssmjax.tables.wording import option

_DATE_AND_CLOCK = re.compile(r"(.*?)(?:(?:T|,?\s+)(\d{1,2}:\d\d.*))?", re.DOTALL)
_CLOCK = re.compile(
    r"(\d{1,2}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*([AP]M)?\s*(Z|UTC|GMT)?(?:([+-]\d\d):?(\d\d)?)?", re.I
)
_NUMERIC_FORMATS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%Y %m", "%m %Y")
_NAMED_FORMATS = ("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y", "%b %Y", "%Y %b", "%b %y")
_FORMATS = (
    *_NUMERIC_FORMATS,
    *(weekday + each for each in _NAMED_FORMATS for weekday in ("", "%a ")),
    "%G W%V %u",
)
_MONTH_OR_WEEKDAY = re.compile(r"\b([A-Za-z]{3})[A-Za-z]+")


class Stamps(NamedTuple):
    """A time column. Dates are microseconds since 1970, in UTC if they have a zone."""

    values: np.ndarray
    dtype: str
    """What to hand back: "int", "float", "date", or the resolution of a timestamp, such as "ns"."""
    zone: str | None = None
    date_order: str | None = None
    """How text was read, such as "%d %m %Y"."""


def _words(date: str) -> str:
    """A date with single spaces between its parts, short names, and quarters and weeks as their first day."""
    date = re.sub(r"[-/.,\s]+", " ", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", date)).strip()
    if quarter := re.fullmatch(r"(\d{4}) ?Q([1-4])|Q([1-4]) ?(\d{4})", date, re.I):
        return f"{quarter[1] or quarter[4]} {3 * int(quarter[2] or quarter[3]) - 2}"
    date = re.sub(r"^(\d{4}) ?W(\d\d)$", r"\1 W\2 1", re.sub(r"^(\d{4}) ?M(\d\d?)$", r"\1 \2", date))
    return _MONTH_OR_WEEKDAY.sub(r"\1", date)


def _parse(text: str, form: str) -> datetime.datetime | None:
    try:
        date = datetime.datetime.strptime(text, form)
    except ValueError:
        return None
    if "%y" in form and date.year > datetime.date.today().year + 10:
        return date.replace(year=date.year - 100)
    return date


def _split(cell: str) -> tuple[str, str]:
    match = _DATE_AND_CLOCK.fullmatch(cell)
    assert match is not None
    return match[1], match[2] or "0:00"


def is_date(cell: str) -> bool:
    if re.fullmatch(r"[+-]?\d*[.,]?\d*|\D*", cell):
        return False
    words = _words(_split(cell)[0])
    return any(_parse(words, form) for form in _FORMATS)


def holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    cells = [] if column.dtype.kind in "biufm" else sample_text(column, 20)
    return 2 * sum(map(is_date, cells)) > len(cells) and not holds_numbers(column)


def _read_clock(clock: str) -> tuple[float, float]:
    """Seconds since midnight (NaN if unreadable), and the offset from UTC (NaN if it has none)."""
    match = _CLOCK.fullmatch(clock)
    if match is None:
        return np.nan, np.nan
    hour, minute, second, half, utc, offset_hours, offset_minutes = match.groups()
    hours = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour)
    seconds = 3600 * hours + 60 * int(minute) + float((second or "0").replace(",", "."))
    offset = 0 if utc else np.nan
    if offset_hours:
        offset = 3600 * int(offset_hours) + 60 * int(offset_hours[0] + (offset_minutes or "0"))
    return (seconds if seconds <= 86400 else np.nan), offset


def _read_days(dates: list[str], stated: str | None, usual: str | None, name: str) -> tuple[np.ndarray, str]:
    """The dates in the one format that fits the most of them, with NaT where it does not."""
    words = [_words(date) for date in dates]
    probes = words[:: max(1, len(words) // 10)]
    forms = [form for form in _FORMATS if any(_parse(probe, form) for probe in probes)] or [_FORMATS[0]]
    if stated:
        forms = [_words(re.split(r"[T\s]*%[HI]", stated)[0]).replace("%B", "%b").replace("%A", "%a")]
    elif all(re.fullmatch(r"\d\d?\.\d\d?\.\d+", date) for date in dates):
        forms = [
            form for form in forms if not form.startswith("%m")
        ] or forms  # Dots never put the month first.
    readings = {form: np.array([_parse(each, form) for each in words], "M8[us]") for form in forms}
    failures = {form: np.isnat(days).sum() for form, days in readings.items()}
    best = min(forms, key=lambda form: (failures[form], form != usual))
    rivals = [form for form in forms if failures[form] == 0 and (readings[form] != readings[best]).any()]
    if failures[best] == 0 and rivals and best != usual:
        example = dates[int(np.argmax(readings[rivals[0]] != readings[best]))]
        one, other = (form.replace(" ", "/") for form in (best, rivals[0]))
        raise ValueError(
            f"The dates in column {name!r}, such as {example!r}, fit with the day first and with the month "
            f"first. Say which with {option('date_format', one)} or {option('date_format', other)}."
        )
    return readings[best], best


def _from_text(
    column: pd.Series, stated: str | None, usual: str | None, notation: Notation
) -> tuple[np.ndarray, np.ndarray, str]:
    """Clock times, their offsets from UTC in seconds, and the order of the dates' parts."""
    codes, cells = distinct_text(column)
    if stated and _parse(cells[0], stated) and not _CLOCK.fullmatch(_split(cells[0])[1] * (":" in cells[0])):
        # No time of day that could be split off, so the format must take the whole cell.
        cells = [date.isoformat() if (date := _parse(cell, stated)) else f"{cell} " for cell in cells]
        stated = "%Y-%m-%d"
    (date_codes, dates), (clock_codes, clocks) = (
        pd.factorize(np.array(part, dtype=object)) for part in zip(*map(_split, cells), strict=True)
    )
    days, order = _read_days(list(dates), stated, usual, str(column.name))
    seconds, offsets = np.array([_read_clock(clock) for clock in clocks])[clock_codes].T
    bad = np.isnat(days[date_codes]) | np.isnan(seconds) | (np.isnan(offsets) != np.isnan(offsets[0]))
    if bad.any():
        position = int(np.argmax(bad[codes]))
        cell = cells[codes[position]].strip()
        fault = f"{cell!r} is not a date written like the others" if cell else "the time is missing"
        raise ValueError(
            f"In {locate(column, position, notation)}, {fault}. "
            f"Correct or remove the row, or give {option('date_format')}."
        )
    times = days[date_codes] + np.round(seconds * 1e6).astype("m8[us]")
    return times[codes], offsets[codes], order


def _zone_name(zone: datetime.tzinfo) -> str:
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if (offset := zone.utcoffset(None)) is None:
        raise ValueError(f"The time zone {zone} has no name. Give its name with {option('timezone')}.")
    return str(datetime.timezone(offset))


def _localize(
    times: pd.DatetimeIndex, zone: str, column: pd.Series, series: np.ndarray, notation: Notation
) -> pd.DatetimeIndex:
    """Place clock times in a zone. Where the clocks go back, a series' first of two rows is the earlier."""
    first = ~pd.DataFrame({"series": series, "time": times}).duplicated().to_numpy()
    local = times.tz_localize(zone, ambiguous=first, nonexistent="NaT")
    if local.hasnans:
        position = int(np.argmax(local.isna()))
        raise ValueError(
            f"In {locate(column, position, notation)}, {times[position]} does not exist in {zone}, where the "
            "clocks "
            f"went forward. Correct the row, or leave {option('timezone')} out."
        )
    return local


def _from_numbers(column: pd.Series, notation: Notation) -> Stamps:
    numbers = read_numbers(column, notation)
    if np.isnan(numbers).any():
        where = locate(column, int(np.argmax(np.isnan(numbers))), notation)
        raise ValueError(f"In {where}, the time is missing. Correct or remove the row.")
    if (
        re.search("date|timestamp", str(column.name), re.I)
        and 10_000 < numbers.min() < numbers.max() < 80_000
    ):
        warnings.warn(
            f"Column {column.name!r} is read as numbers. If these are a spreadsheet's serial dates, "
            "format them as dates there and save the file again.",
            stacklevel=2,
        )
    if (numbers % 1 != 0).any() or np.abs(numbers).max() >= 2**62:
        return Stamps(numbers, "float")
    whole = column.to_numpy(dtype=np.int64) if column.dtype.kind in "iu" else numbers.astype(np.int64)
    for form, low, high in (("%Y%m%d", 19000101, 21001231), ("%Y%m", 190001, 210012)):
        if low <= whole.min() <= whole.max() <= high and all(_parse(str(n), form) for n in np.unique(whole)):
            warnings.warn(
                f"Column {column.name!r} is read as numbers. "
                f"If it holds dates, give {option('date_format', form)}.",
                stacklevel=2,
            )
    return Stamps(whole, "int")


def read_times(
    column: pd.Series,
    series: np.ndarray,
    date_format: str | None,
    usual_order: str | None,
    zone: str | None,
    notation: Notation,
) -> Stamps:
    """Read the column in one format. `usual_order` settles a tie, and dates are put in any `zone`."""
    order = None
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        times = pd.DatetimeIndex(column)
        if times.hasnans:
            where = locate(column, int(np.argmax(times.isna())), notation)
            raise ValueError(f"In {where}, the time is missing. Correct or remove the row.")
        dtype = "date" if column.name in notation.date_columns else str(times.unit)
    elif column.dtype.kind == "m":
        raise ValueError(f"Column {column.name!r} holds durations. Convert them to numbers or to dates.")
    elif date_format is None and holds_numbers(column):
        return _from_numbers(column, notation)
    else:
        clock, offsets, order = _from_text(column, date_format, usual_order, notation)
        times, dtype = pd.DatetimeIndex(clock), "us"
        if not np.isnan(offsets[0]):
            fixed = (offsets == offsets[0]).all()
            times = pd.DatetimeIndex(clock - offsets.astype("m8[s]"), tz="UTC")
            times = times.tz_convert(datetime.timezone(datetime.timedelta(seconds=offsets[0] * fixed)))
            if not fixed and zone is None:
                warnings.warn(
                    f"The offsets in column {column.name!r} change but name no zone, so times are in UTC. "
                    "To keep daily patterns on the local clock, give one, as in "
                    f"{option('timezone', 'Europe/Berlin')}.",
                    stacklevel=2,
                )
    if zone is not None and times.tz is None:
        times, dtype = _localize(times, zone, column, series, notation), "us" if dtype == "date" else dtype
    if zone is None and times.tz is not None:
        zone = _zone_name(times.tz)
    return Stamps(times.as_unit("us").asi8, dtype, zone, order)
