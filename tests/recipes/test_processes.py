import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssmjax as sj
from ssmjax.recipes.periodogram import Periodogram

STEPS = np.arange(400.0)
NOISE = np.random.default_rng(0).normal(size=400)


def wave(period):
    return np.sin(2 * np.pi * STEPS / period)


@pytest.mark.parametrize("model", ["student-t", "online-gp"])
def test_a_trend_and_a_season_are_carried_forward(model):
    truth = (1e4 + 20 * STEPS + 300 * wave(4))[:68]
    table = pd.DataFrame(
        {"ds": pd.date_range("2000", periods=60, freq="QS"), "y": truth[:60] + 20 * NOISE[:60]}
    )
    forecaster = sj.Forecaster(model).fit(table)
    found = forecaster.predict(8, level=95)
    assert forecaster.summary()["status"].tolist() == ["ok"]
    assert_allclose(found["forecast"], truth[60:], atol=60)
    assert ((found["forecast-lo-95"] < truth[60:]) & (truth[60:] < found["forecast-hi-95"])).all()


def test_the_periodogram_keeps_only_the_seasons_that_show():
    periodogram = Periodogram(STEPS, NOISE.cumsum() + 3 * wave(7))
    (weekly,) = periodogram.seasons((7.0, 30.0, 365.25), stated=False)
    assert weekly.period == 7
    assert_allclose(weekly.variances[0], 3**2 / 2, rtol=0.2)
    assert periodogram.others([weekly]) == ([], [])


def test_the_periodogram_finds_a_season_and_a_cycle_that_no_calendar_names():
    (season,), (cycle,) = Periodogram(STEPS, 0.3 * NOISE + STEPS + 2 * wave(10) + wave(5) + wave(3.7)).others(
        []
    )
    assert (season.period, season.known) == (10, True)
    assert_allclose(cycle.period, 3.7, rtol=0.01)
    assert Periodogram(STEPS, NOISE).others([]) == ([], [])
