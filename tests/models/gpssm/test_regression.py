import jax
import numpy as np
import pytest
from scipy import stats

from ssmjax.models.gpssm import CovariancePrior, HilbertBasis, LinearBasis
from ssmjax.models.gpssm.regression import Statistics, draw_regression, factorize, log_evidence, summarize
from tests.oracles.gpssm import eigenfunctions, regression_evidence, regression_posterior

RANDOM = np.random.default_rng(0)
POINTS, TARGETS = RANDOM.uniform(-1, 1, (9, 2)), RANDOM.normal(size=(9, 2))
FEATURES = np.c_[np.ones(9), POINTS]


def test_the_conjugate_draws_have_the_analytic_moments():
    scale, bases = np.array([[2.0, 0.8], [0.8, 1.0]]), [LinearBasis([1, 1])]
    targets = np.where(np.arange(9)[:, None] == 0, np.nan, TARGETS)

    def draw(key):
        prior, fixed = CovariancePrior(scale, 6), [{"variance": np.array(0.7)}]
        return draw_regression(bases, prior, list(POINTS.T), targets, fixed, np.zeros(1), key)[0]

    draws = jax.jit(lambda key: jax.lax.map(draw, jax.random.split(key, 40_000)))(jax.random.key(0))
    mean, columns, df, scale = regression_posterior(FEATURES[1:], TARGETS[1:], np.full(3, 0.7), 6, scale)
    noise, weights, covariances = (
        stats.invwishart(df, scale),
        np.asarray(draws.weights),
        np.asarray(draws.covariance),
    )
    np.testing.assert_allclose(covariances.mean(0), noise.mean(), atol=0.01)
    np.testing.assert_allclose(covariances.var(0), noise.var(), rtol=0.08)
    np.testing.assert_allclose(weights.mean(0), mean, atol=0.01)
    np.testing.assert_allclose(np.cov(weights.reshape(-1, 6).T), np.kron(noise.mean(), columns), atol=0.01)


def test_the_evidence_is_the_marginal_density_even_where_a_variance_is_zero():
    y = TARGETS[:, :1]
    statistics = Statistics(FEATURES.T @ FEATURES, FEATURES.T @ y, y.T @ y, 9)
    evidence = jax.jit(
        lambda each: log_evidence(statistics, factorize(statistics, each), CovariancePrior(2, 5))
    )
    choices = np.array([[1, 2, 3], [0.1, 0, 50]])
    exact = [regression_evidence(FEATURES, y[:, 0], each, 5, 2) for each in choices]
    assert evidence(choices[0]) - evidence(choices[1]) == pytest.approx(exact[0] - exact[1])


def test_the_constant_of_eq_22_is_misprinted():
    n, m, noise, precision = 2, 3, np.diag([2.0, 3.0]), np.diag([0.5, 4.0, 3.0])
    peak = stats.matrix_normal(rowcov=noise, colcov=np.linalg.inv(precision)).pdf(np.zeros((n, m)))
    v, q = np.linalg.det(precision), np.linalg.det(noise)
    assert v ** (n / 2) / ((2 * np.pi) ** (n * m / 2) * q ** (m / 2)) == pytest.approx(peak)
    assert v ** (m / 2) / ((2 * np.pi) ** (n * m) * q ** (m / 2)) < peak / 10


@pytest.mark.parametrize("size", [(3, 4), (2, 3, 4)])
def test_the_sums_match_those_of_explicit_features(size):
    half_width, points = [2.0, 0.5, 30.0][: len(size)], RANDOM.normal(size=(9, len(size)))
    bases = [LinearBasis(9), HilbertBasis(half_width, size), HilbertBasis(9, 2, columns=[1])]
    inside = eigenfunctions(points.clip(np.negative(half_width), half_width), half_width, size)
    features = np.c_[np.ones(9), points[:, 0] / 9, inside, eigenfunctions(points[:, 1:2], [9], [2])][1:]
    targets = np.where(np.arange(9)[:, None] == 0, [np.nan, 1], TARGETS)
    expected = features.T @ features, features.T @ TARGETS[1:], TARGETS[1:].T @ TARGETS[1:], 8
    for ours, theirs in zip(jax.jit(summarize)(bases, list(points.T), targets), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)
