import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ssmjax as sj
from ssmjax.recipes.base import Context
from ssmjax.recipes.seasonal import RECIPE, default_window
from ssmjax.tables.series import Series
from tests.oracles.seasonal import simulate


@pytest.mark.parametrize(
    ("seasons", "horizon", "expected"),
    [
        ((24, 168, 8766), None, (24, 24)),
        ((24, 168, 8766), 6, (24, 6)),
        ((24, 168, 8766), 1000, (96, 336)),
        ((7, 365.25), None, (14, 14)),
        ((), 30, (30, 30)),
    ],
)
def test_the_window_follows_the_frequency_and_the_horizon(seasons, horizon, expected):
    assert default_window(10_000, Context(seasons, horizon=horizon)) == expected


@given(st.integers(RECIPE.minimum_length, 200), st.integers(1, 500))
def test_the_window_always_fits_the_series(length, horizon):
    past, future = default_window(length, Context((24,), horizon=horizon))
    assert min(past, future) >= 1
    assert past + future <= length // 2


def test_one_short_column_is_fitted_with_a_warning_about_the_horizon():
    t, y = simulate(RECIPE.minimum_length, 1)
    choice = RECIPE.fit(Series(t, y[:, 0], None), Context((6,), horizon=12))
    assert choice.model.output_shape == ()
    assert "reaches 4 steps" in choice.warning


def test_a_table_is_modelled_jointly_with_inputs_known_in_advance():
    rng = np.random.default_rng(0)
    weather = rng.normal(size=303)
    table = pd.DataFrame({"ds": pd.date_range("2024-01-01", periods=303), "weather": weather})
    table = table.assign(load=5 + 2 * weather + 0.1 * rng.normal(size=303), unused=np.nan)
    history, future = table[:300], table[300:]
    with pytest.warns(UserWarning, match=r"columns \[1\]"):
        forecaster = sj.Forecaster("seasonal", target=["load", "unused"], inputs=["weather"]).fit(history)
    forecast = forecaster.predict(3, future=future[["ds", "weather"]]).query("unique_id == 'load'")
    np.testing.assert_allclose(forecast["forecast"], future["load"], atol=0.5)
