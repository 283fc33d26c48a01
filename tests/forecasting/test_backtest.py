from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from utilsforecast import losses
from utilsforecast.evaluation import evaluate

import ssmjax as sj
from ssmjax.forecasting import settings as module
from ssmjax.recipes.base import Choice, Recipe
from tests.forecasting.toys import Clock, Fragile, Smoother, given, panel, series, smoothed


@pytest.mark.parametrize(("horizon", "windows", "step"), [(3, 4, None), (3, 4, 1), (2, 3, 5)])
@pytest.mark.parametrize("joint", [False, True])
def test_each_window_sees_only_its_past(horizon, windows, step, joint):
    table = panel((30, 30, 30) if joint else (30, 21, 26))
    result = given(Smoother(shape=(3,) * joint)).backtest(table, horizon, windows, step, level=[80])
    assert list(result)[:5] == ["unique_id", "ds", "cutoff", "y", "forecast"]
    assert len(result.merge(table)) == len(result) == 3 * horizon * windows
    for name, rows in result.groupby("unique_id"):
        own = table[table["unique_id"] == name]
        cutoffs = own["ds"].to_numpy()[-1 - horizon :: -(step or horizon)][:windows][::-1]
        np.testing.assert_array_equal(rows["cutoff"], cutoffs.repeat(horizon))
        expected = [smoothed(own["y"][own["ds"] <= cutoff]) for cutoff in rows["cutoff"]]
        np.testing.assert_allclose(rows["forecast"], expected)


def test_thousands_of_windows_with_inputs():
    random = np.random.default_rng(0)
    table = series(range(3001), random.normal(size=3001), u=random.normal(size=3001))
    result = given(Smoother(inputs=1), inputs=["u"]).backtest(table, 1, 3000)
    levels = pd.concat([pd.Series([0.0]), table["y"] - table["u"]]).ewm(alpha=0.5, adjust=False).mean()
    np.testing.assert_allclose(result["forecast"], levels.to_numpy()[1:-1] + table["u"][1:], atol=1e-12)


@pytest.mark.parametrize(("refit", "lengths"), [(False, [18]), (True, [18, 21, 24, 27])])
def test_fits_happen_at_the_cutoffs(monkeypatch, refit, lengths):
    seen = []

    def fit(series, context):
        seen.append(len(series.t))
        return Choice(Smoother(), "")

    monkeypatch.setattr(module, "find_recipe", lambda name: Recipe(fit, 3))
    result = sj.Forecaster().backtest(panel([30]), 3, 4, refit=refit)
    assert seen == lengths
    pd.testing.assert_frame_equal(result, given().backtest(panel([30]), 3, 4))


def test_short_series_are_left_out_aloud():
    with pytest.warns(UserWarning, match="'s01'"):
        assert set(given().backtest(panel((30, 12)), 3, 4)["unique_id"]) == {"s00"}
    with pytest.raises(ValueError, match="windows take 12 rows"):
        given().backtest(panel([12]), 3, 4)


def test_only_the_windows_that_fail_fall_back():
    with pytest.warns(UserWarning, match="not finite in 1 of 2 windows"):
        result = given(Fragile()).backtest(series(range(4), [-2, -4, 9, 1]), 1, 2, level=80)
    assert result["forecast"].tolist() == [-4, smoothed([-2, -4, 9])]


@pytest.mark.parametrize("start", ["2024-03-30 12:00", "2024-10-26 12:00"])
def test_rows_are_real_times_across_a_clock_change(start):
    table = series(pd.date_range(start, periods=20, freq="h", tz="Europe/Berlin"))
    forecaster = given(Clock())
    result = forecaster.backtest(table, 1, 10)
    assert len(result.merge(table)) == len(result) >= 9
    assert result["ds"].is_unique
    assert (result["cutoff"] < result["ds"]).all()
    assert ((result["forecast"] + 12) % 24 == result["ds"].dt.hour).all()
    assert np.isfinite(forecaster.score(result, table)["mase"]).all()


@pytest.mark.parametrize("convert", [lambda table: table, pl.from_pandas], ids=["pandas", "polars"])
def test_utilsforecast_takes_the_output_and_agrees_on_the_scores(convert):
    table, forecaster = convert(panel((40, 36, 30))), given()
    result = forecaster.backtest(table, 6, level=[80])
    metrics = [partial(losses.mase, seasonality=12), losses.rmse, losses.coverage, losses.scaled_mqloss]
    metrics[-1] = partial(metrics[-1], seasonality=12)
    theirs = evaluate(result, metrics, train_df=table, level=[80])
    ours = forecaster.score(result, table)
    theirs, ours = (each.to_pandas() if isinstance(each, pl.DataFrame) else each for each in (theirs, ours))
    theirs = theirs.pivot(index="unique_id", columns="metric", values="forecast")
    ours = ours[ours["model"] == "forecast"]
    np.testing.assert_allclose(
        ours[["mase", "rmse", "coverage-80"]], theirs[["mase", "rmse", "coverage_level80"]]
    )
    # Theirs is the plain pinball loss of the two bounds; ours is doubled, and counts the median too.
    np.testing.assert_allclose(ours["quantile_loss"], (4 * theirs["scaled_mqloss"] + theirs["mase"]) / 3)


def test_the_seasonal_naive_scores():
    y = np.array([1.0, 5, 2, 7, 4, 8, 3, 9, 9])
    forecaster, table = given(season_length=2), series(range(9), y)
    scores = forecaster.score(forecaster.backtest(table, 3, level=80), table).iloc[1]
    errors = y[6:] - [4, 8, 4]
    assert scores["model"] == "seasonal naive"
    assert scores["mase"] == pytest.approx(np.abs(errors).mean() / 1.5)
    assert scores["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert scores["coverage-80"] == pytest.approx(2 / 3)
