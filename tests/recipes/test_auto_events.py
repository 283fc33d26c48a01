"""Counts, bounds, and values that are no part of the pattern. All are monthly, and share programs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssmjax as sj
from ssmjax.plot import plot_components
from ssmjax.recipes.auto import left_out

RNG, STEPS = np.random.default_rng(0), np.arange(96)
USUAL = 400 + 60 * np.cos(2 * np.pi * STEPS / 12)
MONTHS = pd.date_range("2012", periods=84, freq="MS")


def during(start, stop=96):
    return (start <= STEPS) & (stop > STEPS)


TRUTHS = {
    "clean": USUAL,
    "outliers": USUAL + 3000 * (STEPS == 83) - 300 * (STEPS == 40) + 9000 * (STEPS == 2),
    "dips": USUAL * np.where(during(60, 65), 0.3, 1),
    "steps": USUAL - 150 * during(79),
    "launch": USUAL * during(30),
    "ending": USUAL * during(0, 76),
}
TABLE = pd.DataFrame({name: (y + RNG.normal(0, 4, 96) * (y > 0))[:84] for name, y in TRUTHS.items()}).assign(
    ds=MONTHS
)


def panel(rows):
    return pd.DataFrame(np.transpose(rows)).add_prefix("s").assign(ds=MONTHS[: len(rows[0])])


@pytest.fixture(scope="module")
def forecaster():
    return sj.Forecaster().fit(TABLE)


@pytest.mark.parametrize("name", TRUTHS)
def test_an_event_does_not_leak_into_the_forecast(forecaster, name):
    found = forecaster.predict(12, level=80).groupby("unique_id").get_group(name)
    assert_allclose(found["forecast"], TRUTHS[name][84:], atol=20)


def test_zeros_out_of_the_blue_and_a_fading_dip_leave_the_mean_and_the_bands_alone():
    usual = (USUAL + np.random.default_rng(4).normal(0, 4, 96))[:84]
    fading = np.interp(STEPS, [64, 65, 66, 74], [1, 0.5, 0.1, 1])
    kept = [STEPS != 70, ~during(74, 80), during(0, 72), fading, fading[::-1]]
    table = panel([usual * each[:84] for each in kept])
    forecaster = sj.Forecaster().fit(table)
    found = forecaster.predict(12, level=80, mean=True).iloc[:, 2:].to_numpy().reshape(5, 12, -1)
    expected = USUAL[84:, None] * np.array([1, 1, 0, 1, 1])[:, None, None]
    assert np.abs(found - expected).max() < 25


def test_a_fading_dip_is_found_whole_and_a_step_is_none():
    noisy = 5 * np.sin(2 * np.pi * STEPS / 12) + 0.3 * STEPS + np.random.default_rng(5).normal(size=96)
    assert left_out.dips(noisy + np.interp(STEPS, [49, 50, 58], [0, -80, 0]), 12).tolist() == [[50, 57]]
    for start in 8, 50, 80:
        assert not len(left_out.dips(noisy - 80 * during(start), 12))


def test_a_year_of_lumpy_demand_has_a_mean_near_its_own():
    demand = np.random.default_rng(6).exponential(50, (16, 12))
    found = sj.Forecaster().fit(panel(demand)).predict(12, level=80, mean=True)
    assert 40 < found["forecast-mean"].median() < 75


def test_components_and_their_plot_tell_the_events_apart(forecaster):
    parts = forecaster.components(TABLE)
    expected = {
        "outliers": [2, 40, 83],
        "dips": range(60, 65),
        "steps": range(79, 84),
        "launch": range(30),
        "ending": range(76, 84),
    }
    for name, rows in parts.groupby("unique_id"):
        found = {kind: np.flatnonzero(rows[kind]).tolist() for kind in expected if rows[kind].any()}
        assert found == ({name: list(expected[name])} if name in expected else {})
        assert rows["remainder"].abs().max() < 25
    clean = parts[parts["unique_id"] == "clean"]
    assert_allclose([clean["trend"], clean["season_12"]], [np.full(84, 400), USUAL[:84] - 400], atol=6)
    (marks,) = plot_components(parts, "steps").axes[0].collections
    assert (marks.get_label(), marks.get_offsets()[:, 1].tolist()) == ("step", [TABLE["steps"][79]])


def test_counts_get_whole_quantiles_and_a_mean_that_the_paths_share():
    rates = np.repeat([0.3, 4.0], 8)
    forecaster = sj.Forecaster().fit(panel(np.random.default_rng(1).poisson(rates[:, None], (16, 84))))
    found = forecaster.predict(12, level=80, mean=True)
    quantiles = found[["forecast-lo-80", "forecast", "forecast-hi-80"]].to_numpy()
    assert (quantiles == np.abs(quantiles.round())).all()
    assert_allclose(np.median(quantiles.reshape(2, -1, 3), axis=1), [[0, 0, 1], [2, 4, 7]], atol=1)
    means = found["forecast-mean"].to_numpy().reshape(16, 12)
    assert_allclose(means.reshape(2, -1).mean(1), [0.3, 4], rtol=0.15)
    paths = forecaster.sample(12, 1000, key=0)["y"].to_numpy().reshape(16, -1, 12)
    assert (paths == np.abs(paths.round())).all()
    assert_allclose(paths.mean((1, 2)), means.mean(1), rtol=0.08)


def test_bounds_hold_and_are_saved(tmp_path):
    table = panel(
        [
            np.minimum(2 + 0.037 * STEPS[:84] + np.random.default_rng(2).normal(0, 0.1, 84), 5),
            np.full(84, 5.0),
        ]
    )
    with pytest.warns(UserWarning, match="constant"):
        sj.Forecaster(bounds=(1, 5)).fit(table).save(tmp_path / "model")
    forecaster = sj.load(tmp_path / "model")
    assert forecaster.predict(12, level=80).iloc[:, 2:].stack().between(4.5, 5).all()
    with pytest.raises(ValueError, match="is 6, outside the bounds 1 to 5"):
        forecaster.update(pd.DataFrame({"ds": [pd.Timestamp("2019")], "s0": 6.0}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (5, 1)}, "lower bound must be below"),
        ({"bounds": 5}, "a lower and an upper bound"),
        ({"bounds": (0, 100)}, "outside the bounds 0 to 100"),
        ({"bounds": (0, None), "model": "gp"}, "does not take `bounds"),
        ({"holidays": "XX"}, "does not know 'XX'"),
        ({"holidays": "DE-XX"}, "regions of DE are"),
        ({"holidays": pd.DataFrame({"name": ["Easter"]})}, "one column of dates"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sj.Forecaster(**options).fit(TABLE)


def test_short_random_walks_are_covered():
    walks = 50 + np.random.default_rng(3).normal(size=(400, 25)).cumsum(1)
    found = sj.Forecaster().fit(panel(walks[:, :13])).predict(12, level=80)
    actual = walks[:, 13:].ravel()
    assert 0.73 < ((found["forecast-lo-80"] <= actual) & (actual <= found["forecast-hi-80"])).mean() < 0.9


def test_a_step_in_the_first_year_is_no_part_of_the_season():
    starts, noise = [3, 7, 12], np.random.default_rng(5).normal(0, 4, 96)
    table = panel([(USUAL + noise + 300 * during(start))[:84] for start in starts])
    forecaster = sj.Forecaster().fit(table)
    assert_allclose(forecaster.predict(12)["forecast"], np.tile(USUAL[84:] + 300, 3), atol=12)
    steps = forecaster.components(table)["steps"].to_numpy().reshape(3, 84)
    assert_allclose(steps, [-300 * during(0, start)[:84] for start in starts], atol=25)


def test_a_series_that_sits_on_its_upper_bound_is_forecast_there():
    table = panel([np.minimum(5 + np.random.default_rng(6).normal(0, 0.1, 84), 5)] * 2)
    assert (sj.Forecaster(bounds=(1, 5)).fit(table).predict(12, level=80)["forecast-hi-80"] == 5).all()


def test_an_input_can_say_whether_a_value_is_zero(tmp_path):
    rng = np.random.default_rng(7)
    flag, price = 1.0 * (rng.random(96) < 0.15), rng.uniform(1, 2, 96)
    flag[84:86], price[84:86] = (0, 1), (1.1, 1.95)
    series = {
        "closed": (flag, USUAL * (1 - flag), [USUAL[84], 0]),
        "promoted": (flag, rng.poisson(0.5 + 200 * flag), [0, 200]),
        "too dear": (price, USUAL * (price < 1.8), [USUAL[84], 0]),
        "unrelated": (flag, USUAL * (rng.random(96) > 0.15), USUAL[84:86]),
    }
    months = pd.date_range("2012", periods=96, freq="MS")
    table = pd.concat(
        pd.DataFrame({"unique_id": name, "ds": months, "x": x, "y": y}) for name, (x, y, _) in series.items()
    )
    sj.Forecaster(inputs="x").fit(table[table.index < 84]).save(tmp_path / "model")
    found = sj.load(tmp_path / "model").predict(2, future=table[table.index >= 84].drop(columns="y"))
    for name, rows in found.groupby("unique_id"):
        assert_allclose(rows["forecast"], series[name][2], rtol=0.15, atol=1, err_msg=name)
