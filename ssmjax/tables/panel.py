"""The first reading of a table, which finds its layout, its calendar and its series."""

from typing import NamedTuple

import numpy as np

from ssmjax.tables.calendars import Calendar
from ssmjax.tables.grid import join, lay_out
from ssmjax.tables.layout import Layout, find_layout
from ssmjax.tables.rows import read_rows
from ssmjax.tables.series import Position, Track, observed
from ssmjax.tables.table import Table


class Panel(NamedTuple):
    layout: Layout
    calendar: Calendar
    """That of most series. Each series' own is in its `end`."""
    tracks: list[Track]


def read_panel(table: Table, stated: Layout) -> Panel:
    """Find what `stated` leaves open, and put the table's series on their grids."""
    rows, layout, calendar = read_rows(table, find_layout(table, stated))
    if not any(observed(series.y).any() for series in rows.values()):
        raise ValueError(f"Column {layout.targets[0]!r} has no values.")
    if layout.joint:
        names = tuple(name for (name,) in rows)
        rows = {names: join(rows, names)}
    # Without its leading blanks, a series is the same alone as beside a longer one.
    rows = {names: series.rows(slice(np.argmax(observed(series.y)), None)) for names, series in rows.items()}
    starts = {names: Position(calendar, series.t[0]) for names, series in rows.items()}
    return Panel(layout, calendar, lay_out(rows, starts, layout))
