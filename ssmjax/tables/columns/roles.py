"""Which column of a table is which."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ssmjax.tables.cells import periods
from ssmjax.tables.cells.date_codes import find_code
from ssmjax.tables.cells.dates import TIME_NAME, holds_dates
from ssmjax.tables.cells.names import joint_codes, key
from ssmjax.tables.cells.numbers import (
    Notation,
    factorize,
    holds_numbers,
    is_total,
    read_numbers,
    sample_text,
)
from ssmjax.tables.columns.across import HEADERS, find_across, melt
from ssmjax.tables.columns.categories import find_levels
from ssmjax.tables.columns.time_parts import find_parts, named_part, stated_parts
from ssmjax.tables.columns.totals import with_years_carried, without_totals
from ssmjax.tables.layout import Layout
from ssmjax.tables.table import Table, require_columns
from ssmjax.tables.wording import listing, option, warn

_ID_NAME = re.compile(r"(.*[_ ])?id|series", re.I)
_BOOKKEEPING = re.compile(
    rf"unnamed: \d+|__index_level_\d+__|id|.*[_ ](id|code)|decimal[_ ]date|{TIME_NAME.pattern}"
)
_SDMX_TIME, _SDMX_VALUE = "TIME_PERIOD", "OBS_VALUE"
_FLAGS = re.compile(r"flag|footnote|status|symbol", re.I)
_NUMBERING = re.compile(r"line(/line)?|.*code|no\.?|#|unnamed: \d+", re.I)
_PART_OF_TIME = re.compile(r"(.*[\W_])?(period|interval|season|term|time|slot|half.?hour|weekday)\W*", re.I)
_SEASONS = {"winter", "spring", "summer", "autumn", "fall"}


def _only(names: Sequence[str], role: str, keyword: str) -> str:
    if len(names) > 1:
        several = ", or several that make it up" * (keyword == "time")
        raise ValueError(
            f"Any of {listing(names)} could be the {role}. Choose one with {option(keyword)}{several}."
        )
    return names[0]


def _codes(frame: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    return joint_codes(factorize(frame[name])[0] for name in names)


def _count(codes: np.ndarray) -> int:
    return int(codes.max()) + 1


def _has_at_most(column: pd.Series, count: int) -> bool:
    """Whether it has no more distinct cells than that. Its first rows usually tell."""
    return all(len(factorize(part)[1]) <= count for part in (column.iloc[: 3 * count + 1000], column))


def _varies(column: pd.Series) -> bool:
    return not _has_at_most(column, 1)


def _holds_years(column: pd.Series) -> bool:
    cells = [cell for cell in sample_text(column, 20) if not is_total(cell)]
    return bool(cells) and all(periods.year_number(cell) or periods.split_year(cell) for cell in cells)


def _holds_periods(column: pd.Series, notation: Notation) -> bool:
    if holds_numbers(column):
        numbers = read_numbers(column, notation)
        return not np.isnan(numbers).any() and find_code(numbers, str(column.name))[1]
    return _holds_years(column)


def _holds_coded_days(column: pd.Series, notation: Notation) -> bool:
    if not all(re.fullmatch(r"\d{8}", str(cell)) for cell in column.iloc[:20]):
        return False
    return _holds_periods(column, notation)


def _find_time(frame: pd.DataFrame, free: list[str], has_format: bool, notation: Notation) -> str | None:
    """The one time column, or None where the rows are simply in order."""
    if named := [name for name in free if TIME_NAME.fullmatch(name)]:
        return _only([name for name in named if _varies(frame[name])] or named, "time", "time")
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
    """Agencies give each period twice: as a code and in words, or beside one of its days."""
    if len(names) == 1:
        return names[0]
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
    return named[0] if named and copies else _only(names, "time", "time")


def _with_time(table: Table, layout: Layout) -> Layout:
    frame, time = table.frame, layout.time
    if layout.time_parts:
        parts = stated_parts(frame, layout.time_columns)
        return replace(layout, time=parts[0][1], time_parts=parts)
    free = [name for name in frame.columns if name not in (*layout.columns, "y")]
    time = time or next((name for name in ("ds", _SDMX_TIME) if name in free), None)
    if time is None and (dated := [name for name in free if holds_dates(frame[name])]):
        # A date that never changes says when the table was made.
        varying = [name for name in dated if _varies(frame[name])]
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


def _fewest_that_separate(frame: pd.DataFrame, names: list[str], times: np.ndarray) -> list[str]:
    """Of `names`, the leftmost that between them leave no time twice in a series. Empty if none do."""
    codes = {name: factorize(frame[name])[0] for name in names}

    def separate(names: list[str]) -> bool:
        return bool(names) and _count(joint_codes([times, *(codes[name] for name in names)])) == len(frame)

    if not separate(names):
        return []
    for name in reversed(names):
        if separate(fewer := [each for each in names if each != name]):
            names = fewer
    return names


def _warn_of_times_as_names(frame: pd.DataFrame, ids: Sequence[str]) -> None:
    for name in ids:
        labels = sample_text(frame[name].iloc[:1000], 1000)
        if named_part(name) or _PART_OF_TIME.fullmatch(name) or set(map(str.lower, labels)) <= _SEASONS:
            warn(
                f"Column {name!r} is taken to name series, such as {listing(labels[:2])}. If it is a part "
                "of the time, join the parts into one column of dates or steps. "
                f"If not, give {option('id', name)}."
            )


def _find_ids(table: Table, layout: Layout, free: list[str]) -> list[str]:
    frame = table.frame
    if "unique_id" in free and "unique_id" not in table.index_levels[1:]:
        return ["unique_id"]
    levels = [name for name in table.index_levels if name in free]
    if any(_varies(frame[name]) for name in levels):
        return levels
    if not free or (len(free) == 1 and not layout.targets and "y" not in frame.columns):
        return []  # That one is the target.
    named = [name for name in free if _ID_NAME.fullmatch(name) and _count(_codes(frame, [name])) < len(frame)]
    times = _codes(frame, layout.time_columns) if layout.time else np.arange(len(frame))
    if layout.across:
        # A name says more than a line's number or a code.
        free = sorted(free, key=lambda name: bool(_NUMBERING.fullmatch(name)) and holds_numbers(frame[name]))
        alone = free[:1] if HEADERS[layout.across] == "ds" else []
        return _fewest_that_separate(frame, free, times) or free if _count(times) < len(frame) else alone
    # A few repeated times are a fault to report, not a sign of several series.
    if _count(times) > 0.9 * len(frame):
        return [_only(named, "series' name", "id")] if named and not layout.aggregate else []
    labels = [name for name in free if not holds_numbers(frame[name])]
    # A column of numbers may name the series too, if it has about as many values as a time has rows.
    most = 2 * np.bincount(times).max()
    coded = [
        name
        for name in free
        if name not in labels and not named_part(name) and _has_at_most(frame[name], most)
    ]

    def dense(names: list[str]) -> bool:
        """Whether the series share their times, as the rows of events that happen to differ do not."""
        count = _count(_codes(frame, names))
        return count * _count(times) <= 4 * len(frame) and 3 * count <= len(frame)

    for candidates in [named] if named else [labels, coded]:
        single = [name for name in candidates if _fewest_that_separate(frame, [name], times)]
        if single and (not layout.aggregate or (candidates is not coded and dense(single[:1]))):
            # A code and its label name the same series.
            alike = len(single) == 1 or (
                len({_count(_codes(frame, names)) for names in [single, *([name] for name in single)]}) == 1
            )
            return [single[0] if alike else _only(single, "series' name", "id")]
    if layout.aggregate:
        return []
    for candidates in (named, [*named, *labels], [*named, *labels, *coded]):
        several = _fewest_that_separate(frame, [name for name in free if name in candidates], times)
        if several and dense(several):
            return several
    if len(candidates := named or [name for name in labels if _varies(frame[name])] or labels[:1]) > 1:
        raise ValueError(
            f"Times repeat, and any of {listing(candidates)} could be the series' name. "
            "Choose one or more with "
            f"{option('id')}; or if the rows are events, add them up with {option('aggregate', 'sum')}."
        )
    return candidates


def _find_targets(frame: pd.DataFrame, layout: Layout, free: list[str]) -> list[str]:
    targets = list(layout.targets) or [name for name in ("y", _SDMX_VALUE) if name in free][:1]
    if not targets:
        numeric = [name for name in free if holds_numbers(frame[name])]
        numeric = [name for name in numeric if not _FLAGS.search(name) or sample_text(frame[name])]
        targets = [
            name
            for name in numeric
            if len(name) == 1
            or not (
                _BOOKKEEPING.fullmatch(name.lower().strip("<>")) or (layout.time_parts and named_part(name))
            )
        ] or numeric
        # Agencies put codes, such as the number of decimals, beside the value.
        value = [name for name in targets if name.lower() == "value"]
        others = [name for name in targets if name not in value]
        per_series = _count(_codes(frame, layout.ids)) if layout.ids and value and others else 1
        if value and all(_count(_codes(frame, [*layout.ids, name])) == per_series for name in others):
            targets = value
    if not targets:
        raise ValueError(
            f"There is no column of numbers to forecast among {listing(list(frame.columns))}. "
            f"Name one with {option('target')}."
        )
    if layout.ids:
        targets = [name for name in targets if len(targets) == 1 or sample_text(frame[name])] or targets
        targets = [_only(targets, f"value to forecast for each {listing(layout.ids)}", "target")]
    return targets


def _under_stated_names(table: Table, layout: Layout) -> Table:
    """With each column called as the layout calls it, where that is another form of its name."""
    if absent := [name for name in layout.columns if name not in table.frame.columns]:
        present = {key(name): name for name in table.frame.columns} | dict(table.aliases)
        renamed = {present[key(name)]: name for name in absent if key(name) in present}
        return replace(table, frame=table.frame.rename(columns=renamed))
    return table


def find_layout(table: Table, stated: Layout) -> tuple[Table, Layout]:
    """Fill in what the user left out, where there is only one reading. The table comes back in long form."""
    table = with_years_carried(_under_stated_names(table, stated))
    layout = replace(stated, across=find_across(table, stated))
    require_columns(
        table.frame, [name for name in stated.columns if name != HEADERS.get(layout.across or "")]
    )
    if twice := [name for name in stated.columns if stated.columns.count(name) > 1]:
        raise ValueError(f"Column {twice[0]!r} is named twice. A column can have only one role.")
    if layout.across:
        table = melt(table, layout)
    if layout.across == "date" and holds_numbers(times := table.frame["ds"]):
        # Nobody numbers steps from 202401 across a header.
        layout = replace(layout, date_order=find_code(read_numbers(times, table.notation), "ds")[0])
    layout = _with_time(table, layout)
    if layout.across and HEADERS[layout.across] not in layout.time_columns:
        raise ValueError(
            f"The header holds a part of the time, its {HEADERS[layout.across]}, but no column gives the "
            "rest. "
            f"Name that with {option('time')}; or if the columns are series, name them with "
            f"{option('target')}."
        )
    table = without_totals(table, layout)
    frame = table.frame
    if not layout.ids:
        free = [name for name in frame.columns if name not in (*layout.columns, "y", _SDMX_VALUE)]
        layout = replace(layout, ids=tuple(_find_ids(table, layout, free)))
        if not stated.time and not layout.across:
            _warn_of_times_as_names(frame, layout.ids)
    targets = _find_targets(frame, layout, [name for name in frame.columns if name not in layout.columns])
    return table, replace(
        layout, targets=tuple(targets), levels=find_levels(frame, layout.inputs, table.notation)
    )


def in_long_form(table: Table, layout: Layout) -> tuple[Table, Layout]:
    """A later table as `find_layout` left the first. It may also be long, as a forecast is."""
    table = with_years_carried(_under_stated_names(table, layout))
    if layout.across and "y" not in table.frame.columns:
        table = melt(table, layout)
    columns = set(table.frame.columns)
    if layout.time and "ds" in columns and not columns >= set(layout.time_columns):
        layout = replace(layout, time="ds", time_parts=())
    if layout.ids and "unique_id" in columns and not columns >= set(layout.ids):
        layout = replace(layout, ids=("unique_id",))
    return (without_totals(table, layout) if columns >= set(layout.time_columns) else table), layout
