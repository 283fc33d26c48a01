"""A dataframe of any library as a `RawTable`, with its index as columns."""

import os
import re
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ssmjax.tables.cells.dates import holds_dates
from ssmjax.tables.cells.text import Notation
from ssmjax.tables.cells.times import TIME_NAME
from ssmjax.tables.files.header import join_levels
from ssmjax.tables.files.read import read_table
from ssmjax.tables.table import RawTable

Frame: TypeAlias = Any
"""A pandas, polars, Arrow or Dask dataframe, or another that narwhals knows."""


def _from_other(data: Frame) -> RawTable:
    """A table from a dataframe that narwhals can read, such as polars' or Arrow's."""
    import narwhals as nw

    try:
        frame = nw.from_native(data)
    except TypeError:
        raise TypeError(
            f"The data must be a pandas or polars dataframe, or a file's path; got {type(data).__name__}."
        ) from None
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    # Column by column through NumPy, because `to_pandas` needs pyarrow.
    columns: dict[str, Any] = {}
    for name, dtype in frame.schema.items():
        if dtype.is_nested() or dtype in (nw.Object, nw.Binary):
            columns[name] = np.full(len(frame), f"a value of the type {dtype}", dtype=object)
        elif zone := getattr(dtype, "time_zone", None):
            utc = frame[name].dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
            columns[name] = pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone)
        elif dtype in (nw.Categorical, nw.Enum):
            columns[name] = pd.Categorical(frame[name].to_list())
        else:
            columns[name] = frame[name].to_numpy()
    dates = tuple(name for name, dtype in frame.schema.items() if dtype == nw.Date)
    types = tuple(
        (name, (type(dtype).__name__, *getattr(dtype, "categories", ())))
        for name, dtype in frame.schema.items()
        if dtype.is_integer() or dtype in (nw.Categorical, nw.Enum)
    )
    return RawTable(
        pd.DataFrame(columns), Notation(date_columns=dates), str(frame.implementation), types=types
    )


def _from_any(data: Frame) -> RawTable:
    if isinstance(data, str | os.PathLike):
        return read_table(data)
    if type(data).__module__.startswith("dask") and hasattr(data, "compute"):
        data = data.compute()
    if isinstance(data, pd.Series):
        data = data.to_frame("y" if data.name is None else data.name)
    if isinstance(data, pd.DataFrame):
        return RawTable(data)
    if isinstance(data, RawTable):
        return data
    metadata = (
        getattr(getattr(data, "schema", None), "pandas_metadata", None)
        if "pyarrow" in type(data).__module__
        else None
    )
    if metadata and any(isinstance(each, str) for each in metadata["index_columns"]):
        return RawTable(data.to_pandas(), library="pyarrow")
    return _from_other(data)


def _with_flat_names(table: RawTable) -> RawTable:
    """The table with one string as each column's name. The levels of a MultiIndex are joined by "/"."""
    columns = table.frame.columns
    if not isinstance(columns, pd.MultiIndex):
        return replace(table, frame=table.frame.set_axis(list(map(str, columns)), axis=1))
    levels = [[str(cell) for cell in columns.get_level_values(i)] for i in range(columns.nlevels)]
    names = join_levels(levels)
    aliases = [
        (alias, name)
        for name, column in zip(names, columns, strict=True)
        for alias in (str(column), "/".join(map(str, column)))
    ]
    return replace(table, frame=table.frame.set_axis(names, axis=1), aliases=tuple(aliases))


def _has_time(frame: pd.DataFrame) -> bool:
    return any(TIME_NAME.fullmatch(name) or holds_dates(frame[name]) for name in frame.columns)


def _holds_years(index: pd.Index) -> bool:
    """Whether the index holds years.

    A `RangeIndex` never does: it is more likely left over from slicing rows.
    """
    plain = isinstance(index, pd.RangeIndex) or len(index) < 3
    return not plain and all(re.fullmatch(r"(18|19|20)\d\d", str(each)) for each in index)


def _level_names(index: pd.Index) -> list:
    """The names of the index's levels, with "year" and "month" or the like for two that share a name.

    Grouping by a date's year and month leaves both levels with the date's name.
    """
    if index.nlevels < 2 or index.names[-1] != index.names[-2]:
        return list(index.names)
    years, parts = index.get_level_values(-2), index.get_level_values(-1)
    if len(index) and years.dtype.kind in "iu" and parts.dtype.kind in "iu" and parts.min() == 1:
        part = {4: "quarter", 12: "month", 52: "week", 53: "week"}.get(parts.max())
        if part and 1500 < years.min() <= years.max() < 2200:
            return [*index.names[:-2], "year", part]
    return [*index.names[:-2], None, None]


def _with_index_as_columns(table: RawTable) -> RawTable:
    """The table with its index as columns, if that holds dates, has a name or has several levels."""
    frame, index = table.frame, table.frame.index
    names: list[str | None] = []
    for i, name in enumerate(_level_names(index)):
        level = index.get_level_values(i)
        if name is None and (level.dtype.kind == "m" or holds_dates(pd.Series(level))):
            name = "ds" if "ds" not in names else None
        elif name is None and index.nlevels == 1 and _holds_years(index):
            name = None if _has_time(frame) else "ds"
        elif name is None and index.nlevels > 1:
            name = f"level_{i}"
            if i == index.nlevels - 1 and level.dtype.kind in "iuf" and "ds" not in names:
                # These count the rows, as `pd.concat` leaves them.
                name = None if _has_time(frame) else "ds"
        names.append(None if name is None or str(name) in frame.columns else str(name))
    levels = {name: index.get_level_values(i) for i, name in enumerate(names) if name is not None}
    if not levels:
        return table
    frame = pd.concat([pd.DataFrame(levels), frame.reset_index(drop=True)], axis=1)
    return replace(table, frame=frame, index_levels=tuple(levels) if index.nlevels > 1 else ())


def as_table(data: Frame) -> RawTable:
    """A file or a frame as a table with text for its columns' names."""
    table = _with_flat_names(_from_any(data))
    columns = table.frame.columns
    if columns.has_duplicates:
        raise ValueError(f"Two columns are named {columns[columns.duplicated()][0]!r}. Rename one.")
    table = _with_index_as_columns(table)
    if table.frame.empty:
        raise ValueError("The table has no rows of data.")
    return table
