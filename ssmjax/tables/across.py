"""Tables whose times run across the columns, and turning them into a row for each value."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ssmjax.tables import periods
from ssmjax.tables.cells import factorize, holds_numbers, is_total, read_numbers
from ssmjax.tables.codes import CODE
from ssmjax.tables.dates import TIME_NAME, holds_dates, is_date, read_clock
from ssmjax.tables.layout import Layout
from ssmjax.tables.limits import check_rows
from ssmjax.tables.parts import named_part
from ssmjax.tables.table import Table
from ssmjax.tables.wording import note

HEADERS = {"date": "ds", "year": "year", "month": "month", "clock": "time of day", "hour": "hour"}
"""For each kind of header, the name of the column that its cells go to."""
_ROW_LABEL = "row"
_HOUR = re.compile(r"(?:H|HE|Hour|Hr)[ _]?([01]?\d|2[0-4])", re.I)


def _cell(name: str, kind: str) -> str | None:
    """The time in a column's name, if it is of this kind."""
    if kind == "date":
        bare = re.sub(r"^X(?=\d)| \[YR\w+\]$", "", name)
        return bare if is_date(bare) or CODE.fullmatch(bare) or periods.year_number(bare) else None
    if kind == "hour":
        return match[1] if (match := _HOUR.fullmatch(name)) else None
    if kind == "clock":
        return None if np.isnan(read_clock(name)[0]) else name
    if kind == "year":
        return name if periods.year_number(name) or periods.split_year(name) else None
    part = periods.part_of_year(name)
    return name if part and part[1] in (1, 3) else None


def _headers(frame: pd.DataFrame, kind: str, layout: Layout) -> dict[str, str]:
    cells = {name: _cell(name, kind) for name in frame.columns if name not in (*layout.ids, *layout.inputs)}
    return {name: cell for name, cell in cells.items() if cell is not None}


def find_across(table: Table, stated: Layout) -> str | None:
    """What the header holds, if that is the time or a part of it."""
    frame = table.frame
    if len(frame.columns) < 3 or any(name in frame.columns for name in ("y", *stated.targets)):
        return None
    dates = _headers(frame, "date", stated)
    others = [name for name in frame.columns if name not in dates]
    parts = {named_part(name) for name in others}
    if (
        len(dates) >= 2
        and stated.time in (None, *others)
        and all(holds_numbers(frame[name]) for name in dates)
    ):
        numbered = all(cell.isdigit() or periods.year_number(cell) for cell in dates.values())
        months_down = any(
            frame[name].iloc[:4].map(lambda cell: bool(periods.month_number(str(cell)))).all()
            for name in others
        )
        if (months_down or parts & {"month", "quarter", "week"}) and _headers(frame, "year", stated) == dates:
            return None if "year" in parts or any(holds_dates(frame[name]) for name in others) else "year"
        if stated.time or "ds" in others:
            return None
        if not numbered:
            return "date"
        # Such numbers could also name series, as they do beside a column of times.
        named = [name for name in others if named_part(name) or TIME_NAME.fullmatch(name)]
        timed = any(holds_dates(frame[name]) for name in others) or any(
            holds_numbers(frame[name]) for name in named
        )
        labelled = others or len(frame) == 1 or frame.index.dtype.kind == "O"
        return "date" if labelled and not timed else None
    months = _headers(frame, "month", stated)
    years_down = (
        "year" in parts or frame.iloc[:4, 0].map(lambda cell: bool(periods.year_number(str(cell)))).all()
    )
    # M1, M2 and M3 are kinds of money, and the like.
    plain = len(months) >= 12 or all(name[0] in "Qq" or periods.month_number(name) for name in months)
    if len(months) >= 4 and plain and years_down and "month" not in frame.columns:
        return "month"
    for kind, least in (("clock", 3), ("hour", 23)):
        hours = _headers(frame, kind, stated)
        if len(hours) >= least and any(
            holds_dates(frame[name]) for name in frame.columns if name not in hours
        ):
            return kind
    return None


def _without_total_row(frame: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
    last = [frame.index[-1], *(frame[name].iloc[-1] for name in labels)]
    if len(frame) > 2 and any(isinstance(cell, str) and is_total(cell, alone=True) for cell in last):
        note("The last row is a total, and is left out.")
        return frame.iloc[:-1]
    return frame


def melt(table: Table, layout: Layout) -> Table:
    """A row for each cell under a time, with that time, the cell as `y`, and the labels of the cell's row."""
    assert layout.across is not None
    headers = _headers(table.frame, layout.across, layout)
    if not headers:
        return table  # Later rows may also come as a long table.
    names = list(table.frame.columns)
    first = names.index(next(iter(headers)))
    # What follows the times is a total or a flag, unless it is text under a name of its own.
    labels = [
        name
        for i, name in enumerate(names)
        if name not in headers
        and name not in (HEADERS[layout.across], "y")
        and (
            i < first
            or name in layout.columns
            or not (name.startswith("Unnamed") or holds_numbers(table.frame[name]))
        )
    ]
    frame = _without_total_row(table.frame, labels)
    check_rows(len(frame) * len(headers), "The table")
    rows = np.repeat(np.arange(len(frame)), len(headers))
    columns = {name: frame[name].array.take(rows) for name in labels}
    if layout.across == "date" and not labels and (len(frame) > 1 or frame.index.dtype.kind == "O"):
        columns[_ROW_LABEL] = (np.arange(1, len(frame) + 1) if table.notation.from_file else frame.index)[
            rows
        ]
    codes, cells = factorize(pd.Series(list(headers.values())))
    columns[HEADERS[layout.across]] = pd.Categorical.from_codes(np.tile(codes, len(frame)), cells)
    columns["y"] = np.column_stack([read_numbers(frame[name], table.notation) for name in headers]).ravel()
    note(f"The times run across the columns, from {names[first]!r} to {list(headers)[-1]!r}.")
    return replace(table, frame=pd.DataFrame(columns).set_axis(frame.index[rows]))
