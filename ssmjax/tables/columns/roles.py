"""Finding each column's role: the time, a series' name, or a target."""

import re
from dataclasses import replace

import pandas as pd

from ssmjax.tables.cells.date_codes import find_code
from ssmjax.tables.cells.names import key
from ssmjax.tables.cells.numbers import holds_numbers, read_numbers
from ssmjax.tables.cells.text import sample_text
from ssmjax.tables.cells.times import TIME_NAME
from ssmjax.tables.columns.across import HEADERS, find_across, melt
from ssmjax.tables.columns.candidates import count_codes, only_one, row_codes
from ssmjax.tables.columns.categories import find_levels
from ssmjax.tables.columns.ids import find_ids, warn_of_times_as_names
from ssmjax.tables.columns.time_column import with_time
from ssmjax.tables.columns.time_parts import named_part
from ssmjax.tables.columns.totals import with_years_carried, without_totals
from ssmjax.tables.layout import Layout
from ssmjax.tables.table import RawTable, require_columns
from ssmjax.tables.wording import listing, option

_BOOKKEEPING = re.compile(
    rf"unnamed: \d+|__index_level_\d+__|id|.*[_ ](id|code)|decimal[_ ]date|{TIME_NAME.pattern}"
)
_SDMX_VALUE = "OBS_VALUE"
_FLAGS = re.compile(r"flag|footnote|status|symbol", re.I)


def _find_targets(frame: pd.DataFrame, layout: Layout, free: list[str]) -> list[str]:
    """The columns to forecast, among the `free` ones that have no other role."""
    targets = list(layout.targets) or [name for name in ("y", _SDMX_VALUE) if name in free][:1]
    if not targets:
        numeric = [name for name in free if holds_numbers(frame[name])]
        numeric = [name for name in numeric if not _FLAGS.search(name) or sample_text(frame[name])]
        targets = [
            name
            for name in numeric
            if len(name) == 1
            or not (
                _BOOKKEEPING.fullmatch(name.lower().strip("<>")) or (layout.time_parts and named_part(name))
            )
        ] or numeric
        # Agencies put codes, such as the number of decimals, beside the value.
        value = [name for name in targets if name.lower() == "value"]
        others = [name for name in targets if name not in value]
        per_series = count_codes(row_codes(frame, layout.ids)) if layout.ids and value and others else 1
        if value and all(count_codes(row_codes(frame, [*layout.ids, name])) == per_series for name in others):
            targets = value
    if not targets:
        raise ValueError(
            f"There is no column of numbers to forecast among {listing(list(frame.columns))}. "
            f"Name one with {option('target')}."
        )
    if layout.ids:
        targets = [name for name in targets if len(targets) == 1 or sample_text(frame[name])] or targets
        targets = [only_one(targets, f"value to forecast for each {listing(layout.ids)}", "target")]
    return targets


def _under_stated_names(table: RawTable, layout: Layout) -> RawTable:
    """The table with its columns renamed to the layout's spelling, where that is another form of the name."""
    if absent := [name for name in layout.columns if name not in table.frame.columns]:
        present = {key(name): name for name in table.frame.columns} | dict(table.aliases)
        renamed = {present[key(name)]: name for name in absent if key(name) in present}
        for name in absent:
            alike = [each for each in table.frame.columns if key(each).casefold() == key(name).casefold()]
            if len(alike) == 1 and key(name) not in present and alike[0] not in layout.columns:
                renamed[alike[0]] = name
        return replace(table, frame=table.frame.rename(columns=renamed))
    return table


def _type_of(table: RawTable, name: str) -> tuple[str, ...]:
    """The column's type in the user's library, and any categories, if a result would otherwise lose it."""
    dtype = table.frame[name].dtype
    if table.library != "pandas" or table.notation.from_file:
        return dict(table.types).get(name, ())
    if isinstance(dtype, pd.CategoricalDtype):
        return "category", *map(str, dtype.categories)
    return (str(dtype),) if dtype.kind in "iu" or str(dtype) == "string" else ()


def find_layout(table: RawTable, stated: Layout) -> tuple[RawTable, Layout]:
    """The table in long form, and the layout with all that the user left open filled in.

    A table that can be read in two ways is refused, with the option that chooses.
    """
    table = with_years_carried(_under_stated_names(table, stated))
    layout = replace(stated, across=find_across(table, stated))
    require_columns(
        table.frame, [name for name in stated.columns if name != HEADERS.get(layout.across or "")]
    )
    if twice := [name for name in stated.columns if stated.columns.count(name) > 1]:
        raise ValueError(f"Column {twice[0]!r} is named twice. A column can have only one role.")
    if layout.across:
        table = melt(table, layout)
    if layout.across == "date" and holds_numbers(times := table.frame["ds"]):
        # Nobody numbers steps from 202401 across a header.
        layout = replace(layout, date_order=find_code(read_numbers(times, table.notation), "ds")[0])
    layout = with_time(table, layout)
    if layout.across and HEADERS[layout.across] not in layout.time_columns:
        raise ValueError(
            f"The header holds a part of the time, its {HEADERS[layout.across]}, but no column gives the "
            f"rest. Name that with {option('time')}; or if the columns are series, name them with "
            f"{option('target')}."
        )
    table = without_totals(table, layout)
    frame = table.frame
    if not layout.ids:
        free = [name for name in frame.columns if name not in (*layout.columns, "y", _SDMX_VALUE)]
        layout = replace(layout, ids=tuple(find_ids(table, layout, free)))
        if not stated.time and not layout.across:
            warn_of_times_as_names(frame, layout.ids)
    targets = _find_targets(frame, layout, [name for name in frame.columns if name not in layout.columns])
    id_type = _type_of(table, layout.ids[0]) if len(layout.ids) == 1 else ()
    levels = find_levels(frame, layout.inputs, table.notation)
    return table, replace(layout, targets=tuple(targets), levels=levels, id_type=id_type)


def in_long_form(table: RawTable, layout: Layout) -> tuple[RawTable, Layout]:
    """A later table reshaped as `find_layout` reshaped the first, and the layout in which to read it.

    It may also have the columns `unique_id` and `ds`, as a forecast has.
    """
    table = with_years_carried(_under_stated_names(table, layout))
    if layout.across and "y" not in table.frame.columns:
        table = melt(table, layout)
    columns = set(table.frame.columns)
    if layout.time and "ds" in columns and not columns >= set(layout.time_columns):
        layout = replace(layout, time="ds", time_parts=())
    if layout.ids and "unique_id" in columns and not columns >= set(layout.ids):
        layout = replace(layout, ids=("unique_id",))
    return (without_totals(table, layout) if columns >= set(layout.time_columns) else table), layout
