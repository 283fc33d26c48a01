"""Putting series on their grids of steps, where a missing row is a gap."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from ssmjax.tables.calendars import Calendar
from ssmjax.tables.layout import Layout
from ssmjax.tables.limits import MOST_GAP_ROWS, check_rows
from ssmjax.tables.series import Names, Position, Series, Track, describe, observed


def by_calendar(positions: Mapping[Names, Position]) -> dict[Calendar, list[Names]]:
    groups = defaultdict(list)
    for names, position in positions.items():
        groups[position.calendar].append(names)
    return groups


def times_at(
    positions: Mapping[Names, Position], steps: Mapping[Names, np.ndarray]
) -> dict[Names, np.ndarray]:
    """The times of each series' steps, worked out for many series at once."""
    found: dict[Names, np.ndarray] = {}
    for calendar, group in by_calendar(positions).items():
        lengths = [len(steps[names]) for names in group]
        origins = np.repeat([positions[names].origin for names in group], lengths)
        times = calendar.times(origins, np.concatenate([steps[names] for names in group]))
        found |= dict(zip(group, np.split(times, np.cumsum(lengths)[:-1]), strict=True))
    return found


def join(rows: dict[Names, Series], names: Names) -> Series:
    """The series side by side, in the order of `names`, at every time that any of them has."""
    times, first = np.unique(np.concatenate([each.t for each in rows.values()])), next(iter(rows.values()))
    columns = {str(name): i for i, name in enumerate(names)}
    y = np.full((len(times), len(names)), np.nan)
    x = None if first.x is None else np.full((len(times), first.x.shape[1]), np.nan)
    for own, each in rows.items():
        places = np.searchsorted(times, each.t)
        y[places, columns[str(own[0])]] = each.y
        if x is not None and each.x is not None:
            if (np.abs(x[places] - each.x) > 0).any():
                raise ValueError(f"A joint model has one set of inputs, but {describe(own)} has its own.")
            x[places] = np.fmax(x[places], each.x)
    return Series(times, y, x)


def carry_inputs(x: np.ndarray, before: np.ndarray | None) -> np.ndarray:
    """Hold each input at its last value through the rows where nothing was observed."""
    if not np.isnan(x).any():
        return x
    x = np.vstack([np.zeros(x.shape[1]) if before is None else before, x])
    latest = np.maximum.accumulate(np.where(np.isnan(x), 0, np.arange(len(x))[:, None]))
    return np.take_along_axis(x, latest, axis=0)[1:]


def scatter(values: np.ndarray, places: np.ndarray, length: int) -> np.ndarray:
    filled = np.full((length, *values.shape[1:]), np.nan)
    filled[places] = values
    return filled


def _count_steps(rows: dict[Names, Series], starts: Mapping[Names, Position]) -> dict[Names, np.ndarray]:
    steps: dict[Names, np.ndarray] = {}
    for calendar, group in by_calendar({names: starts[names] for names in rows}).items():
        lengths = [len(rows[names].t) for names in group]
        origins = np.repeat([starts[names].origin for names in group], lengths)
        times, edges = np.concatenate([rows[names].t for names in group]), np.cumsum(lengths)
        fits = calendar.fits(origins, times)
        if not fits.all():
            i = int(np.argmin(fits))
            raise ValueError(
                f"{calendar.label(times[i])} falls between the steps of "
                f"{describe(group[np.searchsorted(edges, i, side='right')])}, which come {calendar} "
                f"from {calendar.label(origins[i])}. Correct the time, or fit again on all the data."
            )
        steps |= dict(zip(group, np.split(calendar.steps(origins, times), edges[:-1]), strict=True))
    return steps


def _check_gaps(
    rows: dict[Names, Series], steps: dict[Names, np.ndarray], starts: Mapping[Names, Position]
) -> None:
    added = {
        names: each[-1] - starts[names].step - len(each)
        for names, each in steps.items()
        if starts[names].calendar.regular
    }
    given, total = sum(map(len, steps.values())), sum(added.values())
    if total > (limit := max(MOST_GAP_ROWS, 10 * given)):
        worst = max(added, key=added.__getitem__)
        start = starts[worst]
        after = rows[worst].t[np.argmax(np.diff(steps[worst], prepend=start.step))]
        raise ValueError(
            f"Filling the gaps ({start.calendar}) would add {total:,.0f} rows; the limit is {limit:,}. "
            f"The longest in {describe(worst)} ends at {start.calendar.label(after)}: "
            "look for a mistyped time there."
        )
    check_rows(int(given + total), "With its gaps, the table")


def _track(names: Names, rows: Series, steps: np.ndarray, start: Position, layout: Layout) -> Track:
    (times, y, x), calendar = rows, start.calendar
    if x is not None and (lacking := np.isnan(x) & observed(y)[:, None]).any():
        row, column = np.argwhere(lacking)[0]
        raise ValueError(
            f"The input {layout.inputs[column]!r} is missing at {calendar.label(times[row])} in "
            f"{describe(names)}. Fill it in, or remove the row."
        )
    t, end = steps, start._replace(time=times[-1])
    if calendar.regular and (np.diff(steps, prepend=start.step) != 1).any():
        t = np.arange(start.step + 1, max(steps.max(), start.step) + 1)
        # When the clocks go back, the model sees the first pass through the hour.
        kept = steps > np.maximum.accumulate(np.append(start.step, steps))[:-1]
        places = (steps[kept] - start.step - 1).astype(int)
        grid = start.times(t)
        grid[places] = times[kept]
        times, y = grid, scatter(y[kept], places, len(t))
        x = None if x is None else scatter(x[kept], places, len(t))
    x = None if x is None else carry_inputs(x, start.x)
    if len(t):
        end = end._replace(step=float(t[-1]), x=None if x is None else x[-1].copy())
    return Track(names, times, Series(t, y, x), end)


def lay_out(rows: dict[Names, Series], starts: Mapping[Names, Position], layout: Layout) -> list[Track]:
    """Put each series on its grid, on from its start. A gap is a row of NaN."""
    steps = _count_steps(rows, starts)
    _check_gaps(rows, steps, starts)
    return [_track(names, series, steps[names], starts[names], layout) for names, series in rows.items()]
