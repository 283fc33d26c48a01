import io

import numpy as np
import pandas as pd
import polars as pl

from ssmjax.plot.forecast import plot_components, plot_forecast
from tests.forecasting.toys import given, panel


def test_history_forecast_and_bands_are_drawn_where_they_are():
    forecaster = given().fit(panel())
    forecast = forecaster.predict(2, [80, 95])
    figure = plot_forecast(pl.from_pandas(forecast), forecaster.recent())
    axes, rows = figure.axes[1], forecast[forecast["unique_id"] == "s01"]
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), panel()["y"][30:51])
    np.testing.assert_array_equal(axes.lines[1].get_ydata(), rows["forecast"])
    tops = [band.get_paths()[0].vertices[:, 1].max() for band in axes.collections]
    assert tops == [rows["forecast-hi-95"].max(), rows["forecast-hi-80"].max()]


def test_a_large_panel_says_what_it_leaves_out():
    figure = plot_forecast(given().fit(panel([9] * 12)).predict(1, 80), max_series=5)
    assert (len(figure.axes), figure.get_suptitle()) == (5, "The first 5 of 12 series")


def test_a_backtest_shows_the_latest_forecast_on_the_local_clock():
    table = panel([30], freq="h", tz="Asia/Tokyo").assign(unique_id=r"$\frac$ sales")
    result = given().backtest(table, 3, 4, 1, level=80)
    figure = plot_forecast(result)
    figure.savefig(io.BytesIO())  # The name would fail here if it were read as mathematics.
    line = figure.axes[0].lines[1]
    assert line.get_xdata()[-1] == np.datetime64("2020-01-02T05:00")
    np.testing.assert_array_equal(line.get_ydata()[:4], result["forecast"][::3])


def test_each_component_has_a_row():
    table = pd.DataFrame({"unique_id": list("aabb"), "ds": [0, 1] * 2, "y": 1.0, "trend": [1, 2, 3, 4]})
    figure = plot_components(table, "b")
    assert [axes.get_title("left") for axes in figure.axes] == ["b", "trend"]
    assert list(figure.axes[1].lines[0].get_ydata()) == [3, 4]


def test_the_history_may_be_the_table_that_was_fitted():
    wide = pd.DataFrame({"date": ["2024-01-01", "2024-01-02", "2024-01-04"], "a": [1, 2, 3], "b": [4, 5, 6]})
    line = plot_forecast(given().fit(wide).predict(2), wide).axes[1].lines[0]
    np.testing.assert_array_equal(line.get_ydata(), [4, 5, np.nan, 6])
    assert line.get_xdata()[-1] == np.datetime64("2024-01-04")
