"""Tables about series that are already fitted: their later rows, their parts and their recent past."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from ssmjax.forecasting.fitting import Record, for_model
from ssmjax.forecasting.runtime import programs
from ssmjax.forecasting.runtime.batching import map_series
from ssmjax.forecasting.saving import Fitted
from ssmjax.tables.calendars import Calendar
from ssmjax.tables.layout import listing
from ssmjax.tables.output import long_table
from ssmjax.tables.panel import Rows, Track, describe, join, lay_out, read_rows
from ssmjax.tables.series import bucket, pad


def _rows_by_record(table: pd.DataFrame, fitted: Fitted) -> dict[int, Rows]:
    layout, calendar, _, records = fitted
    present = tuple(name for name in layout.targets if name in table.columns)
    rows, _, _ = read_rows(table, replace(layout, targets=present or layout.targets), calendar)
    places = {str(name): i for i, record in enumerate(records) for name in record.names}
    if unknown := [each.names[0] for each in rows if str(each.names[0]) not in places]:
        raise ValueError(
            f"No model was fitted for {listing(unknown)}. Remove those rows, or fit again with them."
        )
    if records[0].recent.y.ndim > 1:
        return {0: join(rows, records[0].names)}
    return {places[str(each.names[0])]: each for each in rows}


def later_tracks(table: pd.DataFrame, fitted: Fitted) -> dict[int, Track]:
    """The table's series by the index of their record, each onward from where that has come."""
    layout, calendar, _, records = fitted
    rows = _rows_by_record(table, fitted)
    for i, each in rows.items():
        last = records[i].end.time
        if layout.time is None:
            rows[i] = each._replace(times=each.times + last + 1)
        elif each.times[0] <= last:
            raise ValueError(
                f"The model of {describe(each.names)} has seen the rows up to {calendar.label(last)}, "
                f"and the new ones start at {calendar.label(each.times[0])}. "
                "Give only later rows; nothing was changed."
            )
    return dict(
        zip(rows, lay_out(list(rows.values()), layout, calendar, [records[i].end for i in rows]), strict=True)
    )


def _decompose(pairs: list[tuple[Record, Track]], *, progress: bool) -> list[dict[str, np.ndarray]]:
    items = [
        (record.model, pad(for_model(record.model, track.series), bucket(len(track.times))))
        for record, track in pairs
    ]
    scratch = 2**17 * max(len(track.times) for _, track in pairs)
    return map_series(
        programs.component_means, items, scratch_bytes=scratch, progress="Smoothing" if progress else None
    )


def fitted_tracks(table: pd.DataFrame, fitted: Fitted) -> list[tuple[Record, Track]]:
    """Each of the table's series beside its record, in that model's steps. Fallbacks are left out."""
    layout, calendar, _, records = fitted
    rows = _rows_by_record(table, fitted)
    if naive := [records[i].names[0] for i in rows if records[i].status == "fallback"]:
        if len(naive) == len(rows):
            raise ValueError(f"The naive forecast of {listing(naive)} has no components.")
        warnings.warn(
            f"The naive forecast of {listing(naive)} has no components, so they are left out.", stacklevel=4
        )
    rows = {
        i: each.since(records[i].end.origin) for i, each in rows.items() if records[i].status != "fallback"
    }
    if early := [each.names[0] for each in rows.values() if not len(each.times)]:
        raise ValueError(f"The rows of {listing(early)} all come before those that the model was fitted on.")
    starts = [records[i].end._replace(step=-1.0, x=None) for i in rows]
    tracks = lay_out(list(rows.values()), layout, calendar, starts)
    return [(records[i], track) for i, track in zip(rows, tracks, strict=True)]


def components_table(pairs: list[tuple[Record, Track]], calendar: Calendar, spread: Callable) -> pd.DataFrame:
    try:
        parts = spread(_decompose, pairs)
    except NotImplementedError as error:
        raise ValueError(
            "This model does not split a series into components; auto, gp and student-t do."
        ) from error
    names = list(dict.fromkeys(name for each in parts for name in each))
    blocks = []
    for (_, track), each in zip(pairs, parts, strict=True):
        y = track.series.y
        means = [each[name][: len(y)] if name in each else np.zeros_like(y) for name in names]
        blocks.append((track.names, {"ds": track.times}, np.stack([y, *means, y - sum(means)], axis=-1)))
    return long_table(blocks, ["y", *names, "remainder"], calendar)


def recent_table(fitted: Fitted) -> pd.DataFrame:
    calendar, records = fitted.calendar, fitted.records
    lengths = [len(record.recent.t) for record in records]
    origins = np.repeat([record.end.origin for record in records], lengths)
    times = calendar.times(origins, np.concatenate([record.recent.t for record in records]))
    parts = zip(records, np.split(times, np.cumsum(lengths)[:-1]), strict=True)
    return long_table(
        ((record.names, {"ds": own}, record.recent.y) for record, own in parts), ["y"], calendar
    )
