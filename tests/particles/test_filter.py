import jax
import numpy as np
import pytest

from ssmjax.particles.filter import particle_filter
from tests.oracles.gpssm import linear_posterior
from tests.particles.linear import LOG_LIKELIHOOD, MEAN, MODELS, NOISE, PROCESS, TRANSITION, X, Y
from tests.particles.state_spaces import differences


@pytest.mark.parametrize("name", MODELS)
def test_the_filter_matches_kalman_and_survives_an_outlier(name):
    run = jax.jit(lambda y, seed: particle_filter(MODELS[name], y, X, jax.random.key(seed), 50_000))
    # One run of the bootstrap filter has a standard deviation of 0.05.
    histories, estimates = zip(*(run(Y, seed) for seed in range(12)), strict=True)
    assert np.log(np.exp(estimates).mean()) == pytest.approx(LOG_LIKELIHOOD, abs=0.05)
    means = [each.particles[-1] @ np.exp(each.log_weights[-1]) for each in histories]
    np.testing.assert_allclose(np.mean(means, 0), MEAN[-1], atol=0.01)

    history, log_likelihood = run(np.array([0, 0.1, -0.1, 1e6, 0, 0, 0, 0]), 0)
    assert np.isfinite(log_likelihood)
    np.testing.assert_allclose(np.exp(history.log_weights).sum(1), 1)
    assert run(np.full_like(Y, np.nan), 0)[1] == 0


@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_is_the_kalman_filters(name):
    def estimate(push, key):
        return particle_filter(MODELS[name], Y, X + push, key, 5000)[1]

    def exact(push):
        return linear_posterior(TRANSITION, PROCESS * np.eye(2), [[1, 0]], [NOISE], np.eye(2), Y, X + push)[2]

    push = np.array([0.5, -0.5])
    scores = jax.jit(jax.vmap(jax.grad(estimate), (None, 0)))(push, jax.random.split(jax.random.key(0), 100))
    errors = scores.std(0) / 10
    assert (np.abs(scores.mean(0) - differences(exact, push)) < 3 * errors).all()
    assert errors.max() < 0.12
