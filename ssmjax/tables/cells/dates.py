"""Dates and times of day that are written as text, such as "31 Mar 2024 9:30"."""

import datetime
import functools
import re

import numpy as np
import pandas as pd

from ssmjax.tables.cells import periods
from ssmjax.tables.cells.numbers import holds_numbers, is_number
from ssmjax.tables.cells.text import Notation, locate, sample_text
from ssmjax.tables.layout import Layout
from ssmjax.tables.wording import note, option

_DATE_AND_CLOCK = re.compile(r"(.*?)(?:(?:T|,?\s+)(\d{1,2}:\d\d.*))?", re.DOTALL)
_CLOCK = re.compile(
    r"(\d{1,2}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*([AP]M)?\s*(Z|UTC|GMT)?(?:([+-]\d\d):?(\d\d)?)?", re.I
)
_NUMERIC_FORMATS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%Y %m", "%m %Y")
_NAMED_FORMATS = ("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y", "%b %Y", "%Y %b", "%b %y")
FORMATS = (
    *_NUMERIC_FORMATS,
    *(weekday + each for each in _NAMED_FORMATS for weekday in ("", "%a ")),
    "%G W%V %u",
)
_SHORT_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_RANGE = re.compile(r"(.{8,}?)(?: [-\N{EN DASH}] | to |(?<=-\d\d)/)(\d.{7,}?)(?: \([A-Z/]+\))?")


def _short(word: re.Match) -> str:
    month = periods.month_number(word[0])
    return _SHORT_MONTHS[month - 1] if month else word[0][:3]


def _words(date: str) -> str:
    """The date in the form that `FORMATS` expect: parts between single spaces, and short names of months.

    A quarter becomes its first month.
    """
    words = re.findall(r"[^\W\d]+", date)
    found = periods.period(date) if words else None
    if found and found[2] < 12 and (found[2] > 1 or not any(map(periods.month_number, words))):
        return f"{found[0]} {found[1]}"
    date = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b| de\b", "", periods.without_remarks(date))
    date = re.sub(r"[-/.,\s年月日년월일]+", " ", re.sub(r"^(\d{4})(?=[A-Za-z]{3})", r"\1 ", date)).strip()
    date = re.sub(r"^(\d\d?)([A-Za-z]{3})(\d{2,4})$", r"\1 \2 \3", date)
    return re.sub(r"[^\W\d]{3,}", _short, re.sub(r"^(\d{4}) ?W(\d\d)$", r"\1 W\2 1", date))


def _parse(text: str, form: str) -> datetime.datetime | None:
    """The text as a datetime in this format, or None if it does not fit."""
    try:
        date = datetime.datetime.strptime(text, form)
    except ValueError:
        return None
    if "%y" in form and date.year > datetime.date.today().year + 10:
        return date.replace(year=date.year - 100)
    return date


def _formats_like(words: str) -> list[str]:
    """The formats with as many parts as `words`, and names in the same places.

    Only these are tried, since parsing is slow.
    """
    named = [word[:1].isalpha() for word in words.split()]
    return [form for form in FORMATS if [part in ("%a", "%b", "W%V") for part in form.split()] == named]


def _split(cell: str) -> tuple[str, str]:
    """The cell's date and its time of day. A range such as "2024-01-01/2024-01-07" gives its start."""
    if len(cell) > 18 and (ends := _RANGE.fullmatch(cell)) and abs(len(ends[1]) - len(ends[2])) < 2:
        cell = ends[1]
    match = _DATE_AND_CLOCK.fullmatch(cell)
    assert match is not None
    return match[1], match[2] or "0:00"


@functools.lru_cache(4096)
def is_date(cell: str) -> bool:
    if re.fullmatch(r"[+-]?\d*[.,]?\d*|\D*", cell) or len(cell) > 60:
        return False
    if periods.split_year(cell) or periods.year_and_week(cell, bare=True):
        return True
    words = _words(_split(cell)[0])
    return " " in words and any(_parse(words, form) for form in _formats_like(words))


def holds_dates(column: pd.Series) -> bool:
    """Whether the column holds timestamps, or mostly text that reads as dates."""
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    cells = [] if column.dtype.kind in "biufm" else sample_text(column, 20)
    if len(cells) > 3 and all(re.fullmatch(r"(0[1-9]|[1-4]\d|5[0-3])\.(19|20)\d\d", cell) for cell in cells):
        return True
    dates = sum(map(is_date, cells))
    if dates and all(is_date(cell) or periods.year_number(cell) for cell in cells):
        return not all(map(is_number, cells))
    return 2 * dates > len(cells) and not holds_numbers(column)


def read_clock(clock: str) -> tuple[float, float]:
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


def read_days(dates: list[str], stated: str | None, usual: str | None, name: str) -> tuple[np.ndarray, str]:
    """The dates in the one format that fits the most of them, with NaT where it does not; and that format.

    `stated` is the user's format, and `usual` the one found when fitting.
    """
    words = [_words(date) for date in dates]
    probes = words[:: max(1, len(words) // 10)]
    fitting = {form for probe in probes for form in _formats_like(probe) if _parse(probe, form)}
    forms = [form for form in FORMATS if form in fitting] or [FORMATS[0]]
    if stated:
        forms = [_words(re.split(r"[T\s]*%[HI]", stated)[0]).replace("%B", "%b").replace("%A", "%a")]
    elif all(re.fullmatch(r"\d\d?\.\d\d?\.\d+", date) for date in dates):
        # Dots never put the month first.
        forms = [form for form in forms if not form.startswith("%m")] or forms
    readings = {form: np.array([_parse(each, form) for each in words], "M8[us]") for form in forms}
    failures = {form: np.isnat(days).sum() for form, days in readings.items()}
    best = min(forms, key=lambda form: (failures[form], form != usual))
    rivals = [form for form in forms if failures[form] == 0 and (readings[form] != readings[best]).any()]
    if len(rivals) == 1 and best != usual and len(dates) > 12:
        # The first of each month, or the first days of each January, year after year.
        for form in (best, rivals[0]):
            if (readings[form] == readings[form].astype("M8[M]")).all():
                note(f"The dates in column {name!r} are the first of a month ({form.replace(' ', '/')}).")
                return readings[form], form
    if failures[best] == 0 and rivals and best != usual:
        example = dates[int(np.argmax(readings[rivals[0]] != readings[best]))]
        one, other = (form.replace(" ", "/") for form in (best, rivals[0]))
        raise ValueError(
            f"The dates in column {name!r}, such as {example!r}, fit with the day first and with the month "
            f"first. Say which with {option('date_format', one)} or {option('date_format', other)}."
        )
    return readings[best], best


def read_date_text(
    column: pd.Series, codes: np.ndarray, cells: list[str], layout: Layout, notation: Notation
) -> tuple[np.ndarray, np.ndarray, str]:
    """A column of text as clock times, their offsets from UTC in seconds, and the format of the dates."""
    stated, usual = layout.date_format, layout.date_order
    if stated and _parse(cells[0], stated) and not _CLOCK.fullmatch(_split(cells[0])[1] * (":" in cells[0])):
        # No time of day that could be split off, so the format must take the whole cell.
        cells = [date.isoformat() if (date := _parse(cell, stated)) else f"{cell} " for cell in cells]
        stated = "%Y-%m-%d"
    (date_codes, dates), (clock_codes, clocks) = (
        pd.factorize(np.array(part, dtype=object)) for part in zip(*map(_split, cells), strict=True)
    )
    days, order = read_days(list(dates), stated, usual, str(column.name))
    seconds, offsets = np.array([read_clock(clock) for clock in clocks])[clock_codes].T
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
