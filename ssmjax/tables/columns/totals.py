"""The rows of a report that are not observations: totals, and years that only head their months."""

import contextlib
from dataclasses import replace

import numpy as np
import pandas as pd

from ssmjax.tables.cells import periods
from ssmjax.tables.cells.numbers import holds_numbers, read_numbers
from ssmjax.tables.cells.text import distinct_text, is_text, is_total
from ssmjax.tables.layout import Layout
from ssmjax.tables.table import RawTable
from ssmjax.tables.wording import listing, note

_LONG = 100_000


def with_years_carried(table: RawTable) -> RawTable:
    """The table with a year in each cell of a pivot table's first column, such as "2023", "Jan", "Feb"."""
    frame = table.frame
    if len(frame) > _LONG or frame.iloc[:, 0].dtype.kind != "O":
        return table
    first = [str(cell).strip() for cell in frame.iloc[:20, 0]]
    if not periods.period(first[0]) or 2 * sum(bool(periods.part_of_year(cell)) for cell in first) < len(
        first
    ):
        return table
    year, cells = 0, []
    for cell in (str(cell).strip() for cell in frame.iloc[:, 0]):
        year = found[0] if (found := periods.period(cell)) else year
        cells.append(f"{year} {cell}" if periods.part_of_year(cell) else cell)
    note(f"In column {frame.columns[0]!r}, each year holds for the rows below it.")
    return replace(table, frame=frame.assign(**{frame.columns[0]: pd.Series(cells, dtype=object).to_numpy()}))


def _ends_in_a_sum(table: RawTable, layout: Layout) -> bool:
    """Whether the last row has no time, and a value that is the sum of those above it."""
    frame = table.frame
    if not layout.time or any(
        distinct_text(frame[name].iloc[-1:])[1] != [""] for name in layout.time_columns
    ):
        return False
    for name in frame.columns.difference(layout.time_columns):
        with contextlib.suppress(ValueError):
            values = read_numbers(frame[name], table.notation) if holds_numbers(frame[name]) else np.zeros(1)
            above, last = values[:-1], values[-1]
            if len(above) > 2 and last != 0 and np.isclose(np.nansum(above), last, 1e-4, 0):
                return True
    return False


def without_totals(table: RawTable, layout: Layout) -> RawTable:
    """The table without rows that have a word such as "Total" for a time, or that repeat the header."""
    frame = table.frame
    # A long column of distinct times is slow to search, and has its total at an end.
    whole = len(frame) < _LONG or not any(is_text(frame[name]) for name in layout.time_columns)
    places = np.arange(len(frame)) if whole else np.r_[:100, len(frame) - 100 : len(frame)]
    searched, total = frame if whole else frame.iloc[places], np.zeros(len(places), dtype=bool)
    for name in layout.time_columns:
        if searched[name].dtype.kind == "O" or searched[name].hasnans:
            codes, cells = distinct_text(searched[name])
            total |= np.array([is_total(cell) or cell == name for cell in cells])[codes]
            for row in np.flatnonzero(codes == cells.index(""))[-100:] if "" in cells else ():
                total[row] |= any(isinstance(cell, str) and is_total(cell) for cell in searched.iloc[row])
    total[-1] |= _ends_in_a_sum(table, layout)
    if not total.any() or total.all():
        return table
    where = "lines" if table.notation.from_file else "rows"
    note(
        f"Totals or repeated headers are left out, in {where} "
        f"{listing(frame.index[places[total]].unique().tolist())}."
    )
    return replace(table, frame=frame.iloc[np.setdiff1d(np.arange(len(frame)), places[total])])
