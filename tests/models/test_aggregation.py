import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import softmax

import ssmjax as sj
from ssmjax.models.aggregation import Aggregation, aggregate
from tests.oracles.switching import fixed_share, markov_hedge

LENGTH, COUNT = 200, 3
RNG = np.random.default_rng(0)
FORECASTS, Y = RNG.uniform(size=(LENGTH, COUNT)), RNG.uniform(size=LENGTH)
TRANSITION = np.array([[0.9, 0.1, 0.0], [0.05, 0.8, 0.15], [0.3, 0.1, 0.6]])


class Constant(sj.Model):
    """Always predicts the same distribution."""

    prediction: object

    def initial_state(self):
        return ()

    def step(self, state, t, y, x):
        return state, self.prediction, self.prediction.log_prob(y)


def unlike_models():
    normal, heavy = sj.Gaussian(*jnp.array([0.2, 0.1])), sj.StudentT(*jnp.array([0.8, 0.2, 4.0]))
    return Constant(normal), Constant(heavy)


def game(seed, biases):
    """Forecasts and outcomes in [0, 1], in four stretches with different best experts."""
    rng = np.random.default_rng(seed)
    y = rng.integers(2, size=LENGTH).astype(float)
    misses = np.clip(np.repeat(biases, LENGTH // 4, axis=0) + rng.normal(0, 0.1, (LENGTH, COUNT)), 0, 1)
    return np.abs(y[:, None] - misses), y


games = st.builds(game, st.integers(0, 2**32), arrays(float, (4, COUNT), elements=st.floats(0, 1)))


@given(games, st.floats(0.02, 2))
def test_exponential_weights_keep_the_bound_of_proposition_1(game, eta):
    forecasts, y = game
    ours = aggregate(forecasts, y, learning_rate=eta, switch_probability=0)
    regret = ((ours.mean - y) ** 2).sum() - ((forecasts - y[:, None]) ** 2).sum(0).min()
    assert regret <= np.log(COUNT) / eta + eta * LENGTH / 8


@given(games, st.floats(0.02, 2), st.integers(0, 2**32))
def test_markov_hedge_keeps_the_bound_of_proposition_2_against_every_sequence(game, eta, seed):
    forecasts, y = game
    transition = np.random.default_rng(seed).dirichlet(np.ones(COUNT), COUNT) * 0.1 + 0.9 * np.eye(COUNT)
    ours = aggregate(forecasts, y, learning_rate=eta, transition=transition)
    # Viterbi's recursion finds the sequence of experts for which the bound is tightest.
    losses = (forecasts - y[:, None]) ** 2
    tightest = losses[0] + np.log(COUNT) / eta
    for row in losses[1:]:
        tightest = (tightest[:, None] - np.log(transition) / eta).min(0) + row
    assert ((ours.mean - y) ** 2).sum() <= tightest.min() + eta * LENGTH / 8


def test_markov_hedge_is_exponential_weights_over_sequences_and_the_printed_product_is_not():
    losses = (FORECASTS - Y[:, None]) ** 2
    paths = np.array(list(itertools.product(range(COUNT), repeat=6)))
    mass = TRANSITION[paths[:, :-1], paths[:, 1:]].prod(1) * np.exp(
        -2 * losses[range(5), paths[:, :-1]].sum(1)
    )
    expected = np.bincount(paths[:, -1], mass) / mass.sum()
    assert_allclose(aggregate(FORECASTS, Y, learning_rate=2, transition=TRANSITION).weights[5], expected)
    assert np.abs(markov_hedge(losses, 2, TRANSITION.T)[5] - expected).max() > 0.05


def test_a_missing_value_is_no_evidence():
    y = np.where(np.arange(LENGTH) % 7 == 0, np.nan, Y)
    expected = markov_hedge(np.nan_to_num(FORECASTS - y[:, None]) ** 2, 1, fixed_share(COUNT, 0.01))
    ours = aggregate(FORECASTS, y)
    assert_allclose(ours.weights, expected)
    assert_allclose(ours.mean, (expected * FORECASTS).sum(1))


def test_an_expert_comes_back_from_a_weight_that_underflows():
    forecasts = np.tile([0.0, 10.0, 20.0], (LENGTH, 1))
    y = np.repeat([0.0, 10.0, 10.0, 10.0], LENGTH // 4)
    weights = aggregate(forecasts, y, switch_probability=0).weights
    assert weights[50, 1] == 0
    assert_allclose(weights[1:], softmax(-((forecasts - y[:, None]) ** 2).cumsum(0), axis=1)[:-1], atol=1e-9)
    assert weights[-1, 1] > 0.5


@pytest.mark.parametrize("outlier", [1e6, 1e200])
def test_an_outlier_leaves_the_weights_a_distribution(outlier):
    weights = aggregate(FORECASTS, np.where(np.arange(LENGTH) == 3, outlier, Y)).weights
    assert_allclose(weights.sum(1), 1)


def test_the_gradient_is_right_where_the_transition_has_zeros():
    transition = np.array([[0.5, 0.5, 0], [0, 1, 0], [0.5, 0.5, 0]])

    def loss(eta):
        return ((aggregate(FORECASTS, Y, learning_rate=eta, transition=transition).mean - Y) ** 2).sum()

    assert_allclose(jax.grad(loss)(1.0), (loss(1 + 1e-6) - loss(1 - 1e-6)) / 2e-6, rtol=1e-5)


def test_models_of_different_kinds_make_one_mixture():
    t, members = np.arange(LENGTH), (stats.norm(0.2, 0.1**0.5), stats.t(4, 0.8, 0.1**0.5))
    densities = np.stack([member.pdf(Y) for member in members], axis=1)
    weights = markov_hedge(-np.log(densities), 1, fixed_share(2, 0.01))
    run = sj.filter(Aggregation(unlike_models()), t, Y)
    assert_allclose(run.log_likelihood, np.log((weights * densities).sum(1)).sum())
    shifted = jax.jit(lambda mixture: mixture.affine(1.0, 2.0).cdf(1 + 2 * Y))(run.predictions)
    assert_allclose(shifted, (weights * np.stack([member.cdf(Y) for member in members], axis=1)).sum(1))
    predictions = [sj.filter(model, t, Y).predictions for model in unlike_models()]
    assert_allclose(aggregate(predictions, Y, loss="log").weights, weights)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: aggregate(FORECASTS, Y, loss="log"), "log loss needs distributions"),
        (lambda: aggregate(FORECASTS[:, 0], Y), "times by experts"),
        (lambda: aggregate(FORECASTS.T, Y), "times by experts"),
        (lambda: aggregate(FORECASTS * [1, np.nan, 1], Y), r"predictions\[0, 1\] is nan"),
        (lambda: aggregate(FORECASTS, Y, transition=TRANSITION.T), r"transition\[0\] .* sums to 1.25"),
        (lambda: aggregate(FORECASTS, Y, transition=np.eye(2)), "3 experts need"),
        (lambda: aggregate(FORECASTS, Y, learning_rate=-1), "learning_rate must be positive"),
        (lambda: Aggregation([]), "at least one"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


LEVELS = [sj.GaussianProcess(sj.LocalLevel(variance), 0.5) for variance in (0.01, 0.5)]
T = np.arange(float(LENGTH))


def test_bayes_rule_over_diffuse_models_gives_their_mean_likelihood_with_a_finite_gradient():
    own = [sj.log_likelihood(model, T, 1000 + Y) for model in LEVELS]
    value, gradient = jax.value_and_grad(sj.log_likelihood)(
        Aggregation(LEVELS, switch_probability=0), T, 1000 + Y
    )
    assert_allclose(value, np.logaddexp(*own) - np.log(2))
    assert np.isfinite(jax.tree.leaves(gradient)).all()


def test_a_model_that_is_still_diffuse_keeps_its_weight_and_one_that_has_failed_loses_it():
    normal, failed = unlike_models()[0], Constant(sj.Gaussian(0.0, np.inf))
    run = sj.filter(Aggregation([normal, LEVELS[0], failed], switch_probability=0), T, Y)
    assert_allclose(np.exp(run.predictions.log_weights[:2]), [[1, 0, 0], [2 / 3, 1 / 3, 0]])
    assert np.isfinite(run.predictions.variance).all()
    assert run.state.log_weights[2] < -1e100

    predictions = [sj.filter(model, T, Y).predictions for model in (normal, LEVELS[0])]
    weights = aggregate(predictions, Y, loss="log", switch_probability=0).weights
    assert_allclose(weights[:2], [[1, 0], [0.5, 0.5]])
