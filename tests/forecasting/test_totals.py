"""Totals that add up, and paths that are drawn together."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import ssmjax as sj
from tests.forecasting.toys import given

RNG, MONTHS = np.random.default_rng(0), pd.date_range("2010", periods=120, freq="MS")
SHARED = RNG.normal(size=120)
TABLE = pd.concat(
    pd.DataFrame({"state": state, "kind": kind, "ds": MONTHS, "y": RNG.poisson(size * np.exp(0.3 * SHARED))})
    for state in ("NSW", "WA", "NT")
    for kind, size in (("work", 1), ("holiday", 300))
)
OPTIONS = {"id": ["state", "kind"], "totals": [[], ["state"], ["kind"]]}


@pytest.fixture(scope="module")
def forecaster():
    return sj.Forecaster(**OPTIONS).fit(TABLE)


def test_means_and_paths_of_a_crossed_grouping_add_up_and_are_not_negative(forecaster):
    means = forecaster.predict(3, mean=True).pivot(index="ds", columns="unique_id", values="forecast-mean")
    paths = forecaster.sample(3, 200, key=0).pivot(index=["ds", "sample"], columns="unique_id", values="y")
    for wide in means, paths:
        assert wide.shape[1] == 12
        assert (wide >= 0).all(axis=None)
        assert_allclose(wide["total"], wide.filter(like="/").sum(axis=1))
        assert_allclose(wide["WA"], wide["WA/work"] + wide["WA/holiday"])
        assert_allclose(wide["work"], wide.filter(like="/work").sum(axis=1))


def test_the_totals_interval_allows_for_series_that_move_together(forecaster):
    found = forecaster.predict(1, 80, ids="total").iloc[0]
    assert_allclose(
        [found["forecast-lo-80"], found["forecast-hi-80"]], 903 * np.exp([-0.385, 0.385]), rtol=0.12
    )


def test_paths_are_related_and_each_keeps_its_own_values():
    table = TABLE[TABLE["kind"] == "holiday"].drop(columns="kind")
    paths, alone = (
        sj.Forecaster(id="state").fit(rows).sample(2, 500, key=0)
        for rows in (table, table[table["state"] == "WA"])
    )
    wide = paths[paths["ds"] == paths["ds"].min()].pivot(index="sample", columns="unique_id", values="y")
    assert wide.corr().min(axis=None) > 0.8
    assert_allclose(np.sort(wide["WA"]), np.sort(alone["y"][alone["ds"] == paths["ds"].min()]))


def test_totals_follow_updates_and_corrections_and_are_saved(tmp_path):
    model, wrong = (
        sj.GaussianProcess(sj.LocalLevel(1.0), 9.0),
        TABLE.assign(y=TABLE["y"] + 50 * (TABLE.index == 108)),
    )
    given(model, **OPTIONS).fit(wrong[wrong.index < 110]).save(tmp_path / "model")
    loaded = sj.load(tmp_path / "model")
    for state in "NSW", "WA", "NT":
        loaded.update(TABLE[(TABLE.index >= 105) & (TABLE["state"] == state)])
    assert_frame_equal(loaded.predict(2, mean=True), given(model, **OPTIONS).fit(TABLE).predict(2, mean=True))


def test_a_total_forgets_a_dropped_series_and_waits_for_most_of_the_others():
    sizes = {"a": 100, "b": 50, "c": 20}
    table = pd.concat(
        pd.DataFrame({"shop": name, "ds": MONTHS, "y": RNG.normal(size, 1, 120)})
        for name, size in sizes.items()
    )
    forecaster = sj.Forecaster(id="shop", totals=[[]]).fit(table[table.index < 100])
    ahead = forecaster.update(table[(table["shop"] == "c") & (table.index < 107)]).predict(1)
    assert_allclose(ahead["forecast"], [100, 50, 20, 170], atol=2)
    assert_allclose(forecaster.update(table).drop("a").predict(1)["forecast"], [50, 20, 70], atol=2)
