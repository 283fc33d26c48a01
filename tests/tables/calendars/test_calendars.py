import numpy as np
import pandas as pd
import pytest
from hypothesis import given as for_any
from hypothesis import strategies as st

from ssmjax.tables.files.frames import as_table
from ssmjax.tables.layout import Layout
from ssmjax.tables.panel import read
from tests.forecasting.toys import Clock, Smoother, given, series, smoothed


def read_panel(data, layout):
    return read.read_panel(as_table(data), layout)


def following(ds, horizon=2, **settings):
    table = read_panel(series(ds), Layout(**settings))
    end = table.tracks[0].end
    times = table.calendar.following(np.array([end.origin]), np.array([end.time]), horizon)
    return [table.calendar.label(time) for time in times[0]]


@pytest.mark.parametrize(
    "freq", ["15min", "h", "6h", "D", "B", "W-TUE", "2W-SUN", "MS", "ME", "BMS", "BME", "QS", "QE-NOV", "YE"]
)
@for_any(
    start=st.dates(pd.Timestamp("1975").date(), pd.Timestamp("2035").date()),
    zone=st.sampled_from([None, "Europe/Berlin", "Australia/Melbourne"]),
    gaps=st.sets(st.integers(1, 38), max_size=8),
)
def test_times_continue_as_pandas_would(freq, start, zone, gaps):
    zone = None if freq == "6h" else zone
    dates = pd.date_range(start, periods=45, freq=freq, tz=zone)
    expected = [str(date).removesuffix(" 00:00:00") for date in dates[40:]]
    assert following(dates[:40].delete(list(gaps)), 5) == expected


@pytest.mark.parametrize(
    ("ds", "expected"),
    [
        (["2023-11-30", "2023-12-31", "2024-01-31"], ["2024-02-29", "2024-03-31"]),
        (["2023-11-01", "2023-12-01", "2024-01-01"], ["2024-02-01", "2024-03-01"]),
        (["2023-11-15", "2023-12-15", "2024-01-15"], ["2024-02-15", "2024-03-15"]),
        (["11/03/2024", "12/03/2024", "13/03/2024"], ["2024-03-14", "2024-03-15"]),
        (
            ["3/11/24 11:00 PM", "3/12/24 11:00 AM", "3/12/24 11:00 PM", "3/13/24 11:00 AM"],
            ["2024-03-13 23:00:00"],
        ),
        (["01.02.2024", "01.03.2024"], ["2024-04-01"]),
        (["Nov-99", "Dec-99", "Jan-00"], ["2000-02-01"]),
        (["March 1st, 2024", "March 2nd, 2024"], ["2024-03-03"]),
        (["2023Q3", "2023-Q4", "Q1 2024"], ["2024-04-01"]),
        (["2024-W01", "2024-W02"], ["2024-01-15"]),
        (["1500-01-01", "1501-01-01"], ["1502-01-01"]),
        (["2024-01-01 23:00", "2024-01-02", "2024-01-02 01:00"], ["2024-01-02 02:00:00"]),
        (pd.period_range("2024-01", periods=3, freq="M"), ["2024-04-01"]),
        ([1700000000, 1700003600], ["1700007200", "1700010800"]),
        (["1990", "1991"], ["1992", "1993"]),
        ([0.1, 0.2, 0.3, 0.5], ["0.6", "0.7"]),
    ],
)
def test_next_times(ds, expected):
    assert following(ds, len(expected)) == expected


@pytest.mark.parametrize(
    ("freq", "seasons"),
    [
        ("h", (24, 168, 8766)),
        ("D", (7, 365.25)),
        ("W", (365.25 / 7,)),
        ("ME", (12,)),
        ("QS", (4,)),
        ("YS", ()),
    ],
)
def test_seasons(freq, seasons):
    table = read_panel(series(pd.date_range("2020", periods=9, freq=freq)), Layout())
    assert table.calendar.seasons == pytest.approx(seasons)


@pytest.mark.parametrize("year", [2024, 2025])  # In 2025 the missing days are a weekend.
def test_missing_rows_are_explicit_gaps(year):
    full = series(pd.date_range(f"{year}-01-01", periods=7), [1, 2, 3, np.nan, np.nan, 6, 7])
    np.testing.assert_array_equal(read_panel(full.dropna(), Layout()).tracks[0].series.y, full["y"])
    forecast = given(Clock()).fit(full.dropna()).predict(2)
    assert forecast["ds"].dt.day.tolist() == [8, 9]
    assert forecast["forecast"].tolist() == [7, 8]


@pytest.mark.parametrize(("day", "hours"), [("2024-03-31", 23), ("2024-10-27", 25)])
def test_clock_changes_keep_the_local_hour(day, hours):
    ds = pd.date_range("2024-03-01", "2024-11-01", freq="h", tz="Europe/Berlin")
    past, rest = ds[ds < day], ds[ds >= day]
    forecast = given(Clock()).fit(series(past)).predict(30)
    assert forecast["ds"].tolist() == rest[:30].tolist()
    assert str(forecast["ds"].dt.tz) == "Europe/Berlin"
    assert (forecast["ds"].dt.strftime("%Y-%m-%d") == day).sum() == hours
    assert (forecast["forecast"] % 24).tolist() == rest[:30].hour.tolist()


@pytest.mark.parametrize("split", range(7, 15))
def test_an_update_inside_the_repeated_hour_equals_one_pass(split):
    table = series(pd.date_range("2024-10-26 22:00", periods=16, freq="30min", tz="Europe/Berlin"))
    stepwise = given().fit(table[:split]).update(table[split : split + 1]).update(table[split + 1 :])
    pd.testing.assert_frame_equal(stepwise.predict(2), given().fit(table).predict(2))
    first_pass = ~table["ds"].dt.tz_localize(None).duplicated()
    assert stepwise.predict(2)["forecast"][0] == pytest.approx(smoothed(table["y"][first_pass]))
    assert given().fit(table[:split]).predict(2)["ds"].tolist() == table["ds"][split : split + 2].tolist()


def test_a_zone_can_be_given_to_text():
    ds = pd.date_range("2024-10-27", periods=6, freq="h", tz="Europe/Berlin")
    for text in (ds.astype(str), ds.tz_localize(None).astype(str)):
        assert following(text, 1, timezone="Europe/Berlin") == ["2024-10-27 05:00:00+01:00"]
    with pytest.warns(UserWarning, match="timezone="):
        assert following(ds.astype(str), 1) == ["2024-10-27 04:00:00+00:00"]
    with pytest.raises(ValueError, match="clocks went back"):
        following(ds.tz_localize(None))


def test_dates_that_fit_two_ways_need_a_format():
    ds = ["01/01/2024", "01/02/2024", "01/03/2024"]
    with pytest.raises(ValueError, match="date_format=%d/%m/%Y"):
        following(ds)
    assert following(ds, 1, date_format="%d/%m/%Y") == ["2024-04-01"]
    assert following(ds, 1, date_format="%m/%d/%Y") == ["2024-01-04"]


def test_later_rows_are_read_as_the_first_were():
    forecaster = given().fit(series(["28/02/2024", "29/02/2024"])).update(series(["01/03/2024"]))
    assert forecaster.predict(2)["ds"][0] == pd.Timestamp("2024-03-02")


def test_numbers_that_look_like_dates_stay_numbers_with_a_warning():
    with pytest.warns(UserWarning, match="date_format=%Y%m%d"):
        assert following([20240130, 20240131], 1) == ["20240132"]
    assert following([20240130, 20240131], 1, date_format="%Y%m%d") == ["2024-02-01"]
    with pytest.warns(UserWarning, match="serial dates"):
        read_panel(pd.DataFrame({"date": [45356, 45357], "y": 1.0}), Layout())


def test_one_stray_date_is_pointed_out():
    ds = pd.date_range("2020", periods=24, freq="MS").astype(str).str.replace("2021-03-01", "2021-03-02")
    with pytest.warns(UserWarning, match="every month, except for a few such as 2021-03-02"):
        assert read_panel(series(ds), Layout()).calendar.seasons == (12,)


def test_irregular_times_count_typical_gaps():
    seconds = np.array([0, 70, 170, 301, 390, 500])
    table = series(pd.Timestamp("2024") + pd.to_timedelta(seconds, "s"))
    np.testing.assert_allclose(read_panel(table, Layout()).tracks[0].series.t, seconds / 100)
    forecaster = given(Clock()).fit(table)
    assert forecaster.predict(2)["forecast"].tolist() == [6, 7]
    times = pd.DataFrame({"ds": pd.Timestamp("2024") + pd.to_timedelta([550, 925], "s")})
    assert forecaster.predict(2, future=times)["forecast"].tolist() == [5.5, 9.25]


@pytest.mark.parametrize(
    ("ds", "message"),
    [
        (["2024-01-01 00:00:00", "2024-01-01 00:00:01", "2340-01-01"], r"limit is 1,000,000.*2340-01-01"),
        (["2024-01-01", "2024-01-02", "2024-01-02"], "Series 'y' has two rows for 2024-01-02"),
        (["2024-01-01", "2024-02-30", "2024-03-01"], "row 1, '2024-02-30' is not a date"),
        (["13/01/2024", "01/14/2024", "15/01/2024"], "row 1, '01/14/2024' is not a date written like"),
        ([pd.Timestamp("2024"), pd.NaT], "row 1, the time is missing"),
        (["2024-01-01"], "at least 2 rows"),
    ],
)
def test_refusals(ds, message):
    with pytest.raises(ValueError, match=message):
        given(Smoother()).fit(series(ds))
