"""Tables about series that are already known: their later rows, their whole past, and their future."""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ssmjax.tables.calendars.calendar import Calendar
from ssmjax.tables.cells.names import key, loose_key
from ssmjax.tables.cells.text import Notation
from ssmjax.tables.cells.times import read_times
from ssmjax.tables.columns.roles import in_long_form
from ssmjax.tables.layout import Layout
from ssmjax.tables.panel.grid import by_calendar, carry_inputs, join, put_on_grid, scatter, zeros_to_the_end
from ssmjax.tables.panel.read import from_first_value
from ssmjax.tables.panel.rows import read_rows
from ssmjax.tables.series import Name, Names, Position, Series, Track, describe, observed
from ssmjax.tables.table import RawTable, require_columns
from ssmjax.tables.wording import listing, option, warn

Result = TypeVar("Result")

_MOST_ATTEMPTS = 200


def each_or_refused(
    work: Callable[[list[Names]], dict[Names, Result]], chosen: list[Names]
) -> tuple[dict[Names, Result], dict[Names, str]]:
    """The work's result for each series that it can take, and the reason for each that it cannot."""
    try:
        return work(chosen) if chosen else {}, {}
    except ValueError as error:
        if len(chosen) == 1:
            return {}, {chosen[0]: str(error)}
    halves = [
        each_or_refused(work, part) for part in (chosen[: len(chosen) // 2], chosen[len(chosen) // 2 :])
    ]
    return halves[0][0] | halves[1][0], halves[0][1] | halves[1][1]


class Arrived(NamedTuple):
    """A later table's rows, at the table's times."""

    known: dict[Names, Series]
    """Under the names of the fitted series."""
    new: dict[Names, Series]
    ends: dict[Names, Position]
    """The position of each of both before these rows, with the table's own rows that are to be kept."""
    layout: Layout

    def new_tracks(self, chosen: list[Names], check: Callable[[list[Track]], None]) -> dict[Names, Track]:
        rows = {names: self.new[names] for names in chosen}
        if self.layout.absent_is_zero:
            rows = zeros_to_the_end(rows | self.known, {names: self.ends[names] for names in chosen})
        check(tracks := put_on_grid(rows, self.ends, self.layout))
        return {track.names: track for track in tracks}


def arrived_rows(
    table: RawTable, layout: Layout, ends: dict[Names, Position], calendar: Calendar, updating: bool = True
) -> Arrived:
    """The table's rows for the fitted series, and for those that are new. Any rows of a total are left
    out."""
    table, own = in_long_form(table, layout)
    present = tuple(name for name in own.targets if name in table.frame.columns)
    known = {key(name): names for names in ends for name in names}
    earlier = {name: kept for name, names in known.items() if (kept := ends[names].rows) is not None}
    rows, _, _, facts = read_rows(
        table, replace(own, targets=present or own.targets), calendar, earlier if updating else None
    )
    new = {
        names: from_first_value(each)
        for names, each in rows.items()
        if key(names[0]) not in known and (observed(each.y).any() or not own.across)
    }
    if new and layout.joint:
        raise ValueError(
            f"No model was fitted for {listing([name for (name,) in new])}, "
            f"and a joint model cannot take more series. Remove those rows, or fit again with them."
        )
    loose = {loose_key(name): name for name in known} if new else {}
    for (name,) in new:
        if loose_key(name) in loose:
            warn(f"{name!r} is taken as a new series. Did you mean {loose[loose_key(name)]!r}?")
    found = {
        known[key(name)]: each
        for (name,), each in rows.items()
        if key(name) in known and None not in ends[known[key(name)]].labels
    }
    if not (found or new):
        raise ValueError("The table has no values.")
    if layout.absent_is_zero and updating and not layout.joint:
        none = next(iter(rows.values())).rows(slice(0))
        found = {names: found.get(names, none) for names, end in ends.items() if None not in end.labels}
    if layout.joint:
        found = {
            next(iter(ends)): join(
                {names: each for names, each in rows.items() if key(names[0]) in known}, next(iter(ends)), own
            )
        }
    if layout.time is None:
        found = {
            names: each._replace(t=each.t + (ends[names].time + 1) * updating)
            for names, each in found.items()
        }
    after = {names: ends[names] for names in found}
    for names, each in facts.items():
        if (fitted := known.get(key(names[0]))) in after and "rows" in each and updating:
            # Rows that were never kept are not made whole by keeping later ones.
            since = ends[fitted].kept_from if ends[fitted].rows is not None else ends[fitted].time + 1
            after[fitted] = ends[fitted]._replace(rows=each["rows"], kept_from=max(each["kept_from"], since))
        elif names in new:
            labels = (
                each["labels"]
                if own.ids == layout.ids
                else tuple(str(names[0]).split("/", len(layout.ids) - 1))
            )
            after[names] = Position(calendar, new[names].t[0], **each | {"labels": labels})  # type: ignore[arg-type]
    return Arrived(found, new, after, layout)


def readable_rows(
    table: RawTable, layout: Layout, ends: dict[Names, Position], calendar: Calendar
) -> tuple[Arrived, dict[Names, str]]:
    """`arrived_rows` without the series that cannot be read, and the reason for each of those."""
    try:
        return arrived_rows(table, layout, ends, calendar), {}
    except ValueError as error:
        whole = error
    long, own = in_long_form(table, layout)
    if layout.joint or not own.ids or not set(own.ids) <= set(long.frame) or layout.absent_is_zero:
        raise whole
    names, attempts = long.frame[list(own.ids)].astype(str).agg("/".join, axis=1), itertools.count()

    def read(chosen: list[Names]) -> Arrived:
        return arrived_rows(
            replace(long, frame=long.frame[names.isin([name for (name,) in chosen])]), own, ends, calendar
        )

    def readable(chosen: list[Names]) -> dict[Names, None]:
        if next(attempts) > _MOST_ATTEMPTS:  # Then the fault is the table's, and no one series'.
            raise whole
        with warnings.catch_warnings(action="ignore"):
            read(chosen)
        return dict.fromkeys(chosen)

    good, refused = each_or_refused(readable, [(name,) for name in names.unique()])
    if not good or next(attempts) > _MOST_ATTEMPTS:
        raise whole
    return read([*good])._replace(layout=layout), refused


def steps_of(rows: Series, names: Names, end: Position) -> tuple[np.ndarray, Series]:
    """The times of some rows up to a series' end, and those rows at their steps."""
    origins = np.full(len(rows.t), end.origin)
    fits, steps = end.calendar.fits(origins, rows.t), end.calendar.steps(origins, rows.t)
    if (stray := ~fits & observed(rows.y)).any():
        raise ValueError(
            f"{end.calendar.label(rows.t[np.argmax(stray)])} falls between the steps of {describe(names)}, "
            f"which come {end.calendar}. Correct the time, or fit again on all the data."
        )
    # When the clocks go back, the model sees the first pass through the hour.
    kept = fits & (steps > np.maximum.accumulate(np.append(-np.inf, steps))[:-1])
    kept &= (end.calendar.times(origins, steps) == rows.t) | (not end.calendar.repeats_an_hour)
    return rows.t[kept], rows._replace(t=steps).rows(kept)


def later_tracks(rows: dict[Names, Series], layout: Layout, ends: dict[Names, Position]) -> list[Track]:
    """The rows after each series' end, continuing from its position. A series with no rows is left alone."""
    later = {
        names: own for names, each in rows.items() if len((own := each.rows(each.t > ends[names].time)).t)
    }
    if later and layout.absent_is_zero:
        later = zeros_to_the_end(later, {names: ends[names] for names in rows})
    return put_on_grid(later, ends, layout) if later else []


def whole_tracks_of(rows: dict[Names, Series], layout: Layout, ends: dict[Names, Position]) -> list[Track]:
    """The rows of each series from its first one on, counted in steps from its origin."""
    rows = {names: each.since(ends[names].origin) for names, each in rows.items()}
    if early := [names[0] for names, series in rows.items() if not len(series.t)]:
        raise ValueError(f"The rows of {listing(early)} all come before those that the model was fitted on.")
    starts = {}
    for names, each in rows.items():
        first = ends[names].calendar.steps(np.array([ends[names].origin]), each.t[:1])[0]
        starts[names] = ends[names]._replace(step=first - 1, x=None)
    return put_on_grid(rows, starts, layout) if rows else []


def whole_tracks(
    table: RawTable, layout: Layout, ends: dict[Names, Position], calendar: Calendar
) -> list[Track]:
    """The table's series, each counted in steps from its origin. A series that was not fitted is refused."""
    arrived = arrived_rows(table, layout, ends, calendar, updating=False)
    if arrived.new:
        raise ValueError(
            f"No model was fitted for {listing([name for (name,) in arrived.new])}. Remove those rows, "
            f"or update with them first."
        )
    return whole_tracks_of(arrived.known, layout, ends)


def future_rows(
    table: RawTable, layout: Layout, ends: dict[Names, Position]
) -> tuple[dict[Names, Series], dict[Names, Position]]:
    """The rows of future inputs of each series that has any; and a start for each series that only they name.

    If the table lacks some id columns, a row serves every series that matches the others.
    """
    table, layout = in_long_form(table, replace(layout, across=None))
    unknown = dict.fromkeys(layout.past_inputs, np.nan)
    table = replace(table, frame=table.frame.assign(**unknown))
    require_columns(table.frame, [*layout.time_columns, *layout.inputs], "The table of future inputs")
    given = [i for i, name in enumerate(layout.ids) if name in table.frame.columns]
    own_layout, calendar = (
        replace(layout, ids=tuple(layout.ids[i] for i in given), targets=()),
        next(iter(ends.values())).calendar,
    )
    rows, _, _, facts = read_rows(table, own_layout, calendar)
    by_name, found = {key(name): series for (name,), series in rows.items()}, {}

    def label(name: Name) -> str:
        parts = key(name).split("/")
        if given and len(given) < len(layout.ids) != len(parts):
            require_columns(table.frame, layout.ids, "The table of future inputs")
        return key(name) if len(given) == len(layout.ids) > 0 else "/".join(parts[i] for i in given)

    for names, end in ends.items():
        own = (
            None
            if None in end.labels
            else next((by_name[each] for each in map(label, names) if each in by_name), None)
        )
        if own is None:
            continue
        if end.calendar.unit == "any day of month":
            own = own._replace(t=end.times(end.calendar.steps(np.full(len(own.t), end.origin), own.t)))
        found[names] = own if layout.time else own._replace(t=own.t + end.time + 1)
    known, new = {key(name) for names in ends for name in names}, {}
    for names, own in rows.items() if calendar.regular and len(given) == len(layout.ids) > 0 else ():
        if key(names[0]) not in known:
            before = calendar.times(own.t[:1], np.array([-1.0]))[0]
            found[names], new[names] = (
                own,
                Position(calendar, before, before, 0.0, None, facts[names]["labels"]),
            )
    return found, new


def _inputs_at(times: np.ndarray, rows: Series, names: Names, end: Position, layout: Layout) -> np.ndarray:
    """The inputs at these times, from the table's `rows`. A missing one is refused."""
    assert rows.x is not None
    calendar = end.calendar
    slack = 1e-4 * calendar.size if calendar.dtype == "float" and calendar.regular else 0
    places = np.minimum(np.searchsorted(rows.t, times - slack), len(rows.t) - 1)
    x = np.where((np.abs(rows.t[places] - times) <= slack)[:, None], rows.x[places], np.nan)
    lacking = np.isnan(x) & ~layout.past_columns
    # A model that takes gaps still needs some coming value of each input.
    lacking &= lacking.all(0) | (not layout.input_gaps)
    if lacking.any():
        row, column = np.argwhere(lacking)[0]
        raise ValueError(
            f"The future value of the input {layout.input_of(column)!r} is missing at "
            f"{calendar.label(times[row])} for {describe(names)}. Add it to {option('future')}."
        )
    return x


def _later_times(rows: Series, end: Position, horizon: int) -> np.ndarray:
    """The first `horizon` times in `rows` after the series' end."""
    later = rows.t[rows.t > end.time][:horizon]
    if len(later) < horizon:
        raise ValueError(
            f"The horizon is {horizon}, but {option('future')} has only {len(later)} later times."
        )
    return later


def future_tracks(
    given: dict[Names, Series] | None, layout: Layout, ends: dict[Names, Position], horizon: int
) -> list[tuple[Track, np.ndarray]]:
    """Each series' next times and steps, with inputs but no `y`; and for each time, the index of its step.

    A step has two times when the clocks go back, and none when they go forward.
    """
    needed = [name for name in layout.inputs if name not in layout.past_inputs]
    if given is not None and (
        lacking := [names for names in ends if names not in given and None not in ends[names].labels]
    ):
        raise ValueError(f"The table of future inputs has no rows for {describe(lacking[0])}.")
    tracks, in_order = {}, np.arange(horizon)
    for calendar, group in by_calendar(ends).items():
        origins = np.array([ends[names].origin for names in group])
        last_times = np.array([ends[names].time for names in group])
        all_times = calendar.following(origins, last_times, horizon)
        if given is None and needed:
            raise ValueError(
                f"The forecast needs the input {needed[0]!r} from {calendar.label(all_times[0, 0])} "
                f"on. Give a table of the inputs' future values with {option('future')}."
            )
        if given and not calendar.regular:
            all_times = np.array([_later_times(given[names], ends[names], horizon) for names in group])
        all_steps = calendar.steps(np.repeat(origins, horizon), all_times.ravel()).reshape(all_times.shape)
        for names, times, t in zip(group, all_times, all_steps, strict=True):
            end, places = ends[names], in_order
            x = (
                np.full((horizon, len(layout.input_names)), np.nan)
                if layout.inputs and None not in end.labels
                else None
            )
            if x is not None and given is not None:
                x = _inputs_at(times, given[names], names, end, layout)
            if calendar.repeats_an_hour:
                places = np.maximum(t - end.step - 1, 0).astype(int)
                t = end.step + 1 + np.arange(places.max() + 1)
                x = None if x is None else scatter(x[::-1], places[::-1], len(t))
                x = x if x is None or layout.input_gaps else carry_inputs(x, end.x)
            tracks[names] = Track(names, times, Series(t, None, x), end), places  # type: ignore[arg-type]
    return [tracks[names] for names in ends]


def read_cutoffs(cutoffs: Any, calendar: Calendar) -> np.ndarray:
    """The user's cutoffs as the table's times, in order."""
    column = pd.Series(list(cutoffs) if np.ndim(cutoffs) else [cutoffs], name="cutoffs")
    if column.empty:
        raise ValueError(f"{option('cutoffs')} must hold at least one time.")
    stamps = read_times(column, np.arange(len(column)), Layout(), Notation(), calendar)
    if stamps.has_dates != calendar.has_dates:
        raise ValueError(
            f"{option('cutoffs')} must be {'dates' if calendar.has_dates else 'numbers'}, "
            f"as the table's times are."
        )
    return np.unique(stamps.values)
