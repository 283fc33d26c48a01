"""From a table to series of numbers, each on its own grid of steps."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ssmjax.tables.calendars import Calendar, infer_calendar
from ssmjax.tables.cells import locate, read_numbers
from ssmjax.tables.dates import Stamps, read_times
from ssmjax.tables.layout import Layout, find_layout, require_columns
from ssmjax.tables.limits import MOST_GAP_ROWS, check_rows
from ssmjax.tables.series import Series, observed

Name: TypeAlias = str | int


class Rows(NamedTuple):
    """What the table says of one series, or of all that are modelled jointly, in order of time."""

    names: tuple[Name, ...]
    times: np.ndarray
    y: np.ndarray
    x: np.ndarray | None

    def since(self, time: float) -> "Rows":
        first = np.searchsorted(self.times, time)
        return Rows(
            self.names, self.times[first:], self.y[first:], None if self.x is None else self.x[first:]
        )


class Position(NamedTuple):
    """Where a series starts, and how far it has come."""

    origin: float
    time: float
    step: float
    x: np.ndarray | None


class Track(NamedTuple):
    """Rows as a model takes them, with their times, and the position after the last."""

    names: tuple[Name, ...]
    times: np.ndarray
    series: Series
    end: Position


class Panel(NamedTuple):
    layout: Layout
    calendar: Calendar
    tracks: list[Track]


def describe(names: tuple[Name, ...]) -> str:
    return f"series {names[0]!r}" if len(names) == 1 else f"the {len(names)} joint series"


def _read_names(column: pd.Series) -> tuple[np.ndarray, list[Name]]:
    """Each row's series, as its place among the sorted names."""
    codes, cells = pd.factorize(column.to_numpy())
    if cells.dtype.kind == "f" and (cells % 1 == 0).all():
        cells = cells.astype(np.int64)
    whole = all(isinstance(cell, int | np.integer) for cell in cells)
    names = np.array([int(cell) if whole else str(cell).strip() for cell in cells], dtype=object)
    blank = np.append(names == "", True)[codes]
    if blank.any():
        raise ValueError(f"In {locate(column, int(np.argmax(blank)))}, the series' name is missing.")
    distinct, places = np.unique(names, return_inverse=True)
    return places[codes], list(distinct)


def _check_same_kind(stamps: Stamps, calendar: Calendar, name: str | None) -> None:
    if (stamps.dtype in ("int", "float")) == calendar.has_dates or (stamps.zone and not calendar.zone):
        kind = "dates with no time zone" if calendar.has_dates else "numbers"
        kind = "dates" if calendar.zone else kind
        raise ValueError(f"Column {name!r} must hold {kind}, as it did when fitting.")


def read_rows(
    table: pd.DataFrame, layout: Layout, calendar: Calendar | None = None
) -> tuple[list[Rows], Layout, Calendar]:
    """Split the table into series, and find its calendar unless that is known. With no target, `y` is NaN."""
    require_columns(table, [layout.time, layout.id, *layout.targets, *layout.inputs])
    check_rows(len(table) * len(layout.targets), "The table")
    codes, names = _read_names(table[layout.id]) if layout.id else (np.zeros(len(table), dtype=int), [""])
    if layout.time is None:
        stamps = Stamps(pd.Series(codes).groupby(codes).cumcount().to_numpy(), "int")
    else:
        zone = layout.timezone if calendar is None else calendar.zone
        stamps = read_times(table[layout.time], codes, layout.date_format, layout.date_order, zone)
    order = np.lexsort((stamps.values, codes))
    codes, times = codes[order], stamps.values[order]
    repeated = (codes[1:] == codes[:-1]) & (times[1:] == times[:-1])
    if repeated.any():
        i, dated = int(np.argmax(repeated)), stamps.dtype not in ("int", "float")
        when = Calendar("clock" if dated else "number", 1, True, stamps.dtype, stamps.zone).label(times[i])
        name = names[codes[i]] if layout.id else (*layout.targets, *layout.inputs)[0]
        raise ValueError(
            f"Series {name!r} has two rows for {when} ({locate(table[layout.time], order[i + 1])}). "
            "Keep one, or add them up."
            + ("" if layout.id else " If the table holds several series, name their column with `id=`.")
            + (" If the clocks went back then, give `timezone=`." if ":" in when and not stamps.zone else "")
        )
    if calendar is None:
        calendar = infer_calendar(stamps._replace(values=times), codes)
        layout = replace(layout, date_order=stamps.date_order)
    _check_same_kind(stamps, calendar, layout.time)

    def numbers(name: str) -> np.ndarray:
        return read_numbers(table[name])[order]

    x = np.column_stack([numbers(name) for name in layout.inputs]) if layout.inputs else None
    values = {name: numbers(name) for name in layout.targets} or {"": np.full(len(times), np.nan)}
    if layout.id is None:
        return [Rows((name,), times, y, x) for name, y in values.items()], layout, calendar
    (y,), edges = values.values(), np.searchsorted(codes, np.arange(len(names) + 1))
    parts = map(slice, edges[:-1], edges[1:])
    rows = [
        Rows((name,), times[part], y[part], None if x is None else x[part])
        for name, part in zip(names, parts, strict=True)
    ]
    return rows, layout, calendar


def join(rows: list[Rows], names: tuple[Name, ...]) -> Rows:
    """The series side by side, in the order of `names`, at every time that any of them has."""
    times = np.unique(np.concatenate([each.times for each in rows]))
    columns = {str(name): i for i, name in enumerate(names)}
    y = np.full((len(times), len(names)), np.nan)
    x = None if rows[0].x is None else np.full((len(times), rows[0].x.shape[1]), np.nan)
    for each in rows:
        places = np.searchsorted(times, each.times)
        y[places, columns[str(each.names[0])]] = each.y
        if x is not None and each.x is not None:
            if (np.abs(x[places] - each.x) > 0).any():
                raise ValueError(
                    f"A joint model has one set of inputs, but {describe(each.names)} has its own."
                )
            x[places] = np.fmax(x[places], each.x)
    return Rows(names, times, y, x)


def carry_inputs(x: np.ndarray, before: np.ndarray | None) -> np.ndarray:
    """Hold each input at its last value through the rows where nothing was observed."""
    if not np.isnan(x).any():
        return x
    x = np.vstack([np.zeros(x.shape[1]) if before is None else before, x])
    latest = np.maximum.accumulate(np.where(np.isnan(x), 0, np.arange(len(x))[:, None]))
    return np.take_along_axis(x, latest, axis=0)[1:]


def _check_gaps(
    rows: list[Rows], steps: list[np.ndarray], starts: list[Position], calendar: Calendar
) -> None:
    added = [each[-1] - start.step - len(each) for each, start in zip(steps, starts, strict=True)]
    given = sum(map(len, steps))
    if sum(added) > (limit := max(MOST_GAP_ROWS, 10 * given)):
        worst = int(np.argmax(added))
        after = rows[worst].times[np.argmax(np.diff(steps[worst], prepend=starts[worst].step))]
        raise ValueError(
            f"Filling the gaps ({calendar}) would add {sum(added):,.0f} rows; the limit is {limit:,}. "
            f"The longest in {describe(rows[worst].names)} ends at {calendar.label(after)}: "
            "look for a mistyped time there."
        )
    check_rows(int(given + sum(added)), "With its gaps, the table")


def _count_steps(rows: list[Rows], starts: list[Position], calendar: Calendar) -> list[np.ndarray]:
    lengths = [len(each.times) for each in rows]
    origins = np.repeat([start.origin for start in starts], lengths)
    times, edges = np.concatenate([each.times for each in rows]), np.cumsum(lengths)
    fits = calendar.fits(origins, times)
    if not fits.all():
        i = int(np.argmin(fits))
        raise ValueError(
            f"{calendar.label(times[i])} falls between the steps of "
            f"{describe(rows[np.searchsorted(edges, i, side='right')].names)}, which come {calendar} "
            f"from {calendar.label(origins[i])}. Correct the time, or fit again on all the data."
        )
    return np.split(calendar.steps(origins, times), edges[:-1])


def lay_out(
    rows: list[Rows], layout: Layout, calendar: Calendar, starts: list[Position] | None = None
) -> Iterator[Track]:
    """Put each series on its grid, on from its start or from its first time. A gap is a row of NaN."""
    starts = starts or [Position(each.times[0], -np.inf, -1.0, None) for each in rows]
    all_steps = _count_steps(rows, starts, calendar)
    if calendar.regular:
        _check_gaps(rows, all_steps, starts, calendar)
    for (names, times, y, x), steps, start in zip(rows, all_steps, starts, strict=True):
        if x is not None and (lacking := np.isnan(x) & observed(y)[:, None]).any():
            row, column = np.argwhere(lacking)[0]
            raise ValueError(
                f"The input {layout.inputs[column]!r} is missing at {calendar.label(times[row])} in "
                f"{describe(names)}. Fill it in, or remove the row."
            )
        t, last_time = steps, times[-1]
        if calendar.regular and (np.diff(steps, prepend=start.step) != 1).any():
            t = np.arange(start.step + 1, max(steps.max(), start.step) + 1)
            # When the clocks go back, the model sees the first pass through the hour.
            kept = steps > np.maximum.accumulate(np.append(start.step, steps))[:-1]
            places = (steps[kept] - start.step - 1).astype(int)
            grid = calendar.times(np.full(len(t), start.origin), t)
            grid[places] = times[kept]
            times, y = grid, scatter(y[kept], places, len(t))
            x = None if x is None else scatter(x[kept], places, len(t))
        x = None if x is None else carry_inputs(x, start.x)
        end = start._replace(time=last_time)
        if len(t):
            end = end._replace(step=float(t[-1]), x=None if x is None else x[-1].copy())
        yield Track(names, times, Series(t, y, x), end)


def scatter(values: np.ndarray, places: np.ndarray, length: int) -> np.ndarray:
    spread = np.full((length, *values.shape[1:]), np.nan)
    spread[places] = values
    return spread


def read_panel(table: pd.DataFrame, stated: Layout, joint: bool = False) -> Panel:
    """Find the table's layout and calendar, and put its series on their grids."""
    rows, layout, calendar = read_rows(table, find_layout(table, stated))
    if not any(observed(each.y).any() for each in rows):
        raise ValueError(f"Column {layout.targets[0]!r} has no values.")
    if joint:
        rows = [join(rows, tuple(each.names[0] for each in rows))]
    # Without its leading blanks, a series is the same alone as beside a longer one.
    rows = [each.since(each.times[np.argmax(observed(each.y))]) for each in rows]
    return Panel(layout, calendar, list(lay_out(rows, layout, calendar)))
