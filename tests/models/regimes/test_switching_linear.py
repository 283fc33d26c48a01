import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression
from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rgnp

import ssmjax as sj
from tests.oracles import regimes as oracle

P, KEY, RNG = np.array([[0.8, 0.2], [0.35, 0.65]]), jax.random.key(0), np.random.default_rng(0)
MATRICES = [
    {
        "A": 0.5 * RNG.normal(size=(2, 2)),
        "Q": size * np.eye(2),
        "C": RNG.normal(size=(2, 2)),
        "R": np.diag([0.3, size]),
    }
    | {"d": RNG.normal(size=2), "m": RNG.normal(size=2), "P": np.eye(2)}
    for size in (0.2, 1.0)
]
T, Y = np.arange(6.0), np.where(np.eye(6, 2, -2), np.nan, RNG.normal(size=(6, 2)))
GNP = np.array(rgnp)


def model(depth):
    regimes = [sj.LinearGaussian(*(own[name] for name in "AQCRmP"), intercept=own["d"]) for own in MATRICES]
    return sj.SwitchingLinearGaussian(P, regimes, depth=depth)


def exact(y=Y):
    paths, prior = oracle.all_paths(oracle.stationary(P), [P] * (len(y) - 1), len(y))
    densities, means, covariances = map(
        np.array, zip(*(oracle.given_path(MATRICES, path, y) for path in paths), strict=True)
    )
    weights = special.softmax(prior + densities)
    covariance = np.tensordot(weights, covariances, 1) + np.cov(means.T, aweights=weights, ddof=0)
    return paths, prior + densities, (weights @ means).reshape(-1, 2), covariance


@pytest.mark.parametrize(("depth", "error"), [(1, 0.06), (6, 1e-9)])
def test_kims_filter_and_smoother_near_the_enumeration_and_reach_it_at_full_depth(depth, error):
    paths, weights, mean, covariance = exact()
    found, states = sj.regimes(model(depth), T, Y), sj.smooth(model(depth), T, Y)
    assert_allclose(sj.log_likelihood(model(depth), T, Y), special.logsumexp(weights), atol=error)
    assert_allclose(found.smoothed, oracle.marginals(paths, weights), atol=error)
    assert found.most_likely.tolist() == paths[weights.argmax()].tolist()
    assert_allclose(sj.filter_states(model(depth), T, Y).mean[-1], mean[-1], atol=error)
    assert_allclose(states.mean, mean, atol=2 * error)
    assert_allclose(states.covariance[2], covariance[4:6, 4:6], atol=error)
    assert_allclose(states.cross_covariance[2], covariance[6:8, 4:6], atol=error)


@pytest.mark.slow
def test_draws_of_the_states_and_of_a_gap_have_the_exact_moments():
    _, _, mean, covariance = exact()
    draws = sj.sample_states(model(6), T, Y, key=KEY, num_samples=6000).reshape(6000, -1)
    assert_allclose(draws.mean(0), mean.ravel(), atol=0.05)
    assert_allclose(np.cov(draws.T), covariance, atol=0.07)
    values, expected = (
        sj.sample_posterior(model(6), T, Y, [2, 6], key=KEY, num_samples=6000),
        sj.predict(model(6), T, Y, [2, 6]),
    )
    assert_allclose((values.mean(0) - expected.mean) / np.sqrt(expected.variance), 0, atol=0.05)
    assert_allclose(values.var(0), expected.variance, rtol=0.1)


def test_a_forecast_is_the_mixture_over_the_paths_to_come():
    later, value = np.vstack([Y[:2], np.full((2, 2), np.nan)]), np.array([0.5, -1.0])
    expected = special.logsumexp(exact(np.vstack([later, value]))[1]) - special.logsumexp(exact(Y[:2])[1])
    found = sj.forecast(model(2), sj.filter(model(2), T[:2], Y[:2]).state, T[2:5])
    assert_allclose(found.log_prob(value)[2], expected)


# With more lags, statsmodels takes a switching variance from an earlier time's regime.
@pytest.mark.parametrize(
    ("ar", "variance"), [([0.3, -0.2], 0.7), ([[0.3, -0.2], [0.1, 0.2]], 0.7), ([0.3], [0.5, 0.9])]
)
def test_the_autoregression_equals_statsmodels(ar, variance):
    x, order = np.cos(np.arange(len(GNP))), np.shape(ar)[-1]
    peer = MarkovAutoregression(
        GNP, 2, order, exog=x, switching_ar=np.ndim(ar) > 1, switching_variance=np.ndim(variance) > 0
    )
    expected = peer.smooth(np.r_[P[:, 0], -0.3, 1.1, 0.2, variance, np.transpose(ar).ravel()])
    ours, t = sj.MarkovAutoregression(P, [-0.3, 1.1], ar, variance, [0.2]), np.arange(len(GNP))
    found = sj.regimes(ours, t, GNP, x)
    assert_allclose(sj.log_likelihood(ours, t, GNP, x), expected.llf)
    assert_allclose(found.filtered[order:], expected.filtered_marginal_probabilities, atol=1e-9)
    assert_allclose(found.smoothed[order:], expected.smoothed_marginal_probabilities, atol=1e-9)


@pytest.mark.parametrize("method", ["gradient", "em"])
@pytest.mark.slow
def test_hamiltons_estimates_are_reproduced(method):
    start = sj.MarkovAutoregression([[0.8, 0.2], [0.2, 0.8]], [-0.5, 1.0], np.zeros(4), 1.0)
    result = sj.fit(start, np.arange(len(GNP)), GNP, method=method)
    fitted = result.model
    # Hamilton (1989), Table I.
    assert_allclose(np.diagonal(fitted.transition), [0.755, 0.9049], atol=2e-3)
    assert_allclose(fitted.mean, [-0.3577, -0.3577 + 1.522], atol=2e-3)
    assert_allclose([*fitted.ar, np.sqrt(fitted.variance)], [0.014, -0.058, -0.247, -0.213, 0.769], atol=2e-3)
    assert result.converged
    assert (np.diff(result.losses) <= 0).all()


def test_without_lags_it_is_a_hidden_markov_model():
    likelihoods = np.nan_to_num(stats.norm([-1, 1], np.sqrt([0.5, 2])).logpdf(Y[:, :1]))
    paths, prior = oracle.all_paths(oracle.stationary(P), [P] * 5, 6)
    found = sj.log_likelihood(sj.MarkovAutoregression(P, [-1, 1], [], [0.5, 2]), T, Y[:, 0])
    assert_allclose(found, special.logsumexp(prior + likelihoods[np.arange(6), paths].sum(1)))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: sj.SwitchingLinearGaussian(P, model(1).regimes[:1]), "2 regimes, but regimes holds 1"),
        (
            lambda: sj.SwitchingLinearGaussian(
                P, [model(1).regimes[0], sj.LinearGaussian([[1]], [[1]], [1], 1)]
            ),
            "state size",
        ),
        (
            lambda: sj.SwitchingLinearGaussian(
                P, [sj.LinearGaussian([[1]], [[1]], [1], 1, diffuse=True)] * 2
            ),
            "diffuse",
        ),
        (lambda: sj.MarkovAutoregression(P, [0, 1, 2], [0.5], 1), "mean has shape"),
        (lambda: sj.MarkovAutoregression(P.T, [0, 1], [0.5], 1), "sums to"),
        (lambda: sj.filter(model(1), 2 * T, Y), "skip from 0 to 2"),
    ],
)
def test_bad_input_is_refused_by_name(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_models_built_under_vmap_are_a_batch():
    def build(size):
        return sj.MarkovAutoregression(P, size * np.array([0.0, 1.0]), [0.3], 1.0)

    found = sj.SeriesDistribution(jax.vmap(build)(np.array([1.0, 2.0])), T).log_prob(Y.T)
    assert_allclose(
        found, [sj.log_likelihood(build(size), T, y) for size, y in zip((1.0, 2.0), Y.T, strict=True)]
    )
