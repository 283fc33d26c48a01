"""Kernels with several outputs, and those given by a differential equation, against dense versions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import ssmjax as sj
from tests.oracles import dense

RNG, KEY = np.random.default_rng(0), jax.random.key(0)
T = np.sort(RNG.uniform(0, 20, 25))
Y, BARS = np.where(RNG.random((25, 3)) < 0.4, np.nan, RNG.normal(size=(25, 3))), RNG.uniform(0, 0.2, (25, 3))
FIRST, SECOND, NOISE = RNG.normal(size=(3, 2)), RNG.normal(size=3), np.array([0.1, 0.2, 0.3])
DRIFT, DIFFUSION = np.array([[0, 1, 0], [0, 0, 1], [-0.6, -2.3, -1.1]]), np.diag([0, 0, 1.0])


def coregional(t):
    parts = [(1, 2.0, FIRST @ FIRST.T), (0, 5.0, np.outer(SECOND, SECOND)), (2, 1.0, np.ones((3, 3)))]
    return [
        np.kron(dense.matern(dense.lags(t), order, 1.0, scale), between) for order, scale, between in parts
    ]


@pytest.mark.parametrize("solver", [sj.Sequential(), sj.Parallel()], ids=str)
def test_coregionalisation_with_error_bars_equals_the_dense_process(solver):
    kernel = sj.MultiOutput(sj.Matern(1, 1.0, 2.0), FIRST).named("own") + sj.MultiOutput(
        sj.Matern(0, 1.0, 5.0), SECOND
    )
    model = sj.GaussianProcess(kernel + sj.Matern(2), NOISE, solver=solver)
    parts = coregional(T)
    total = sum(parts) + np.diag((BARS + NOISE).ravel())
    assert_allclose(sj.log_likelihood(model, T, Y, y_variance=BARS), dense.log_likelihood(total, Y.ravel()))
    seen = ~np.isnan(Y.ravel())
    weights = np.linalg.solve(total[np.ix_(seen, seen)], Y.ravel()[seen])
    assert_allclose(sj.predict(model, T, Y, T, y_variance=BARS).mean.ravel(), sum(parts)[:, seen] @ weights)
    assert_allclose(
        sj.components(model, T, Y, y_variance=BARS)["own"].mean.ravel(), parts[0][:, seen] @ weights
    )


def test_one_band_at_each_time_has_the_dense_likelihood():
    y = np.where(np.arange(25)[:, None] % 4 == np.arange(3), np.nan_to_num(Y), np.nan)
    model = sj.GaussianProcess(sj.MultiOutput(sj.Matern(1, 1.0, 2.0), FIRST), NOISE)
    expected = dense.log_likelihood(coregional(T)[0] + np.diag((BARS + NOISE).ravel()), y.ravel())
    assert_allclose(sj.log_likelihood(model, T, y, y_variance=BARS), expected)


def test_products_and_wandering_terms_have_outputs_too():
    kernel = sj.MultiOutput(sj.Matern(0), FIRST) * sj.Cosine(3.0)
    assert_allclose(kernel(0.7), FIRST @ FIRST.T * np.exp(-0.7) * np.cos(2 * np.pi * 0.7 / 3))
    apart, kernel = sj.GaussianProcess(sj.LocalLevel(0.3), 0.1), sj.MultiOutput(sj.LocalLevel(0.3), np.eye(3))
    expected = sum(sj.log_likelihood(apart, T, column) for column in Y.T)
    assert_allclose(sj.log_likelihood(sj.GaussianProcess(kernel, 0.1), T, Y), expected)


def test_a_differential_equation_has_the_covariance_of_its_matrix_exponential():
    stationary, lags = (
        linalg.solve_continuous_lyapunov(DRIFT, -DIFFUSION),
        np.array([0, 1e-9, 0.03, 1.7, 40, 1e12]),
    )
    expected = [FIRST.T @ linalg.expm(DRIFT * min(lag, 1e4)) @ stationary @ FIRST for lag in lags]
    assert_allclose(sj.LinearSDE(DRIFT, DIFFUSION, FIRST.T)(lags), expected, atol=1e-12)


@pytest.mark.parametrize("scale", [1e-4, 2.0, 1e5])
def test_a_materns_equation_gives_its_likelihood_and_gradient_in_any_units(scale):
    def ours(lengthscale):
        rate = 3**0.5 / lengthscale
        return sj.LinearSDE([[0, 1], [-(rate**2), -2 * rate]], [[0, 0], [0, 4 * rate**3]], [1, 0])

    @jax.value_and_grad
    def likelihood(lengthscale, kernel):
        return sj.log_likelihood(sj.GaussianProcess(kernel(lengthscale), 0.1), scale * T, Y[:, 0])

    found, expected = likelihood(scale, ours), likelihood(scale, lambda each: sj.Matern(1, 1.0, each))
    assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize(("order", "error"), [(4, 0.022), (6, 0.0043), (8, 0.001), (12, 0.00005)])
def test_the_squared_exponential_keeps_its_stated_error(order, error):
    lags = np.linspace(0, 30, 400)
    assert_allclose(
        sj.SquaredExponential(2.0, 3.0, order)(lags) / 2, np.exp(-(lags**2) / 18), atol=error, rtol=0
    )


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: sj.LinearSDE(-DRIFT, DIFFUSION, SECOND), "drift is not stable"),
        (lambda: sj.LinearSDE(DRIFT, DIFFUSION, [1, 0]), "observation has shape"),
        (
            lambda: sj.MultiOutput(sj.Matern(0), FIRST) + sj.MultiOutput(sj.Matern(0), FIRST.T),
            r"outputs, but have \[2, 3\]",
        ),
        (lambda: sj.GaussianProcess(sj.MultiOutput(sj.Matern(0), FIRST), [1, 2]), "one for each output"),
        (
            lambda: sj.GaussianProcess(sj.MultiOutput(sj.Matern(0), FIRST), likelihood=sj.Poisson()),
            "Gaussian noise",
        ),
    ],
)
def test_bad_input_is_refused_by_name(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
