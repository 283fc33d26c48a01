"""Finding the column, or the several columns, that hold the time."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ssmjax.tables.cells import periods
from ssmjax.tables.cells.date_codes import find_code
from ssmjax.tables.cells.dates import holds_dates
from ssmjax.tables.cells.numbers import holds_numbers, read_numbers
from ssmjax.tables.cells.text import Notation, is_total, sample_text
from ssmjax.tables.cells.times import TIME_NAME
from ssmjax.tables.columns.candidates import only_one, varies
from ssmjax.tables.columns.time_parts import find_parts, stated_parts
from ssmjax.tables.layout import Layout
from ssmjax.tables.table import RawTable
from ssmjax.tables.wording import listing, note, option

_SDMX_TIME = "TIME_PERIOD"
_START = re.compile(r"start|begin|d[ée]but|inicio|(?<![a-z])(from|von|desde)(?![a-z])|(?-i:From)", re.I)
_END = re.compile(
    r"(?<![a-z])(end(ing|e|date|time)?|stop|to|until|till|bis|fin|hasta)(?![a-z])|(?-i:End|To\b)", re.I
)


def _holds_years(column: pd.Series) -> bool:
    cells = [cell for cell in sample_text(column, 20) if not is_total(cell)]
    return bool(cells) and all(periods.any_year(cell) for cell in cells)


def _holds_periods(column: pd.Series, notation: Notation) -> bool:
    """Whether the column holds years as text, or numbers that are certainly dates, such as 202312, 202401."""
    if holds_numbers(column):
        numbers = read_numbers(column, notation)
        return not np.isnan(numbers).any() and find_code(numbers, str(column.name))[1]
    return _holds_years(column)


def _holds_coded_days(column: pd.Series, notation: Notation) -> bool:
    if not all(re.fullmatch(r"\d{8}", str(cell)) for cell in column.iloc[:20]):
        return False
    return _holds_periods(column, notation)


def _find_time(frame: pd.DataFrame, free: list[str], has_format: bool, notation: Notation) -> str | None:
    """The time column of a table that has no column of dates, or None if the rows' order is the time."""
    if named := [name for name in free if TIME_NAME.fullmatch(name)]:
        return only_one([name for name in named if varies(frame[name])] or named, "time", "time")
    if len(durations := [name for name in free if frame[name].dtype.kind == "m"]) == 1:
        return durations[0]
    if len(frame.columns) == 1 or not free:
        return None
    if has_format or _holds_periods(frame[free[0]], notation):
        return free[0]
    if all(holds_numbers(frame[name]) for name in free):
        first = read_numbers(frame[free[0]], notation)
        gaps = np.diff(np.sort(first))
        if free[0] == frame.columns[0] and (first % 1 == 0).all() and len(set(gaps)) == 1 and gaps[0] > 0:
            return free[0]
        if not any((np.diff(read_numbers(frame[name], notation)) > 0).all() for name in free):
            return None
    coded = [name for name in free if holds_numbers(frame[name]) and _holds_periods(frame[name], notation)]
    if len(coded) == 1:
        return coded[0]
    raise ValueError(
        f"None of {listing(free)} is plainly the time. Name it with {option('time')}, "
        f"and give {option('date_format')} if its dates are written in an unusual way."
    )


def _one_of_the_dates(frame: pd.DataFrame, names: list[str]) -> str:
    """The time column among several columns of dates, if all describe the same periods.

    Agencies give each period twice: as a code and in words, or beside one of its days.
    """
    if len(names) == 1:
        return names[0]
    starts = [name for name in names if _START.search(name) and not _END.search(name)]
    if len(names) == 2 and len(starts) == 1 and any(map(_END.search, names)):
        note(f"Columns {listing(names)} are each period's start and end. The start is its time.")
        return starts[0]
    sample = frame[names].iloc[:: max(1, len(frame) // 200)]
    found = {name: [periods.period(str(cell)) for cell in sample[name]] for name in names}
    coded = [name for name in names if all(found[name])]
    days = [name for name in names if name not in coded]
    if len(days) == 1 and sample.nunique().min() == len(sample.drop_duplicates()):
        return days[0]
    if not days and len(set(map(tuple, found.values()))) == 1:
        return names[0]
    named = [name for name in names if TIME_NAME.fullmatch(name)]
    copies = (sample.astype(str).nunique(axis=1) == 1).all()
    return named[0] if named and copies else only_one(names, "time", "time")


def with_time(table: RawTable, layout: Layout) -> Layout:
    """The layout with its `time`, and its `time_parts` if several columns make up the time."""
    frame, time = table.frame, layout.time
    if layout.time_parts:
        parts = stated_parts(frame, layout.time_columns)
        return replace(layout, time=parts[0][1], time_parts=parts)
    free = [name for name in frame.columns if name not in (*layout.columns, "y")]
    time = time or next((name for name in ("ds", _SDMX_TIME) if name in free), None)
    if time is None and (dated := [name for name in free if holds_dates(frame[name])]):
        # A date that never changes says when the table was made.
        varying = [name for name in dated if varies(frame[name])]
        if varying or not any(TIME_NAME.fullmatch(name) for name in free if name not in dated):
            time = _one_of_the_dates(frame, varying or dated)
        free = [name for name in free if name not in dated]
    if time is not None and holds_dates(frame[time]) and not _holds_years(frame[time]):
        parts = find_parts(frame, [name for name in free if name not in ("unique_id", time)], time)
    else:
        parts = find_parts(frame, [name for name in dict.fromkeys([time, *free]) if name], None)
    if parts and time in (None, *(name for _, name in parts)):
        return replace(layout, time=parts[0][1], time_parts=parts)
    time = time or _find_time(frame, free, bool(layout.date_format), table.notation)
    if time and _holds_coded_days(frame[time], table.notation):
        parts = find_parts(frame, [name for name in free if name != time], time)
        return replace(layout, time=time, time_parts=parts)
    return replace(layout, time=time)
