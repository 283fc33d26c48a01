import holidays
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssmjax as sj
from ssmjax.tables.holidays import as_holidays, holiday_names

RNG, DAYS = np.random.default_rng(0), pd.date_range("2019-01-07", "2025-12-28")


def working(country):
    calendar = holidays.country_holidays(country, years=range(2019, 2026))
    return np.array([calendar.is_working_day(day) for day in DAYS])


@pytest.mark.parametrize("country", ["SA", "ID", "TR", "MY", "GB", "KR", "RU", "BR", "EG", "IN"])
def test_a_holiday_has_one_name_under_all_its_labels(country):
    calendar = holidays.country_holidays(country)
    labels = [
        calendar.tr(getattr(calendar, name, "%s")).replace("%s", "").strip()
        for name in ("observed_label", "estimated_label")
    ]
    assert [name for name in holiday_names(country) for label in labels if label and label in name] == []


@pytest.mark.parametrize("country", ["SA", "IL", "HU", "TW", "GB"])
def test_days_follow_the_countrys_own_working_days(country):
    truth = 30 + 70 * working(country)
    table = pd.DataFrame({"ds": DAYS, "y": RNG.normal(truth, 2)})
    found = sj.Forecaster(holidays=country).fit(table[:-365]).predict(365)["forecast"]
    assert (np.abs(found - truth[-365:]) > 20).sum() <= 1


@pytest.mark.parametrize("freq", ["W", "W-WED", "ME"])
def test_a_period_knows_its_days_however_it_is_dated(freq):
    table = pd.DataFrame({"ds": DAYS, "y": RNG.normal(1 + 100 * working("DE"), 0.2)})
    totals = table.resample(freq, on="ds")["y"].sum()
    last = totals.index[totals.index < "2025"][-1]
    forecaster = sj.Forecaster(holidays="DE", freq=freq, aggregate="sum").fit(table[table["ds"] <= last])
    found = forecaster.predict(11 if freq == "ME" else 50)
    assert_allclose(found["forecast"], totals[found["ds"]], atol=45)


def test_windows_calendars_and_plain_dates_are_taken():
    fairs = pd.DataFrame({"holiday": "fair", "ds": ["2024-03-05"], "lower_window": -1, "upper_window": 1})
    assert [day for _, day in as_holidays(fairs)] == ["2024-03-05", "2024-03-06", "2024-03-04"]
    assert as_holidays(DAYS[:2]) == (("holiday", "2019-01-07"), ("holiday", "2019-01-08"))
    optional = as_holidays(
        holidays.country_holidays("BR", categories=("public", "optional"), language="en_US")
    )
    assert ("Carnival", "2031-02-25") in optional


def test_a_table_that_ends_before_the_forecast_gets_a_warning():
    forecaster = sj.Forecaster(holidays=DAYS[100:1200:365]).fit(
        pd.DataFrame({"ds": DAYS[:1400], "y": RNG.normal(size=1400)})
    )
    with pytest.warns(UserWarning, match="ends on 2022-04-16"):
        forecaster.predict(300)
