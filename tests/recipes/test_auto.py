import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssmjax as sj

STEPS = np.arange(108)
WAVE = np.sin(2 * np.pi * STEPS / 12) + 0.5 * np.cos(2 * np.pi * STEPS / 4)
NOISE = np.random.default_rng(0).normal(size=108)
TRUTHS = {
    "growing": np.exp(3 + 0.02 * STEPS + 0.3 * WAVE),
    "through zero": -20 + 0.4 * STEPS + 5 * WAVE,
    "gaps": 50 + 5 * WAVE,
    "clean line": 3.0 * STEPS,
}
VALUES = {
    "growing": TRUTHS["growing"] * np.exp(0.02 * NOISE),
    "through zero": TRUTHS["through zero"] + 0.5 * NOISE,
    "gaps": np.where(STEPS % 5 == 2, np.nan, TRUTHS["gaps"] + 0.5 * NOISE),
    "clean line": TRUTHS["clean line"],
}
TABLE = pd.DataFrame({"ds": pd.date_range("2010", periods=108, freq="MS"), **VALUES})


@pytest.fixture(scope="module")
def forecaster():
    return sj.Forecaster().fit(TABLE[:96])


def test_it_finds_the_truth_behind_unlike_series(forecaster):
    forecasts = forecaster.predict(12, level=80).groupby("unique_id")
    for name, truth in TRUTHS.items():
        rows = forecasts.get_group(name)
        assert np.abs(rows["forecast"] - truth[96:]).max() < 0.04 * np.abs(truth[96:]).max()
        assert (rows["forecast-hi-80"] - rows["forecast-lo-80"]).max() < 0.25 * np.abs(truth[96:]).max()


def test_it_says_how_much_it_trusts_the_logarithm(forecaster):
    shares = (
        forecaster.summary()
        .set_index("unique_id")["model"]
        .str.extract(r"(\d+)% on the log scale")[0]
        .astype(float)
    )
    assert shares["growing"] > 90
    assert np.isnan(shares["through zero"])


def test_units_make_no_difference(forecaster):
    rescaled = sj.Forecaster().fit(TABLE[:96].assign(**{name: 1e6 * TABLE[name] for name in VALUES}))
    found, expected = (each.predict(12, level=80).iloc[:, 2:] for each in (rescaled, forecaster))
    assert_allclose(found, 1e6 * expected, rtol=1e-6)


def test_a_negative_value_in_an_update_rules_the_logarithm_and_the_bound_out():
    later = TABLE[96:99].assign(growing=-100.0)
    forecaster = sj.Forecaster().fit(TABLE[:96]).update(later)
    assert forecaster.summary()["model"][0].endswith("noise; 0% on the log scale")
    assert (forecaster.predict(12, level=80)["forecast"][:12] < 0).any()


def test_updating_across_a_gap_equals_filtering_it():
    skipped = sj.Forecaster().fit(TABLE[:96]).update(TABLE[100:])
    filled = TABLE[96:].copy()
    filled.iloc[:4, 1:] = np.nan
    expected = sj.Forecaster().fit(TABLE[:96]).update(filled[:6]).update(filled[6:])
    pd.testing.assert_frame_equal(skipped.predict(12, level=80), expected.predict(12, level=80))


def test_a_long_series_with_two_seasons_and_an_input():
    rng, steps = np.random.default_rng(1), np.arange(4 * 7 * 20)
    price, weekend = rng.normal(size=len(steps)), steps // 4 % 7 > 4
    usual = 100 + 10 * np.sin(np.pi * steps / 2) - 15 * weekend
    truth, dates = usual + 3 * price, pd.date_range("2024", periods=len(steps), freq="6h")
    table = pd.DataFrame({"ds": dates, "price": price, "y": truth + rng.normal(size=len(steps))})
    found = sj.Forecaster(inputs="price").fit(table[:-28]).predict(28, level=80, future=table[-28:])
    assert_allclose(found["forecast"], truth[-28:], atol=1.2)
    widths = (found["forecast-hi-80"] - found["forecast-lo-80"]).to_numpy() / (2 * 1.28)
    assert 0.9 < widths[:4].mean() < 1.3
    assert 0.9 < widths[-4:].mean() < 1.3

    # A rare input, on Mondays that look like the weekend before them.
    closed = steps // 4 % 28 == 21
    table = table.assign(price=1.0 * closed, y=usual - 15 * closed + 0.3 * rng.normal(size=len(steps)))
    found = sj.Forecaster(inputs="price").fit(table[:-28]).predict(28, level=80, future=table[-28:])
    assert_allclose(found["forecast"], (usual - 15 * closed)[-28:], atol=1.2)


@pytest.mark.parametrize(("freq", "length"), [("MS", 96), ("6h", 560)])
def test_the_intervals_of_a_random_walk_widen_with_the_lead(freq, length):
    y = 500 + np.random.default_rng(0).normal(size=length).cumsum()
    table = pd.DataFrame({"ds": pd.date_range("2010", periods=length, freq=freq), "y": y})
    found = sj.Forecaster().fit(table).predict(12, level=80)
    deviations = (found["forecast-hi-80"] - found["forecast-lo-80"]).to_numpy() / (2 * 1.28)
    assert (np.diff(deviations.reshape(3, 4).mean(1)) > 0).all()
    assert_allclose(deviations, np.sqrt(np.arange(1, 13)), rtol=0.35)


def test_an_old_zero_does_not_rule_out_the_logarithm():
    table = TABLE[["ds", "growing"]][:96].copy()
    table.loc[:2, "growing"] = 0
    forecaster = sj.Forecaster().fit(table)
    assert_allclose(forecaster.predict(12)["forecast"], TRUTHS["growing"][96:], rtol=0.04)
    assert forecaster.summary()["model"][0].endswith(("100% on the log scale", "99% on the log scale"))


def test_an_input_that_never_varied_warns_and_has_no_effect():
    table = TABLE[["ds", "growing"]].assign(spend=5000.0 * (STEPS >= 96))
    with pytest.warns(UserWarning, match="Input 'spend' never varies in 'growing'"):
        forecaster = sj.Forecaster(inputs="spend").fit(table[:96])
    with pytest.warns(UserWarning, match="never seen in training"):
        found = forecaster.predict(12, level=80, future=table[96:])
    assert_allclose(found["forecast-hi-80"], TRUTHS["growing"][96:], rtol=0.1)


def test_readings_in_bursts_give_the_level_and_the_noise():
    rng = np.random.default_rng(0)
    seconds = (5 * 86400 * np.arange(40) + rng.integers(0, 86400, 40))[:, None] + [0, 120, 300]
    table = pd.DataFrame({"ds": pd.to_datetime(seconds.ravel(), unit="s"), "y": rng.normal(80, 0.4, 120)})
    found = sj.Forecaster().fit(table[:-15]).predict(15, level=80, future=table[-15:])
    assert_allclose(found[["forecast-lo-80", "forecast-hi-80"]], [[79.49, 80.51]] * 15, atol=0.3)
