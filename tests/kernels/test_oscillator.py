import itertools

import celerite2
import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssmjax as sj

QUALITIES = [1e-4, 0.05, 0.26, 0.49, 0.5 - 1e-7, 0.5, 0.5 + 1e-7, 0.51, 3.0, 1e6]
STEPS = [1e-7, 1e-3, 0.0055, 0.0062, 0.09, 0.11, 0.4, 2.0, 30.0, 1e5]
RNG = np.random.default_rng(0)
T = np.cumsum(RNG.exponential(0.7, 60)) + 40 * (np.arange(60) > 30)
Y, ERRORS = np.sin(1.5 * T) + RNG.normal(0, 0.2, 60), RNG.uniform(0.05, 0.3, 60)


def exact(quality, step):
    """The matrix exponential, and the stationary covariance less what is carried, for a period of 2 pi."""
    transition = mpmath.expm(mpmath.matrix([[0, 1], [-1, -1 / mpmath.mpf(quality)]]) * step)
    return transition, mpmath.eye(2) - transition * transition.T


def as_floats(matrices):
    return np.array([each.tolist() for each in matrices], float)


def matrices(quality, step):
    transition, process, *_ = sj.Oscillator(1.0, 2 * np.pi, quality).matrices(step, None)
    return jax.numpy.stack([transition.dense(), process.dense()])


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 2e-10), (False, 3e-4)])
def test_the_matrices_keep_their_digits_at_any_damping_and_step(x64, tolerance):
    pairs = np.array(list(itertools.product(QUALITIES, STEPS)), float if x64 else np.float32)
    with mpmath.workdps(60):
        expected = np.array([as_floats(exact(*pair)) for pair in pairs.tolist()])
    with jax.enable_x64(x64):
        found = np.asarray(jax.jit(jax.vmap(matrices))(*pairs.T))
        slopes = jax.jit(jax.vmap(jax.jacrev(matrices, (0, 1))))(*pairs.T)
    # The phase after a long step is only as good as the step.
    assert (np.abs(found - expected)[:, 0].max((1, 2)) < tolerance / 100 * (1 + pairs[:, 1])).all()
    deviations = np.sqrt(np.diagonal(expected[:, 1], axis1=1, axis2=2))
    assert_allclose((found - expected)[:, 1] / deviations[:, None] / deviations[..., None], 0, atol=tolerance)
    assert np.isfinite(slopes).all()


def test_the_gradient_is_right_through_critical_damping():
    pairs = np.array(list(itertools.product(QUALITIES[1:-1], [1e-3, 0.4, 2.0, 30.0])))
    with mpmath.workdps(60):
        h = mpmath.mpf("1e-20")
        expected = [
            as_floats(
                (up - down) / (2 * h) for up, down in zip(exact(q + h, s), exact(q - h, s), strict=True)
            )
            for q, s in pairs.tolist()
        ]
    assert_allclose(jax.jit(jax.vmap(jax.jacrev(matrices)))(*pairs.T), expected, rtol=1e-8, atol=1e-13)


def test_critical_damping_is_a_matern_kernel():
    lags = np.array([0.0, 0.3, 2.0, 50.0])
    expected = 2 * (1 + np.pi / 2 * lags) * np.exp(-np.pi / 2 * lags)
    assert_allclose(jax.jit(sj.Oscillator(2.0, 4.0, 0.5).__call__)(lags), expected, rtol=1e-13)


@pytest.mark.parametrize("quality", [0.02, 0.4, 0.6, 6.0, 1e4])
def test_a_sum_with_error_bars_equals_celerite2(quality):
    terms = celerite2.terms.SHOTerm(sigma=1.2, rho=4.0, Q=quality) + celerite2.terms.SHOTerm(
        sigma=0.5, rho=11.0, Q=0.7
    )
    peer = celerite2.GaussianProcess(terms, t=T, yerr=ERRORS)
    model = sj.GaussianProcess(sj.Oscillator(1.44, 4.0, quality) + sj.Oscillator(0.25, 11.0, 0.7), 0.0)
    assert_allclose(sj.log_likelihood(model, T, Y, y_variance=ERRORS**2), peer.log_likelihood(Y), rtol=1e-11)
    t_new = np.linspace(-3, 95, 17)
    found = sj.predict(model, T, Y, t_new, y_variance=ERRORS**2)
    assert_allclose((found.mean, found.variance), peer.predict(Y, t_new, return_var=True), atol=1e-10)
