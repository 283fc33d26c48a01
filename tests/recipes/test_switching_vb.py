import re

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import ssmjax as sj
from ssmjax.recipes.base import Context
from ssmjax.recipes.switching_vb import RECIPE
from ssmjax.tables.series import Series
from tests.oracles.switching import kalman_filter
from tests.recipes.test_switching import LENGTH, T, drifting_slope


def predictions(y, x):
    choice = RECIPE.fit(Series(T[:LENGTH], y[:LENGTH], x[:LENGTH]), Context())
    assert choice.warning is None
    return sj.filter(choice.model, T, y, x).predictions


def test_it_comes_close_to_a_filter_that_knows_the_regimes():
    y, x = drifting_slope()
    steps = np.where(T // 100 % 2, 0.3, 0.003)[:, None, None] ** 2 * np.diag([0, 1])
    known = kalman_filter(steps, 0.25, np.hstack([np.ones_like(x), x]), y)[0]
    ours = predictions(5e4 + 1e3 * y, 1e-4 * x).affine(-50, 1e-3)
    assert np.mean((y - ours.mean)[LENGTH:] ** 2) < 1.15 * np.mean((y - known)[LENGTH:] ** 2)
    assert 0.85 < np.mean((np.abs(ours.cdf(y) - 0.5) < 0.45)[LENGTH:]) < 0.95


def test_a_series_with_no_noise_gets_its_value_and_a_finite_interval():
    _, x = drifting_slope()
    for y in 0 * T, 1 + 2 * x[:, 0]:
        ours = predictions(y, x)
        assert_allclose(ours.mean[LENGTH:], y[LENGTH:], atol=1e-3)
        assert (np.isfinite(ours.variance) & (ours.variance > 0)).all()


def test_the_calm_regime_comes_first():
    random, t = np.random.default_rng(0), T[:LENGTH]
    x = random.uniform(1, 3, (LENGTH, 1))
    y = np.where(t < 450, -10, -20) * x[:, 0] + random.normal(size=LENGTH)
    choice = RECIPE.fit(Series(t, y, x), Context())
    volatile = sj.switching_history(choice.model, t, y, x).weights[:, 1]
    assert volatile[50:450].mean() < 0.1 and volatile[450:453].max() > 0.9
    calm, brief = (int(each.replace(",", "")) for each in re.findall(r"lasts ([\d,]*\d)", choice.description))
    assert calm > 3 * brief


def test_a_table_is_forecast_saved_and_updated(tmp_path):
    y, x = drifting_slope()
    table = pd.DataFrame({"ds": pd.date_range("2020-01-01", periods=len(T)), "y": y, "price": x[:, 0]})
    sj.Forecaster("switching-vb", inputs=["price"]).fit(table[:LENGTH]).save(tmp_path / "model.ssmjax")
    forecaster = sj.load(tmp_path / "model.ssmjax").update(table[LENGTH:650])
    forecast = forecaster.predict(5, future=table[650:655][["ds", "price"]])
    assert_allclose(forecast["forecast"], y[650:655], atol=1.5)
