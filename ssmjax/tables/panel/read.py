"""The first reading of a table, which finds its layout, its calendars and its series."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ssmjax.tables.calendars.calendar import Calendar
from ssmjax.tables.calendars.cycles import SECOND
from ssmjax.tables.columns.roles import find_layout
from ssmjax.tables.layout import Layout
from ssmjax.tables.panel import checks
from ssmjax.tables.panel.frequency import find_calendars, shared_calendar
from ssmjax.tables.panel.grid import join, put_on_grid, zeros_to_the_end
from ssmjax.tables.panel.resample import read_frequency
from ssmjax.tables.panel.rows import SeriesRows, read_rows
from ssmjax.tables.series import Names, Position, Series, Track, observed
from ssmjax.tables.table import RawTable
from ssmjax.tables.wording import listing, note, option


class Panel(NamedTuple):
    """A table's series as arrays, with the layout and the calendar that were found."""

    layout: Layout
    calendar: Calendar
    """The calendar of most series. Each series' own is in its track's `end`."""
    tracks: list[Track]
    unused: tuple[str, ...] = ()
    """The columns that have no role."""


def _calendars(reading: SeriesRows) -> dict[Names, Calendar]:
    """Each series' calendar: the one that `freq` names, or else the one that its times follow."""
    rows, layout, time_type, _ = reading
    if layout.freq:
        return dict.fromkeys(rows, read_frequency(layout.freq).calendar(time_type))
    if not layout.absent_is_zero:
        return find_calendars(rows, time_type, layout.joint)
    calendar = shared_calendar(rows, time_type, sparse=True)
    if not calendar.regular or (
        calendar.has_dates and calendar.span <= 60 * SECOND < _typical_gap(reading) / 10
    ):
        raise ValueError(
            f"{option('missing', 'zero')} needs periods, but the times are irregular. "
            f"Give them with {option('freq')} and {option('aggregate')}."
        )
    return dict.fromkeys(rows, calendar)


def _typical_gap(reading: SeriesRows) -> float:
    return float(np.median(np.concatenate([np.diff(series.t) for series in reading.series.values()])))


def from_first_value(series: Series) -> Series:
    """The series without its leading gaps, so that it is the same alone as beside a longer one."""
    first = observed(series.y).argmax()
    return series.rows(slice(first, None)) if first else series


def read_panel(table: RawTable, stated: Layout) -> Panel:
    """The table's series on their grids of steps. Whatever `stated` leaves open is found from the table."""
    table, layout = find_layout(table, stated)
    rows, layout, time_type, facts = read_rows(table, layout)
    empty = {names for names, series in rows.items() if not observed(series.y).any()}
    if len(empty) == len(rows):
        raise ValueError(f"Column {layout.targets[0]!r} has no values.")
    if empty and layout.across:
        note(f"The rows of {listing(sorted(name for (name,) in empty))} have no values, and are left out.")
        rows = {names: series for names, series in rows.items() if names not in empty}
    calendars = _calendars(SeriesRows(rows, layout, time_type, facts))
    calendar = Counter(calendars.values()).most_common(1)[0][0]
    if layout.joint:
        names = tuple(name for (name,) in rows)
        rows, calendars = {names: join(rows, names, layout)}, {names: calendar}
    rows = {names: from_first_value(series) for names, series in rows.items()}
    starts = {
        names: Position(calendars[names], series.t[0], **facts.get(names, {}))
        for names, series in rows.items()
    }
    tracks = put_on_grid(zeros_to_the_end(rows, starts) if layout.absent_is_zero else rows, starts, layout)
    if layout.missing is None and not layout.absent_is_zero:
        checks.warn_of_absent_zeros(rows, tracks)
        if calendar.has_dates:
            checks.warn_of_closed_months(rows, tracks)
    if calendar.has_dates:
        checks.warn_of_changing_frequency(tracks)
    return Panel(layout, calendar, tracks, tuple(name for name in table.frame if name not in layout.columns))
