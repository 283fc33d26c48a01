"""Files as agencies, meters and spreadsheets write them."""

import csv
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import ssmjax as sj
from ssmjax.tables.output.write import write_table
from tests.forecasting.toys import given
from tests.tables.reading import STRICT, ahead, read, values

MONTHS = [(year, month) for year in (2020, 2021) for month in range(1, 13)]


def only(panel):
    return list(next(iter(values(panel).values())).values())


def lines(header, row, items):
    return header + "\n" + "".join(row(i, each) + "\n" for i, each in enumerate(items))


FILES = {
    "comments": (
        lines("% source: a gauge\n% unit: m\nds,y", lambda i, m: f"{m[0]}-{m[1]:02},{i}", MONTHS),
        {},
    ),
    "comments among the rows": (
        lines("ds,y", lambda i, m: f"{m[0]}-{m[1]:02},{i}" + "\n# checked, twice" * (i == 5), MONTHS),
        {},
    ),
    "spaces": (
        lines("# a note\n#\nyear  month   level", lambda i, m: f"{m[0]} {m[1]:6} {i:7.1f}", MONTHS),
        {},
    ),
    "flags": (
        lines(
            "Station\n  yyyy  mm  rain\n              mm",
            lambda i, m: f"  {m[0]} {m[1]:3} {i:5.1f}{'*' * (i % 5 == 1)}{'  Provisional' * (i > 21)}",
            MONTHS,
        ),
        {},
    ),
    "letters after values": (
        lines("ds,y", lambda i, m: f"{m[0]}-{m[1]:02},{i}{' p' * (i > 21)}", MONTHS),
        {},
    ),
    "start and end": (
        lines(
            "Start date,End date,y",
            lambda i, d: f"{d:%F},{d + pd.Timedelta(days=6):%F},{i}",
            pd.date_range("2020-01-06", periods=24, freq="7D"),
        ),
        {},
    ),
    "split years": (
        lines("season,y", lambda i, year: f"{year}/{(year + 1) % 100:02},{i}", range(1990, 2014)),
        {},
    ),
    "a clock to 24:00": (lines("time,y", lambda i, _: f"2020-01-01 {i + 1:02}:00,{i}", range(24)), {}),
    "thirteen periods": (
        lines("year,period,y", lambda i, _: f"{2020 + i // 13},{i % 13 + 1},{i}", range(24)),
        {},
    ),
    "thirteen codes": (
        lines("period,y", lambda i, _: f"{2020 + i // 13}-P{i % 13 + 1:02},{i}", range(24)),
        {},
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_each_file_gives_its_values_in_order_with_no_gap(name):
    assert only(read(FILES[name][0], **FILES[name][1])) == list(range(24))


def test_split_years_are_years_even_where_they_could_be_months():
    panel = read(lines("year,y", lambda i, year: f"{year}/{year % 100 + 1:02},{i}", range(2001, 2011)))
    assert ahead(panel, 2) == ["2011", "2012"]


def test_a_value_below_a_limit_lies_between_zero_and_it():
    assert (
        0 < only(read(lines("ds,y", lambda i, m: f"{m[0]}-{m[1]:02},{'<2' if i == 3 else i}", MONTHS)))[3] < 2
    )


@STRICT
def test_one_file_has_one_way_of_writing_numbers():
    text = lines("ds\ta\tb", lambda i, m: f"{m[0]}-{m[1]:02}\t3.0{i:02},5\t{['950', '1.250'][i % 2]}", MONTHS)
    assert list(values(read(text))["b"].values())[:2] == [950, 1250]


def test_merged_cells_name_every_row_that_they_span(tmp_path):
    days = pd.date_range("2020", periods=5, name="day")
    pd.concat({name: pd.Series(range(5), days) for name in "ab"}, names=["shop"]).rename("sold").to_excel(
        tmp_path / "a.xlsx"
    )
    assert given().fit(tmp_path / "a.xlsx").summary()["observations"].tolist() == [5, 5]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("freq", ["W", "W-TUE", "2W", "ME", "MS", "QE", "QS", "YE", "6h", "2D"])
def test_a_frequencys_name_means_what_pandas_means(freq):
    table = pd.DataFrame({"ds": pd.date_range("2019-01-01", "2022-12-31 21:00", freq="3h")}).assign(
        y=lambda rows: rows.index % 11 + 1.0
    )
    found = given(freq=freq, aggregate="sum").fit(table).recent().set_index("ds")["y"][1:-1]
    assert found.to_dict() == table.resample(freq, on="ds")["y"].sum().reindex(found.index).to_dict()


def test_a_period_with_empty_readings_is_no_smaller_total():
    table = pd.DataFrame(
        {"ds": pd.date_range("2020", periods=96, freq="h"), "y": np.where(np.arange(96) // 4 == 7, np.nan, 1)}
    )
    with pytest.warns(UserWarning, match="empty"):
        assert only(read(table, freq="D", aggregate="sum"))[1] in (None, 24)


@pytest.mark.parametrize(
    "levels", [[0, 0.5, 1], [True, False, False], ["1", "2", "3+"], [10, 20, 30]], ids=str
)
def test_categories_keep_their_levels_in_a_later_table(levels):
    kinds = np.arange(24) % 3
    table = pd.DataFrame(
        {"ds": range(24), "KIND": pd.Categorical([levels[k] for k in kinds]), "y": 100.0 + 50 * (kinds == 0)}
    )
    count = len(set(levels)) - 1
    forecaster = given(
        sj.GaussianProcess(sj.LocalLevel(0.0) + sj.Regression(count), 0.01), inputs="kind"
    ).fit(table)
    found = forecaster.predict(1, future=pd.DataFrame({"ds": [24], "kind": [levels[0]]}))
    assert found["forecast"][0] == pytest.approx(150, abs=0.1)


def test_frames_go_back_with_their_own_types_and_nulls():
    names = pl.Series(["a"] * 6, dtype=pl.Enum(["b", "a"]))
    found = given().backtest(
        pl.DataFrame({"unique_id": names, "ds": range(6), "y": [1, 2, 3, 4, None, 6]}), 2
    )
    assert (found.schema["unique_id"], found["y"].to_list()) == (names.dtype, [None, 6])


def test_an_index_of_durations_is_a_time():
    found = given().fit(pd.Series([3.0, 2, 1], pd.to_timedelta([20, 10, 0], "min")))
    assert (found.recent()["y"].tolist(), found.predict(1)["ds"][0]) == ([1, 2, 3], pd.Timedelta(minutes=30))


@pytest.mark.parametrize("name", ["a\r=1", "a\n=1", "\r=1"])
def test_a_name_with_a_line_break_stays_in_its_cell_as_text(name, tmp_path):
    write_table(pd.DataFrame({"unique_id": [name], "y": [1.0]}), tmp_path / "a.csv")
    [_, [cell, _]] = csv.reader(io.StringIO((tmp_path / "a.csv").read_bytes().decode(), newline=""))
    assert cell.removeprefix("'") == name
    assert not cell.lstrip().startswith("=")
