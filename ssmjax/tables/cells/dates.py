"""Reading a time column, whether it holds dates, text or numbers."""

import datetime
import functools
import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssmjax.tables.calendars.calendar import Calendar
from ssmjax.tables.cells import periods
from ssmjax.tables.cells.date_codes import CODE_FORMS, MONTHS_AND_YEARS, decode, find_code
from ssmjax.tables.cells.numbers import (
    Notation,
    distinct_text,
    holds_numbers,
    is_number,
    is_text,
    locate,
    read_numbers,
    sample_text,
)
from ssmjax.tables.layout import Layout
from ssmjax.tables.wording import note, option, warn

TIME_NAME = re.compile(
    r"ds|t|date|datetime|time|timestamp|step|index|period|day|week|month|quarter|(.*[_ ])?year|fy|yr"
    r"|(time|ref)[_ ](period|date)|(year|yyyy)[_ -]?(week|ww|month|mm|quarter)|jahr|zeit|datum|fecha|kw",
    re.I,
)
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
_SHORT_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ])\d\d:\d\d(:\d\d)?(\.\d{1,6})?(Z|[+-]\d\d:\d\d)?")
_YEARS, _PERIODS, _QUARTERS = "years", "periods", "numbered quarters"
"""Values of `date_order` for years written as text, periods of several lengths, and such as 2024-3."""
_RANGE = re.compile(r"(.{8,}?)(?: [-\N{EN DASH}] | to |(?<=-\d\d)/)(\d.{7,}?)(?: \([A-Z/]+\))?")


class Stamps(NamedTuple):
    """A time column. Dates are microseconds since 1970, in UTC if they have a zone."""

    values: np.ndarray
    dtype: str
    """What to hand back: "int", "float", "date", or the resolution of a timestamp, such as "ns"."""
    zone: str | None = None
    date_order: str | None = None
    """How text or a code was read, such as "%d %m %Y"."""
    spans: np.ndarray | None = None
    """Where years, quarters and months are stacked, each row's length in months; 0 for a day."""

    @property
    def has_dates(self) -> bool:
        return self.dtype not in ("int", "float")

    def calendar(self, unit: str | None = None, size: float = 1, marks: tuple[int, ...] = ()) -> Calendar:
        """A regular calendar for times of this kind."""
        unit = unit or ("clock" if self.has_dates else "number")
        return Calendar(unit, size, True, self.dtype, self.zone, marks)


def _short(word: re.Match) -> str:
    month = periods.month_number(word[0])
    return _SHORT_MONTHS[month - 1] if month else word[0][:3]


def _words(date: str) -> str:
    """A date with single spaces between its parts, short names, and a quarter as its first month."""
    words = re.findall(r"[^\W\d]+", date)
    found = periods.period(date) if words else None
    if found and found[2] < 12 and (found[2] > 1 or not any(map(periods.month_number, words))):
        return f"{found[0]} {found[1]}"
    date = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b| de\b", "", periods.without_remarks(date))
    date = re.sub(r"[-/.,\s年月日년월일]+", " ", re.sub(r"^(\d{4})(?=[A-Za-z]{3})", r"\1 ", date)).strip()
    date = re.sub(r"^(\d\d?)([A-Za-z]{3})(\d{2,4})$", r"\1 \2 \3", date)
    return re.sub(r"[^\W\d]{3,}", _short, re.sub(r"^(\d{4}) ?W(\d\d)$", r"\1 W\2 1", date))


def _parse(text: str, form: str) -> datetime.datetime | None:
    try:
        date = datetime.datetime.strptime(text, form)
    except ValueError:
        return None
    if "%y" in form and date.year > datetime.date.today().year + 10:
        return date.replace(year=date.year - 100)
    return date


def _formats_like(words: str) -> list[str]:
    """Those with as many parts, and names in the same places. Trying a format is slow."""
    named = [word[:1].isalpha() for word in words.split()]
    return [form for form in _FORMATS if [part in ("%a", "%b", "W%V") for part in form.split()] == named]


def _split(cell: str) -> tuple[str, str]:
    """The date and the time of day; of a range such as "2024-01-01/2024-01-07", those of its start."""
    if len(cell) > 18 and (ends := _RANGE.fullmatch(cell)) and abs(len(ends[1]) - len(ends[2])) < 2:
        cell = ends[1]
    match = _DATE_AND_CLOCK.fullmatch(cell)
    assert match is not None
    return match[1], match[2] or "0:00"


@functools.lru_cache(4096)
def is_date(cell: str) -> bool:
    if re.fullmatch(r"[+-]?\d*[.,]?\d*|\D*", cell):
        return False
    if len(cell) > 60:
        return False
    if periods.split_year(cell) or periods.year_and_week(cell, bare=True):
        return True
    words = _words(_split(cell)[0])
    return " " in words and any(_parse(words, form) for form in _formats_like(words))


def holds_dates(column: pd.Series) -> bool:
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


def _read_days(dates: list[str], stated: str | None, usual: str | None, name: str) -> tuple[np.ndarray, str]:
    """The dates in the one format that fits the most of them, with NaT where it does not."""
    words = [_words(date) for date in dates]
    probes = words[:: max(1, len(words) // 10)]
    fitting = {form for probe in probes for form in _formats_like(probe) if _parse(probe, form)}
    forms = [form for form in _FORMATS if form in fitting] or [_FORMATS[0]]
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


def _from_text(
    column: pd.Series, codes: np.ndarray, cells: list[str], layout: Layout, notation: Notation
) -> tuple[np.ndarray, np.ndarray, str]:
    """Clock times, their offsets from UTC in seconds, and the order of the dates' parts."""
    stated, usual = layout.date_format, layout.date_order
    if stated and _parse(cells[0], stated) and not _CLOCK.fullmatch(_split(cells[0])[1] * (":" in cells[0])):
        # No time of day that could be split off, so the format must take the whole cell.
        cells = [date.isoformat() if (date := _parse(cell, stated)) else f"{cell} " for cell in cells]
        stated = "%Y-%m-%d"
    (date_codes, dates), (clock_codes, clocks) = (
        pd.factorize(np.array(part, dtype=object)) for part in zip(*map(_split, cells), strict=True)
    )
    days, order = _read_days(list(dates), stated, usual, str(column.name))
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


def _zone_name(zone: datetime.tzinfo) -> str:
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if (offset := zone.utcoffset(None)) is None:
        raise ValueError(f"The time zone {zone} has no name. Give its name with {option('timezone')}.")
    return str(datetime.timezone(offset))


def _refuse(column: pd.Series, bad: np.ndarray, fault: str, notation: Notation) -> None:
    if bad.any():
        row = int(np.argmax(bad))
        cell = column.iloc[row]
        fault = "the time is missing" if pd.isna(cell) or not str(cell).strip() else f"{str(cell)!r} {fault}"
        raise ValueError(f"In {locate(column, row, notation)}, {fault}. Correct or remove the row.")


def in_zone(
    times: pd.DatetimeIndex,
    dtype: str,
    zone: str | None,
    column: pd.Series,
    series: np.ndarray,
    notation: Notation,
) -> Stamps:
    """Place clock times in any `zone`. Where the clocks go back, the first of two rows is the earlier."""
    if zone is not None and times.tz is None:
        first = ~pd.DataFrame({"series": series, "time": times}).duplicated().to_numpy()
        local = times.tz_localize(zone, ambiguous=first, nonexistent="NaT")
        if local.hasnans:
            position = int(np.argmax(local.isna()))
            raise ValueError(
                f"In {locate(column, position, notation)}, {times[position]} does not exist in {zone}, "
                f"where the clocks went forward. Correct the row, or leave {option('timezone')} out."
            )
        times, dtype = local, "us" if dtype == "date" else dtype
    if zone is None and times.tz is not None:
        zone = _zone_name(times.tz)
    return Stamps(times.as_unit("us").asi8, dtype, zone)


def _from_numbers(column: pd.Series, layout: Layout, notation: Notation, known: Calendar | None) -> Stamps:
    """Steps as they are, and codes such as 202401 as dates."""
    numbers, name = read_numbers(column, notation), str(column.name)
    _refuse(column, np.isnan(numbers), "is not a time", notation)
    form = layout.date_format or (layout.date_order if layout.date_order in CODE_FORMS else None)
    if form is None and known is None:
        form, sure = find_code(numbers, name)
        if form == MONTHS_AND_YEARS and not sure:
            raise ValueError(
                f"Column {name!r} has 13 periods in a year. If the 13th is the year as a whole, call the "
                "column 'month'. If each is four weeks, give its first day, or number them without a break."
            )
        if form and not sure:
            form = periods.ISO_WEEKS if form in periods.WEEK_FORMS else form
            warn(
                f"Column {name!r} is read as numbers. If it holds dates, give {option('date_format', form)}."
            )
            form = None
        elif form:
            note(f"Column {name!r} holds dates written as numbers ({form}).")
    if form:
        times = decode(numbers, form)
        _refuse(column, np.isnat(times), f"is not a date of the form {form}", notation)
        spans = np.where(numbers % 100 == 13, 12, 1) if form == MONTHS_AND_YEARS else None
        return Stamps(times.astype(np.int64), "us", None, form, spans)
    if (
        re.search("date|timestamp|month|datum", name, re.I)
        and 10_000 < numbers.min() < numbers.max() < 80_000
    ):
        warn(
            f"Column {name!r} is read as numbers. If these are a spreadsheet's serial dates, "
            "format them as dates there and save the file again."
        )
    if (numbers % 1 != 0).any() or np.abs(numbers).max() >= 2**62:
        return Stamps(numbers, "float")
    return Stamps(
        column.to_numpy(dtype=np.int64) if column.dtype.kind in "iu" else numbers.astype(np.int64), "int"
    )


def _from_numbered_quarters(
    codes: np.ndarray, cells: list[str], name: str, usual: str | None
) -> Stamps | None:
    """For such as 2024-3 or 2024:3, where the name says quarters or each year stops at 4."""
    pattern = re.compile(r"(\d{4})[-/: ]([1-4])")
    if usual not in (None, _QUARTERS) or not all(map(pattern.fullmatch, cells)):
        return None
    years, quarters = np.array([(cell[:4], cell[5]) for cell in cells]).astype(int).T
    if not (usual or re.search("quart|qtr|trimes", name, re.I) or (np.ptp(years) and quarters.max() == 4)):
        return None
    note(f"Column {name!r} holds quarters, such as {cells[0]!r}.")
    days = periods.dates_of(years, 3 * quarters - 2)
    return Stamps(days.astype("M8[us]").astype(np.int64)[codes], "us", None, _QUARTERS)


def _from_periods(
    column: pd.Series, codes: np.ndarray, cells: list[str], usual: str | None, notation: Notation
) -> Stamps | None:
    """Fiscal years, numbered weeks, or periods of several lengths; or None for any other text."""
    name, probes = column.name, cells[:: max(1, len(cells) // 30)]
    if usual != _PERIODS and all(periods.year_number(cell) or periods.split_year(cell) for cell in probes):
        years = np.array([periods.year_number(cell) or periods.split_year(cell) or 0 for cell in cells])
        # A lone 2011-12 is a month, unless years came before.
        if (usual == _YEARS or (usual is None and len(cells) > 1)) and 2 * np.count_nonzero(years) > len(
            years
        ):
            _refuse(column, years[codes] == 0, "is not a year", notation)
            note(f"Column {name!r} holds years: {cells[0]!r} is {years[0]}.")
            return Stamps(years[codes], "int", None, _YEARS)
    if stamps := _from_numbered_quarters(codes, cells, str(name), usual):
        return stamps
    bare = [pair[1] for cell in probes if (pair := periods.year_and_week(cell, bare=True))]
    numbered = len({week for week in bare if week > 12}) >= 3 or usual in periods.WEEK_FORMS
    numbered = numbered or (usual is None and "week" in str(name).lower())
    # KW is a German week, and a Dutch quarter.
    dutch = usual in (*_FORMATS, _PERIODS) or (usual is None and all(map(periods.period, cells[:60])))
    if 2 * len(bare) > len(probes) and (numbered or (any(map(periods.year_and_week, probes)) and not dutch)):
        years, weeks = np.array([periods.year_and_week(cell, bare=True) or (2000, 99) for cell in cells]).T
        days, form = periods.weeks_of(years, weeks, usual)
        _refuse(column, np.isnat(days)[codes], "is not a week of its year", notation)
        return Stamps(days.astype("M8[us]").astype(np.int64)[codes], "us", None, form)
    if not any(map(periods.period, probes)):
        return None
    if any(map(periods.is_part_of_fiscal_year, probes)):
        warn(f"Column {name!r} holds parts of fiscal years. They are dated as if each began in January.")
    found = [periods.period(cell) for cell in cells]
    years, months, spans = np.array([each or (2000, 1, 0) for each in found]).T
    counts = np.unique(spans, return_counts=True)[1]
    # One period of another length among the first rows is more likely a slip.
    if usual != _PERIODS and (len(counts) == 1 or counts.min() < 2):
        return None
    days = periods.dates_of(years, months).astype("M8[us]")
    if others := [cell for cell, each in zip(cells, found, strict=True) if each is None]:
        days[spans == 0] = _read_days(others, None, None, str(name))[0]
    _refuse(column, np.isnat(days)[codes], "is not a date written like the others", notation)
    return Stamps(days.astype(np.int64)[codes], "us", None, _PERIODS, spans[codes])


def _from_iso(column: pd.Series) -> pd.DatetimeIndex | None:
    """A long column of ISO timestamps in bulk, or None if it needs a closer look."""
    match = _ISO.fullmatch(str(column.iloc[0])) if len(column) > 1000 and is_text(column) else None
    if match is None:
        return None
    form = f"%Y-%m-%d{match[1]}%H:%M" + "".join(
        code for code, written in zip((":%S", ".%f", "%z"), match.groups()[1:], strict=True) if written
    )
    try:
        with warnings.catch_warnings(action="error", category=FutureWarning):
            times = pd.DatetimeIndex(pd.to_datetime(column, format=form, cache=False))
    except (ValueError, TypeError, FutureWarning):
        return None
    return None if times.hasnans else times


def read_times(
    column: pd.Series, series: np.ndarray, layout: Layout, notation: Notation, known: Calendar | None
) -> Stamps:
    """Read the column in one format, and as times of the `known` calendar's kind if there is one."""
    zone, stated = layout.timezone if known is None else known.zone, layout.date_format
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.categories.dtype.kind != "O":
        column = column.astype(object).infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "m":
        raise ValueError(f"Column {column.name!r} holds durations. Convert them to numbers or to dates.")
    if column.dtype.kind == "M":
        times = pd.DatetimeIndex(column)
        _refuse(column, times.isna(), "is not a time", notation)
        dtype = "date" if column.name in notation.date_columns else str(times.unit)
        return in_zone(times, dtype, zone, column, series, notation)
    if not stated and (times := _from_iso(column)) is not None:
        return in_zone(times, "us", zone, column, series, notation)._replace(date_order=_FORMATS[0])
    coded = stated is None or stated in periods.WEEK_FORMS or ("%q" in stated and stated in CODE_FORMS)
    was_text = layout.date_order in (*_FORMATS, _PERIODS) and column.dtype.kind == "O"
    if layout.date_order in periods.WEEK_FORMS and re.fullmatch(r"\d\d\.\d{4}", str(column.iloc[0])):
        was_text = True
    if coded and not was_text and holds_numbers(column) and not holds_dates(column):
        stamps: Stamps | None = _from_numbers(column, layout, notation, known)
    else:
        codes, cells = distinct_text(column)
        stamps = _from_periods(column, codes, cells, stated or layout.date_order, notation) if coded else None
    if stamps is not None and not stamps.has_dates:
        return stamps
    if stamps is not None:
        times, order, spans = (
            pd.DatetimeIndex(stamps.values.astype("M8[us]")),
            stamps.date_order,
            stamps.spans,
        )
    else:
        (clock, offsets, order), spans = _from_text(column, codes, cells, layout, notation), None
        times = pd.DatetimeIndex(clock)
        # Days with their offsets, as daily prices are often written, are dates.
        days = zone is None and (known or np.ptp(offsets) > 0) and (times == times.normalize()).all()
        if not np.isnan(offsets[0]) and not days:
            fixed = (offsets == offsets[0]).all()
            times = pd.DatetimeIndex(clock - offsets.astype("m8[s]"), tz="UTC")
            times = times.tz_convert(datetime.timezone(datetime.timedelta(seconds=offsets[0] * fixed)))
            if not fixed and zone is None:
                warn(
                    f"The offsets in column {column.name!r} change but name no zone, so times are in UTC. "
                    "To keep "
                    "daily patterns on the local clock, give one, as in "
                    f"{option('timezone', 'Europe/Berlin')}."
                )
    return in_zone(times, "us", zone, column, series, notation)._replace(date_order=order, spans=spans)
