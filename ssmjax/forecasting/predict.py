"""The rows to forecast: their times, their inputs, and what the models say of them."""

import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssmjax.forecasting.fitting import Record, check, fall_back
from ssmjax.forecasting.runtime import programs
from ssmjax.forecasting.runtime.batching import map_series
from ssmjax.tables.calendars import Calendar
from ssmjax.tables.layout import Layout, require_columns
from ssmjax.tables.panel import Rows, carry_inputs, describe, read_rows, scatter

NOT_FINITE = "the model's forecast is not finite"


class Ahead(NamedTuple):
    """A series' coming steps. The forecast for `times[i]` is that of step `t[places[i]]`."""

    record: Record
    times: np.ndarray
    t: np.ndarray
    x: np.ndarray | None
    places: np.ndarray


def _read_future(
    table: pd.DataFrame, records: list[Record], layout: Layout, calendar: Calendar
) -> list[Rows]:
    """Each record's rows. A table that names no series speaks for all of them."""
    require_columns(table, [layout.time, *layout.inputs], "The table of future inputs")
    named = layout.id in table.columns
    rows, _, _ = read_rows(table, replace(layout, id=layout.id if named else None, targets=()), calendar)
    by_name = {str(each.names[0]): each for each in rows}
    found = []
    for record in records:
        own = next((by_name[str(name)] for name in record.names if str(name) in by_name), None)
        if named and own is None:
            raise ValueError(f"The table of future inputs has no rows for {describe(record.names)}.")
        own = own if named and own else rows[0]
        found.append(own if layout.time else own._replace(times=own.times + record.end.time + 1))
    return found


def _inputs_at(
    times: np.ndarray, rows: Rows, record: Record, layout: Layout, calendar: Calendar
) -> np.ndarray:
    assert rows.x is not None
    slack = 1e-4 * calendar.size if calendar.dtype == "float" and calendar.regular else 0
    places = np.minimum(np.searchsorted(rows.times, times - slack), len(rows.times) - 1)
    x = np.where((np.abs(rows.times[places] - times) <= slack)[:, None], rows.x[places], np.nan)
    if np.isnan(x).any():
        row, column = np.argwhere(np.isnan(x))[0]
        raise ValueError(
            f"The future value of the input {layout.inputs[column]!r} is missing at "
            f"{calendar.label(times[row])} for {describe(record.names)}. Add it to `future=`."
        )
    return x


def plan(
    records: list[Record], layout: Layout, calendar: Calendar, horizon: int, future: pd.DataFrame | None
) -> list[Ahead]:
    origins, last_times = (np.array([record.end[i] for record in records]) for i in (0, 1))
    times = calendar.following(origins, last_times, horizon)
    if future is None and layout.inputs:
        raise ValueError(
            f"The forecast needs the input {layout.inputs[0]!r} from {calendar.label(times[0, 0])} on. "
            "Give a table of the inputs' future values with `future=`."
        )
    if future is not None and calendar.regular and not layout.inputs:
        raise ValueError("`future=` has no use here, since the models were fitted without `inputs=`.")
    given = [] if future is None else _read_future(future, records, layout, calendar)
    if given and not calendar.regular:
        later = [
            rows.times[rows.times > last][:horizon] for rows, last in zip(given, last_times, strict=True)
        ]
        if (fewest := min(map(len, later))) < horizon:
            raise ValueError(f"The horizon is {horizon}, but `future=` has only {fewest} later times.")
        times = np.array(later)
    steps = calendar.steps(np.repeat(origins, horizon), times.ravel()).reshape(times.shape)
    aheads, in_order = [], np.arange(horizon)
    for i, record in enumerate(records):
        t, places = steps[i], in_order
        x = _inputs_at(times[i], given[i], record, layout, calendar) if layout.inputs else None
        if calendar.repeats_an_hour:
            places = np.maximum(t - record.end.step - 1, 0).astype(int)
            t = record.end.step + 1 + np.arange(places.max() + 1)
            x = None if x is None else carry_inputs(scatter(x[::-1], places[::-1], len(t)), record.end.x)
        aheads.append(Ahead(record, times[i], t, x, places))
    return aheads


def _run(
    aheads: list[Ahead], run: Callable[[list[Ahead], list[tuple]], list]
) -> list[tuple[np.ndarray, bool]]:
    """Each series' values at its times, and whether they are the fallback's."""

    def attempt(aheads: list[Ahead]) -> list[np.ndarray]:
        items = [
            (a.record.model, a.record.state, a.t, a.x if a.record.model.input_size else None) for a in aheads
        ]
        for model, _, t, x in items:
            check(model, t, None, x)
        return [values[ahead.places] for ahead, values in zip(aheads, run(aheads, items), strict=True)]

    results = [(values, False) for values in attempt(aheads)]
    failed = [i for i, (values, _) in enumerate(results) if not np.isfinite(values).all()]
    naive = fall_back([aheads[i].record for i in failed], NOT_FINITE)
    again = [aheads[i]._replace(record=record) for i, record in zip(failed, naive, strict=True)]
    for i, values in zip(failed, attempt(again), strict=True):
        if not np.isfinite(values).all():
            raise ValueError(f"The values of {describe(aheads[i].record.names)} are too large. Rescale them.")
        results[i] = values, True
    return results


def forecast_quantiles(
    aheads: list[Ahead], probabilities: np.ndarray, *, progress: bool
) -> list[tuple[np.ndarray, bool]]:
    def run(aheads: list[Ahead], items: list[tuple]) -> list:
        return map_series(
            programs.quantiles,
            [(*item, probabilities) for item in items],
            scratch_bytes=scratch,
            progress="Forecasting" if progress else None,
        )

    scratch = 1024 * len(probabilities) * len(aheads[0].t)
    return _run(aheads, run)


def sample_paths(
    aheads: list[Ahead], key: np.ndarray, num_samples: int, *, progress: bool
) -> list[tuple[np.ndarray, bool]]:
    def run(aheads: list[Ahead], items: list[tuple]) -> list:
        # Seeded by name, a series draws the same paths whichever others are in the table.
        names = [np.uint32(zlib.crc32(str(ahead.record.names[0]).encode())) for ahead in aheads]
        return map_series(
            programs.paths,
            [(*item, key, name) for item, name in zip(items, names, strict=True)],
            num_samples,
            scratch_bytes=scratch,
            progress="Sampling" if progress else None,
        )

    scratch = num_samples * (2**16 + 64 * len(aheads[0].t))
    return _run(aheads, run)
