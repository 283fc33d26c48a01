"""Geweke's test: drawing the unknowns given y, and y given the unknowns, must leave the prior as it is."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from ssmjax.models.gpssm import (
    CovariancePrior,
    GPStateSpace,
    HilbertBasis,
    hamiltonian,
    moves,
    regression,
    sweep,
)
from ssmjax.models.gpssm.dynamics import Draw, observe
from ssmjax.models.gpssm.metric import measure_curvature
from tests.oracles.gpssm import apply_function, draw_function

CHAINS, ROUNDS, LENGTH, HALF_WIDTH = 3000, 6, 5, 3.0
MISSING = np.where(np.arange(LENGTH) == 2, np.nan, 0)[:, None]
LARGEST_Z = 4


def basis(size):
    return HilbertBasis([HALF_WIDTH] * len(size), size, variance=1, lengthscale=1)


def draw_prior(model, x):
    random, size, sines = np.random.default_rng(0), model.state_size, model.transition[0].size

    def function(sines, covariance):
        log_variance, log_lengthscale, weights = draw_function(random, CHAINS, HALF_WIDTH, sines, covariance)
        return weights, [{"variance": np.exp(log_variance), "lengthscale": np.exp(log_lengthscale)}]

    def draw_noise():
        if isinstance(model.noise_variance, CovariancePrior):
            return stats.invwishart(4, 1).rvs(CHAINS, random)[:, None]
        return np.full((CHAINS, 1), model.noise_variance)

    process = stats.invwishart(5, 2 * np.eye(size)).rvs(CHAINS, random).reshape(CHAINS, size, size)
    weights, hyperparameters = function(sines, process)
    states = [random.normal(size=(CHAINS, size)) * HALF_WIDTH / 3]
    for row in x:
        points = np.hstack([states[-1], np.tile(row, (CHAINS, 1))])
        shocks = (np.linalg.cholesky(process) @ random.normal(size=(CHAINS, size, 1)))[..., 0]
        states.append(apply_function(weights, points, HALF_WIDTH, sines) + shocks)
    if model.observation is None:
        draw, theirs = Draw(weights, process, draw_noise()), []
    else:
        noise = draw_noise()
        observation_weights, theirs = function(model.observation[0].size, noise[..., None])
        draw, theirs = (
            Draw(weights, process, noise, observation_weights),
            jax.tree.map(lambda v: v[:, None], theirs),
        )
    return sweep.Unknowns(np.stack(states, 1), draw, hyperparameters, theirs)


def summaries(unknowns):
    def flat(tree):
        return np.hstack([np.reshape(leaf, (CHAINS, -1)) for leaf in jax.tree.leaves(tree)])

    values = np.arcsinh(flat((unknowns.trajectory, unknowns.draw)))
    logs = np.log(flat((unknowns.transition, unknowns.observation)))
    steps, weights = np.arcsinh(flat(np.diff(unknowns.trajectory, axis=1))), np.abs(values[:, -6:])
    return np.hstack([values, values**2, logs, logs**2, steps**2, logs[:, :1] * weights])


def some_curvature(model, unknowns, x):
    """Any metric leaves the move exact. This one, a mean over the prior, lets it go somewhere."""
    y = np.zeros((LENGTH, 1)) + MISSING
    one = jax.vmap(lambda each: measure_curvature(model, each.trajectory, each.draw, y, x))
    mean = jax.tree.map(lambda leaf: leaf.mean(0), jax.jit(one)(unknowns))
    return mean._replace(reference=3 * np.random.default_rng(2).normal(size=mean.reference.shape))


def largest_change(before, after):
    changes = after - before
    return np.max(np.abs(changes.mean(0)) / (changes.std(0) + 1e-12)) * np.sqrt(CHAINS)


def largest_z(model, x, fault=None, leapfrog=False):
    """A function of the fault's number, which `fault` receives while the sweep is traced."""
    first = draw_prior(model, np.zeros((LENGTH, 0)) if x is None else x)
    noise = np.random.default_rng(1).normal(size=(CHAINS, ROUNDS, LENGTH, 1))
    step_sizes = sweep.first_step_sizes(model, hamiltonian=leapfrog)
    curvature = some_curvature(model, first, x) if leapfrog else None
    step_sizes = step_sizes._replace(stretch=5 * step_sizes.stretch)

    def one_round(unknowns, row):
        signal = observe(model, unknowns.draw, unknowns.trajectory[1:].T).T
        y = signal + jnp.sqrt(unknowns.draw.noise_variance) * row[0] + MISSING
        return sweep.sweep(model, unknowns, y, x, step_sizes, row[1], 3, curvature, 2)[0], None

    @jax.jit
    def run(first, noise, number):
        if fault:
            fault(number)
        keys = jax.random.split(jax.random.key(0), (CHAINS, ROUNDS))
        return jax.lax.map(lambda row: jax.lax.scan(one_round, *row)[0], (first, (noise, keys)))

    def score(number=0):
        last = run(first, noise, number)
        assert np.mean(last.transition[0]["lengthscale"] != first.transition[0]["lengthscale"]) > 0.9
        return largest_change(summaries(first), summaries(last))

    return score


@pytest.fixture(scope="module")
def controlled():
    model = GPStateSpace(
        basis((3, 2)),
        input_size=1,
        process_covariance=CovariancePrior(2, 5),
        noise_variance=CovariancePrior(1, 4),
    )
    draw_covariance, draw_weights, log_evidence = (
        regression.draw_covariance,
        regression.draw_weights,
        regression.log_evidence,
    )
    patch = pytest.MonkeyPatch()

    def fault(number):
        def one_degree_more(noise, scatter, count, uniform):
            return draw_covariance(noise, scatter, count + (number == 1), uniform)

        def precision_for_covariance(factor, covariance, uniform):
            spread = regression.to_normal(uniform).T @ factor.root.T * factor.deviation
            printed = draw_weights(factor, 0 * covariance, uniform) + jnp.sqrt(covariance) @ spread
            return jnp.where(number == 2, printed, draw_weights(factor, covariance, uniform))

        patch.setattr(regression, "draw_covariance", one_degree_more)
        patch.setattr(regression, "draw_weights", precision_for_covariance)
        patch.setattr(regression, "log_evidence", lambda *given: log_evidence(*given) * (number != 3))

    try:
        score = largest_z(model, np.linspace(-2, 2, LENGTH)[:, None], fault)
        score()
    finally:
        patch.undo()
    return score


@pytest.mark.slow
def test_the_sweep_leaves_the_joint_distribution_alone(controlled):
    assert controlled() < LARGEST_Z


@pytest.mark.parametrize(
    "number",
    [1, 2, 3],
    ids=["eq 10 counts states", "eq 11 swaps precision and covariance", "theta ignores the data"],
)
@pytest.mark.slow
def test_a_broken_conditional_is_caught(controlled, number):
    assert controlled(number) > 1.25 * LARGEST_Z


@pytest.mark.slow
def test_the_sweep_is_exact_with_two_states_and_a_learned_observation():
    model = GPStateSpace(
        basis((2, 2)),
        state_size=2,
        observation=basis((2, 3)),
        process_covariance=CovariancePrior(2, 5),
        noise_variance=0.5,
    )
    assert largest_z(model, None, leapfrog=True)() < LARGEST_Z


TWO_STATES = GPStateSpace(
    basis((2, 2, 2)),
    state_size=2,
    input_size=1,
    process_covariance=CovariancePrior(2, 5),
    noise_variance=CovariancePrior(1, 4),
)
INPUTS = np.linspace(-2, 2, LENGTH)[:, None]


def alone(move, fault, observation=(1, 0)):
    """One move, with no other step to hide a fault, from a draw of the joint distribution.

    Returns a function of the fault's number, which gives the largest z and the median distance moved.
    """
    first, noise = draw_prior(TWO_STATES, INPUTS), np.random.default_rng(1).normal(size=(CHAINS, LENGTH, 1))
    signal = lambda trajectory: (trajectory[:, 1:] @ observation)[..., None]  # noqa: E731
    y = signal(first.trajectory) + np.sqrt(first.draw.noise_variance[:, None]) * noise + MISSING

    @jax.jit
    def run(number):
        with pytest.MonkeyPatch.context() as patch:
            fault(patch, number)
            return jax.vmap(move)(first, y, jax.random.split(jax.random.key(0), CHAINS))[0]

    def summary(trajectory):
        errors = np.log(np.nansum((signal(trajectory) - y) ** 2, 1))
        return np.hstack([summaries(first._replace(trajectory=trajectory)), errors, errors**2])

    def score(number):
        last = np.asarray(run(number))
        distance = np.median(np.abs(last - first.trajectory)[..., 1])
        return largest_change(summary(first.trajectory), summary(last)), distance

    return score


@pytest.mark.slow
def test_the_hamiltonian_move_is_exact_and_a_broken_one_is_caught():
    curvature = some_curvature(TWO_STATES, draw_prior(TWO_STATES, INPUTS), INPUTS)

    def move(unknowns, y, key):
        return hamiltonian.hamiltonian_move(
            TWO_STATES, unknowns, y, INPUTS, curvature, jnp.array(0.3), key, 10
        )

    def forget_the_weights_in_q(patch, number):
        density = hamiltonian.log_residual_density
        patch.setattr(
            hamiltonian, "log_residual_density", lambda s, n, prior: density(s, n - 8 * number, prior)
        )

    score = alone(move, forget_the_weights_in_q)
    z, distance = score(0)
    assert z < LARGEST_Z and distance > 0.2
    assert score(1)[0] > 1.25 * LARGEST_Z


@pytest.mark.parametrize("observation", [None, (1, -0.5)])
@pytest.mark.slow
def test_the_changes_of_axes_are_exact_and_need_their_jacobian(observation):
    model = dataclasses.replace(TWO_STATES, observation=observation)

    def move(unknowns, y, key):
        return moves.move_trajectory(model, unknowns, y, INPUTS, jnp.full(moves.count_moves(model), 0.4), key)

    def forget_the_jacobian(patch, number):
        def change_axes(*given, change=moves._change_axes):
            trajectory, log_jacobian = change(*given)
            return trajectory, log_jacobian * (1 - number)

        patch.setattr(moves, "_change_axes", change_axes)

    score = alone(move, forget_the_jacobian, observation or (1, 0))
    z, distance = score(0)
    assert z < LARGEST_Z and distance > 0.1
    assert score(1)[0] > 1.25 * LARGEST_Z
