"""What the reader finds reaches forecasts, backtests, updates and saved files."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import ssmjax as sj
from tests.forecasting.toys import Smoother, given, panel, series, smoothed

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_the_options_are_kept_in_a_saved_file(tmp_path):
    random = np.random.default_rng(0)
    sales = pd.DataFrame(
        {
            "when": pd.Timestamp("2024") + pd.to_timedelta(np.sort(random.integers(0, 24 * 30, 200)), "h"),
            "region": random.choice(["N", "S"], 200),
            "item": random.choice(["a", "b"], 200),
            "sold": 1.0,
        }
    )
    options, early = {"id": ["region", "item"], "freq": "D", "aggregate": "sum"}, sales["when"] < "2024-01-21"
    given(**options).fit(sales[early]).save(tmp_path / "saved")
    loaded = sj.load(tmp_path / "saved", classes=[Smoother])
    forecast = loaded.update(sales[~early]).predict(2)
    assert_frame_equal(forecast, loaded.fit(sales).predict(2))
    daily = pd.crosstab(sales["when"].dt.floor("D"), sales["region"] + "/" + sales["item"])
    assert forecast[::2].set_index("unique_id")["forecast"].to_dict() == pytest.approx(
        daily.apply(smoothed).to_dict()
    )


def test_each_series_is_backtested_scored_and_saved_on_its_own_calendar(tmp_path):
    days = pd.date_range("2024-01-01", periods=70)
    table = pd.concat(
        [series(days[days.day_of_week < 6], unique_id="shop"), panel([30]), panel([0, 20], "QS")]
    )
    backtest = given().backtest(table, 4, 2)
    assert len(backtest.merge(table)) == len(backtest) == 3 * 8
    scores = given().score(backtest, table).query("unique_id == 'shop' and model == 'seasonal naive'")
    assert scores["rmse"].item() == 6
    given().fit(table).save(tmp_path / "saved")
    loaded = sj.load(tmp_path / "saved", classes=[Smoother])
    assert loaded.predict(2)["ds"].astype(str).tolist() == [
        *("2022-07-01", "2022-08-01", "2025-01-01", "2025-04-01", "2024-03-11", "2024-03-12")
    ]
    assert len(loaded.recent().merge(table)) == len(table)


def test_a_category_and_a_value_never_seen(tmp_path):
    table = series(range(12), kind=["none", "tv", "none"] * 4, price=[1.0, 2.0] * 6, tax=0.0)
    given(Smoother(inputs=3), inputs=["kind", "price", "tax"]).fit(table).save(tmp_path / "saved")
    forecaster = sj.load(tmp_path / "saved", classes=[Smoother])
    future = pd.DataFrame({"ds": [12, 13], "kind": ["tv", "none"], "price": 3.0, "tax": 0.0})
    assert -forecaster.predict(2, future=future)["forecast"].diff()[1] == pytest.approx(1)
    with pytest.warns(UserWarning, match="'price' is 200 for series 'y'.*between 1 and 2"):
        forecaster.predict(2, future=future.assign(price=200.0))
    with pytest.warns(UserWarning, match="'tax' is 1 .*always 0"):
        forecaster.update(future.assign(tax=1.0, y=1.0))


@pytest.mark.parametrize(
    ("early", "late", "message"), [(0.0, 1.0, "'u' is 1 "), ("none", "tv", "'u=tv' is 1 ")]
)
def test_a_backtest_warns_of_what_its_first_fit_never_saw(early, late, message):
    with pytest.warns(UserWarning, match=f"{message}.*never seen in training"):
        given(Smoother(inputs=1), inputs="u").backtest(series(range(12), u=[early] * 10 + [late] * 2), 2, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"freq": "fortnight"}, "such as 15min"),
        ({"aggregate": "total"}, "'sum', 'mean', 'last'"),
        ({"missing": 0}, "'gap', 'zero'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        sj.Forecaster(**options)
