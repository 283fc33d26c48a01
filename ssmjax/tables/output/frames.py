"""A table of results as a dataframe of the user's own library."""

import importlib.util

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


def from_pandas(table: pd.DataFrame, library: str, time_dtype: str) -> Frame:
    """The table as a dataframe of the user's library, with timestamps as precise as theirs were."""
    dated = [name for name in table if table[name].dtype.kind == "M"]
    for name in dated:
        if time_dtype != "date" and (time_dtype != "ns" or table[name].max().year < 2262):
            table[name] = table[name].dt.as_unit(time_dtype)
    if library not in ("polars", "pyarrow") or importlib.util.find_spec(library) is None:
        return table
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
    return frame.to_native()
