"""What inputs do to the default model, and what they must not do. All are daily, and share programs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssmjax as sj
from ssmjax.plot import plot_effects

DAYS, RNG = pd.date_range("2021", periods=520), np.random.default_rng(0)
X, NOISE, PAST = RNG.normal(size=520), RNG.normal(size=520), 500
MARKER = 1.0 * np.isin(np.arange(520), [9, 30, 505])
SERIES = {
    "line": (X, 200 - 15 * X),
    "bend": (X, 200 + 30 * np.abs(X)),
    "lag": (X, 200 + 15 * np.roll(X, 2)),
    "useless": (X, 200 + 0 * X),
    "early promotions": (MARKER, 200 + 600 * MARKER),
    "typo in the input": (np.where(np.arange(520) == 200, 999, X), 200 - 15 * X),
    "gaps in the input": (np.where(np.arange(520) % 50 == 20, np.nan, X), 200 - 15 * X),
}
TABLE = pd.concat(
    pd.DataFrame({"unique_id": name, "ds": DAYS, "x": x, "y": y + NOISE}) for name, (x, y) in SERIES.items()
)
OLD, COMING = TABLE[TABLE.index < PAST], TABLE[TABLE.index >= PAST].drop(columns="y")


@pytest.fixture(scope="module")
def forecaster():
    return sj.Forecaster(inputs="x").fit(OLD)


def widths(forecast):
    return (forecast["forecast-hi-80"] - forecast["forecast-lo-80"]).to_numpy()


@pytest.mark.parametrize("name", SERIES)
def test_an_effect_of_each_kind_is_forecast(forecaster, name):
    found = forecaster.predict(20, future=COMING, ids=name)["forecast"]
    assert_allclose(found, SERIES[name][1][PAST:], rtol=0.2 if "promotions" in name else 0.03)


def test_a_value_far_outside_the_range_has_a_bounded_effect_and_a_wider_interval(forecaster):
    usual, far = (
        forecaster.predict(1, 80, future=COMING.assign(x=x), ids=["bend", "useless"]) for x in (2.0, 1e6)
    )
    assert usual["forecast"][0] < far["forecast"][0] < 2 * OLD["y"][OLD["unique_id"] == "bend"].max()
    assert_allclose(far["forecast"][1], 200, atol=2)
    assert (widths(far) > widths(usual)).all()


def test_an_unknown_input_widens_the_interval_by_its_own_effect(forecaster):
    gap = forecaster.predict(
        2, 80, future=COMING.assign(x=COMING["x"].where(COMING.index != PAST)), ids="line"
    )
    assert_allclose(widths(gap)[0], 2 * 1.28 * 15, rtol=0.25)
    past = sj.Forecaster(past_inputs="x").fit(OLD[OLD["unique_id"] == "lag"]).predict(4, 80)
    assert_allclose(past["forecast"][:2], SERIES["lag"][1][PAST : PAST + 2], atol=3)
    assert widths(past)[0] < 6
    assert_allclose(widths(past)[2:], 2 * 1.28 * 15, rtol=0.25)


def test_effects_and_components_give_an_inputs_own_part(forecaster):
    effects = forecaster.effects().set_index("unique_id")
    assert_allclose(effects.loc[["line", "lag", "useless"], "effect"], [-15, 15, 0], atol=1.5)
    assert (
        effects.loc["line", "effect-lo-80"]
        < effects.loc["line", "effect"]
        < effects.loc["line", "effect-hi-80"]
    )
    curve = plot_effects(forecaster.effects(curves=True), "bend").axes[0].lines[0].get_ydata()
    assert curve[10] + 40 < min(curve[0], curve[-1])
    parts = forecaster.components(OLD[OLD["unique_id"] == "line"])
    assert np.corrcoef(parts["input: x"], X[:PAST])[0, 1] < -0.99
    assert_allclose(parts.drop(columns=["unique_id", "ds", "y"]).sum(axis=1), parts["y"])
