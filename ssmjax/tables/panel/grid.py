"""Putting series on their grids of steps, where a missing row is a gap."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from ssmjax.tables.calendars.calendar import Calendar
from ssmjax.tables.cells.names import key
from ssmjax.tables.layout import Layout
from ssmjax.tables.limits import MOST_GAP_ROWS, check_rows
from ssmjax.tables.series import Names, Position, Series, Track, describe, observed
from ssmjax.tables.wording import warn


def by_calendar(positions: Mapping[Names, Position]) -> dict[Calendar, list[Names]]:
    """The series' names, grouped by their calendar."""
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


def join(rows: dict[Names, Series], names: Names, layout: Layout) -> Series:
    """The series side by side, in the order of `names`, at every time that any of them has."""
    times, first = np.unique(np.concatenate([each.t for each in rows.values()])), next(iter(rows.values()))
    columns = {key(name): i for i, name in enumerate(names)}
    y = np.full((len(times), len(names)), 0.0 if layout.absent_is_zero else np.nan)
    x = None if first.x is None else np.full((len(times), first.x.shape[1]), np.nan)
    for own, each in rows.items():
        places = np.searchsorted(times, each.t)
        y[places, columns[key(own[0])]] = each.y
        if x is not None and each.x is not None:
            if (np.abs(x[places] - each.x) > 0).any():
                raise ValueError(f"A joint model has one set of inputs, but {describe(own)} has its own.")
            x[places] = np.fmax(x[places], each.x)
    return Series(times, y, x)


def carry_inputs(x: np.ndarray, before: np.ndarray | None) -> np.ndarray:
    """The inputs with each NaN replaced by the last value above it, starting from `before`."""
    if not np.isnan(x).any():
        return x
    x = np.vstack([np.zeros(x.shape[1]) if before is None else before, x])
    latest = np.maximum.accumulate(np.where(np.isnan(x), 0, np.arange(len(x))[:, None]))
    return np.take_along_axis(x, latest, axis=0)[1:]


def scatter(values: np.ndarray, places: np.ndarray, length: int, fill: float = np.nan) -> np.ndarray:
    """An array of `length` rows, with `values` at `places` and `fill` elsewhere."""
    filled = np.full((length, *values.shape[1:]), fill)
    filled[places] = values
    return filled


def _count_steps(
    rows: dict[Names, Series], starts: Mapping[Names, Position]
) -> dict[Names, tuple[Series, np.ndarray]]:
    """Each series' rows and their steps.

    A row between two steps is dropped if empty, and otherwise refused.
    """
    found = {}
    for calendar, group in by_calendar({names: starts[names] for names in rows}).items():
        lengths = [len(rows[names].t) for names in group]
        origins = np.repeat([starts[names].origin for names in group], lengths)
        times, edges = np.concatenate([rows[names].t for names in group]), np.cumsum(lengths).tolist()
        all_fits, all_steps = calendar.fits(origins, times), calendar.steps(origins, times)
        all_on_grid = all_fits.all()
        for names, start, stop in zip(group, [0, *edges], edges, strict=False):
            series, fits, steps = rows[names], all_fits[start:stop], all_steps[start:stop]
            if all_on_grid or fits.all():
                found[names] = series, steps
            elif (stray := ~fits & observed(series.y)).any():
                raise ValueError(
                    f"{calendar.label(series.t[np.argmax(stray)])} falls between the steps of "
                    f"{describe(names)}, which come {calendar} from {calendar.label(starts[names].origin)}. "
                    "Correct the time, or fit again on all the data."
                )
            elif fits.any():
                found[names] = series.rows(fits), steps[fits]
    return {names: found[names] for names in rows if names in found}


def _check_gaps(counted: dict[Names, tuple[Series, np.ndarray]], starts: Mapping[Names, Position]) -> None:
    """Refuse gaps that would add a vast number of rows, as a mistyped year does."""
    steps = {names: each for names, (_, each) in counted.items()}
    added = {
        names: each[-1] - starts[names].step - len(each)
        for names, each in steps.items()
        if starts[names].calendar.regular
    }
    given, total = sum(map(len, steps.values())), sum(added.values())
    if total > (limit := max(MOST_GAP_ROWS, 10 * given)):
        worst = max(added, key=added.__getitem__)
        start = starts[worst]
        after = counted[worst][0].t[np.argmax(np.diff(steps[worst], prepend=start.step))]
        raise ValueError(
            f"Filling the gaps ({start.calendar}) would add {total:,.0f} rows; the limit is {limit:,}. "
            f"The longest in {describe(worst)} ends at {start.calendar.label(after)}: "
            "look for a mistyped time there."
        )
    check_rows(int(given + total), "With its gaps, the table")


def _on_days_without_rows(
    x: np.ndarray, y: np.ndarray, before: np.ndarray | None, layout: Layout
) -> np.ndarray:
    """The inputs, with a value for the periods that are zero for want of a row, which say nothing of them.

    A marker, such as that of a promotion, is off. Any other input is left unknown, or takes its usual value.
    """
    unknown = np.isnan(x) & observed(y)[:, None]
    for i in np.flatnonzero(unknown.any(0)):
        known = x[~np.isnan(x[:, i]), i]
        known = known if len(known) else np.nan_to_num(np.zeros(1) if before is None else before[i : i + 1])
        is_marker = np.isin(known, (0, 1)).all() or (known == 0).mean() > 0.5
        x[unknown[:, i], i] = 0 if is_marker else np.nan if layout.input_gaps else np.median(known)
        warn(
            f"Periods with no row have no value of the input {layout.input_of(int(i))!r}, so it is taken as "
            f"{'zero' if is_marker else 'usual'} there. To give it, "
            f"add rows for those periods with a value of 0."
        )
    return x if layout.input_gaps else carry_inputs(x, before)


def _track(names: Names, rows: Series, steps: np.ndarray, start: Position, layout: Layout) -> Track:
    """One series with a row for every step after `start`, if its calendar is regular."""
    (times, y, x), calendar = rows, start.calendar
    if (
        x is not None
        and not layout.input_gaps
        and not layout.absent_is_zero
        and (lacking := np.isnan(x) & observed(y)[:, None]).any()
    ):
        row, column = np.argwhere(lacking)[0]
        raise ValueError(
            f"The input {layout.input_of(column)!r} is missing at {calendar.label(times[row])} in "
            f"{describe(names)}. Fill it in, or remove the row."
        )
    t, end = steps, start._replace(time=times[-1])
    if calendar.regular and (steps[0] != start.step + 1 or (steps[1:] - steps[:-1] != 1).any()):
        t = np.arange(start.step + 1, max(steps.max(), start.step) + 1)
        # When the clocks go back, the model sees the first pass through the hour.
        kept = steps > np.maximum.accumulate(np.append(start.step, steps))[:-1]
        if not kept.all() and calendar.unit == "any day of month":
            raise ValueError(
                f"The rows of {describe(names)} come {calendar}, but "
                f"{calendar.label(times[np.argmin(kept)])} "
                "is a second one in its month. Keep one."
            )
        places = (steps[kept] - start.step - 1).astype(int)
        grid = start.times(t)
        grid[places] = times[kept]
        times, y = grid, scatter(y[kept], places, len(t), 0.0 if layout.absent_is_zero else np.nan)
        if calendar.zone:
            skipped_by_the_clocks = times[:-1] >= np.minimum.accumulate(times[::-1])[::-1][1:]
            y[:-1][skipped_by_the_clocks] = np.nan
        x = None if x is None else scatter(x[kept], places, len(t))
    if x is not None and layout.absent_is_zero:
        x = _on_days_without_rows(x.copy(), y, start.x, layout)
    elif x is not None and not layout.input_gaps:
        x = carry_inputs(x, start.x)
    if len(t):
        end = end._replace(step=float(t[-1]), x=None if x is None else x[-1].copy())
    return Track(names, times, Series(t, y, x), end)


def zeros_to_the_end(rows: dict[Names, Series], starts: Mapping[Names, Position]) -> dict[Names, Series]:
    """Each series of `starts`, with a zero at the table's last period, so that those before get one too."""
    last, like = max(series.t[-1] for series in rows.values()), next(iter(rows.values()))
    extended = {}
    for names, start in starts.items():
        series = rows.get(names, like.rows(slice(0)))
        if (series.t[-1] if len(series.t) else start.time) < last:
            near = start.times(start.calendar.steps(np.array([start.origin]), np.array([last])) - [1, 0])
            time = near[near <= last][-1:]
            if time.size and time[0] > (series.t[-1] if len(series.t) else start.time):
                t, y, x = series
                if x is not None:
                    x = np.vstack([x, np.full(x.shape[1], np.nan)])
                series = Series(np.append(t, time), np.concatenate([y, np.zeros_like(like.y[:1])]), x)
        if len(series.t):
            extended[names] = series
    return extended


def put_on_grid(rows: dict[Names, Series], starts: Mapping[Names, Position], layout: Layout) -> list[Track]:
    """Each series on its grid of steps, onward from its start. A gap is a row of NaN."""
    counted = _count_steps(rows, starts)
    _check_gaps(counted, starts)
    return [_track(names, series, steps, starts[names], layout) for names, (series, steps) in counted.items()]
