"""Learning across a table. All series are weekly sales with a price, and share programs."""

import logging

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import ssmjax as sj
from ssmjax.recipes.auto import pooling
from ssmjax.recipes.base import Context
from ssmjax.tables.series import Series

WEEKS, RNG = pd.date_range("2022-01-03", periods=84, freq="W-MON"), np.random.default_rng(0)
SLOPES = {"tea": -0.5, "rice": -0.1}


def shop(name, product, first):
    price = RNG.uniform(1, 3, 84)
    truth = RNG.uniform(80, 120) * np.exp(SLOPES[product] * (price - 2))
    rows = {"shop": name, "product": product, "ds": WEEKS, "price": price, "truth": truth}
    return pd.DataFrame(rows | {"y": truth * RNG.lognormal(0, 0.03, 84)})[first:]


TABLE = pd.concat(
    shop(name, product, 77 if name == "new" else i)
    for i, name in enumerate([*"abcde", "new"])
    for product in SLOPES
)
OLD, COMING = TABLE[TABLE.index < 80], TABLE[TABLE.index >= 80]
OPTIONS = {"id": ["shop", "product"], "target": "y", "inputs": "price", "pool": True}


@pytest.fixture(scope="module")
def pooled():
    return sj.Forecaster(**OPTIONS).fit(OLD)


def test_a_shop_with_three_weeks_takes_its_products_price_effect(pooled):
    for product in SLOPES:
        found = pooled.predict(4, future=COMING, ids=f"new/{product}")["forecast"]
        assert_allclose(found, COMING.query("shop == 'new' and product == @product")["truth"], rtol=0.1)


def test_a_shop_with_only_future_inputs_starts_from_its_group(pooled):
    planned = pd.DataFrame({"shop": "planned", "product": "tea", "ds": WEEKS[80:82], "price": [1.2, 2.8]})
    found = pooled.predict(2, future=pd.concat([COMING, planned]), ids="planned/tea")["forecast"]
    assert_allclose(found, 100 * np.exp([0.4, -0.4]), rtol=0.2)


def test_a_series_with_no_rows_is_as_uncertain_as_its_group_is_varied():
    table = OLD.query("shop != 'new'").assign(
        y=lambda rows: rows["y"] * rows["shop"].map({"a": 0.2, "b": 0.5, "d": 2, "e": 5}).fillna(1)
    )
    planned = pd.DataFrame({"shop": ["planned"], "product": "tea", "ds": WEEKS[80], "price": 2.0})
    found = sj.Forecaster(**OPTIONS).fit(table).predict(1, 80, future=planned, ids="planned/tea")
    assert found["forecast-lo-80"][0] < 50
    assert found["forecast-hi-80"][0] > 200


def test_a_pooled_model_is_saved_and_takes_a_new_series(pooled, tmp_path):
    pooled.save(tmp_path / "model")
    loaded = sj.load(tmp_path / "model")
    assert_frame_equal(loaded.predict(4, 80, future=COMING), pooled.predict(4, 80, future=COMING))
    late = shop("late", "tea", 77)
    found = loaded.update(late[:3]).predict(4, future=late[3:], ids="late/tea")["forecast"]
    assert_allclose(found, late["truth"][3:], rtol=0.1)


@pytest.mark.slow
def test_a_backtest_learns_from_no_series_rows_after_a_cutoff():
    ragged = TABLE[(TABLE["shop"] != "new") & ((TABLE["shop"] != "a") | (TABLE.index < 70))]
    changed = ragged.assign(
        y=ragged["y"] * np.where((ragged.index >= 66) & (ragged["shop"] != "a"), ragged["price"] ** 2, 1)
    )
    found, again = (
        sj.Forecaster(**OPTIONS).backtest(each, 4).query("unique_id == 'a/tea'") for each in (ragged, changed)
    )
    assert_frame_equal(found, again, check_exact=True)


def test_without_pooling_the_log_says_what_a_table_would_gain(caplog):
    with caplog.at_level(logging.INFO, "ssmjax"), pytest.warns(UserWarning, match="at least 4 values"):
        sj.Forecaster(**OPTIONS | {"pool": False}).fit(OLD)
    assert "pool=True" in caplog.text


@pytest.mark.slow
def test_the_network_learns_what_the_members_cannot_and_repeats(tmp_path):
    """Each value is a bent function of the one before, which no linear member can follow."""
    y = np.full((300, 24), 0.3)
    for i in range(1, 300):
        y[i] = 1.5 - 1.6 * np.abs(y[i - 1] - 0.6) + RNG.normal(0, 0.1, 24)
    table = pd.DataFrame(10 + y).add_prefix("s").assign(ds=np.arange(300))
    alone, pooled, again = (
        sj.Forecaster(pool=pool, horizon=1).fit(table[:270]) for pool in (False, True, True)
    )
    assert_frame_equal(pooled.predict(1, 80), again.predict(1, 80), check_exact=True)
    before, after = (
        (rows["y"] - rows["forecast"]).abs().mean()
        for rows in (each.monitor(table[270:]) for each in (alone, pooled))
    )
    assert after < 0.9 * before
    pooled.save(tmp_path / "model")
    assert_frame_equal(
        sj.load(tmp_path / "model").update(table[270:]).predict(2, 80),
        pooled.update(table[270:]).predict(2, 80),
    )
    parts = pooled.components(table[["ds", "s0"]])
    assert parts["network"].std() > 0.03
    assert_allclose(
        pooled.sample(1, 2000, key=0, ids="s0")["y"].median(),
        pooled.predict(1, ids="s0")["forecast"],
        atol=0.02,
    )


def followers(seed=1):
    """Nine series that each repeat what a tenth did two steps before, which their own past cannot tell."""
    rng = np.random.default_rng(seed)
    leader = rng.normal(size=302)
    y = np.column_stack([leader[2:], leader[:-2, None] * rng.uniform(0.7, 1.5, 9)])
    return pd.DataFrame(50 + y + rng.normal(0, 0.2, y.shape)).add_prefix("s").assign(ds=np.arange(300))


@pytest.mark.slow
def test_a_series_that_leads_informs_the_others_in_every_verb(tmp_path):
    table = followers()
    sj.Forecaster(pool=True, horizon=2).fit(table[:260]).save(tmp_path / "model")
    pooled = sj.load(tmp_path / "model")
    watched = pooled.monitor(table[260:]).set_index(["unique_id", "ds"])
    errors = (watched["y"] - watched["forecast"]).abs().groupby("unique_id").mean()
    # Their own past leaves at least 0.58, and the leader's noise about 0.24.
    assert errors.drop("s0").mean() < 0.4 < errors["s0"]

    # Only series that are informed get narrower intervals, and only while they are.
    def coverage(forecaster, rows):
        found = forecaster.monitor(rows, 80)
        return (
            found["y"]
            .between(found["forecast-lo-80"], found["forecast-hi-80"])
            .groupby(found["unique_id"])
            .mean()
        )

    fresh = followers(seed=2).assign(ds=np.arange(260, 560))
    assert coverage(pooled, fresh).between(0.7, 0.95).all()
    assert coverage(sj.load(tmp_path / "model").drop("s0"), fresh.drop(columns="s0")).between(0.7, 0.9).all()
    mistyped = sj.load(tmp_path / "model").update(pd.DataFrame({"ds": [900], "s9": [50.0]}))
    assert_allclose(*(each.predict(1, ids="s1")["forecast"] for each in (mistyped, pooled)), atol=0.2)

    rows = table[260:280]
    once = sj.load(tmp_path / "model").update(rows).predict(2)
    apart = pooled.update(rows.drop(columns="s0")).update(rows[["ds", "s0"]]).predict(2)
    assert_frame_equal(once, apart)
    assert_allclose(once.query("ds == 280")["forecast"], watched.xs(280, level="ds")["forecast"])

    later = table.assign(s0=table["s0"] + 3 * (table["ds"] >= 280))
    found, changed = (sj.Forecaster(pool=True).backtest(each, 2, 20) for each in (table, later))
    assert_allclose(found.query("cutoff == 279")["forecast"], once["forecast"])
    early = found["cutoff"] < 280
    assert_allclose(found["forecast"][early], changed["forecast"][early], rtol=0)
    moved = (changed["forecast"] - found["forecast"])[(found["cutoff"] == 281) & (found["unique_id"] != "s0")]
    assert moved.mean() > 1


@pytest.mark.slow
def test_short_series_get_honest_intervals_among_series_that_wander():
    """Each series is a slow autoregression about its own level, of which four values say little."""
    rng, logs = np.random.default_rng(2), np.zeros((84, 60))
    for i in range(1, 84):
        logs[i] = 0.7 * logs[i - 1] + rng.normal(0, 0.15, 60)
    wide = pd.DataFrame(100 * np.exp(logs), WEEKS.rename("ds")).add_prefix("s")
    table = wide.melt(var_name="unique_id", value_name="y", ignore_index=False).reset_index()
    short = table["unique_id"].isin(wide.columns[10:])
    past = table[(table["ds"] < WEEKS[76]) & (~short | (table["ds"] >= WEEKS[72]))]
    rows = sj.Forecaster(pool=True).fit(past).predict(8, 80).merge(table[short])
    assert 0.72 < rows["y"].between(rows["forecast-lo-80"], rows["forecast-hi-80"]).mean() < 0.88


def test_a_coincidence_that_all_series_share_is_not_pooled_as_an_effect():
    """The input does nothing, but it and a shock to all series each happen to be high in one stretch."""
    rng, context = np.random.default_rng(3), Context()
    stretch = np.isin(np.arange(100), [42, 43, 44])
    x = (rng.normal(size=100) + 3 * stretch)[:, None]

    def prior(effect):
        logs = effect + 0.2 * stretch + rng.normal(0, 0.05, (80, 100))
        summaries = [pooling.summarize(Series(np.arange(100.0), 100 * np.exp(y), x), context) for y in logs]
        return pooling.pool(summaries).slopes.of(())

    assert np.isinf(prior(0).variance).all()
    real = prior(0.1 * x[:, 0])
    assert np.isfinite(real.variance).all()
    assert_allclose(real.mean, 0.1, atol=0.02)


def test_a_new_slow_mover_among_large_series_gets_counts_and_a_finite_effect():
    slow = OLD.query("shop == 'a' and product == 'tea'")[-5:].assign(shop="slow", y=[1, 0, 2, 1, 3])
    single = slow[-1:].assign(shop="single", y=90)
    forecaster = sj.Forecaster(**OPTIONS).fit(pd.concat([OLD, slow, single]))
    future = slow[-1:].assign(ds=WEEKS[80])
    low, high = forecaster.predict(1, 80, future=future, ids="slow/tea").iloc[0, -2:]
    assert low in (0, 1)
    assert high in (3, 4, 5)
    assert forecaster.effects().select_dtypes("number").abs().max().max() < 100
