"""Series that invite an absurd forecast."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssmjax as sj
from benchmarks import troubles

RNG = np.random.default_rng(1)


def table(rows, freq="MS"):
    rows = np.atleast_2d(rows)
    return (
        pd.DataFrame(rows.T)
        .add_prefix("s")
        .assign(ds=pd.date_range("2012", periods=rows.shape[1], freq=freq))
    )


@pytest.mark.slow
def test_random_mixtures_of_troubles_stay_near_a_seasonal_median():
    ratios = [troubles.ratio(troubles.draw(seed, ("MS",))) for seed in range(1000, 1012)]
    assert max(ratios) < 3
    assert np.median(ratios) < 1


@pytest.mark.parametrize("row", [0, 5, 30])
def test_a_barcode_among_the_values_leaves_the_band_alone(row):
    y = np.where(np.arange(60) == row, 4e12, RNG.normal(100, 2, 60))
    assert_allclose(sj.Forecaster().fit(table(y)).predict(12, 80, mean=True).iloc[:, 2:], 100, atol=10)


def test_growth_far_beyond_what_was_seen_is_damped_and_keeps_its_band_open():
    steps = np.arange(12)
    found = sj.Forecaster().fit(table([200 / (1 + np.exp(3 - 0.6 * steps)), 5 * 2.0**steps])).predict(48, 80)
    assert found["forecast"][23] < 600
    assert (found["forecast-hi-80"] > 1.01 * found["forecast-lo-80"]).all()


@pytest.mark.parametrize(
    ("bounds", "level", "noise"), [((0, 1), 3e-5, 1e-6), ((0, 1e8), 50, 1), ((0, 10), 9.999, 1e-5)]
)
def test_values_near_one_of_two_bounds_are_forecast_there(bounds, level, noise):
    found = sj.Forecaster(bounds=bounds).fit(table(RNG.normal(level, noise, 60))).predict(6)
    assert_allclose(found["forecast"], level, atol=3 * noise, rtol=0)


def test_the_upper_bound_holds_a_mass():
    beds = np.minimum(RNG.poisson(9, (8, 150)), 8)
    found = sj.Forecaster(bounds=(0, 8)).fit(table(beds, "D")).predict(2, mean=True)
    assert found["forecast"].median() == 8
    assert_allclose(found["forecast-mean"].mean(), beds.mean(), atol=0.2)


def test_the_means_of_sparse_demand_add_up():
    chance, size = RNG.uniform(0.05, 0.4, (200, 1)), RNG.uniform(0.5, 3, (200, 1))
    y = (RNG.random((200, 30)) < chance) * (1 + RNG.poisson(size, (200, 30)))
    with pytest.warns(UserWarning, match="constant"):
        found = sj.Forecaster().fit(table(np.vstack([y, 0 * y[0]]))).predict(12, mean=True)
    assert_allclose(found["forecast-mean"].sum() / 12, (chance * (1 + size)).sum(), rtol=0.1)


def test_a_return_does_not_revive_an_ended_product_and_a_residue_is_a_zero():
    ended = np.r_[RNG.normal(80, 2, 40), np.zeros(20), -2]
    rows = table([ended, np.where(np.arange(61) % 3, RNG.normal(80, 2, 61), 1e-13)])
    found = sj.Forecaster().fit(rows[:60]).update(rows[60:]).predict(3)["forecast"]
    assert_allclose(found, [0, 0, 0, 80, 80, 0], atol=5)


def test_a_cycle_is_found_whatever_the_dates_imply():
    truth = 50 + 30.0 * (np.arange(2250) % 250 < 40)
    found = sj.Forecaster().fit(table(RNG.normal(truth[:2000], 1), "5s")).predict(250)
    assert np.abs(found["forecast"] - truth[2000:]).mean() < 1.5


def test_hours_get_the_years_season_and_a_short_outage_is_not_the_end():
    hours = np.arange(2 * 8766 + 4000)
    truth = 100 + 25 * np.sin(2 * np.pi * hours / 8766) + 8 * np.cos(2 * np.pi * hours / 24)
    y = RNG.normal(truth[:-4000], 1) * (hours[:-4000] < len(hours) - 4002)
    found = sj.Forecaster().fit(table(y, "h")).predict(4000)["forecast"]
    assert_allclose(found[48:], truth[-3952:], atol=10)
