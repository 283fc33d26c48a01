import numpy as np
import pandas as pd
import pytest
from dateutil.easter import easter
from numpy.testing import assert_allclose

import ssmjax as sj
from ssmjax.recipes.auto import calendar_search
from ssmjax.tables.holidays import as_holidays, named_days

FAIRS = pd.to_datetime(
    [
        "2019-03-12",
        "2019-09-19",
        "2020-05-06",
        "2020-10-15",
        "2021-02-09",
        "2021-07-21",
        "2022-04-05",
        "2022-11-10",
        "2023-01-19",
    ]
)
GOOD_FRIDAYS = pd.to_datetime([easter(year) for year in range(2010, 2025)]) - pd.Timedelta(days=2)
LONG_FAIRS = FAIRS.append([FAIRS[::2] + pd.Timedelta(days=1), FAIRS[::2] + pd.Timedelta(days=2)])
PAYDAYS = pd.date_range("2020", "2024", freq="MS") + pd.Timedelta(days=25) - pd.offsets.BDay()


def totals(dates, of_day):
    """The sum of each row's days; a row shorter than a day takes its day's."""
    days = pd.date_range(dates[0].normalize(), dates[-1])
    each = pd.Series(of_day(days), days, float)
    if dates[1] - dates[0] < pd.Timedelta(days=1):
        return each[dates.normalize()].to_numpy()[:-1]
    return each.groupby(dates.searchsorted(days, side="right")).sum().to_numpy()[:-1]


def found_effect(dates, y, holidays=None):
    """The effect at all the dates, searched for on the first of them."""
    early = dates[: len(y)]
    blank = calendar_search.blank(early, holidays and named_days(holidays))
    return calendar_search.search(blank, early, y, np.zeros(len(y)))(dates)[:, :-1].sum(1)


@pytest.mark.parametrize(
    ("freq", "start", "of_day", "holidays"),
    [
        ("D", "2020", lambda days: 9 * (days.day == 15), None),
        ("D", "2020", lambda days: 9 * days.is_month_end, None),
        ("D", "2020", lambda days: 9 * days.isin(PAYDAYS), None),
        ("D", "2020", lambda days: np.resize([5, *[0] * 6, -5, *[0] * 6], len(days)), None),
        ("D", "2017", lambda days: 15 * ((days.month == 12) & (days.day < 25)), None),
        ("D", "2020", lambda days: 20 * days.month.isin([11, 12, 1]), None),
        ("h", "2021", lambda days: -6 * (days.month == 8), None),
        ("D", "2021", lambda days: 9 * days.isin(FAIRS - pd.Timedelta(days=1)), "fairs"),
        ("W-MON", "2019", lambda days: 12 * days.isin(LONG_FAIRS), "long fairs"),
        ("MS", "2008", lambda days: 7 * days.isin(GOOD_FRIDAYS + pd.Timedelta(days=2)), None),
        ("D", "2016", lambda days: -20 * days.isin(GOOD_FRIDAYS), "DE"),
        ("h", "2019", lambda days: 6 * days.isin(FAIRS), "fairs"),
        ("W-MON", "2019", lambda days: 12 * days.isin(FAIRS), "fairs"),
        ("W-SUN", "2014", lambda days: 20 * ((days.month == 12) & (days.day == 24)), None),
        ("MS", "2014", lambda days: 8 * (days.day_of_week < 5), None),
        ("MS", "2012", lambda days: -7 * days.isin(GOOD_FRIDAYS), "DE"),
    ],
)
def test_the_calendars_effect_is_found(freq, start, of_day, holidays):
    dates = pd.date_range(start, "2024", freq=freq)
    truth, known = totals(dates, of_day), np.searchsorted(dates, pd.Timestamp("2023"))
    if (own := {"fairs": FAIRS, "long fairs": LONG_FAIRS}.get(holidays)) is not None:
        holidays = as_holidays(pd.DataFrame({"day": own, "name": "fair"}))
    y = (truth + np.random.default_rng(0).normal(size=len(truth)))[:known]
    missed = (found_effect(dates[:-1], y, holidays) - truth)[known:]
    assert np.abs(missed - np.median(missed)).max() < 3


@pytest.mark.parametrize(("freq", "length"), [("D", 800), ("W", 200), ("MS", 100)])
def test_noise_with_an_outlier_seldom_has_an_effect(freq, length):
    dates, noise = (
        pd.date_range("2015", periods=length, freq=freq),
        np.random.default_rng(0).normal(size=(40, length)),
    )
    noise[:, length // 2] += 30
    assert sum(found_effect(dates, y).any() for y in noise) <= 5


def test_spikes_and_zeros_that_come_at_random_are_not_put_on_the_calendar():
    days, rng, invented = pd.date_range("2021", periods=800), np.random.default_rng(0), 0
    blank = calendar_search.blank(days, None)
    for _ in range(20):
        values = rng.normal(size=800) + 30 * (rng.random(800) < 0.03)
        invented += calendar_search.search(blank, days, values, 1.0 * (rng.random(800) < 0.13)).codes.any()
    assert invented <= 3


def test_an_off_season_is_a_closure_and_one_long_outage_is_not():
    days = pd.date_range("2020", "2023-12-31")
    blank, winter = calendar_search.blank(days, None), days.month.isin([11, 12, 1, 2])

    def closed(zero):
        values = np.where(zero, np.nan, np.random.default_rng(0).normal(size=len(days)))
        return calendar_search.search(blank, days[:-365], values[:-365], 1.0 * zero[:-365])(days[-365:])[
            :, -1
        ]

    assert_allclose(closed(winter), winter[-365:], atol=0.01)
    assert not closed(winter & (days.year == 2021)).any()


def test_several_countries_are_refused_by_name():
    with pytest.raises(ValueError, match="takes one country"):
        as_holidays(["US", "CA"])


def test_a_series_that_is_zero_but_on_two_days_a_month_is_closed_on_all_others():
    days = pd.date_range("2021", "2022-12-31")
    blank, paid = calendar_search.blank(days, None), days.day.isin([1, 20])

    def closed(opened):
        values = np.where(opened, np.random.default_rng(0).normal(size=len(days)), np.nan)
        return calendar_search.search(blank, days[:600], values[:600], 1.0 - opened[:600])(days[600:])[:, -1]

    assert_allclose(closed(paid), ~paid[600:], atol=0.01)
    assert not closed(np.random.default_rng(1).permutation(paid)).any()


def test_holidays_and_closed_days_reach_a_saved_forecast(tmp_path):
    days = pd.date_range("2019", "2023-01-31")
    truth = (300 + 150 * days.isin(FAIRS)) * (days.day_of_week < 6) * ~((days.month == 1) & (days.day == 1))
    table = pd.DataFrame({"ds": days, "y": truth * np.random.default_rng(0).lognormal(0, 0.02, len(days))})
    sj.Forecaster(holidays=pd.DataFrame({"day": FAIRS})).fit(table[:-60]).save(tmp_path / "model")
    found = sj.load(tmp_path / "model").update(table[-60:-35]).predict(35)
    assert_allclose(found["forecast"], truth[-35:], atol=15)
