"""Updates as data really comes. Exponential smoothing of the right rows is the oracle."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import ssmjax as sj
from tests.forecasting.toys import Smoother, given, panel, series, smoothed

DAYS = pd.date_range("2020", periods=1600)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("seed", range(8))
def test_any_sequence_of_updates_equals_having_had_the_right_rows(seed, tmp_path):
    rng, slow = np.random.default_rng(seed), Smoother(rate=0.01)
    truth = {name: rng.normal(size=rng.integers(5, 400)) for name in "ab"}

    def rows(name, at):
        return series(DAYS[at], truth[name][at], unique_id=name)

    forecaster = given(slow).fit(pd.concat(rows(name, np.arange(len(y))) for name, y in truth.items()))
    for turn in range(25):
        name, action = (
            rng.choice(list(truth)),
            rng.choice(["extend", "correct", "repeat", "new", "drop", "save"]),
        )
        y = truth[name]
        recent = np.arange(len(y))[-100:]
        if action == "extend":
            truth[name] = np.r_[
                y, np.where(rng.random(n := rng.integers(0, 90)) < 0.1, np.nan, rng.normal(size=n)), 1
            ]
            forecaster.update(
                rows(name, np.arange(rng.choice(recent), len(truth[name]))).sample(frac=1, random_state=0)
            )
        elif action == "correct":
            at = np.unique(rng.choice(recent, 3))
            y[at] = rng.normal(size=len(at))
            forecaster.update(rows(name, at))
        elif action == "repeat":
            forecaster.update(rows(name, np.arange(len(y))))
        elif action == "new":
            truth[name := f"new {turn}"] = rng.normal(size=rng.integers(1, 250))
            forecaster.update(rows(name, np.arange(len(truth[name]))))
        elif action == "drop" and len(truth) > 1:
            del truth[name]
            forecaster.drop(name)
        else:
            forecaster.save(tmp_path / "model")
            forecaster = sj.load(tmp_path / "model", classes=[Smoother])
    found = forecaster.predict(1).set_index("unique_id")
    assert found["ds"].to_dict() == {name: DAYS[len(y)] for name, y in truth.items()}
    assert_allclose(
        found["forecast"][list(truth)], [0.01 * np.polyval(y[~np.isnan(y)], 0.99) for y in truth.values()]
    )


def test_a_correction_that_is_too_old_is_refused_by_name_and_stops_no_other_series():
    table = panel([1500, 1500], "D")
    forecaster, wrong = given().fit(table).update(table), table.assign(y=table["y"] + (table.index == 900))
    with pytest.raises(ValueError, match=r"'s00' for 2022-06-19 differs.*too old"):
        forecaster.update(wrong[:1500])
    with pytest.warns(UserWarning, match="rows of 's00' are refused"):
        forecaster.update(pd.concat([wrong[:1500], series(DAYS[1500:1501], unique_id="s01")]))
    assert forecaster.predict(1)["ds"].tolist() == list(DAYS[1500:1502])


def test_a_period_that_is_not_yet_complete_is_made_whole():
    rows, options = series(DAYS[:121]), {"freq": "MS", "aggregate": "sum"}
    with pytest.warns(UserWarning, match="leaves part of its period uncovered"):
        forecaster = given(**options).fit(rows[:70]).update(rows[70:80])
    forecaster.update(rows[75:])
    assert_frame_equal(forecaster.predict(2), given(**options).fit(rows).predict(2))


def test_a_series_leaves_the_fallback_as_it_grows():
    table = panel([40, 40])
    with pytest.warns(UserWarning, match="at least 4 values"):
        forecaster = sj.Forecaster().fit(table[:42])
    assert_frame_equal(
        forecaster.update(table[42:]).predict(3, 80), sj.Forecaster().fit(table).predict(3, 80)
    )


def test_a_writer_that_would_lose_anothers_rows_is_stopped_and_commands_take_turns(tmp_path):
    path, table = tmp_path / "model", panel([10, 10], "D")
    given(sj.GaussianProcess(sj.LocalLevel(1.0), 1.0)).fit(table).save(path)
    late = sj.load(path)
    for name in "s00", "s01":
        series(DAYS[10:11], unique_id=name).to_csv(tmp_path / f"{name}.csv", index=False)
    command = [sys.executable, "-m", "ssmjax", "update", path]
    writers = [subprocess.Popen([*command, tmp_path / f"{name}.csv", "-q"]) for name in ("s00", "s01")]
    assert [each.wait() for each in writers] == [0, 0]
    assert sj.load(path).predict(1)["ds"].tolist() == [DAYS[11]] * 2
    with pytest.raises(ValueError, match="has been written since"):
        late.save(path)


def test_monitor_judges_new_rows_and_a_whole_history_alike():
    table = series(DAYS[:30], np.r_[np.random.default_rng(0).normal(size=29), 9])
    forecaster = given().fit(table[:25])
    new, whole = forecaster.monitor(table[25:]), forecaster.monitor(table)
    assert_frame_equal(new, whole[25:].reset_index(drop=True))
    assert_allclose(whole["forecast"], [smoothed(table["y"][:i]) for i in range(30)], atol=1e-12)
    assert_allclose(
        whole["probability"], sj.Gaussian(whole["forecast"].to_numpy(), 4.0).cdf(table["y"].to_numpy())
    )
    assert whole["surprise"].tolist() == [False] * 29 + [True]
    assert forecaster.predict(1)["ds"][0] == DAYS[25]


def test_backtests_take_cutoffs_and_quantiles_and_scores_compare_columns():
    table = series(DAYS[:30])
    found = given().backtest(table, 2, cutoffs=["2020-01-10", "2020-01-25"], quantiles=[0.975], mean=True)
    assert_allclose(
        found["forecast-mean"], np.repeat([smoothed(table["y"][:10]), smoothed(table["y"][:25])], 2)
    )
    assert_allclose(found["forecast-q-97.5"] - found["forecast"], 2 * 1.959964)
    scores = given().score(found.assign(other=found["y"] + 3), table).set_index("model")
    assert scores.loc["other", "rmse"] == 3


@pytest.mark.parametrize(("dates", "y"), [([10, 10], [1, 2]), ([10], [np.inf])])
def test_a_series_that_cannot_be_read_stops_no_other(dates, y):
    rows = pd.concat([series(DAYS[dates], y, unique_id="s00"), series(DAYS[10:11], unique_id="s01")])
    with pytest.warns(UserWarning, match="rows of 's00' are refused"):
        forecaster = given().fit(panel([10, 10], "D")).update(rows)
    assert forecaster.predict(1)["ds"].tolist() == list(DAYS[10:12])
