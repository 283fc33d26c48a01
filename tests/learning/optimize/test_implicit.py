import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import ssmjax as sj
from ssmjax.learning.optimize.minimize import minimize
from tests.white_noise import WhiteNoise

T = np.arange(60.0)
Y = np.sin(T / 5) + 0.3 * np.random.default_rng(0).normal(size=60)
START = WhiteNoise(0.0, 1.0)


def test_the_gradient_in_the_data_a_fixed_parameter_and_a_prior_equals_finite_differences():
    def held_out(settings):
        lengthscale, prior_mean, bump = settings
        start = sj.GaussianProcess(sj.Matern(0, 1.0, lengthscale), 0.1)
        priors = {"noise_variance": dist.LogNormal(prior_mean, 0.5)}
        fitted = sj.fit(start, T[:40], Y[:40] + bump * (T[:40] == 7), fixed="lengthscale", priors=priors)
        return sj.log_likelihood(fitted.model, T[40:], Y[40:])

    both, at = jax.jit(jax.value_and_grad(held_out)), np.array([8.0, -2.0, 0.0])
    differences = [(both(at + step)[0] - both(at - step)[0]) / 2e-3 for step in 1e-3 * np.eye(3)]
    assert_allclose(both(at)[1], differences, rtol=1e-4)


def test_both_modes_and_second_derivatives_equal_those_of_the_closed_form():
    def fitted(y):
        model, losses, _ = sj.fit(START, T, y)
        return jnp.stack([model.mean, model.variance, losses[-1]])

    def exact(y):
        return jnp.stack([y.mean(), y.var(), len(y) / 2 * (jnp.log(2 * jnp.pi * y.var()) + 1)])

    for derivative in jax.jacfwd, jax.jacrev:
        assert_allclose(derivative(fitted)(Y), jax.jacrev(exact)(Y), atol=1e-6)
    curvature = jax.hessian(lambda scale: fitted(scale * Y)[1])(1.0)
    assert_allclose(curvature, 2 * Y.var(), rtol=1e-5)


def test_what_the_loss_closes_over_has_a_gradient_in_many_dimensions_too():
    weights = np.linspace(1, 3, 300)

    def solution(pull):
        return minimize(lambda z: (weights * (z - 1) ** 2 + pull * z**2).sum(), np.zeros(300)).model.sum()

    assert_allclose(jax.grad(solution)(0.5), -(weights / (weights + 0.5) ** 2).sum(), rtol=1e-5)


def test_a_variance_that_runs_to_zero_leaves_the_other_gradients_right():
    y = (-1) ** T + 0.1 * Y

    def noise(scale):
        return sj.fit(sj.GaussianProcess(sj.LocalLevel(1.0), 1.0), T, scale * y).model.noise_variance

    assert_allclose(jax.grad(noise)(1.0), 2 * y.var(ddof=1), rtol=1e-5)


def test_a_fit_that_has_not_converged_has_nan_for_a_gradient_and_says_so():
    with pytest.warns(UserWarning, match="ended as MAX_STEPS, so derivatives through it are NaN"):
        gradient = jax.grad(lambda y: sj.fit(START, T, y, max_steps=2).model.mean)(Y)
    assert np.isnan(gradient).all()


def test_a_fit_that_ends_on_a_kink_refuses_to_be_differentiated():
    with pytest.raises(ValueError, match="PinballLoss has a kink"):
        jax.jit(jax.grad(lambda y: sj.fit(START, T, y, loss=sj.PinballLoss()).model.mean))(Y)
