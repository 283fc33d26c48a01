"""Calendars beyond equal steps, and `freq`, `aggregate` and `missing`."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.tables.reading import MONTHS, STRICT, ahead, counting, frame, future, labels, later, read, values

pytestmark = STRICT
DAYS, HOURS = pd.date_range("2020", "2027"), pd.date_range("2024-03-04", periods=24 * 42, freq="h")
OPEN = HOURS[(HOURS.hour >= 9) & (HOURS.hour < 17)]
CALENDARS = {
    "1st and 15th": (pd.date_range("2020", periods=60, freq="SMS"), (2, 24)),
    "15th and last": (pd.date_range("2020", periods=60, freq="SME"), (2, 24)),
    "ten days": (DAYS[DAYS.day.isin([1, 11, 21])], (3, 36)),
    "first Fridays": (pd.date_range("2020", periods=40, freq="WOM-1FRI"), (12,)),
    "last Thursdays": (pd.date_range("2020", periods=40, freq=pd.offsets.LastWeekOfMonth(weekday=3)), (12,)),
    "8 days from each new year": (DAYS[DAYS.day_of_year % 8 == 1], (46,)),
    "weeks from each new year": (DAYS[(DAYS.day_of_year % 7 == 1) & (DAYS.day_of_year < 360)], (52,)),
    "summers only": (DAYS[(DAYS.day == 1) & DAYS.month.isin(range(5, 10))], (5,)),
    "closed on Sundays": (DAYS[DAYS.day_of_week < 6][:70], (6, 313.07)),
    "Sunday to Thursday": (DAYS[~DAYS.day_of_week.isin([4, 5])][:70], (5, 260.89)),
    "Mondays and Thursdays": (DAYS[DAYS.day_of_week.isin([0, 3])][:40], (2, 104.36)),
    "closed at night": (OPEN, (8, 56, 2922)),
    "a few days of that": (OPEN[:52], (8, 56, 2922)),
    "office hours": (OPEN[OPEN.day_of_week < 5].tz_localize("Europe/Berlin"), (8, 40, 2087.14)),
    "short Saturdays": (
        OPEN[(OPEN.day_of_week < 5) | (OPEN.day_of_week == 5) & (OPEN.hour < 13)],
        (44, 2295.86),
    ),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_only_times_that_occur_are_steps(name):
    times, seasons = CALENDARS[name]
    panel = read(frame(times)[:-12].drop(index=7))
    assert ahead(panel, 12) == labels(times[-12:])
    assert panel.calendar.seasons == pytest.approx(seasons, rel=1e-4)
    assert values(panel) == {"y": counting(times[:-12]) | {labels(times)[7]: None}}
    assert later(panel, frame(times[-12:])) == {"y": counting(times[-12:])}


@given(st.integers(0, 10**6), st.floats(0.1, 0.9), st.integers(20, 200))
def test_days_missing_at_random_are_not_taken_for_closed(seed, kept, length):
    days = DAYS[:length][np.r_[True, True, np.random.default_rng(seed).random(length - 2) < kept]]
    assert read(frame(days)).calendar.marks == ()


def test_a_stated_season_may_count_the_closed_times():
    assert read(frame(CALENDARS["closed on Sundays"][0])).calendar.seasons_given((6, 7, 30)) == (6, 30)
    assert read(frame(OPEN)).calendar.seasons_given((24, 168)) == (8, 56)


def test_one_row_a_month_on_any_day():
    days = MONTHS + pd.to_timedelta(np.random.default_rng(0).integers(0, 28, 36), "D")
    panel = read(frame(days, u=np.arange(36.0)), inputs=("u",))
    assert (values(panel), panel.calendar.seasons) == ({"y": counting(days)}, (12,))
    track = future(panel, 2, pd.DataFrame({"ds": ["2022-01-03", "2022-02-27"], "u": [1, 2]}))["y"]
    assert (track.series.t.tolist(), track.series.x.ravel().tolist()) == ([36, 37], [1, 2])
    with pytest.raises(ValueError, match="2022-01-20 is a second one in its month"):
        later(panel, frame(["2022-01-03", "2022-01-20"], u=0))


SEVERAL = {
    "monthly": pd.date_range("2020", periods=30, freq="MS"),
    "quarterly": pd.date_range("2020", periods=12, freq="QS"),
    "yearly": pd.date_range("2012", periods=10, freq="YE"),
    "weekly": pd.date_range("2020", periods=30, freq="W"),
    "daily": DAYS[:300],
    "closed on Sundays": CALENDARS["closed on Sundays"][0],
}


@pytest.mark.parametrize(
    "names", [list(SEVERAL), ["monthly", "quarterly"], ["monthly", "weekly"], ["daily", "closed on Sundays"]]
)
def test_each_series_keeps_its_own_frequency(names):
    panel = read(pd.concat(frame(SEVERAL[name][:-2], unique_id=name) for name in names))
    assert {name: ahead(panel, 2, name) for name in names} == {
        name: labels(SEVERAL[name][-2:]) for name in names
    }


def test_a_quarterly_column_in_a_monthly_table():
    table = pd.DataFrame({"ds": MONTHS, "m": 1.5, "q": np.where(MONTHS.month % 3 == 0, 2.5, np.nan)})
    panel = read(table[:-5])
    assert ahead(panel, 2, "q") == ["2021-09-01", "2021-12-01"]
    assert later(panel, table[-5:])["q"] == {"2021-09-01": 2.5, "2021-12-01": 2.5}
    with pytest.warns(UserWarning, match="'q' come every 3 months, but a joint model"):
        read(table, joint=True)


@pytest.mark.parametrize(
    ("before", "after"), [("MS", "D"), ("D", "MS"), ("QS", "MS"), ("MS", "W"), ("h", "15min"), ("W", "B")]
)
def test_a_change_of_frequency_gets_a_warning(before, after):
    times = pd.date_range(end="2022-12-31", periods=24, freq=before).append(
        pd.date_range("2023", periods=30, freq=after)
    )
    with pytest.warns(UserWarning, match="frequency of 'y' changes, near 202[23].*freq="):
        read(frame(times))


def events(zone=None):
    random = np.random.default_rng(0)
    times = pd.Timestamp("2024", tz=zone) + pd.to_timedelta(random.integers(0, 366 * 86400, 900), "s")
    return pd.DataFrame({"ds": times, "y": random.normal(size=900), "note": random.choice(["a", "b"], 900)})


@pytest.mark.parametrize(("how", "zone"), [("sum", None), ("mean", "America/New_York"), ("last", None)])
@pytest.mark.parametrize("freq", ["h", "D", "B", "W", "W-WED", "SMS", "MS", "ME", "QS", "QE-DEC"])
def test_events_are_aggregated_as_pandas_would(freq, how, zone):
    table = events(zone)
    expected = table.sort_values("ds").set_index("ds")["y"].resample(freq).agg(how)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The (first|last) row")
        (track,) = read(table, freq=freq, aggregate=how).tracks
    found = pd.Series(track.series.y, track.end.calendar.index(track.times)).dropna()
    expected = expected.dropna()[~expected.dropna().index.tz_localize(None).duplicated()]
    assert list(found.index) == list(expected.index)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_sum_over_part_of_a_period_gets_a_warning():
    assert values(read(frame(DAYS[:121]).assign(y=1.0), freq="MS", aggregate="sum"))["y"]["2020-02-01"] == 29
    with pytest.warns(UserWarning, match="last row, at 2020-04-09, leaves part of its period"):
        read(frame(DAYS[:100]), freq="MS", aggregate="sum")


def test_aggregating_a_long_table_keeps_its_series_apart():
    table = pd.concat(frame(DAYS[:91], shop=name).assign(y=1.0) for name in "ab")
    assert values(read(table, freq="QS", aggregate="sum")) == {
        "a": {"2020-01-01": 91},
        "b": {"2020-01-01": 91},
    }


def test_aggregate_alone_adds_up_rows_of_one_time():
    assert values(read(frame(DAYS[[0, 0, 1]]), aggregate="sum")) == {
        "y": {"2020-01-01": 2, "2020-01-02": 2.5}
    }


def test_freq_alone_states_the_frequency():
    assert ahead(read(frame(DAYS[5:50:7]), freq="W"), 1) == ["2020-02-24"]
    assert ahead(read(frame(DAYS[[0, 2, 4]]), freq="D"), 1) == ["2020-01-06"]
    assert ahead(read(frame(DAYS[:1]), freq="MS"), 1) == ["2020-02-01"]
    with pytest.raises(ValueError, match=r"two rows for 2020-01-01.*aggregate="):
        read(frame(DAYS[:9]), freq="MS")
    with pytest.raises(ValueError, match="needs dates"):
        read(frame(range(9)), freq="D")


@pytest.mark.parametrize("rate", [0.1, 0.3, 2])
def test_counts_with_no_row_for_zero(rate):
    counts = pd.DataFrame({"ds": DAYS[:300], "y": np.r_[1, np.random.default_rng(0).poisson(rate, 298), 1]})
    with pytest.warns(UserWarning, match='never zero.*missing="zero"'):
        read(counts[counts["y"] > 0])
    read(counts[counts["y"] > 0], missing="gap")
    assert values(read(counts[counts["y"] > 0], missing="zero")) == values(read(counts))


def test_zeros_run_to_the_end_of_the_table_and_an_empty_cell_stays_a_gap():
    table = pd.DataFrame({"unique_id": list("aaab"), "ds": DAYS[[0, 1, 3, 1]], "y": [1, np.nan, 2, 3]})
    panel = read(table, missing="zero")
    assert [list(each.values()) for each in values(panel).values()] == [[1, None, 0, 2], [3, 0, 0]]
    new = later(panel, frame(DAYS[5:6], unique_id="a"))
    assert [list(each.values()) for each in new.values()] == [[0, 0.5], [0, 0]]
