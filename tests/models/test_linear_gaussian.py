import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import ssmjax as sj
from ssmjax.kalman.blocks import Blocks
from ssmjax.kalman.filter import AugmentedState
from ssmjax.kalman.series import LinearSeries
from ssmjax.kalman.system import System
from tests.oracles import dense

LENGTH, SIZE, OUTPUTS = 9, 3, 2
DIFFUSE = np.array([True, False, True])


def random_system(seed=0):
    rng = np.random.default_rng(seed)

    def covariances(size):
        roots = rng.normal(size=(LENGTH, size, size))
        return roots @ roots.mT + 0.1 * np.eye(size)

    matrices = (
        0.6 * rng.normal(size=(LENGTH, SIZE, SIZE)),
        covariances(SIZE),
        rng.normal(size=(LENGTH, OUTPUTS, SIZE)),
        covariances(OUTPUTS),
        rng.normal(size=SIZE),
        covariances(SIZE)[0],
    )
    y = rng.normal(size=(LENGTH, OUTPUTS))
    y[0, 1] = y[3] = y[5, 0] = np.nan
    return matrices, y


def dense_answers(matrices, y, diffuse):
    """The log likelihood, and the mean and covariance of all the states given y."""
    transition, process, observation, noise, mean, covariance = matrices
    mean, states, loading = dense.stacked_states(transition, process, mean, covariance)
    read = block_diag(*observation)
    covariance, centered = read @ states @ read.T + block_diag(*noise), y.ravel() - read @ mean
    if diffuse:
        bases = read @ loading[:, DIFFUSE], loading[:, DIFFUSE]
        likelihood = dense.diffuse_log_likelihood(covariance, centered, bases[0])
    else:
        bases, likelihood = (), dense.log_likelihood(covariance, centered)
    shift, posterior = dense.condition(covariance, states @ read.T, states, centered, *bases)
    return likelihood, mean + shift, posterior


@pytest.mark.parametrize(("diffuse", "parallel"), [(False, False), (True, False), (True, True)])
def test_smoother_equals_dense_conditioning(diffuse, parallel):
    matrices, y = random_system()
    transition, process, observation, noise, mean, covariance = (each.copy() for each in matrices)
    transition[0], process[0] = np.eye(SIZE), 0
    systems = System(Blocks.whole(transition), Blocks.whole(process), observation, noise, np.zeros_like(y))
    knowledge = AugmentedState.initial(mean, covariance, DIFFUSE & diffuse)
    solver = sj.Parallel() if parallel else sj.Sequential()
    found = jax.jit(lambda y: solver.smooth(knowledge, LinearSeries.of(systems, y), systems.whole_state()))(y)

    likelihood, mean, covariance = dense_answers(matrices, y, diffuse)
    blocks, k = covariance.reshape(LENGTH, SIZE, LENGTH, SIZE), np.arange(LENGTH)
    assert_allclose(found.terms.gaussian_log_density(), likelihood, rtol=1e-10)
    assert_allclose(found.mean.ravel(), mean, atol=1e-9)
    assert_allclose(found.covariance, blocks[k, :, k], atol=1e-9)
    assert_allclose(found.cross_covariance, blocks[k[:-1], :, k[1:]], atol=1e-9)


@pytest.mark.parametrize("varying", [True, False])
def test_skipped_steps_are_missing_rows_and_draws_have_the_posterior_moments(varying):
    matrices, y = random_system(1)
    if not varying:
        matrices = (*(np.repeat(each[:1], LENGTH, axis=0) for each in matrices[:4]), *matrices[4:])
    model = sj.LinearGaussian(*(each if varying else each[0] for each in matrices[:4]), *matrices[4:])
    t, t_new = np.array([0, 1, 2, 5]), np.array([8, 1])
    y[[3, 4, 6, 7, 8]] = np.nan
    likelihood, mean, covariance = dense_answers(matrices, y, diffuse=False)
    read = block_diag(*matrices[2]).reshape(LENGTH, OUTPUTS, -1)[t_new].reshape(2 * OUTPUTS, -1)

    assert_allclose(sj.log_likelihood(model, t, y[t]), likelihood, rtol=1e-10)
    paths = sj.sample_posterior(model, t, y[t], t_new, latent=True, key=jax.random.key(0), num_samples=4000)
    white = np.linalg.solve(
        np.linalg.cholesky(read @ covariance @ read.T), (paths.reshape(4000, -1) - read @ mean).T
    )
    assert_allclose(white.mean(axis=1), 0, atol=0.06)
    assert_allclose(np.cov(white), np.eye(4), atol=0.08)


def test_a_partly_missing_row_with_correlated_noise_is_used():
    noise = np.array([[1.0, 0.8], [0.8, 2.0]])
    model = sj.LinearGaussian(np.eye(2), np.eye(2), np.eye(2), noise)
    y = np.array([[1, 2], [np.nan, 9], [3, 4]])
    covariance = np.kron(1 + np.minimum.outer(np.arange(3), np.arange(3)), np.eye(2)) + np.kron(
        np.eye(3), noise
    )
    run = sj.filter(model, np.arange(3), y)
    assert_allclose(run.log_likelihood, dense.log_likelihood(covariance, y.ravel()), rtol=1e-12)
    assert_allclose(run.predictions.log_prob(y).sum(), run.log_likelihood, rtol=1e-12)


def test_a_noiseless_random_walk_with_a_diffuse_start_scores_its_increments():
    y = np.array([5.0, 6.0, 4.5])
    model = sj.LinearGaussian([[1.0]], [[2.0]], [1.0], 0.0, diffuse=True)
    run = sj.filter(model, np.arange(3), y)
    assert_allclose(
        run.log_likelihood + np.log(2 * np.pi) / 2, dense.log_likelihood(2 * np.eye(2), np.diff(y))
    )
    assert_allclose(run.predictions.variance, [np.inf, 2, 2], atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"process_covariance": [[1.0, 2.0], [2.0, 1.0]]}, "process_covariance has the eigenvalue -1"),
        ({"process_covariance": np.eye(3)}, "process_covariance has shape"),
        ({"observation": np.ones((1, 3))}, "observation has shape"),
        ({"noise_covariance": np.eye(2)}, "noise_covariance has shape"),
        ({"transition": [[1, np.inf], [0, 1]]}, "transition must be finite"),
        ({"initial_mean": [0.0]}, "initial_mean has shape"),
    ],
)
def test_bad_matrices_are_named(change, message):
    good = {
        "transition": np.eye(2),
        "process_covariance": np.eye(2),
        "observation": [1, 0],
        "noise_covariance": 1,
    }
    with pytest.raises(ValueError, match=message):
        sj.LinearGaussian(**good | change)


def test_times_must_be_whole_and_covered_by_the_matrices():
    matrices, y = random_system()
    model = sj.LinearGaussian(*matrices)
    with pytest.raises(ValueError, match="whole steps"):
        sj.log_likelihood(model, np.arange(LENGTH) / 2, y)
    with pytest.raises(ValueError, match="cover 0 to 8"):
        sj.log_likelihood(model, np.arange(LENGTH) + 1, y)
    with pytest.raises(ValueError, match="cover 0 to 8"):
        sj.predict(model, np.arange(LENGTH), y, [LENGTH])
