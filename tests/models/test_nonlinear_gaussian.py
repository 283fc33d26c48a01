from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssmjax as sj
from tests.oracles import nonlinear

RNG = np.random.default_rng(0)
T, X = np.arange(25.0), RNG.normal(size=(25, 1))
Y = np.column_stack([np.sin(np.cos(0.3 * T)), np.cos(0.3 * T) ** 2]) + RNG.normal(0, 0.2, (25, 2))
Y[[3, 10, 11]], Y[7, 0], Y[15, 1] = np.nan, np.nan, np.nan
PROCESS, NOISE = np.array([[0.02, 0.01], [0.01, 0.03]]), np.array([[0.05, -0.02], [-0.02, 0.04]])
START = np.array([1.0, 0.0]), np.array([[0.2, 0.05], [0.05, 0.1]])


def swing(state, x, library=jnp):
    return library.array([state[0] + 0.3 * state[1], state[1] - 0.3 * library.sin(state[0]) + 0.1 * x[0]])


def sense(state, x, library=jnp):
    return library.array([library.sin(state[0]), state[0] ** 2 + 0.1 * x[0] * state[1]])


def pendulum(method="extended"):
    return sj.NonlinearGaussian(swing, PROCESS, sense, NOISE, *START, method)


class Logistic(eqx.Module):
    weight: jax.Array

    def __call__(self, state, x):
        return self.weight * jnp.tanh(state) + x[0]


class Direct(eqx.Module):
    def __call__(self, state, x):
        return state


@pytest.mark.parametrize(
    ("method", "transform"),
    [
        ("extended", nonlinear.taylor),
        ("unscented", nonlinear.unscented(1.0, 0.0, 1.0)),
        (sj.Unscented(alpha=0.5, beta=2.0, kappa=0.0), nonlinear.unscented(0.5, 2.0, 0.0)),
    ],
    ids=["extended", "unscented", "scaled"],
)
def test_the_filter_and_the_smoother_equal_the_textbook(method, transform):
    bars = np.random.default_rng(1).uniform(0, 0.05, Y.shape)
    transition, observation = partial(swing, library=np), partial(sense, library=np)
    noises = NOISE + bars[:, None] * np.eye(2)
    likelihood, predictions, states = nonlinear.filter_and_smooth(
        transform, transition, PROCESS, observation, noises, *START, Y, X
    )
    mean, covariance, _ = transform(lambda z: observation(z, X[10]), states[0][10], states[1][10])

    @jax.jit
    def run(model):
        return (
            sj.filter(model, T, Y, X, y_variance=bars),
            sj.smooth(model, T, Y, X, y_variance=bars),
            sj.predict(model, T, Y, [25, 10], x=X, x_new=X[[0, 10]], y_variance=bars),
        )

    filtered, smoothed, predicted = run(pendulum(method))
    assert_allclose(filtered.log_likelihood, likelihood, rtol=1e-10)
    found = *jax.tree.leaves(filtered.predictions), *smoothed[:2], predicted.mean[1], predicted.covariance[1]
    for mine, theirs in zip(found, (*predictions, *states, mean, covariance + NOISE), strict=True):
        assert_allclose(mine, theirs, atol=1e-10)


def test_linear_functions_give_the_exact_model_despite_singular_and_vague_covariances():
    matrix, process, first = np.array([[1.0, 1.0], [0.0, 0.9]]), np.diag([0.0, 0.1]), np.diag([1e8, 0.0])
    linear = sj.LinearGaussian(matrix, process, [1.0, 0.0], 0.3, [1.0, 2.0], first)
    model = sj.NonlinearGaussian(
        lambda z, _: matrix @ z, process, lambda z, _: z[0], 0.3, [1.0, 2.0], first, "unscented"
    )
    t_new = np.array([11.0, 10.0, 25.0])
    expected = sj.predict(linear, T, Y[:, 0], t_new)
    found = sj.predict(model, T, Y[:, 0], t_new)
    assert_allclose((found.mean, found.variance), (expected.mean, expected.variance), rtol=1e-7)
    paths = sj.sample_posterior(model, T, Y[:, 0], t_new, key=jax.random.key(0), num_samples=4000)
    assert_allclose((paths.mean(0) - expected.mean) / expected.variance**0.5, 0, atol=0.06)
    assert_allclose(paths.var(0), expected.variance, rtol=0.08)


def test_samples_follow_the_functions_and_not_their_linearisation():
    model = sj.NonlinearGaussian(lambda z, _: z**2, 0.0, lambda z, _: z, 0.0, 0.0, 1.0)
    paths = sj.sample(model, [0, 1, 1, 2], key=jax.random.key(0), num_samples=500)
    assert_allclose(paths, paths[:, :1] ** np.array([1, 2, 2, 4]))
    assert_allclose(paths[:, 0].std(), 1, atol=0.1)


def test_a_modules_weight_is_learned_and_saved(tmp_path):
    def build(weight):
        return sj.NonlinearGaussian(Logistic(jnp.array(weight)), 0.05, Direct(), 0.05, 0.0, 1.0, "unscented")

    t, x = np.arange(200), np.random.default_rng(2).normal(size=200)
    y = np.asarray(sj.sample(build(-0.8), t, x, key=jax.random.key(0))[0])
    table = pd.DataFrame({"ds": t, "y": y, "push": x})
    forecaster = sj.Forecaster(build(0.0), inputs=["push"]).fit(table[:197])
    forecaster.save(tmp_path / "model.ssmjax")
    with pytest.raises(ValueError, match=r"classes=\[Logistic\]"):
        sj.load(tmp_path / "model.ssmjax")
    loaded = sj.load(tmp_path / "model.ssmjax", classes=[Logistic, Direct])
    expected = sj.filter(build(-0.8), t, np.where(t < 197, y, np.nan), x).predictions.mean[197:]
    assert_allclose(loaded.predict(3, future=table[197:].drop(columns="y"))["forecast"], expected, atol=0.1)


def test_a_plain_function_is_not_saved(tmp_path):
    model = sj.NonlinearGaussian(lambda z, _: z, 1.0, Direct(), 1.0, 0.0, 1.0)
    forecaster = sj.Forecaster(model, learn=False).fit(pd.DataFrame({"ds": np.arange(25), "y": X[:, 0]}))
    with pytest.raises(ValueError, match=r"transition is a .* a file holds no code"):
        forecaster.save(tmp_path / "model.ssmjax")


def test_times_that_are_not_consecutive_are_refused_or_give_nan():
    model = pendulum()
    with pytest.raises(ValueError, match="skip from 0 to 2"):
        sj.filter(model, 2 * T, Y, X)
    with pytest.raises(ValueError, match="NonlinearGaussian moves in whole steps"):
        sj.filter(model, T / 2, Y, X)
    with pytest.raises(ValueError, match="initial state is that of time 0"):
        sj.predict(model, T, Y, [-1], x=X, x_new=[0.0])
    predict = jax.jit(jax.vmap(lambda t_new: sj.predict(model, T, Y, t_new[None], x=X, x_new=[0.0]).mean))
    means = predict(np.array([25.0, 26.0, 3.5, -1.0]))
    assert np.isfinite(means[0]).all()
    assert np.isnan(means[1:]).all()


def test_mistakes_in_the_functions_are_named():
    with pytest.raises(TypeError, match="If it needs inputs, pass x"):
        sj.filter(pendulum(), T, Y)
    with pytest.raises(ValueError, match=r"observation gives the shape \(2,\), but noise_covariance asks"):
        sj.filter(sj.NonlinearGaussian(swing, PROCESS, sense, 1.0, *START), T, Y[:, 0], X)
    with pytest.raises(ValueError, match=r"x has shape \(25, 1\), but needs \(25, 2\)"):
        sj.filter(sj.NonlinearGaussian(swing, PROCESS, sense, NOISE, *START, input_size=2), T, Y, X)
    with pytest.raises(ValueError, match="process_covariance has shape"):
        sj.NonlinearGaussian(swing, 1.0, sense, NOISE, *START)
    with pytest.raises(TypeError, match="For a matrix, use LinearGaussian"):
        sj.NonlinearGaussian(np.eye(2), PROCESS, sense, NOISE, *START)
    with pytest.raises(ValueError, match="method must be"):
        pendulum("ukf")
    with pytest.raises(ValueError, match="kappa must exceed -2"):
        pendulum(sj.Unscented(kappa=-2.0))
