import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssmjax as sj
from ssmjax.models.gpssm.simulation import modes, stacking
from ssmjax.models.gpssm.simulation.member import Features

RNG, T = np.random.default_rng(0), np.arange(900)
X, TRUTH = np.repeat(RNG.normal(size=180), 5), np.zeros(900)
for i in T[1:]:
    TRUTH[i] = 0.7 * TRUTH[i - 1] + np.tanh(2 * X[i])
Y = 50 + 10 * TRUTH + RNG.normal(size=900)
MODEL = sj.GPStateSpace(
    [sj.HilbertBasis(60.0, 6, center=50.0), sj.HilbertBasis(4.5, 12, columns=[1], lengthscale=0.7)],
    input_size=1,
)


@pytest.fixture(scope="module")
def fitted():
    return sj.fit(MODEL, T[:700], np.where(T % 50 == 7, np.nan, Y)[:700], X[:700], method="simulation").model


def test_the_jacobian_is_that_of_the_predictions_under_fixed_gains():
    features = Features((sj.LinearBasis(np.full(3, 9.0)), sj.HilbertBasis([4, 4], 2)), ((0, 1, 2, 3), (0, 3)))
    weights, y, x = (
        jnp.array(RNG.normal(size=(2, 6))),
        np.where(T[:20] // 5 == 2, np.nan, TRUTH[:20]),
        X[:20, None],
    )
    problem = modes.Problem(y, np.isin(T[:20], [0, 15]), *[None] * 4)
    run = modes._filter(features, x, problem, modes.Mode(weights, 0.1, 0.0), 0.5)
    expected = jax.jacfwd(lambda each: modes._means_with_gains(features, x, problem, run.gains, each))(
        weights
    )
    assert_allclose(
        modes._jacobian(features.at(run.before.T, x).T, problem, run), expected.reshape(20, -1), atol=1e-12
    )


def test_stacking_finds_the_weights_of_least_variance():
    errors = RNG.normal(size=(3, 20_000)) * np.array([[1], [2], [30]])
    weights = stacking.simplex_weights(errors, RNG)
    assert_allclose(weights, [0.8, 0.2, 0], atol=0.02)
    assert stacking.apportioned(weights, 5).tolist() == [0, 0, 0, 0, 1]


@pytest.mark.slow
def test_a_saturating_system_is_simulated_to_its_noise_with_honest_intervals(fitted):
    state = sj.filter(fitted, T[:700], Y[:700], X[:700]).state
    found = sj.forecast(fitted, state, T[700:], X[700:])
    assert np.sqrt(np.mean((found.mean - Y[700:]) ** 2)) < 1.3
    assert 0.72 < np.mean(np.abs(found.cdf(Y[700:]) - 0.5) < 0.4) < 0.88
    paths = sj.sample(fitted, T[700:], X[700:], key=jax.random.key(0), num_samples=100, state=state)
    assert np.mean(paths < found.quantile(0.9)) == pytest.approx(0.9, abs=0.02)
    assert_allclose(
        sj.predict(fitted, T[:60], Y[:60], T[20:60], x=X[:60], x_new=X[20:60]).mean, Y[20:60], atol=4
    )


def test_it_is_updated_and_saved_like_any_model(fitted, tmp_path):
    table = pd.DataFrame({"ds": T, "x": X, "y": Y})
    sj.Forecaster(fitted, learn=False, inputs="x").fit(table[:50]).save(tmp_path / "model")
    found = sj.load(tmp_path / "model").update(table[50:60]).predict(5, future=table[60:65])
    assert_allclose(
        found["forecast"],
        sj.forecast(fitted, sj.filter(fitted, T[:60], Y[:60], X[:60]).state, T[60:65], X[60:65]).mean,
    )


@pytest.mark.slow
def test_the_recipe_warns_where_the_inputs_explain_nothing():
    table = pd.DataFrame({"ds": T[:120], "x": X[:120], "y": RNG.normal(size=120)})
    with pytest.warns(UserWarning, match="held-out simulations miss by"):
        forecaster = sj.Forecaster("gpssm-simulation", inputs="x").fit(table[:110])
    assert_allclose(forecaster.predict(10, future=table[110:])["forecast"], 0, atol=0.7)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [(30, {}, "at least 50 values"), (99, {"num_warmup": 5}, "no option 'num_warmup'")],
)
def test_bad_input_is_refused_by_name(rows, options, message):
    with pytest.raises(ValueError, match=message):
        sj.fit(MODEL, T[:rows], Y[:rows], X[:rows], method="simulation", **options)
