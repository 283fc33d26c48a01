"""Any kind of dataframe in, and the same kind out. In between, tables are pandas frames."""

import importlib.util
import os
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ssmjax.tables.cells import Notation
from ssmjax.tables.files import read_table
from ssmjax.tables.table import Table

Frame: TypeAlias = Any
"""A pandas or polars dataframe, or another that narwhals knows."""


def _from_other(data: Frame) -> Table:
    import narwhals as nw

    try:
        frame = nw.from_native(data)
    except TypeError:
        raise TypeError(
            f"The data must be a pandas or polars dataframe, or a file's path; got {type(data).__name__}."
        ) from None
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    # Column by column through NumPy, because `to_pandas` needs pyarrow.
    columns = {}
    for name, dtype in frame.schema.items():
        if zone := getattr(dtype, "time_zone", None):
            utc = frame[name].dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
            columns[name] = pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone)
        else:
            columns[name] = frame[name].to_numpy()
    dates = tuple(name for name, dtype in frame.schema.items() if dtype == nw.Date)
    return Table(pd.DataFrame(columns), Notation(date_columns=dates), str(frame.implementation))


def as_table(data: Frame) -> Table:
    """A file or a frame as a table with text for its columns' names, and nothing of use in its index."""
    if isinstance(data, str | os.PathLike):
        data = read_table(data)
    if isinstance(data, pd.Series):
        data = data.to_frame("y" if data.name is None else data.name)
    source = (
        data
        if isinstance(data, Table)
        else Table(data)
        if isinstance(data, pd.DataFrame)
        else _from_other(data)
    )
    table = source.frame
    dated = isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex)
    if dated or any(name is not None for name in table.index.names):
        table = table.rename_axis("ds") if dated and table.index.name is None else table
        table = table.reset_index(drop=any(name in table.columns for name in table.index.names))
    table = table.rename(columns=str)
    if table.columns.has_duplicates:
        raise ValueError(
            f"Two columns are named {table.columns[table.columns.duplicated()][0]!r}. Rename one."
        )
    if table.empty:
        raise ValueError("The table has no rows of data.")
    return replace(source, frame=table)


def from_pandas(table: pd.DataFrame, library: str, time_dtype: str) -> Frame:
    """The table in the user's library, with its timestamps as precise as theirs were."""
    dated = [name for name in table if table[name].dtype.kind == "M"]
    for name in dated:
        if time_dtype != "date" and (time_dtype != "ns" or table[name].max().year < 2262):
            table[name] = table[name].dt.as_unit(time_dtype)
    if library not in ("polars", "pyarrow") or importlib.util.find_spec(library) is None:
        return table
    import narwhals as nw

    zones = {name: str(table[name].dt.tz) for name in dated if table[name].dt.tz is not None}
    columns = {name: (table[name].dt.tz_convert(None) if name in zones else table[name]) for name in table}
    arrays = {name: np.asarray(column) for name, column in columns.items()}
    lists = {name: array.tolist() if array.dtype == object else array for name, array in arrays.items()}
    frame = nw.from_dict(lists, backend=nw.Implementation.from_string(library))  # type: ignore[arg-type]
    for name, zone in zones.items():
        frame = frame.with_columns(nw.col(name).dt.replace_time_zone("UTC").dt.convert_time_zone(zone))
    if time_dtype == "date" and dated:
        frame = frame.with_columns(nw.col(*dated).cast(nw.Date))
    return frame.to_native()
