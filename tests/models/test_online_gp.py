import equinox as eqx
import jax
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssmjax as sj
from ssmjax.models.process.p_markov import PMarkovFilter
from tests.oracles import dense, p_markov

RAGGED = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 6))
SHORT = np.sin(RAGGED) + 0.3 * RAGGED
T = np.arange(150.0)
Y = 100 + 0.3 * T + 5 * np.sin(2 * np.pi * T / 12) + np.random.default_rng(1).normal(0, 0.5, 150)


def paper_filter(theta):
    kernel = sj.SpectralMatern(2, *jax.numpy.exp(theta[3:]).reshape(3, -1))
    return PMarkovFilter(sj.Polynomial(theta[:2]), jax.numpy.exp(theta[2]), kernel)


def test_appendix_g_equals_autodiff_with_the_previous_state_held_still():
    theta = np.random.default_rng(2).normal(0, 0.4, 9)

    @jax.jit
    def autodiff(theta):
        run = sj.filter(paper_filter(theta), RAGGED[:-1], SHORT[:-1])
        held = jax.grad(lambda theta: paper_filter(theta).step(run.state, RAGGED[-1], SHORT[-1], None)[2])
        return run.log_likelihood, held(theta)

    m, P, total = np.zeros(12), np.zeros((12, 12)), 0
    for k, (t, y) in enumerate(zip(RAGGED, SHORT, strict=True)):
        _, _, density, gradient, m, P = p_markov.step(theta, m, P, t - RAGGED[k - 1] if k else None, t, y)
        total += density
    likelihood, found = autodiff(theta)
    assert_allclose(found, gradient, rtol=1e-10)
    assert_allclose(likelihood, total - density, rtol=1e-10)

    lags = dense.lags(RAGGED)
    covariance = sum(
        dense.matern(lags, 2, k0, scale) * np.cos(omega * lags)
        for k0, scale, omega in np.exp(theta[3:]).reshape(3, -1).T
    )
    centered = SHORT - theta[0] - theta[1] * RAGGED
    assert_allclose(
        total, dense.log_likelihood(covariance + np.exp(2 * theta[2]) * np.eye(6), centered), rtol=1e-10
    )


def test_the_preset_is_algorithm_1():
    model = sj.OnlineGP.paper(2, aggressiveness=1.0)
    run = sj.filter(model, RAGGED, SHORT)
    means, thetas = zip(*p_markov.algorithm_1(2, 1.0, RAGGED, SHORT), strict=True)
    assert_allclose(run.predictions.mean, means, atol=1e-8)
    assert_allclose(
        jax.tree.leaves(model.current(run.state).kernel), np.exp(thetas[-1][3:]).reshape(3, -1), rtol=1e-7
    )


def test_the_recursive_gradient_adds_up_to_the_gradient_of_the_likelihood():
    process = sj.GaussianProcess(sj.Matern(0, 2.0, 3.0), 0.5)
    add_up = optax.GradientTransformation(
        lambda params: 0 * params, lambda slope, total, _: (0 * slope, total + slope)
    )
    found = sj.filter(sj.OnlineGP(process, optimizer=add_up, rescale=False), RAGGED, SHORT).state.optimizer

    def likelihood(logs):
        variance, lengthscale, noise_variance = np.exp(logs)
        return dense.log_likelihood(
            dense.matern(dense.lags(RAGGED), 0, variance, lengthscale) + noise_variance * np.eye(6), SHORT
        )

    assert_allclose(
        np.sort(-found), np.sort(dense.complex_step(likelihood, np.log([2.0, 3.0, 0.5]))), rtol=1e-9
    )


def test_changing_a_value_changes_no_prediction_up_to_it():
    model = sj.OnlineGP(period=12)
    before = sj.filter(model, T, Y).predictions
    for k in 0, 1, 5, 100:
        after = sj.filter(model, T, Y + 50 * (k == T)).predictions
        assert eqx.tree_equal(
            *(jax.tree.map(lambda leaf, k=k: leaf[: k + 1], each) for each in (before, after))
        )
        assert after.mean[k + 1] != before.mean[k + 1]


def test_the_default_nears_the_noise_floor_in_any_units():
    model = sj.OnlineGP(period=12)
    found, moved = (sj.filter(model, T, y).predictions for y in (Y, 1e6 * Y - 3e7))
    assert np.std((found.mean - Y)[50:]) < 0.5 * 1.35
    assert 0.7 < np.mean(np.abs(found.cdf(Y) - 0.5)[50:] < 0.4) < 0.92
    assert_allclose(moved.mean[1:], 1e6 * found.mean[1:] - 3e7, rtol=1e-8)
    assert_allclose(sj.filter(model, T, np.full(150, 7.0)).predictions.quantile(0.9)[2:], 7, atol=1e-6)


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="at least two steps"):
        sj.OnlineGP(period=1.0)
    with pytest.raises(TypeError, match="process must be a GaussianProcess"):
        sj.OnlineGP(sj.Matern(0))


SMALL = sj.GaussianProcess(sj.Matern(0, 1.0, 5.0), 1.0)
WAVE = np.sin(T / 3) + 0.2 * np.random.default_rng(0).normal(size=150)


@pytest.mark.parametrize(
    "optimizer",
    [optax.lbfgs(), optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(10))],
    ids=["lbfgs", "backtracking"],
)
def test_a_line_search_learns(optimizer):
    learner, idle = (sj.OnlineGP(SMALL, optimizer=each) for each in (optimizer, optax.set_to_zero()))
    assert sj.filter(learner, T, WAVE).log_likelihood > sj.filter(idle, T, WAVE).log_likelihood + 20


@pytest.mark.parametrize("rule", [sj.gauss_newton, sj.passive_aggressive])
def test_injected_hyperparameters_change_nothing(rule):
    plain, injected = (
        sj.OnlineGP(SMALL, optimizer=each()) for each in (rule, optax.inject_hyperparams(rule))
    )
    assert_allclose(*(sj.filter(each, RAGGED, SHORT).state.position for each in (plain, injected)))


def test_an_optimiser_that_needs_more_is_refused_by_name():
    with pytest.raises(ValueError, match="cannot use optimizer=lookahead"):
        sj.OnlineGP(SMALL, optimizer=optax.lookahead(optax.sgd(0.1), 5, 0.5))


def test_a_learner_that_has_diverged_scores_worst(float32):
    assert sj.filter(sj.OnlineGP(SMALL, optimizer=optax.sgd(1e3)), T, WAVE).log_likelihood == -np.inf


def test_equal_presets_share_a_compilation_and_can_be_saved(tmp_path):
    traces = []
    count = jax.jit(lambda model: traces.append(model))
    for aggressiveness in 1.0, 1, 2.0:
        count(sj.OnlineGP.paper(1, aggressiveness=aggressiveness))
    assert len(traces) == 2

    forecaster = sj.Forecaster(sj.OnlineGP.paper(1), learn=False).fit(pd.DataFrame({"y": WAVE[:20]}))
    forecaster.save(tmp_path / "paper.ssmjax")
    more = pd.DataFrame({"y": WAVE[20:25]})
    pd.testing.assert_frame_equal(
        *(each.update(more).predict(2) for each in (sj.load(tmp_path / "paper.ssmjax"), forecaster))
    )
