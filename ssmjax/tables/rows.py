"""From a table whose layout is known to each series' rows, in order of time. All reading comes here."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssmjax.tables.calendars import Calendar, infer_calendar
from ssmjax.tables.cells import Notation, locate, read_numbers
from ssmjax.tables.dates import Stamps, read_times
from ssmjax.tables.layout import Layout
from ssmjax.tables.limits import check_rows
from ssmjax.tables.series import Name, Names, Series
from ssmjax.tables.table import Table, require_columns
from ssmjax.tables.wording import option


class Reading(NamedTuple):
    series: dict[Names, Series]
    layout: Layout
    calendar: Calendar


def _read_names(column: pd.Series, notation: Notation) -> tuple[np.ndarray, list[Name]]:
    """Each row's series, as its place among the sorted names."""
    codes, cells = pd.factorize(column.to_numpy())
    if cells.dtype.kind == "f" and (cells % 1 == 0).all():
        cells = cells.astype(np.int64)
    whole = all(isinstance(cell, int | np.integer) for cell in cells)
    names = np.array([int(cell) if whole else str(cell).strip() for cell in cells], dtype=object)
    blank = np.append(names == "", True)[codes]
    if blank.any():
        raise ValueError(
            f"In {locate(column, int(np.argmax(blank)), notation)}, the series' name is missing."
        )
    distinct, places = np.unique(names, return_inverse=True)
    return places[codes], list(distinct)


def _check_same_kind(stamps: Stamps, calendar: Calendar, name: str | None) -> None:
    if (stamps.dtype in ("int", "float")) == calendar.has_dates or (stamps.zone and not calendar.zone):
        kind = "dates with no time zone" if calendar.has_dates else "numbers"
        kind = "dates" if calendar.zone else kind
        raise ValueError(f"Column {name!r} must hold {kind}, as it did when fitting.")


def read_rows(source: Table, layout: Layout, calendar: Calendar | None = None) -> Reading:
    """Split the table into series, and find its calendar unless that is known. With no target, `y` is NaN."""
    table, notation = source.frame, source.notation
    require_columns(table, [layout.time, layout.id, *layout.targets, *layout.inputs])
    check_rows(len(table) * len(layout.targets), "The table")
    codes, names = (
        _read_names(table[layout.id], notation) if layout.id else (np.zeros(len(table), dtype=int), [""])
    )
    if layout.time is None:
        stamps = Stamps(pd.Series(codes).groupby(codes).cumcount().to_numpy(), "int")
    else:
        zone = layout.timezone if calendar is None else calendar.zone
        stamps = read_times(table[layout.time], codes, layout.date_format, layout.date_order, zone, notation)
    order = np.lexsort((stamps.values, codes))
    codes, times = codes[order], stamps.values[order]
    repeated = (codes[1:] == codes[:-1]) & (times[1:] == times[:-1])
    if repeated.any():
        i, dated = int(np.argmax(repeated)), stamps.dtype not in ("int", "float")
        when = Calendar("clock" if dated else "number", 1, True, stamps.dtype, stamps.zone).label(times[i])
        name = names[codes[i]] if layout.id else (*layout.targets, *layout.inputs)[0]
        raise ValueError(
            f"Series {name!r} has two rows for {when} "
            f"({locate(table[layout.time], order[i + 1], notation)}). "
            "Keep one, or add them up."
            + (
                ""
                if layout.id
                else f" If the table holds several series, name their column with {option('id')}."
            )
            + (
                f" If the clocks went back then, give {option('timezone')}."
                if ":" in when and not stamps.zone
                else ""
            )
        )
    if calendar is None:
        calendar = infer_calendar(stamps._replace(values=times), codes)
        layout = replace(layout, date_order=stamps.date_order)
    _check_same_kind(stamps, calendar, layout.time)

    def numbers(name: str) -> np.ndarray:
        return read_numbers(table[name], notation)[order]

    x = np.column_stack([numbers(name) for name in layout.inputs]) if layout.inputs else None
    values = {name: numbers(name) for name in layout.targets} or {"": np.full(len(times), np.nan)}
    if layout.id is None:
        return Reading({(name,): Series(times, y, x) for name, y in values.items()}, layout, calendar)
    (y,), edges = values.values(), np.searchsorted(codes, np.arange(len(names) + 1))
    parts = map(slice, edges[:-1], edges[1:])
    whole = Series(times, y, x)
    return Reading(
        {(name,): whole.rows(part) for name, part in zip(names, parts, strict=True)}, layout, calendar
    )
