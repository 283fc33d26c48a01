"""Reading a time column, whether it holds timestamps, text or numbers."""

import datetime
import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssmjax.tables.calendars.calendar import Calendar
from ssmjax.tables.cells import periods
from ssmjax.tables.cells.date_codes import CODE_FORMS, MONTHS_AND_YEARS, decode, find_code
from ssmjax.tables.cells.dates import FORMATS, holds_dates, read_date_text, read_days
from ssmjax.tables.cells.numbers import holds_numbers, read_numbers
from ssmjax.tables.cells.text import Notation, distinct_text, is_text, locate
from ssmjax.tables.layout import Layout
from ssmjax.tables.wording import note, option, warn

TIME_NAME = re.compile(
    r"ds|t|date|datetime|time|timestamp|step|index|period|day|week|month|quarter|(.*[_ ])?year|fy|yr"
    r"|(time|ref)[_ ](period|date)|(year|yyyy)[_ -]?(week|ww|month|mm|quarter)|jahr|zeit|datum|fecha|kw",
    re.I,
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ])\d\d:\d\d(:\d\d)?(\.\d{1,6})?(Z|[+-]\d\d:\d\d)?")
_YEARS, _PERIODS, _QUARTERS = "years", "periods", "numbered quarters"
"""Values of `date_order` for years written as text, periods of several lengths, and such as 2024-3."""


class TimeColumn(NamedTuple):
    """A time column as numbers. Dates are microseconds since 1970, in UTC if they have a zone."""

    values: np.ndarray
    dtype: str
    """What to hand back: "int", "float", "date", "duration", or the resolution of a timestamp, such as
    "ns"."""
    zone: str | None = None
    date_order: str | None = None
    """How text or a code was read, such as "%d %m %Y"."""
    spans: np.ndarray | None = None
    """If the column mixes years, quarters and months, each row's length in months; 0 for a day."""

    @property
    def has_dates(self) -> bool:
        return self.dtype not in ("int", "float")

    def calendar(self, unit: str | None = None, size: float = 1, marks: tuple[int, ...] = ()) -> Calendar:
        """A regular calendar for times of this kind."""
        unit = unit or ("clock" if self.has_dates else "number")
        return Calendar(unit, size, True, self.dtype, self.zone, marks)


def _zone_name(zone: datetime.tzinfo) -> str:
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if (offset := zone.utcoffset(None)) is None:
        raise ValueError(f"The time zone {zone} has no name. Give its name with {option('timezone')}.")
    return str(datetime.timezone(offset))


def _refuse(column: pd.Series, bad: np.ndarray, fault: str, notation: Notation) -> None:
    """Raise an error that names the first `bad` cell, if there is one."""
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
) -> TimeColumn:
    """Clock times as a time column, in `zone` if one is given.

    When the clocks go back and a series has a time twice, its first row is taken as the earlier.
    """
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
    return TimeColumn(times.as_unit("us").asi8, dtype, zone)


def in_four_weeks(
    column: pd.Series, years: np.ndarray, numbers: np.ndarray, order: str | None, notation: Notation
) -> TimeColumn:
    """Thirteen periods a year, as dates 28 days apart from the first of January of the first year."""
    _refuse(column, (numbers < 1) | (numbers > 13), "is not one of thirteen periods of a year", notation)
    first = int((order or "").removeprefix(periods.FOUR_WEEKS) or 0)
    if not first:
        first = int(years.min())
        note(
            f"Column {column.name!r} has 13 periods a year. They are dated every 28 days from {first}-01-01."
        )
    days = periods.dates_of(np.array(first)) + (28 * (13 * (years - first) + numbers - 1)).astype("m8[D]")
    return TimeColumn(days.astype("M8[us]").astype(np.int64), "us", None, f"{periods.FOUR_WEEKS}{first}")


def _from_numbers(
    column: pd.Series, layout: Layout, notation: Notation, known: Calendar | None
) -> TimeColumn:
    """A column of numbers as steps, or as dates if they are codes such as 202401."""
    numbers, name = read_numbers(column, notation), str(column.name)
    _refuse(column, np.isnan(numbers), "is not a time", notation)
    form = layout.date_format or (layout.date_order if layout.date_order in CODE_FORMS else None)
    if (stated := form or layout.date_order or "").startswith(periods.FOUR_WEEKS):
        return in_four_weeks(
            column, *np.divmod(numbers.astype(int), 100), layout.date_order or stated, notation
        )
    if form is None and known is None:
        form, sure = find_code(numbers, name)
        if form == MONTHS_AND_YEARS and not sure:
            raise ValueError(
                f"Column {name!r} has 13 periods in a year. If the 13th is the year as a whole, call the "
                f"column 'month'. If each is four weeks, give {option('date_format', periods.FOUR_WEEKS)}."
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
        return TimeColumn(times.astype(np.int64), "us", None, form, spans)
    if (
        re.search("date|timestamp|month|datum", name, re.I)
        and 10_000 < numbers.min() < numbers.max() < 80_000
    ):
        warn(
            f"Column {name!r} is read as numbers. If these are a spreadsheet's serial dates, "
            "format them as dates there and save the file again."
        )
    if (numbers % 1 != 0).any() or np.abs(numbers).max() >= 2**62:
        return TimeColumn(numbers, "float")
    return TimeColumn(
        column.to_numpy(dtype=np.int64) if column.dtype.kind in "iu" else numbers.astype(np.int64), "int"
    )


def _from_numbered_quarters(
    codes: np.ndarray, cells: list[str], name: str, usual: str | None
) -> TimeColumn | None:
    """Cells such as 2024-3 as quarters; or None, unless the name says so or each year stops at 4."""
    pattern = re.compile(r"(\d{4})[-/: ]([1-4])")
    if usual not in (None, _QUARTERS) or not all(map(pattern.fullmatch, cells)):
        return None
    years, quarters = np.array([(cell[:4], cell[5]) for cell in cells]).astype(int).T
    if not (usual or re.search("quart|qtr|trimes", name, re.I) or (np.ptp(years) and quarters.max() == 4)):
        return None
    note(f"Column {name!r} holds quarters, such as {cells[0]!r}.")
    days = periods.dates_of(years, 3 * quarters - 2)
    return TimeColumn(days.astype("M8[us]").astype(np.int64)[codes], "us", None, _QUARTERS)


def _from_periods(
    column: pd.Series, codes: np.ndarray, cells: list[str], usual: str | None, notation: Notation
) -> TimeColumn | None:
    """Cells of fiscal years, numbered weeks, or periods of several lengths as times; None for other text."""
    name, probes = column.name, cells[:: max(1, len(cells) // 30)]
    if usual != _PERIODS and all(periods.any_year(cell) for cell in probes):
        years = np.array([periods.any_year(cell) or 0 for cell in cells])
        # A lone 2011-12 is a month, unless years came before.
        if (usual == _YEARS or (usual is None and len(cells) > 1)) and 2 * np.count_nonzero(years) > len(
            years
        ):
            _refuse(column, years[codes] == 0, "is not a year", notation)
            note(f"Column {name!r} holds years: {cells[0]!r} is {years[0]}.")
            return TimeColumn(years[codes], "int", None, _YEARS)
    if all(map(periods.year_and_period, probes)):
        years, numbers = np.array([periods.year_and_period(cell) or (2000, 0) for cell in cells]).T
        if numbers.max() == 13 or (usual or "").startswith(periods.FOUR_WEEKS):
            return in_four_weeks(column, years[codes], numbers[codes], usual, notation)
    if stamps := _from_numbered_quarters(codes, cells, str(name), usual):
        return stamps
    bare = [pair[1] for cell in probes if (pair := periods.year_and_week(cell, bare=True))]
    numbered = len({week for week in bare if week > 12}) >= 3 or usual in periods.WEEK_FORMS
    numbered = numbered or (usual is None and "week" in str(name).lower())
    # KW is a German week, and a Dutch quarter.
    dutch = usual in (*FORMATS, _PERIODS) or (usual is None and all(map(periods.period, cells[:60])))
    if 2 * len(bare) > len(probes) and (numbered or (any(map(periods.year_and_week, probes)) and not dutch)):
        years, weeks = np.array([periods.year_and_week(cell, bare=True) or (2000, 99) for cell in cells]).T
        days, form = periods.weeks_of(years, weeks, usual)
        _refuse(column, np.isnat(days)[codes], "is not a week of its year", notation)
        return TimeColumn(days.astype("M8[us]").astype(np.int64)[codes], "us", None, form)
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
        days[spans == 0] = read_days(others, None, None, str(name))[0]
    _refuse(column, np.isnat(days)[codes], "is not a date written like the others", notation)
    return TimeColumn(days.astype(np.int64)[codes], "us", None, _PERIODS, spans[codes])


def _from_iso(column: pd.Series) -> pd.DatetimeIndex | None:
    """A long column of ISO timestamps, parsed in bulk; or None if any cell is written another way."""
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
) -> TimeColumn:
    """The column's times, all read in one format. `series` is each row's series, as a code.

    `known` is the calendar found when fitting, whose zone a later table takes.
    """
    zone, stated = layout.timezone if known is None else known.zone, layout.date_format
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.categories.dtype.kind != "O":
        column = column.astype(object).infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "m":
        _refuse(column, column.isna().to_numpy(), "is not a time", notation)
        return TimeColumn(pd.TimedeltaIndex(column).as_unit("us").asi8, "duration")
    if column.dtype.kind == "M":
        times = pd.DatetimeIndex(column)
        _refuse(column, times.isna(), "is not a time", notation)
        dtype = "date" if column.name in notation.date_columns else str(times.unit)
        return in_zone(times, dtype, zone, column, series, notation)
    if not stated and (times := _from_iso(column)) is not None:
        return in_zone(times, "us", zone, column, series, notation)._replace(date_order=FORMATS[0])
    coded = stated in (None, *periods.WEEK_FORMS, periods.FOUR_WEEKS) or (
        "%q" in str(stated) and stated in CODE_FORMS
    )
    was_text = layout.date_order in (*FORMATS, _PERIODS) and column.dtype.kind == "O"
    if layout.date_order in periods.WEEK_FORMS and re.fullmatch(r"\d\d\.\d{4}", str(column.iloc[0])):
        was_text = True
    if coded and not was_text and holds_numbers(column) and not holds_dates(column):
        stamps: TimeColumn | None = _from_numbers(column, layout, notation, known)
    else:
        codes, cells = distinct_text(column)
        usual = layout.date_order or stated if stated == periods.FOUR_WEEKS else stated or layout.date_order
        stamps = _from_periods(column, codes, cells, usual, notation) if coded else None
    if stamps is not None and not stamps.has_dates:
        return stamps
    if stamps is not None:
        times = pd.DatetimeIndex(stamps.values.astype("M8[us]"))
        order, spans = stamps.date_order, stamps.spans
    else:
        (clock, offsets, order), spans = read_date_text(column, codes, cells, layout, notation), None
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
                    "To keep daily patterns on the local clock, give one, as in "
                    f"{option('timezone', 'Europe/Berlin')}."
                )
    return in_zone(times, "us", zone, column, series, notation)._replace(date_order=order, spans=spans)
