"""A table of results as a dataframe of the user's own library."""

import importlib.util
import re

import numpy as np
import pandas as pd

from ssmjax.tables.files.frames import Frame


def _zone_in(library: str, zone: str) -> str:
    """The time zone as the library names it. polars gets UTC for an offset that is not whole hours."""
    if not zone.startswith(("UTC+", "UTC-")):
        return zone
    if library == "pyarrow":
        return zone[3:]
    return f"Etc/GMT{-int(zone[3:6]):+}" if zone.endswith(":00") else "UTC"


def _categories(table: pd.DataFrame, id_type: tuple[str, ...]) -> list:
    """The user's categories, followed by any names that have come since."""
    whole = table["unique_id"].dtype.kind == "i"
    known = [int(float(each)) if whole else each for each in id_type[1:]]
    return list(dict.fromkeys([*known, *table["unique_id"].unique()]))


def _with_pandas_names(table: pd.DataFrame, id_type: tuple[str, ...]) -> pd.DataFrame:
    if not id_type or "unique_id" not in table:
        return table
    if id_type[0] == "category":
        return table.astype({"unique_id": pd.CategoricalDtype(_categories(table, id_type))})
    suits = id_type[0] == "string" or table["unique_id"].dtype.kind == "i"
    return table.astype({"unique_id": id_type[0]}) if suits else table


def from_pandas(table: pd.DataFrame, library: str, time_dtype: str, id_type: tuple[str, ...] = ()) -> Frame:
    """The table as a dataframe of the user's library, with their types of times and names, and their
    nulls."""
    dated = [name for name in table if table[name].dtype.kind == "M"]
    for name in dated:
        if time_dtype == "duration":
            table[name] = table[name] - pd.Timestamp(0).as_unit("us")
        elif time_dtype != "date" and (time_dtype != "ns" or table[name].max().year < 2262):
            table[name] = table[name].dt.as_unit(time_dtype)
    if library not in ("polars", "pyarrow") or importlib.util.find_spec(library) is None:
        return _with_pandas_names(table, id_type) if library == "pandas" else table
    import narwhals as nw

    zones = {
        name: _zone_in(library, str(table[name].dt.tz)) for name in dated if table[name].dt.tz is not None
    }
    columns = {name: (table[name].dt.tz_convert(None) if name in zones else table[name]) for name in table}
    arrays = {name: np.asarray(column) for name, column in columns.items()}
    lists = {name: array.tolist() if array.dtype == object else array for name, array in arrays.items()}
    frame = nw.from_dict(lists, backend=nw.Implementation.from_string(library))  # type: ignore[arg-type]
    for name, zone in zones.items():
        frame = frame.with_columns(nw.col(name).dt.replace_time_zone("UTC").dt.convert_time_zone(zone))
    if time_dtype == "date" and dated:
        frame = frame.with_columns(nw.col(*dated).cast(nw.Date))
    gapped = [name for name, array in arrays.items() if array.dtype.kind == "f" and np.isnan(array).any()]
    frame = frame.with_columns(nw.col(name).fill_nan(None) for name in gapped) if gapped else frame
    kind = id_type[0] if id_type and "unique_id" in table else ""
    if kind == "Enum":
        frame = frame.with_columns(nw.col("unique_id").cast(nw.Enum(_categories(table, id_type))))
    elif kind == "Categorical" or (
        re.fullmatch(r"U?Int(8|16|32|64)", kind) and arrays["unique_id"].dtype.kind == "i"
    ):
        frame = frame.with_columns(nw.col("unique_id").cast(getattr(nw, kind)))
    return frame.to_native()
