import jax
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ssmjax as sj
from ssmjax.models.scaled import Scaled
from ssmjax.models.switching import RandomizedSwitchingRegression, SwitchingRegression, switching_history
from tests.cases.switching import COVARIANCES, series
from tests.oracles import switching as oracle

T, Y, X = series()
PAPER = np.array([np.diag([1e-4, 1e-1, 1e-2]), np.diag([1e-1, 1e-4, 1e-2])])


def assert_matches(model, y=Y, x=X, **options):
    ours = switching_history(model, T, y, x)
    columns = (ours.predictions.mean, ours.predictions.variance, ours.weights, ours.sigma, ours.coefficients)
    expected = oracle.kfmh(np.asarray(model.process_covariances), x, y, **options)
    for column, reference in zip(columns, expected, strict=True):
        assert_allclose(column, reference, rtol=1e-7, atol=1e-10)


def test_the_defaults_are_the_papers_algorithm_4():
    assert_matches(SwitchingRegression(COVARIANCES))


@given(st.integers(0, 2**32), st.floats(0.1, 5), st.floats(0, 1), st.floats(0.2, 3))
def test_any_settings_and_gaps_match_the_loop(seed, eta, alpha, sigma):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(2, 2, 2))
    model = SwitchingRegression(roots @ roots.mT, sigma**2, learning_rate=eta, switch_probability=alpha)
    y = np.where(rng.uniform(size=len(Y)) < 0.3, np.nan, Y)
    assert_matches(model, y, eta=eta, transition=oracle.fixed_share(2, alpha), sigma=sigma)


def test_squared_loss_any_transition_and_any_optimizer():
    covariances = np.array([*COVARIANCES, np.zeros((2, 2))])
    transition = np.array([[0.9, 0.1, 0], [0.2, 0.5, 0.3], [0.4, 0, 0.6]])
    shared = {"transition": transition, "window": 1}
    model = SwitchingRegression(covariances, loss="squared", optimizer=optax.sgd(0.05), **shared)
    assert_matches(model, loss=lambda error, _: error**2, descend=lambda slope: 0.05 * slope, **shared)


def test_one_expert_and_a_fixed_sigma_is_the_kalman_filter():
    model = SwitchingRegression(COVARIANCES[1:], 0.3, noise_learning_rate=0, window=0)
    t = np.cumsum(np.random.default_rng(0).integers(4, size=len(Y))) + 1.7e9
    mean, variance = oracle.kalman_filter(np.diff(t, prepend=0)[:, None, None] * COVARIANCES[1], 0.3, X, Y)
    predictions = switching_history(model, t, Y, X).predictions
    assert_allclose(predictions.mean, mean, atol=1e-12)
    assert_allclose(predictions.variance, variance)


def test_the_corrected_gradient_in_sigma_is_jax_grad_and_the_printed_one_is_not():
    sigma, error, variance = 0.8, 1.7, 1.9
    slope = -jax.grad(lambda s: sj.Gaussian(np.zeros(()), variance - sigma**2 + s**2).log_prob(error))(sigma)
    assert_allclose(oracle.sigma_gradient(sigma, error, variance), slope)
    assert abs(oracle.printed_sigma_gradient(sigma, error, variance) - slope) > 0.1


@pytest.mark.parametrize(
    "misprint",
    [
        {"gradient": oracle.printed_sigma_gradient},
        {"gradient": lambda *arguments: -oracle.sigma_gradient(*arguments)},
        {"loss": lambda *arguments: -oracle.log_loss(*arguments)},
        {"loss": lambda *arguments: np.exp(-oracle.log_loss(*arguments)) / np.sqrt(2 * np.pi)},
    ],
    ids=["missing-square", "ascent", "plus-log-density", "density"],
)
def test_the_algorithm_as_printed_forecasts_worse(misprint):
    _, x, y = oracle.simulate(np.random.default_rng(0), 3000, PAPER, 1.0, oracle.fixed_share(2, 0.01))
    ours = switching_history(SwitchingRegression(PAPER), np.arange(len(y)), y, x).predictions.mean
    assert np.mean((y - oracle.kfmh(PAPER, x, y, **misprint)[0]) ** 2) > 1.02 * np.mean((y - ours) ** 2)


def test_it_finds_the_regime_and_the_noise():
    regimes, x, y = oracle.simulate(np.random.default_rng(1), 3000, PAPER, 2.25, oracle.fixed_share(2, 0.01))
    history = switching_history(SwitchingRegression(PAPER), np.arange(len(y)), y, x)
    assert np.mean(history.weights.argmax(1) == regimes) > 0.7
    assert_allclose(history.sigma[500:].mean(), 1.5, rtol=0.07)


def test_forecasts_and_paths_follow_the_chain_of_regimes():
    transition = np.array([[0.7, 0.3], [0.1, 0.9]])
    model = SwitchingRegression(COVARIANCES, transition=transition)
    state, t, x = sj.filter(model, T, Y, X).state, T[-1] + np.array([1, 2, 5, 6]), X[:4]
    weights = [np.exp(state.log_weights) @ np.linalg.matrix_power(transition, h) for h in range(4)]
    steps = np.diff(t, prepend=T[-1])[:, None, None] * np.tensordot(weights, COVARIANCES, 1)
    variance = np.einsum("ti,tij,tj->t", x, state.belief.covariance + steps.cumsum(0), x) + state.sigma**2
    forecast = sj.forecast(model, state, t, x)
    assert_allclose(forecast.mean, x @ state.belief.mean)
    assert_allclose(forecast.variance, variance)
    paths = sj.sample(model, t, x, key=jax.random.key(0), num_samples=40_000, state=state)
    assert_allclose(paths.mean(0), forecast.mean, atol=0.04)
    assert_allclose(paths.var(0), variance, rtol=0.04)


@pytest.mark.parametrize("outlier", [1e6, 1e150])
@pytest.mark.parametrize("alpha", [0, 0.01])
def test_an_outlier_leaves_the_weights_a_distribution(outlier, alpha):
    model = SwitchingRegression(COVARIANCES, switch_probability=alpha)
    history = switching_history(model, T, np.where(T == 8, outlier, Y), X)
    assert_allclose(history.weights.sum(1), 1)
    assert np.isfinite(history.sigma).all()


def test_a_scaled_model_reports_in_the_datas_units():
    inner = SwitchingRegression(COVARIANCES, intercept=True)
    x, y = 50 + 7 * X[:, :1], 1000 + 30 * Y
    history = switching_history(Scaled(inner, 1000, 30, [50], [7]), T, y, x)
    regressors = np.hstack([np.ones_like(x), x])
    assert_allclose((history.coefficients[:-1] * regressors[1:]).sum(1), history.predictions.mean[1:])
    standard = np.hstack([np.ones_like(x), X[:, :1]])
    assert_allclose(history.sigma, 30 * oracle.kfmh(COVARIANCES, standard, Y)[3])
    plain = switching_history(SwitchingRegression(COVARIANCES), T, Y, standard)
    assert_allclose(
        np.einsum("ti,tij,tj->t", regressors, history.coefficient_covariances, regressors),
        900 * np.einsum("ti,tij,tj->t", standard, plain.coefficient_covariances, standard),
    )


def test_the_randomized_filter_draws_regimes_with_the_weights_of_independent_filters():
    def run(key):
        model = RandomizedSwitchingRegression(COVARIANCES, 0.5, key=key, learning_rate=0.3)
        return switching_history(model, T, Y, X)

    history = jax.vmap(run)(jax.random.split(jax.random.key(0), 4000))
    experts = np.array([oracle.kalman_filter([each] * len(Y), 0.5, X, Y)[0] for each in COVARIANCES])
    weights = oracle.markov_hedge(np.nan_to_num(Y - experts).T ** 2, 0.3, oracle.fixed_share(2, 0.01))
    assert_allclose(history.weights[0, :-1], weights[1:])

    # Each predictive variance gives away the covariance that was drawn for its row.
    before = history.coefficient_covariances[:, :-1, None] + COVARIANCES
    candidates = np.einsum("ti,ntkij,tj->ntk", X[1:], before, X[1:]) + 0.5
    drawn = np.abs(candidates - history.predictions.variance[:, 1:, None]).argmin(-1)
    assert_allclose(drawn.mean(0), weights[1:, 1], atol=0.03)
    mean, variance = oracle.kalman_filter(COVARIANCES[[0, *drawn[0].tolist()]], 0.5, X, Y)
    assert_allclose(history.predictions.mean[0], mean, atol=1e-12)
    assert_allclose(history.predictions.variance[0], variance)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"process_covariances": [np.eye(2), [[1, 2], [2, 1]]]},
            r"process_covariances\[1\] has the eigenvalue -1",
        ),
        ({"process_covariances": np.eye(2)}, "process_covariances must have shape"),
        ({"transition": [[0.9, 0.1], [0.5, 0.6]]}, r"transition\[1\] .* sums to 1.1"),
        ({"transition": [[1.5, -0.5], [0.5, 0.5]]}, r"transition\[0\]"),
        ({"transition": np.eye(3)}, "2 experts need"),
        ({"switch_probability": 1.5}, "switch_probability must be between 0 and 1"),
        ({"noise_variance": 0}, "noise_variance must be positive"),
        ({"window": -1}, "window must be a whole number"),
        ({"loss": "absolute"}, "loss must be"),
        ({"optimizer": optax.adam}, "optimizer must be"),
        ({"initial_mean": [0, 0, 0]}, "initial_mean has shape"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        SwitchingRegression(**{"process_covariances": COVARIANCES} | arguments)


def test_a_bad_key_is_named():
    with pytest.raises(ValueError, match="key must be a JAX random key"):
        RandomizedSwitchingRegression(COVARIANCES, key=0)


def test_a_nan_among_the_inputs_is_named():
    x = X.copy()
    x[4, 1] = np.nan
    with pytest.raises(ValueError, match=r"x\[4, 1\] is nan"):
        switching_history(SwitchingRegression(COVARIANCES), T, Y, x)


def test_fit_learns_the_experts_and_the_rates_through_the_filter():
    truth = np.array([[[1e-3]], [[0.5]]])
    _, x, y = oracle.simulate(np.random.default_rng(0), 2000, truth, 0.5, oracle.fixed_share(2, 0.01))
    t, start = np.arange(1000), SwitchingRegression([[[0.01]], [[0.03]]], window=1)
    fitted = sj.fit(start, t, y[:1000], x[:1000], max_steps=40).model
    assert fitted.process_covariances[0, 0, 0] < 0.01 < 0.2 < fitted.process_covariances[1, 0, 0]
    assert fitted.learning_rate != 1 and fitted.switch_probability != 0.01
    held_out = [
        -oracle.log_loss(y - mean, variance)[1000:].mean()
        for mean, variance, *_ in (
            oracle.kfmh(truth, x, y, window=1),
            jax.tree.leaves(sj.filter(fitted, np.arange(2000), y, x).predictions),
        )
    ]
    assert held_out[1] > held_out[0] - 0.02
