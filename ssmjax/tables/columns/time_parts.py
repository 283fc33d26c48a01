"""A time that is spread over several columns, such as a year and a quarter, or a date and an hour."""

import functools
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ssmjax.tables.calendars.calendar import Calendar
from ssmjax.tables.cells import periods
from ssmjax.tables.cells.dates import holds_dates, read_clock
from ssmjax.tables.cells.text import Notation, distinct_text, is_total, locate, nearest_filled
from ssmjax.tables.cells.times import TimeColumn, in_four_weeks, in_zone, read_times
from ssmjax.tables.layout import Layout
from ssmjax.tables.wording import listing, option, warn

Parts = tuple[tuple[str, str], ...]

_NAMES = {
    "year": r"(.* )?(year|yr|yyyy|fy)|jahr|ann[ée]e|a[ñn]o|anno|jaar|år|rok|vuosi|год|年份?|년|연도",
    "half": r"half( year)?|semester|halbjahr",
    "quarter": r"(.* )?(quarter|qtr)|q|quartal|trimestre|kwartaal"
    r"|kvartal|kwartał|квартал|季度|분기",
    "month": r"(.* )?month|mo|mon|mth|mnth|mm|monat|mois|m[eê]s|mese|maand"
    r"|månad|måned|miesiąc|kuukausi|месяц|月份?|월",
    "week": r"(.* )?(week|wk)|epiweek|week of year|woche|kw|kalenderwoche|semaine|semana"
    r"|settimana|vecka|uge|uke|неделя",
    "day": r"day( of month)?|dy|dd|tag|jour|d[ií]a|giorno|dag|日",
    "day of year": r"day of year|dayofyear|doy|yday|julian day",
    "hour": r"hour( ending| of day)?|hr|hh|he|stunde|heure|hora|ora|uur",
    "minute": r"minute|min|mn|mi",
    "second": r"second|sec|ss",
    "period": r"period( name)?|periode|période|periodo",
}
_RANGES = {
    "half": (1, 2),
    "quarter": (1, 4),
    "month": (1, 12),
    "week": (0, 53),
    "day": (1, 366),
    "day of year": (1, 366),
    "hour": (0, 24),
    "minute": (0, 59),
    "second": (0, 59),
}
_MONTHS_IN = {"half": 6, "quarter": 3, "month": 1, "period": 1}
_UNNAMED = re.compile(r"(Unnamed:|column|level)[ _]\d+|time|zeit", re.I)
_CLOCK_NAME = re.compile(r"\W*(time|hour|hr|hhmm(ss)?|uhrzeit)\W*", re.I)
_CLOCK_DIGITS = {"hhmm": 4, "hhmmss": 6}
_PERIODS_IN_YEAR = {2: "half", 4: "quarter", 12: "month", 52: "week", 53: "week"}
_FISCAL = re.compile(r"fiscal|financial|\bfy", re.I)


def named_part(name: str) -> str | None:
    """The part of a time, such as "month", that a column's name stands for; or None."""
    words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", name).strip().lower()
    words = re.sub(r" (no|nr|num|number|name)$", "", words)
    return next((part for part, pattern in _NAMES.items() if re.fullmatch(pattern, words)), None)


def _whole(cell: str) -> int | None:
    return int(float(cell)) if re.fullmatch(r"[0-9]{1,4}(\.0)?", cell) else None


def _seconds(cell: str) -> int | None:
    """Seconds since midnight for a time of day, or for the start of a range such as "09:00 - 10:00"."""
    seconds, offset = read_clock(re.sub(r" ?- ?\d\d?:\d\d$", "", cell))
    return None if np.isnan(seconds) or not np.isnan(offset) else round(seconds)


def _coded_seconds(cell: str, part: str) -> int | None:
    """Seconds since midnight for a time of day with no colons, such as 930."""
    if not re.fullmatch(rf"[0-9]{{1,{_CLOCK_DIGITS[part]}}}", cell):
        return None
    return _seconds(":".join(re.findall("..", cell.zfill(_CLOCK_DIGITS[part]))))


def _part(column: pd.Series, assumed: str | None = None) -> str | None:
    """The part of a time that the column holds, or None. Its name decides where its cells are ambiguous."""
    if column.dtype.kind in "Mmc" or len(distinct_text(column.iloc[:5000])[1]) > 1500:
        return None
    name, named = str(column.name), named_part(str(column.name)) or assumed
    cells = [cell for cell in distinct_text(column)[1] if cell and not is_total(cell)]

    def mostly(test: Callable[[str], object]) -> bool:
        """Whether three cells in four pass the test. Typing errors are reported later, on reading."""
        return bool(cells) and sum(not test(cell) for cell in cells) <= len(cells) // 4

    if (named == "year" or _UNNAMED.fullmatch(name)) and mostly(periods.any_year):
        return "year"
    if ":" in "".join(cells[:9]) and mostly(lambda cell: _seconds(cell) is not None):
        return "clock"
    if (
        _CLOCK_NAME.fullmatch(name)
        and (longest := max((len(cell.removesuffix(".0")) for cell in cells), default=0)) > 2
    ):
        coded = "hhmm" if longest <= 4 else "hhmmss"
        if all(_coded_seconds(cell.removesuffix(".0"), coded) is not None for cell in cells):
            return coded
    of_thirteen = list(map(periods.period_number, cells))
    if 13 in of_thirteen and all(of_thirteen) and (named == "period" or cells[0][0] in "Pp"):
        return "four weeks"
    if named == "period" and cells and all(map(_whole, cells)):
        return _PERIODS_IN_YEAR.get(max(_whole(cell) or 0 for cell in cells))
    # M1 or S2 may be anything, but the names of months and quarters are plain.
    plain = len(cells) >= 4 and mostly(re.compile(r"^[Qq]|[^\W\dIV]{3}|[月월]").search)
    if (plain or named in _MONTHS_IN) and mostly(periods.part_of_year):
        return named if named in _MONTHS_IN else "period"
    if named not in _RANGES:
        return None
    (low, high), number = _RANGES[named], periods.week_number if named == "week" else _whole
    if not mostly(lambda cell: (n := number(cell.removesuffix(".0"))) is not None and low <= n <= high):
        return None
    numbers = [n for cell in cells if (n := number(cell.removesuffix(".0"))) is not None]
    if named == "hour" and (max(numbers) == 24 or "ending" in name.lower()) and min(numbers) > 0:
        return "hour ending"
    return named


def _within_day(found: dict[str, str]) -> list[str]:
    """The parts in `found` that make up the time of day."""
    if clock := [part for part in ("clock", *_CLOCK_DIGITS) if part in found]:
        return clock[:1]
    hour = [part for part in ("hour", "hour ending") if part in found][:1]
    return (
        hour
        + ["minute"] * bool(hour and "minute" in found)
        + ["second"] * bool(hour and "minute" in found and "second" in found)
    )


def _finest_parts(found: dict[str, str], frame: pd.DataFrame) -> Parts:
    """The parts in `found` that give the finest time, from the coarsest.

    A quarter beside a month is left out.
    """
    if "date" in found:
        parts = ["date", *_within_day(found)]
    elif "year" not in found:
        return ()
    elif month := next((part for part in ("month", "period") if part in found and "day" in found), None):
        parts = ["year", month, "day", *_within_day(found)]
    elif "day of year" in found or ("day" in found and frame[found["day"]].nunique() > 31):
        found = {"day of year": found.get("day", "")} | found
        parts = ["year", "day of year", *_within_day(found)]
    else:
        # A week that never passes 6 counts within the month.
        weeks = (
            ["week"] if "week" in found and (frame[found["week"]].nunique() > 6 or len(found) == 2) else []
        )
        parts = [
            "year",
            *[part for part in (*weeks, "four weeks", "month", "period", "quarter", "half") if part in found][
                :1
            ],
        ]
    return tuple((part, found[part]) for part in parts) if len(parts) > 1 else ()


def find_parts(frame: pd.DataFrame, free: Sequence[str], date: str | None) -> Parts:
    """The columns that make up the time, with `date` if there is one.

    The result is empty unless the finer parts tell apart rows that the coarsest does not.
    """
    found = {"date": date} if date else {}
    for name in free:
        named_as_time = named_part(name) or _UNNAMED.fullmatch(name) or _CLOCK_NAME.fullmatch(name)
        plain_number = frame[name].dtype.kind in "biuf" and not named_as_time
        if name != date and not plain_number and (part := _part(frame[name])):
            found.setdefault(part, name)
    parts = _finest_parts(found, frame)
    coarse = frame[[name for _, name in parts[:1]]]
    fine = frame[[name for _, name in parts]]
    return parts if parts and (~fine.duplicated()).sum() > (~coarse.duplicated()).sum() else ()


def stated_parts(frame: pd.DataFrame, names: Sequence[str]) -> Parts:
    """The part of the time in each column that the user named.

    A column with an unknown name gets its part from its place.
    """
    order = ["date" if holds_dates(frame[names[0]]) else "year"]
    order += ["month", "day"] * (order == ["year"]) + ["hour", "minute", "second"]
    found = {}
    for name, assumed in zip(names, order, strict=False):
        found["date" if assumed == "date" else _part(frame[name], assumed) or ""] = name
    parts = _finest_parts(found, frame)
    if len(parts) != len(names):
        raise ValueError(
            f"The columns {listing(names)} do not make up one time. Give {option('time')} a year with its "
            "quarter, month, week or day, or a date with its hour; or join them into one column of dates."
        )
    return parts


def _numbers(column: pd.Series, part: str, read: Callable, notation: Notation) -> np.ndarray:
    """The number that `read` finds in each cell. A cell in which it finds none is refused."""
    codes, cells = distinct_text(column)
    if part == "year" and "" in cells:  # It is often written only beside its first month.
        codes = codes[nearest_filled(codes == cells.index(""))]
    numbers = [read(cell.removesuffix(".0")) for cell in cells]
    if (bad := np.array([number is None for number in numbers])[codes]).any():
        row = int(np.argmax(bad))
        fault = f"{cells[codes[row]]!r} is no {part}" if cells[codes[row]] else "the time is missing"
        raise ValueError(f"In {locate(column, row, notation)}, {fault}. Correct or remove the row.")
    blank = np.zeros_like(next(number for number in numbers if number is not None))
    return np.array([blank if number is None else number for number in numbers])[codes]


def _calendar_years(
    years: np.ndarray, months: np.ndarray, spans: np.ndarray, column: pd.Series
) -> np.ndarray:
    """The calendar year of each row, from years that may be fiscal, such as those from July to June."""
    cells = [cell for cell in distinct_text(column)[1] if cell]
    split = all(map(periods.split_year, cells))
    fiscal = split or _FISCAL.search(f"{column.name} {cells[0]}")
    turns = (np.diff(years) == 1) & (np.diff(months) == 1)
    starts = np.unique(months[1:][turns])
    if len(starts) == 1 and ((np.diff(years) == 0) & (np.diff(months) == -11)).any():
        if not split:
            raise ValueError(
                f"The years in column {column.name!r} begin in month {starts[0]}, and could be named after "
                "the calendar year in which they begin or end. Write them as 2023-24, or give calendar years."
            )
        return years + ((months < starts[0]) & (spans < 12))
    if fiscal:
        warn(
            f"Column {column.name!r} holds fiscal years. "
            "Their periods are dated as if each began in January. "
            "If it does not, and the months are the calendar's, give one column of dates."
        )
    return years


def read_parts(
    frame: pd.DataFrame, series: np.ndarray, layout: Layout, notation: Notation, known: Calendar | None
) -> TimeColumn:
    """The times that the columns of `layout.time_parts` make up together."""
    columns, order, spans, zone = dict(layout.time_parts), layout.date_order, None, layout.timezone

    def numbers(part: str, read: Callable | None = None) -> np.ndarray:
        low, high = _RANGES.get(part.removesuffix(" ending"), (0, 0))

        def in_range(cell: str) -> int | None:
            return n if (n := _whole(cell)) is not None and low <= n <= high else None

        return _numbers(frame[columns[part]], part, read or in_range, notation)

    if "date" in columns:
        plain = Layout(date_format=layout.date_format, date_order=order)
        stamps = read_times(frame[columns["date"]], series, plain, notation, None)
        if not stamps.has_dates:
            raise ValueError(f"Column {columns['date']!r} must hold dates, to go with the time of day.")
        days = stamps.calendar().local(stamps.values).astype("M8[us]").astype("M8[D]")
        order, zone = stamps.date_order, zone or stamps.zone
    elif "four weeks" in columns:
        parts = numbers("year", periods.any_year), numbers("four weeks", periods.period_number)
        return in_four_weeks(frame[columns["four weeks"]], *parts, order, notation)
    elif "week" in columns:
        days, order = periods.weeks_of(
            numbers("year", periods.any_year), numbers("week", periods.week_number), order
        )
    elif "day of year" in columns:
        days = periods.days_of_year(numbers("year", periods.any_year), numbers("day of year"))
    else:
        part = layout.time_parts[1][0]
        length = _MONTHS_IN[part]

        def in_year(cell: str) -> tuple[int, int] | None:
            if (n := _whole(cell)) is None:
                return periods.part_of_year(cell)
            return ((n - 1) * length + 1, length) if 1 <= n <= 12 // length else None

        months, spans = numbers(part, in_year).T
        years = _calendar_years(numbers("year", periods.any_year), months, spans, frame[columns["year"]])
        days = periods.dates_of(years, months, numbers("day") if "day" in columns else 1)
    if np.isnat(days).any():
        row, names = int(np.argmax(np.isnat(days))), layout.time_columns
        raise ValueError(
            f"In {locate(frame[names[-1]], row, notation)}, "
            f"{' '.join(str(frame[name].iloc[row]) for name in names)} does not exist. "
            "Correct or remove the row."
        )
    seconds = numbers("clock", _seconds) if "clock" in columns else np.zeros(len(frame), dtype=int)
    for part in _CLOCK_DIGITS.keys() & columns.keys():
        seconds = numbers(part, functools.partial(_coded_seconds, part=part))
    for part, size in (("hour", 3600), ("hour ending", 3600), ("minute", 60), ("second", 1)):
        if part in columns:
            seconds = seconds + size * (numbers(part) - (part == "hour ending"))
    times = pd.DatetimeIndex(days.astype("M8[us]") + seconds.astype("m8[s]"))
    stamps = in_zone(times, "us", known.zone if known else zone, frame[layout.time], series, notation)
    mixed = spans is not None and "day" not in columns and spans.min() < spans.max()
    return stamps._replace(date_order=order, spans=spans if mixed else None)
