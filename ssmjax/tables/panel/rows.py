"""From a table in long form to each series' rows, in order of time. Every table is read through here."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssmjax.tables.calendars.calendar import Calendar
from ssmjax.tables.calendars.cycles import DAY
from ssmjax.tables.cells.names import key, read_names
from ssmjax.tables.cells.numbers import read_numbers
from ssmjax.tables.cells.text import locate
from ssmjax.tables.cells.times import TimeColumn, read_times
from ssmjax.tables.columns.categories import read_inputs
from ssmjax.tables.columns.time_parts import named_part, read_parts
from ssmjax.tables.layout import Layout
from ssmjax.tables.limits import check_rows
from ssmjax.tables.panel.checks import without_sentinels
from ssmjax.tables.panel.frequency import shared_calendar
from ssmjax.tables.panel.resample import (
    aggregate,
    first_offset,
    read_frequency,
    warn_of_partial_periods,
    whole_sums,
)
from ssmjax.tables.series import Name, Names, Series
from ssmjax.tables.table import RawTable, require_columns
from ssmjax.tables.wording import note, option

_PERIODS = {0: "days", 1: "months", 3: "quarters", 6: "half years", 12: "years"}
_KEPT_ROWS = 400


class SeriesRows(NamedTuple):
    """Each series' rows, whose `t` is still the table's times, and the layout in which they were read."""

    series: dict[Names, Series]
    layout: Layout
    time_type: Calendar
    """A calendar that has the times' type and zone, and no step in particular."""
    facts: dict[Names, dict]
    """The fields of each series' `Position` that only the table's own rows can give."""


class _LongRows(NamedTuple):
    """The rows of all the series. `y` has a column for each target."""

    places: np.ndarray
    """Each row's position in the table, for messages."""
    codes: np.ndarray
    times: np.ndarray
    y: np.ndarray
    x: np.ndarray | None

    def take(self, chosen: np.ndarray) -> "_LongRows":
        places = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return _LongRows(*(None if each is None else each.take(places, axis=0) for each in self))  # type: ignore[arg-type]

    def in_order(self) -> "_LongRows":
        """The rows sorted by series and then by time. Equal ones keep the table's order."""
        steps, count = np.diff(self.codes), len(self.codes)
        if not ((steps < 0) | ((steps == 0) & (self.times[1:] < self.times[:-1]))).any():
            return self
        # One number for the series, the time and the row sorts several times faster than three keys.
        (keys, distinct), bits = pd.factorize(self.times, sort=True), count.bit_length()
        sizes = np.bincount(self.codes)
        keys += np.multiply(self.codes, len(distinct), dtype=np.int64)
        if len(sizes) * len(distinct) << bits >= 2**63:
            return self.take(np.argsort(keys, kind="stable"))
        keys <<= bits
        keys |= np.arange(count)
        keys.sort()
        keys &= (1 << bits) - 1
        # The codes are known without fetching them from all over the memory.
        codes = np.arange(len(sizes), dtype=self.codes.dtype).repeat(sizes)
        return self._replace(codes=None).take(keys)._replace(codes=codes)  # type: ignore[arg-type]

    @property
    def repeated(self) -> np.ndarray:
        """Whether each row but the first has the series and the time of the one before."""
        return (self.codes[1:] == self.codes[:-1]) & (self.times[1:] == self.times[:-1])

    def split(self, names: list[Name]) -> dict[Names, Series]:
        if self.y.shape[1] > 1:
            return {
                (name,): Series(self.times, y, self.x) for name, y in zip(names, self.y.T.copy(), strict=True)
            }
        whole = Series(self.times, self.y[:, 0], self.x)
        edges = np.searchsorted(self.codes, range(len(names) + 1))
        parts = zip(names, edges[:-1].tolist(), edges[1:].tolist(), strict=True)
        return {(name,): whole.rows(slice(start, stop)) for name, start, stop in parts if stop > start}


def _read_time_column(
    table: RawTable, codes: np.ndarray, layout: Layout, known: Calendar | None
) -> TimeColumn:
    """Each row's time, from one column, from several, or from the order of the rows."""
    if layout.time is None:
        return TimeColumn(pd.Series(codes).groupby(codes).cumcount().to_numpy(), "int")
    if layout.time_parts:
        stamps = read_parts(table.frame, codes, layout, table.notation, known)
    else:
        stamps = read_times(table.frame[layout.time], codes, layout, table.notation, known)
    if known and (stamps.has_dates != known.has_dates or (stamps.zone and not known.zone)):
        wanted = "dates" if known.zone else "dates with no time zone" if known.has_dates else "numbers"
        raise ValueError(f"Column {layout.time!r} must hold {wanted}, as it did when fitting.")
    return stamps


def _of_one_length(rows: _LongRows, spans: np.ndarray, table: RawTable, layout: Layout) -> _LongRows:
    """The rows of one length of period, from a column that mixes years, quarters and months.

    That is the length that `freq` names, or else each series' shortest.
    """
    if (count := rows.y.shape[1]) > 1:
        y, again = rows.y.T.reshape(-1, 1), np.tile(np.arange(len(spans)), count)
        rows, spans = rows.take(again)._replace(codes=np.arange(count).repeat(len(spans)), y=y), spans[again]
    frequency = read_frequency(layout.freq) if layout.freq else None
    wanted = frequency.size if frequency and frequency.unit == "month" else None
    ranks = np.where(spans == wanted, -1, spans) + 100 * (np.isnan(rows.y[:, 0]) & bool(layout.targets))
    best = pd.Series(ranks).groupby(rows.codes).transform("min").to_numpy()
    kept = (ranks % 100) == (best % 100)
    if (stray := ~kept & (best == 0) & (ranks < 100)).any():
        where = locate(table.frame[layout.time], rows.places[np.argmax(stray)], table.notation)
        raise ValueError(
            f"In {where}, a longer period stands among a series' days. Correct or remove the row."
        )
    if not kept.all():
        used, unused = (
            " and ".join(_PERIODS[span] for span in np.unique(spans[each])) for each in (kept, ~kept)
        )
        note(
            f"The {used} are read, and the {unused} stacked with them are left out. {option('freq')} chooses."
        )
    return rows.take(kept)


def _check_no_repeats(
    rows: _LongRows, names: list[Name], time_type: Calendar, table: RawTable, layout: Layout
) -> None:
    if not (repeated := rows.repeated).any():
        return
    i = int(np.argmax(repeated))
    when = time_type.label(rows.times[i])
    where = locate(table.frame[layout.time], rows.places[i + 1], table.notation)
    remedies = [f"Keep one, or add them up with {option('aggregate', 'sum')}."]
    if not layout.ids:
        remedies.append(f"If the table holds several series, name their column with {option('id')}.")
    elif repeated.mean() > 0.1:
        remedies.append(f"If more columns name a series, give them all to {option('id')}.")
    if parts := [name for name in table.frame if name not in layout.time_columns and named_part(name)]:
        remedies.append(f"If {parts[0]!r} is a part of the time, join the parts into one column.")
    if ":" in when and not time_type.zone:
        remedies.append(f"If the clocks went back then, give {option('timezone')}.")
    raise ValueError(
        f"Series {names[rows.codes[i]]!r} has two rows for {when} ({where}). {' '.join(remedies)}"
    )


def _needs_periods(rows: _LongRows, names: list[Name], time_type: Calendar, layout: Layout) -> bool:
    """Whether the times must be put into the periods of `freq`.

    Those that already have that frequency keep their own days.
    """
    step = read_frequency(str(layout.freq)).calendar(time_type)
    if not time_type.has_dates:
        if (step.unit, step.size) != ("month", 12) or not 1000 < rows.times.min() <= rows.times.max() < 3000:
            raise ValueError(f"{option('freq')} needs dates, but the times are numbers. Leave it out.")
        return False
    if layout.aggregate or rows.repeated.any() or len(np.unique(rows.codes)) == len(rows.codes):
        return True
    own = shared_calendar(rows.split(names), time_type, sparse=step.unit != "weekday")
    return step.span < 1.01 * DAY or not own.regular or abs(own.span / step.span - 1) > 0.01


def _are_readings(rows: _LongRows) -> bool:
    """Whether the rows come at even times, as a meter's do, and are not events such as sales."""
    gaps = np.diff(rows.times)[rows.codes[1:] == rows.codes[:-1]]
    return len(gaps) > 0 and (usual := np.median(gaps)) > 0 and (np.abs(gaps / usual - 1) < 0.12).mean() > 0.7


def _aggregated(rows: _LongRows, layout: Layout, readings: bool) -> _LongRows:
    """One row for each series and time, whose values are combined as the layout says."""
    starts, how = np.append(True, ~rows.repeated), str(layout.aggregate)
    groups = np.cumsum(starts)
    x = None if rows.x is None else aggregate(rows.x, groups, "last" if how == "last" else "mean")
    y = whole_sums(rows.y, groups, layout.targets) if readings else aggregate(rows.y, groups, how)
    return rows.take(starts)._replace(y=y, x=x)


def _latest_periods(rows: Series, periods: np.ndarray) -> dict:
    """The rows of a series' latest whole periods, so that an update can complete or correct them."""
    if len(periods) <= _KEPT_ROWS:
        return {"rows": rows.rows(np.arange(len(periods))), "kept_from": -np.inf}
    first = min(
        np.searchsorted(periods, periods[-_KEPT_ROWS - 1], side="right"),
        np.searchsorted(periods, periods[-1]),
    )
    return {"rows": rows.rows(np.arange(first, len(periods))), "kept_from": periods[first].item()}


def _with_earlier(rows: _LongRows, names: list[Name], earlier: Mapping[str, Series]) -> _LongRows:
    """The rows with those that were kept of the same series. New rows replace all kept ones at their time."""
    parts, codes = [], {name: i for i, name in enumerate(names)}
    for (name,), own in rows.split(names).items():
        if (kept := earlier.get(key(name))) is not None:
            blank = np.isnan(own.y) & np.isin(own.t, kept.t)
            own = kept.rows(~np.isin(kept.t, own.t[~blank])).followed_by(own.rows(~blank))
        parts.append(
            (np.zeros(len(own.t), int), np.full(len(own.t), codes[name]), own.t, own.y[:, None], own.x)
        )
    return _LongRows(
        *(None if each[0] is None else np.concatenate(each) for each in zip(*parts, strict=True))  # type: ignore[arg-type]
    ).in_order()


def read_rows(
    table: RawTable,
    layout: Layout,
    known: Calendar | None = None,
    earlier: Mapping[str, Series] | None = None,
) -> SeriesRows:
    """The table's rows for each series, in order of time. With no target, `y` is NaN.

    `known` is the calendar of a table that was read before. Without it, the layout that is returned records
    the dates' format, and whether `freq` was needed. `earlier` has each series' rows that were
    kept from before, which complete its periods.
    """
    frame, notation = table.frame, table.notation
    require_columns(frame, layout.columns)
    check_rows(len(frame) * len(layout.targets), "The table")
    codes, names, labels = read_names(frame, layout.ids, notation)
    names = names if layout.ids else list(layout.targets) or [""]
    facts: dict[Names, dict] = {
        (name,): {"labels": labels[i] if labels else (str(name),)} for i, name in enumerate(names)
    }
    stamps = _read_time_column(table, codes, layout, known)
    values = [without_sentinels(read_numbers(frame[name], notation), name) for name in layout.targets]
    y = np.column_stack(values) if values else np.full((len(frame), 1), np.nan)
    rows = _LongRows(np.arange(len(frame)), codes, stamps.values, y, read_inputs(frame, layout, notation))
    time_type = stamps.calendar()
    if stamps.spans is not None:
        rows = _of_one_length(rows, stamps.spans, table, layout)
    if layout.across and (filled := rows.times[~np.isnan(rows.y[:, 0])]).size:
        # A grid has cells for the months that are still to come.
        rows = rows.take((rows.times >= filled.min()) & (rows.times <= filled.max()))
        rows = rows._replace(y=np.nan_to_num(rows.y)) if layout.missing == "zero" else rows
    rows = rows.in_order()
    if known is None:
        freq = layout.freq if layout.freq and _needs_periods(rows, names, time_type, layout) else None
        layout = replace(layout, date_order=stamps.date_order, freq=freq)
        if freq:
            layout = replace(
                layout, period_offset=first_offset(freq, time_type.local(rows.times.min(keepdims=True)))
            )
    if earlier and layout.freq and layout.aggregate:
        rows = _with_earlier(rows, names, earlier)
    has_blanks = (
        layout.aggregate == "sum"
        and layout.missing != "zero"
        and bool(layout.targets)
        and np.isnan(rows.y).any()
    )
    readings = bool(has_blanks) and _are_readings(rows)
    is_open = False
    if layout.freq:
        frequency = read_frequency(layout.freq, layout.period_offset)
        if layout.aggregate == "sum" and layout.targets:
            is_open = warn_of_partial_periods(frequency, rows.times, time_type, updating=earlier is not None)
        periods = rows._replace(times=frequency.labels(rows.times, time_type))
        if layout.aggregate and layout.targets and not layout.joint:
            for (own, each), labelled in zip(
                rows.split(names).items(), periods.split(names).values(), strict=True
            ):
                facts[own] |= _latest_periods(each, labelled.t)
        rows = periods
    if layout.aggregate:
        rows = _aggregated(rows, layout, readings)
    if is_open:
        rows = rows._replace(y=np.where((rows.times == rows.times.max())[:, None], np.nan, rows.y))
    _check_no_repeats(rows, names, time_type, table, layout)
    return SeriesRows(rows.split(names), layout, time_type, facts)
