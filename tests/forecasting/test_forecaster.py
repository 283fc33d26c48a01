import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats

import ssmjax as sj
from ssmjax.forecasting import settings as module
from ssmjax.recipes.base import Choice, Recipe
from tests.forecasting.toys import Fragile, Smoother, given, panel, series, smoothed


@pytest.fixture
def named(monkeypatch):
    """A Forecaster whose model's name stands for a recipe of the test's own."""

    def named(fit=lambda series, context: Choice(Smoother(), "smoothing"), settings=None, **recipe):
        monkeypatch.setattr(
            module, "find_recipe", lambda name: Recipe(fit, **{"minimum_length": 6, **recipe})
        )
        return sj.Forecaster("gp", **(settings or {}))

    return named


def test_a_ragged_panel_matches_the_recursion_by_hand():
    table = panel([*range(2, 22), 300])
    forecast = given().fit(table).predict(2, level=[95, 50])
    bounds = ["forecast-lo-95", "forecast-lo-50", "forecast-hi-50", "forecast-hi-95"]
    assert list(forecast) == ["unique_id", "ds", "forecast", *bounds]
    levels = table.groupby("unique_id")["y"].apply(smoothed).to_numpy().repeat(2)
    expected = levels[:, None] + 2 * stats.norm.ppf([0.5, 0.025, 0.25, 0.75, 0.975])
    np.testing.assert_allclose(forecast[["forecast", *bounds]], expected, rtol=1e-12)


def test_long_series_take_the_models_own_filter():
    y = np.random.default_rng(1).normal(size=5000)
    assert given().fit(series(range(5000), y)).predict(2)["forecast"][0] == pytest.approx(smoothed(y))


def test_shuffled_wide_and_alone_give_the_same():
    table = panel()
    expected = given().fit(table).predict(2)
    assert_frame_equal(given().fit(table.sample(frac=1, random_state=0)).predict(2), expected)
    assert_frame_equal(given().fit(table[table["unique_id"] == "s00"]).predict(2), expected[:2])
    wide = table.pivot(index="ds", columns="unique_id", values="y")
    assert_frame_equal(given().fit(wide).predict(2).drop(columns="ds"), expected.drop(columns="ds"))


@pytest.mark.parametrize("dtype", [pl.Date, pl.Datetime("ms"), pl.Datetime("ns", "Asia/Tokyo")], ids=str)
def test_polars_comes_back_as_polars(dtype):
    table = pl.from_pandas(panel()).with_columns(pl.col("ds").cast(dtype))
    forecast = given().fit(table.lazy()).predict(2)
    assert forecast.schema["ds"] == dtype
    assert forecast["ds"][0] == table["ds"].dt.offset_by("1mo").max()
    assert forecast["forecast"].to_list() == given().fit(panel()).predict(2)["forecast"].tolist()


def test_a_model_object_is_fitted_in_float64_whatever_the_setting(float32):
    table = panel([40])
    forecaster = sj.Forecaster(Smoother()).fit(table)
    assert not jax.config.jax_enable_x64
    model, state = forecaster.fitted_model()
    with jax.enable_x64(True):
        expected = sj.fit(Smoother(), np.arange(40), table["y"].to_numpy()).model
    assert model.variance.dtype == np.float64
    assert (state.time, model.variance) == (39, pytest.approx(float(expected.variance), rel=1e-4))


def test_an_update_equals_one_pass_and_may_be_repeated():
    table = panel().drop(index=[24, 25])
    old, new = table[table["ds"] < "2021-11"], table[table["ds"] >= "2021-11"]
    forecaster = given().fit(old).update(new)
    for _ in range(2):
        assert_frame_equal(forecaster.predict(2), given().fit(table).predict(2), check_exact=True)
        assert_frame_equal(forecaster.recent().dropna().reset_index(drop=True), table.reset_index(drop=True))
        forecaster.update(new)


def test_a_refused_update_changes_nothing():
    forecaster = given().fit(panel())
    before = forecaster.predict(2)
    with pytest.raises(ValueError, match="between the steps"):
        forecaster.update(series(["2030-01-09"], unique_id=["s01"]))
    assert_frame_equal(forecaster.predict(2), before)


def test_rows_without_times_follow_on():
    forecaster = given().fit(pd.Series([1.0, 2.0])).update(pd.Series([3.0]))
    assert forecaster.predict(2).loc[0, ["ds", "forecast"]].tolist() == [3, smoothed([1, 2, 3])]


def test_each_series_uses_its_own_inputs():
    table = panel((8, 8)).assign(price=np.arange(16.0))
    past, future = table[table["ds"] < "2020-07"], table[table["ds"] >= "2020-07"].drop(columns="y")
    forecaster = given(Smoother(inputs=1), inputs="price").fit(past.drop(index=2))
    levels = (past["y"] - past["price"]).drop(index=2).groupby(past["unique_id"]).apply(smoothed).to_numpy()
    forecast = forecaster.predict(2, future=future[::-1])
    np.testing.assert_allclose(forecast["forecast"], levels.repeat(2) + future["price"])
    shared = forecaster.predict(2, future=future[:2].drop(columns="unique_id"))
    np.testing.assert_allclose(shared["forecast"], levels.repeat(2) + np.tile([6, 7], 2))
    with pytest.warns(UserWarning, match="'price' is missing at 2020-08-01 for series 's01'"):
        assert_frame_equal(forecaster.predict(2, future=future[:-1]), forecast[:2])
    with pytest.raises(ValueError, match="'price' from 2020-07-01"):
        forecaster.predict(2)
    with pytest.raises(ValueError, match="'price' is missing at 2020-02-01 in series 's00'"):
        forecaster.fit(past.replace({"price": {1.0: np.nan}}))


def test_a_joint_model_takes_all_the_series_as_columns():
    table = panel()
    forecaster = (
        given(Smoother(shape=(3,))).fit(table[table["ds"] < "2022"]).update(table[table["ds"] >= "2022"])
    )
    forecast = forecaster.predict(2)
    assert set(forecast["ds"]) == set(pd.to_datetime(["2022-07-01", "2022-08-01"]))
    np.testing.assert_allclose(
        forecast["forecast"], table.groupby("unique_id")["y"].apply(smoothed).repeat(2)
    )
    assert forecaster.summary()["observations"].tolist() == [30, 21, 26]
    means = forecaster.sample(2, 400, key=0).groupby(["unique_id", "ds"])["y"].mean()
    np.testing.assert_allclose(means, forecast["forecast"], atol=0.4)
    with pytest.raises(ValueError, match="takes 3 series"):
        forecaster.fit(panel((5, 5)))


def test_sample_paths_are_joint():
    forecaster = given().fit(panel())
    paths = forecaster.sample(2, 4000, key=1)
    totals = paths.groupby(["unique_id", "sample"])["y"].sum().groupby("unique_id")
    # The first error also moves the level by half of itself.
    np.testing.assert_allclose(totals.var(), 4 * (1.5**2 + 1), rtol=0.08)
    assert abs(np.corrcoef(paths["y"].to_numpy().reshape(3, -1))[0, 1]) < 0.05
    assert_frame_equal(forecaster.sample(2, 4000, key=jax.random.key(1)), paths)


@pytest.mark.parametrize("value", [0.0, 7.0])
def test_a_constant_is_forecast_as_itself(named, value):
    with pytest.warns(UserWarning, match="constant"):
        forecast = named().fit(series(range(12), value)).predict(2, 95)
    assert (forecast["forecast"] == value).all()
    assert (forecast["forecast-hi-95"] - value).between(0, 0.01, inclusive="neither").all()


@pytest.mark.parametrize("length", range(1, 6))
def test_a_few_points_get_wide_finite_intervals(named, length):
    with pytest.warns(UserWarning, match="at least 6 values"):
        forecast = named().fit(series(range(length))).predict(2, 95)
    assert (forecast["forecast"] == length).all()
    assert (forecast["forecast-hi-95"] - length).between(2.5, 10).all()


def test_the_fallback_is_a_random_walk_with_student_errors(named):
    y = np.array([3.0, 5.0, 4.0, 8.0, 7.0])
    with pytest.warns(UserWarning, match="naive"):
        forecast = named().fit(series(range(5), y)).predict(2, 95)
    scale = np.sqrt(np.mean(np.diff(y) ** 2) * np.array([1, 2]))
    np.testing.assert_allclose(forecast["forecast-hi-95"], stats.t.ppf(0.975, 4, 7, scale))


def test_short_and_empty_series_leave_the_others_alone(named):
    table = panel((30, 1, 5))
    table.loc[table["unique_id"] == "s02", "y"] = np.nan
    with pytest.warns(UserWarning, match="'s01'.*naive.*\n.*'s02'.*no values"):
        forecaster = named().fit(table)
    assert forecaster.summary()[["observations", "status", "model"]].to_numpy().tolist() == [
        [30, "ok", "smoothing"],
        [1, "fallback", "naive (the last value)"],
        [0, "fallback", "naive (the last value)"],
    ]
    forecast = forecaster.predict(2, 95)
    assert np.isfinite(forecast.iloc[:, 2:]).all(axis=None)
    assert_frame_equal(forecast[:2], named().fit(table[:30]).predict(2, 95))


def test_a_recipes_refusal_is_an_error_only_when_nothing_is_left(named):
    def fit(series, context):
        if len(series.t) < 25:
            raise ValueError("Too plain.")
        return Choice(Smoother(), "smoothing", "a rough fit")

    with pytest.warns(UserWarning, match="Too plain"):
        assert named(fit).fit(panel()).summary()["status"].tolist() == ["warning", "fallback", "warning"]
    with pytest.raises(ValueError, match="cannot take series 's00': Too plain"):
        named(fit).fit(panel([20]))


def test_a_recipe_is_told_what_the_table_knows(named):
    told = []

    def fit(series, context):
        told.append((context.seasons, context.seasons_stated, context.horizon))
        return Choice(Smoother(), "")

    for settings in ({}, {"season_length": [7, 3.5], "horizon": 4}, {"season_length": 1}):
        named(fit, settings).fit(panel([9]))
    assert told == [((12,), False, None), ((3.5, 7), True, 4), ((), True, None)]
    with pytest.raises(ValueError, match=r"equal steps.*irregular"):
        named(needs_regular_times=True).fit(series([0.0, 0.7, 1.9, 2.4]))


def test_what_is_not_finite_gets_a_status_and_the_fallback():
    table = pd.DataFrame({"ds": range(3), "fine": [1, 2, 3], "unsure": [-1, -2, -3], "broken": [1, 2000, 3]})
    with pytest.warns(UserWarning, match="'broken'.*not finite"):
        forecaster = given(Fragile()).fit(table)
    with pytest.warns(UserWarning, match="'unsure'.*not finite"):
        forecast = forecaster.predict(2, 95)
    assert forecast["forecast"][::2].tolist() == [smoothed([1, 2, 3]), -3, 3]
    assert np.isfinite(forecast.iloc[:, 2:]).all(axis=None)
    assert forecaster.summary()["status"].tolist() == ["ok", "ok", "fallback"]
    forecast = forecaster.update(pd.DataFrame({"ds": [3], "unsure": [50]})).predict(2, 95)
    assert forecast["forecast"][2] == smoothed([-1, -2, -3, 50])


class Decembers(eqx.Module):
    size: float

    def __call__(self, dates):
        return self.size * (dates.month == 12)[:, None]


def test_a_recipes_calendar_inputs_reach_its_model_wherever_it_runs(named, tmp_path):
    table = panel([48], tz="Asia/Tokyo").assign(u=np.arange(48.0))
    by_hand = table.assign(december=5.0 * (table["ds"].dt.month == 12))

    def fit(series, context):
        assert list(context.dates(series.t)) == list(pd.date_range("2020", periods=len(series.t), freq="MS"))
        return Choice(Smoother(inputs=2), "", calendar_inputs=Decembers(5.0))

    named(fit, {"inputs": "u"}).fit(table[:20]).save(tmp_path / "saved")
    ours = sj.load(tmp_path / "saved", classes=[Smoother, Decembers])
    theirs = given(Smoother(inputs=2), inputs=["u", "december"]).fit(by_hand[:20])
    for use in (
        lambda f: f.update(by_hand[20:30]).predict(8, future=by_hand[30:]),
        lambda f: f.sample(8, 2, key=0, future=by_hand[30:]),
        lambda f: f.backtest(by_hand, 8, 2),
    ):
        assert_frame_equal(use(ours), use(theirs))


def test_components_are_those_of_the_array_layer():
    table = panel([30])
    model = sj.GaussianProcess(sj.Matern(0, 400.0, 50.0) + sj.Cosine(period=12.0), noise_variance=0.5)
    parts = given(model).fit(table).components(table)
    lags = np.subtract.outer(np.arange(30), np.arange(30))
    slow, wave = 400 * np.exp(-np.abs(lags) / 50), np.cos(2 * np.pi * lags / 12)
    weights = np.linalg.solve(slow + wave + 0.5 * np.eye(30), table["y"])
    expected = np.column_stack([table["y"], slow @ weights, wave @ weights, 0.5 * weights])
    np.testing.assert_allclose(parts.iloc[:, 2:], expected, atol=1e-8)
    with pytest.raises(ValueError, match="does not split"):
        given().fit(table).components(table)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.predict(2, level=-5), "between 0 and 100"),
        (lambda f: f.predict(2, level=[0.95]), "percentages: for 0.95, write 95"),
        (lambda f: f.predict(10**9), "limit of 100,000"),
        (lambda f: f.predict(99_999), "the limit is 9999"),
        (lambda f: f.predict(0), "at least 1"),
        (lambda f: f.sample(12, 10**9, key=0), "limit of 50,000,000"),
        (lambda f: f.fit(panel().assign(y=np.inf)), "row 0, the value is infinite"),
        (lambda f: f.fit(panel().assign(y=np.nan)), "no values"),
        (lambda f: f.update(series([99], unique_id="s00")), "must hold dates"),
        (lambda f: f.predict(2, future=panel()), "without `inputs=`"),
        (lambda f: f.fitted_model(), "Name one of the series"),
        (lambda f: given().predict(1), "Call fit first"),
        (lambda f: given(target="Y ", time="dss").fit(panel()), "Did you mean 'ds'"),
        (lambda f: given(inputs=["y"]).fit(panel()), "takes no inputs"),
        (lambda f: given(season_length=0), "at least 2 steps"),
        (lambda f: given(timezone="Berlin"), "no time zone"),
        (lambda f: sj.Forecaster("arima"), "no model named 'arima'"),
    ],
)
def test_refusals(call, message):
    forecaster = given().fit(panel())
    with pytest.raises(ValueError, match=message):
        call(forecaster)


def test_importing_the_package_leaves_the_table_layers_libraries_alone():
    code = "import sys, ssmjax; print([m for m in ('pandas', 'matplotlib', 'typer') if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
