import numpy as np
import pytest

import ssmjax as sj
from ssmjax.models.gpssm.defaults import best_embedding, default_model
from ssmjax.models.gpssm.learning import Schedule
from ssmjax.recipes import find_recipe
from ssmjax.recipes.base import Context
from ssmjax.tables.series import Series
from tests.oracles.gpssm import predict_with_known_map

RECIPE = find_recipe("gpssm")


def sine_map(state):
    return 1000 + 250 * np.sin(1.3 * (state - 1000) / 100)


@pytest.mark.slow
def test_a_short_chain_comes_close_to_the_true_map_and_covers(monkeypatch):
    monkeypatch.setattr("ssmjax.recipes.gpssm._ONE_STATE", Schedule(num_warmup=100, num_samples=200))
    random, t = np.random.default_rng(0), np.arange(1000.0)
    states = 1000 + 20 * random.normal(size=len(t))
    for i in range(1, len(t)):
        states[i] += sine_map(states[i - 1]) - 1000
    y = states + 10 * random.normal(size=len(t))
    choice = RECIPE.fit(Series(t[:400], np.where(t % 50 == 9, np.nan, y)[:400], None), Context())
    assert "1 state" in choice.description
    predictions = sj.filter(choice.model, t, y).predictions
    best = predict_with_known_map(sine_map, 20, 10, y, np.linspace(600, 1400, 400))
    assert np.std((predictions.mean - y)[400:]) < 1.08 * np.std((best - y)[400:])
    assert np.mean(np.abs(np.asarray(predictions.cdf(y))[400:] - 0.5) < 0.4) == pytest.approx(0.8, abs=0.05)


def test_a_second_order_map_gets_two_states():
    random, y = np.random.default_rng(0), np.zeros(200)
    for i in range(2, len(y)):
        y[i] = 1.5 * np.sin(2 * y[i - 1]) - 0.6 * y[i - 2] + 0.1 * random.normal()
    assert best_embedding((y - y.mean()) / y.std(), None).states.shape == (200, 2)


def test_many_inputs_and_a_constant_series_still_give_a_small_model():
    x = np.c_[np.random.default_rng(0).normal(size=(30, 5)), np.zeros(30)]
    model = default_model(best_embedding(np.zeros(30), x), x)
    assert (model.state_size, model.input_size) == (1, 6)
    assert sum(basis.num_features for basis in model.transition) < 100


def test_values_too_far_apart_are_refused():
    t = np.arange(30_000.0)
    with pytest.raises(ValueError, match="needs 20 values within 2,000 steps"):
        RECIPE.fit(Series(t, np.where(t % 1000 == 0, t, np.nan), None), Context())
