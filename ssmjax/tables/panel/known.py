"""Tables about series that are already known: their later rows, their whole past, and their future."""

from dataclasses import replace

import numpy as np

from ssmjax.tables.cells.names import key, loose_key
from ssmjax.tables.columns.roles import in_long_form
from ssmjax.tables.layout import Layout
from ssmjax.tables.panel.grid import by_calendar, carry_inputs, join, put_on_grid, scatter, zeros_to_the_end
from ssmjax.tables.panel.rows import read_rows
from ssmjax.tables.series import Name, Names, Position, Series, Track, describe, observed
from ssmjax.tables.table import RawTable, require_columns
from ssmjax.tables.wording import listing, option


def _known_rows(table: RawTable, layout: Layout, ends: dict[Names, Position]) -> dict[Names, Series]:
    """The table's rows under the names of the fitted series. A series that was not fitted is refused."""
    table, layout = in_long_form(table, layout)
    present = tuple(name for name in layout.targets if name in table.frame.columns)
    first, end = next(iter(ends.items()))
    rows = read_rows(table, replace(layout, targets=present or layout.targets), end.calendar).series
    known = {key(name): names for names in ends for name in names}
    if layout.across:
        rows = {
            names: each for names, each in rows.items() if key(names[0]) in known or observed(each.y).any()
        }
    if unknown := [name for (name,) in rows if key(name) not in known]:
        close = [name for name in known if loose_key(name) == loose_key(unknown[0])]
        raise ValueError(
            f"No model was fitted for {listing(unknown)}. "
            + (f"Did you mean {close[0]!r}?" if close else "Remove those rows, or fit again with them.")
        )
    if not rows:
        raise ValueError("The table has no values.")
    if layout.joint:
        return {first: join(rows, first, layout)}
    return {known[key(name)]: series for (name,), series in rows.items()}


def later_tracks(table: RawTable, layout: Layout, ends: dict[Names, Position]) -> list[Track]:
    """The table's series, each continuing from its position in `ends`. Earlier rows are refused."""
    rows = _known_rows(table, layout, ends)
    for names, series in rows.items():
        last, label = ends[names].time, ends[names].calendar.label
        if layout.time is None:
            rows[names] = series._replace(t=series.t + last + 1)
        elif series.t[0] <= last:
            raise ValueError(
                f"The model of {describe(names)} has seen the rows up to {label(last)}, "
                f"and the new ones start at {label(series.t[0])}. Give only later rows; nothing was changed."
            )
    return put_on_grid(zeros_to_the_end(rows, ends) if layout.absent_is_zero else rows, ends, layout)


def whole_tracks(table: RawTable, layout: Layout, ends: dict[Names, Position]) -> list[Track]:
    """The table's series, each counted in steps from the origin that it had when fitting."""
    rows = {names: each.since(ends[names].origin) for names, each in _known_rows(table, layout, ends).items()}
    if early := [names[0] for names, series in rows.items() if not len(series.t)]:
        raise ValueError(f"The rows of {listing(early)} all come before those that the model was fitted on.")
    return put_on_grid(rows, {names: ends[names]._replace(step=-1.0, x=None) for names in rows}, layout)


def _future_rows(table: RawTable, layout: Layout, ends: dict[Names, Position]) -> dict[Names, Series]:
    """Each series' rows of future inputs.

    If the table lacks some id columns, a row serves every series that matches the others.
    """
    table, layout = in_long_form(table, replace(layout, across=None))
    require_columns(table.frame, [*layout.time_columns, *layout.inputs], "The table of future inputs")
    given = [i for i, name in enumerate(layout.ids) if name in table.frame.columns]
    own_layout = replace(layout, ids=tuple(layout.ids[i] for i in given), targets=())
    rows = read_rows(table, own_layout, next(iter(ends.values())).calendar).series
    by_name, found = {key(name): series for (name,), series in rows.items()}, {}

    def label(name: Name) -> str:
        parts = key(name).split("/")
        if given and len(given) < len(layout.ids) != len(parts):
            require_columns(table.frame, layout.ids, "The table of future inputs")
        return key(name) if len(given) == len(layout.ids) > 0 else "/".join(parts[i] for i in given)

    for names, end in ends.items():
        own = next((by_name[each] for each in map(label, names) if each in by_name), None)
        if own is None:
            raise ValueError(f"The table of future inputs has no rows for {describe(names)}.")
        if end.calendar.unit == "any day of month":
            own = own._replace(t=end.times(end.calendar.steps(np.full(len(own.t), end.origin), own.t)))
        found[names] = own if layout.time else own._replace(t=own.t + end.time + 1)
    return found


def _inputs_at(times: np.ndarray, rows: Series, names: Names, end: Position, layout: Layout) -> np.ndarray:
    """The inputs at these times, from the table's `rows`. A missing one is refused."""
    assert rows.x is not None
    calendar = end.calendar
    slack = 1e-4 * calendar.size if calendar.dtype == "float" and calendar.regular else 0
    places = np.minimum(np.searchsorted(rows.t, times - slack), len(rows.t) - 1)
    x = np.where((np.abs(rows.t[places] - times) <= slack)[:, None], rows.x[places], np.nan)
    if np.isnan(x).any():
        row, column = np.argwhere(np.isnan(x))[0]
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
    table: RawTable | None, layout: Layout, ends: dict[Names, Position], horizon: int
) -> list[tuple[Track, np.ndarray]]:
    """Each series' next times and steps, with inputs but no `y`; and for each time, the index of its step.

    A step has two times when the clocks go back, and none when they go forward.
    """
    if table is not None and not layout.inputs and all(end.calendar.regular for end in ends.values()):
        raise ValueError(
            f"{option('future')} has no use here, since the models were fitted without {option('inputs')}."
        )
    given = {} if table is None else _future_rows(table, layout, ends)
    tracks, in_order = {}, np.arange(horizon)
    for calendar, group in by_calendar(ends).items():
        origins = np.array([ends[names].origin for names in group])
        last_times = np.array([ends[names].time for names in group])
        all_times = calendar.following(origins, last_times, horizon)
        if table is None and layout.inputs:
            raise ValueError(
                f"The forecast needs the input {layout.inputs[0]!r} from {calendar.label(all_times[0, 0])} "
                f"on. Give a table of the inputs' future values with {option('future')}."
            )
        if given and not calendar.regular:
            all_times = np.array([_later_times(given[names], ends[names], horizon) for names in group])
        all_steps = calendar.steps(np.repeat(origins, horizon), all_times.ravel()).reshape(all_times.shape)
        for names, times, t in zip(group, all_times, all_steps, strict=True):
            end, places = ends[names], in_order
            x = _inputs_at(times, given[names], names, end, layout) if layout.inputs else None
            if calendar.repeats_an_hour:
                places = np.maximum(t - end.step - 1, 0).astype(int)
                t = end.step + 1 + np.arange(places.max() + 1)
                x = None if x is None else carry_inputs(scatter(x[::-1], places[::-1], len(t)), end.x)
            tracks[names] = Track(names, times, Series(t, None, x), end), places  # type: ignore[arg-type]
    return [tracks[names] for names in ends]
