import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ssmjax.particles.gibbs import draw_trajectory
from tests.particles.linear import COVARIANCE, MEAN, MODELS, X, Y


@pytest.mark.parametrize("name", MODELS)
def test_five_particles_reproduce_the_kalman_smoother(name):
    def step(trajectory, key):
        trajectory = draw_trajectory(MODELS[name], trajectory, Y, X, key, 5)
        return trajectory, trajectory.ravel()

    def chain(key):
        return jax.lax.scan(step, jnp.full(MEAN.shape, jnp.nan, float), jax.random.split(key, 60_000))[1]

    draws = np.asarray(jax.jit(chain)(jax.random.key(0)))[100:]
    np.testing.assert_allclose(draws.mean(0), MEAN.ravel(), atol=0.04)
    np.testing.assert_allclose(np.cov(draws.T), COVARIANCE, atol=0.05)
