import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from ssmjax.tables.output.frames import from_pandas
from tests.tables.reading import MONTHS, STRICT, counting, frame, read, values

pytestmark = STRICT
SERIES = pd.Series(0.5 + np.arange(36), MONTHS)
INDEXES = {
    "timestamps": MONTHS,
    "dates": MONTHS.date,
    "text": MONTHS.strftime("%Y-%m-%d"),
    "periods": MONTHS.to_period("M"),
    "categories": pd.CategoricalIndex(MONTHS),
    "Arrow timestamps": pd.Index(MONTHS, dtype="timestamp[us][pyarrow]"),
    "Arrow dates": pd.Index(MONTHS.date, dtype="date32[pyarrow]"),
}


@pytest.mark.parametrize("name", [None, "when"])
@pytest.mark.parametrize("kind", INDEXES)
def test_an_index_of_dates_is_the_time(kind, name):
    table = SERIES.set_axis(INDEXES[kind]).rename_axis(name).to_frame("v")[::-1]
    others = [pa.Table.from_pandas(table), dd.from_pandas(table, 2)] if kind in ("timestamps", "text") else []
    for each in (table, table["v"], *others):
        assert values(read(each)) == {"v": counting(MONTHS)}


def test_a_multiindex_names_series():
    both = {"a": counting(MONTHS), "b": counting(MONTHS)}
    stacked = pd.concat({"a": SERIES, "b": SERIES})
    for table in (
        stacked,
        stacked.swaplevel(),
        stacked.rename_axis(["shop", "day"]),
        pd.concat({"a": frame(MONTHS), "b": frame(MONTHS)}),
    ):
        assert values(read(table)) == both
    assert list(values(read(pd.concat({"a": SERIES[:9], "b": SERIES[9:]})))) == ["a", "b"]
    assert list(values(read(pd.concat({"N": stacked, "S": stacked})))) == ["N/a", "N/b", "S/a", "S/b"]
    assert values(read(pd.concat({"a": pd.Series([1.5]), "b": pd.Series([2.5])}))) == {
        "a": {"0": 1.5},
        "b": {"0": 2.5},
    }
    by_parts = SERIES.groupby([MONTHS.year.rename("year"), MONTHS.month.rename("month")]).sum()
    assert values(read(by_parts)) == {"y": counting(MONTHS)}


def test_columns_of_several_levels():
    table = pd.concat({(price, name): SERIES for price in ("Close", "Open") for name in "AB"}, axis=1)
    assert list(values(read(table))) == ["Close/A", "Close/B", "Open/A", "Open/B"]
    assert list(values(read(table.iloc[:, ::2], targets=("Close",)))) == ["Close"]
    assert list(values(read(table, targets=("('Open', 'B')",)))) == ["('Open', 'B')"]


def test_unused_columns_may_hold_anything():
    odd = {
        "list": [[1]] * 36,
        "dict": [{"a": 1}] * 36,
        "bytes": b"\xff",
        "span": pd.Timedelta(1, "h"),
        "null": None,
    }
    table = frame(MONTHS, **odd).rename(columns={"ds": "date"})
    long = pd.concat([table.assign(shop="a"), table.assign(shop="b")], ignore_index=True)
    for each in (
        table.assign(z=1j, array=[np.ones(2)] * 36, thing=object()),
        long,
        pl.from_pandas(long),
        pa.table(long),
    ):
        assert list(values(read(each)).values())[-1] == counting(MONTHS)


@pytest.mark.parametrize("offset", ["+01:00", "-08:00", "+05:30"])
@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_fixed_offsets_go_back(library, offset):
    calendar = (panel := read(frame(MONTHS.strftime(f"%FT%T{offset}")))).calendar
    times = calendar.index(panel.tracks[0].times)
    back = from_pandas(pd.DataFrame({"ds": times}), library, calendar.dtype).to_pandas()["ds"]
    assert back.tolist() == times.tolist()
    assert back[0].utcoffset() == times[0].utcoffset() or (library, offset) == ("polars", "+05:30")
