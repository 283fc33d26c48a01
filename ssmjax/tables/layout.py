"""Which column of a table is which."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ssmjax.tables.cells import Notation, holds_numbers, read_numbers, sample_text
from ssmjax.tables.dates import holds_dates
from ssmjax.tables.table import Table, require_columns
from ssmjax.tables.wording import listing, option

_TIME_NAME = re.compile(
    r"ds|t|date|datetime|time|timestamp|step|index|period|day|week|month|quarter|(.*[_ ])?year", re.I
)
_ID_NAME = re.compile(r"(.*[_ ])?id|series", re.I)


@dataclass(frozen=True)
class Layout:
    """The roles of the columns, and how to read the times. With no `id`, each target is a series."""

    time: str | None = None
    id: str | None = None
    targets: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    date_format: str | None = None
    timezone: str | None = None
    date_order: str | None = None
    """How the dates were read when fitting, which settles it for later rows that fit two ways."""
    joint: bool = False
    """Whether the series are read side by side, as the columns of one."""


def _only(names: list[str], role: str, keyword: str) -> str:
    if len(names) > 1:
        raise ValueError(f"Any of {listing(names)} could be the {role}. Choose one with {option(keyword)}.")
    return names[0]


def _find_time(table: pd.DataFrame, free: list[str], has_format: bool, notation: Notation) -> str | None:
    """The time column, or None where the rows are simply in order."""
    if "ds" in free:
        return "ds"
    if dated := [name for name in free if holds_dates(table[name])]:
        return _only(dated, "time", "time")
    if named := [name for name in free if _TIME_NAME.fullmatch(name)]:
        return _only(named, "time", "time")
    if len(table.columns) == 1 or not free:
        return None
    if has_format:
        return free[0]
    if all(holds_numbers(table[name]) for name in free):
        first = read_numbers(table[free[0]], notation)
        gaps = np.diff(np.sort(first))
        if free[0] == table.columns[0] and (first % 1 == 0).all() and len(set(gaps)) == 1 and gaps[0] > 0:
            return free[0]
        if not any((np.diff(read_numbers(table[name], notation)) > 0).all() for name in free):
            return None
    raise ValueError(
        f"None of {listing(free)} is plainly the time. Name it with {option('time')}, "
        f"and give {option('date_format')} if its dates are written in an unusual way."
    )


def _find_id(table: pd.DataFrame, free: list[str], time: str | None) -> str | None:
    if "unique_id" in free:
        return "unique_id"
    named = [name for name in free if _ID_NAME.fullmatch(name) and table[name].duplicated().any()]
    # A few repeated times are a fault to report, not a sign of several series.
    if time is None or table[time].duplicated().mean() < 0.1:
        return _only(named, "series' name", "id") if named else None
    candidates = named or [name for name in free if not holds_numbers(table[name])]
    # A column of numbers may name the series too, if it has about as many values as a time has rows.
    most = 2 * table[time].value_counts().max()
    coded = (
        [] if named else [name for name in free if name not in candidates and table[name].nunique() <= most]
    )
    separating = [name for name in candidates + coded if not table.duplicated([name, time]).any()]
    separating = [name for name in separating if name in candidates] or separating
    return _only(separating or candidates, "series' name", "id") if separating or candidates else None


def find_layout(source: Table, stated: Layout) -> Layout:
    """Fill in the roles that the user left out, where there is only one reading."""
    table = source.frame
    taken = [stated.time, stated.id, *stated.targets, *stated.inputs]
    require_columns(table, taken)
    if twice := [name for name in taken if name is not None and taken.count(name) > 1]:
        raise ValueError(f"Column {twice[0]!r} is named twice. A column can have only one role.")
    free = [name for name in table.columns if name not in taken]
    time = stated.time or _find_time(
        table, [name for name in free if name != "y"], bool(stated.date_format), source.notation
    )
    free = [name for name in free if name != time]
    id = stated.id or _find_id(table, [name for name in free if name != "y"], time)
    free = [name for name in free if name != id]
    targets = list(stated.targets) or (["y"] if "y" in free else [])
    if not targets:
        numeric = [name for name in free if holds_numbers(table[name])]
        bookkeeping = re.compile(rf"unnamed: \d+|id|{_TIME_NAME.pattern}")
        targets = [
            name for name in numeric if len(name) == 1 or not bookkeeping.fullmatch(name.lower())
        ] or numeric
    if not targets:
        raise ValueError(
            f"There is no column of numbers to forecast among {listing(list(table.columns))}. "
            f"Name one with {option('target')}."
        )
    if id is not None:
        targets = [name for name in targets if len(targets) == 1 or sample_text(table[name])] or targets
        targets = [_only(targets, f"value to forecast for each {id!r}", "target")]
    return replace(stated, time=time, id=id, targets=tuple(targets))
