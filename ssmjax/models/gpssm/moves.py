"""Metropolis moves of a whole trajectory, with the weights and the unknown noises integrated out."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ssmjax.core.model import Inputs
from ssmjax.models.gpssm.covariances import CovariancePrior, log_residual_density
from ssmjax.models.gpssm.dynamics import Unknowns, coordinates, observe
from ssmjax.models.gpssm.regression import (
    Hyperparameters,
    factorize,
    log_evidence,
    metropolis,
    summarize,
    weight_variances,
)
from ssmjax.models.gpssm.structure import Structure
from ssmjax.particles.gibbs import Trajectory
from ssmjax.particles.noise import uniforms


def _collapsed_density(
    model: Structure, current: Unknowns, y: Array, x: Inputs
) -> Callable[[Trajectory], Array]:
    """The log density of a trajectory given `y` and the hyperparameters, as a function, up to a constant."""
    variances = weight_variances(model.transition, current.transition)
    outputs, bases = jnp.arange(model.num_outputs), model.observation_bases

    def known(output: Array, errors: Array) -> Array:
        scatter, count = jnp.nansum(errors**2).reshape(1, 1), (~jnp.isnan(errors)).sum()
        return log_residual_density(scatter, count, model.output_noise(output))

    def learned(states: Array, output: Array, y: Array, hyperparameters: Hyperparameters) -> Array:
        statistics = summarize(bases, list(states), y[:, None])
        factor = factorize(statistics, weight_variances(bases, hyperparameters))
        return log_evidence(statistics, factor, model.output_noise(output))

    def log_density(trajectory: Trajectory) -> Array:
        first, states = (trajectory[0] - model.state_domain[0]) / model.initial_deviation, trajectory[1:].T
        statistics = summarize(model.transition, coordinates(trajectory[:-1].T, x), states.T)
        dynamics = log_evidence(statistics, factorize(statistics, variances), model.process_noise)
        if bases:
            observations = jax.vmap(learned, (None, 0, 0, 0))(states, outputs, y.T, current.observation)
        else:
            observations = jax.vmap(known)(outputs, y.T - observe(model, None, states))
        return dynamics + observations.sum() - (first**2).sum() / 2

    return log_density


def _count_stretches(model: Structure) -> int:
    return 2 * (model.observation is None and isinstance(model.noise_variance, CovariancePrior))


def count_moves(model: Structure) -> int:
    return _count_stretches(model) + model.num_hidden * (model.state_size + 1)


def _stretch(y: Array, trajectory: Trajectory, amount: Array) -> tuple[Trajectory, Array]:
    """The trajectory with its distance from `y` scaled by `exp(amount)`, and the move's log Jacobian.

    States and a small R hold each other in place, so that drawing them in turn hardly moves either.
    """
    errors = jnp.nan_to_num(trajectory[1:, : y.shape[1]] - y)
    errors = jnp.pad(errors, ((1, 0), (0, trajectory.shape[1] - y.shape[1])))
    return trajectory + jnp.expm1(amount) * errors, amount * (~jnp.isnan(y)).sum()


def _change_axes(
    model: Structure, trajectory: Trajectory, index: Array, amount: Array
) -> tuple[Trajectory, Array]:
    """The trajectory scaled, sheared or shifted along one hidden axis, and the move's log Jacobian.

    Together these moves also rotate. A linear f fits equally well after any of them.
    """
    size, (center, half_width) = model.state_size, model.state_domain
    axis, source = model.hidden_axes[index // (size + 1)], index % (size + 1)
    values = jnp.pad((trajectory - center) / half_width, ((0, 0), (0, 1)), constant_values=1)[:, source]
    # The exact flow of this linear field, so that the opposite amount undoes it.
    rate = amount * jnp.pad(axis, (0, 1))[source]
    distance = amount * jnp.where(rate == 0, 1, jnp.expm1(rate) / rate)
    return trajectory + distance * values[:, None] * axis * half_width, rate * len(trajectory)


def move_trajectory(
    model: Structure,
    current: Unknowns,
    y: Float[Array, "time output"],
    x: Inputs,
    step_sizes: Float[Array, " step"],
    key: PRNGKeyArray,
) -> tuple[Trajectory, Float[Array, " step"]]:
    """The trajectory after each stretch and each change of axes, and their probabilities of acceptance."""
    stretches = _count_stretches(model)

    def move(trajectory: Trajectory, index: Array, amount: Array) -> tuple[Trajectory, Array]:
        moves = [lambda: _stretch(y, trajectory, amount)] * bool(stretches)
        moves += [lambda: _change_axes(model, trajectory, index - stretches, amount)] * bool(model.num_hidden)
        return jax.lax.switch((index >= stretches).astype(int), moves)

    density, [uniform] = _collapsed_density(model, current, y, x), uniforms(key, (2, len(step_sizes)))
    return metropolis(density, move, current.trajectory, step_sizes, uniform)
