"""The state-space model under one posterior draw. Particles lie along the last axis."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssmjax.core.distributions.continuous import gaussian_log_density
from ssmjax.core.linalg import ldl, matmul, square_root
from ssmjax.core.model import Inputs
from ssmjax.kalman.step import GaussianState, update
from ssmjax.models.gpssm.basis import evaluate
from ssmjax.models.gpssm.regression import Hyperparameters
from ssmjax.models.gpssm.structure import Structure
from ssmjax.particles.gibbs import Trajectory
from ssmjax.particles.model import Adaptation, ParticleModel, Particles


class Draw(eqx.Module):
    """One value of everything that the dynamics depend on, or a stack of them along the first axis."""

    weights: Float[Array, "*draw state feature"]
    process_covariance: Float[Array, "*draw state state"]
    noise_variance: Float[Array, "*draw output"]
    observation_weights: Float[Array, "*draw output feature"] | None = None


class Unknowns(NamedTuple):
    """Everything that is sampled. The observation's hyperparameters have one row per output."""

    trajectory: Trajectory
    draw: Draw
    transition: Hyperparameters
    observation: Hyperparameters


def coordinates(states: Particles, x: Float[Array, "*point input"] | None) -> list[Array]:
    return [*states, *(() if x is None else jnp.atleast_2d(x).T)]


def advance(model: Structure, draw: Draw, states: Particles, x: Array | None) -> Particles:
    """The mean of the next state, f."""
    return evaluate(model.transition, draw.weights, coordinates(states, x))


def observe(model: Structure, draw: Draw | None, states: Particles) -> Float[Array, "output particle"]:
    """The mean of the observation, g. A known g needs no draw."""
    if (matrix := model.observation_matrix) is not None:
        return matmul(matrix, states)
    if callable(function := model.observation):
        return jax.vmap(lambda state: jnp.atleast_1d(function(state)), 1, 1)(states)
    assert draw is not None and draw.observation_weights is not None
    return evaluate(model.observation_bases, draw.observation_weights, list(states))


def log_density_of_seen(y: Float[Array, "*output"], mean: Array, variance: Float[Array, " output"]) -> Array:
    """The log density, for each particle, of the outputs that are not NaN."""
    y = y.reshape(-1, 1)
    densities = gaussian_log_density(jnp.nan_to_num(y) - mean, variance[:, None])
    return jnp.where(jnp.isnan(y), 0, densities).sum(0)


def particle_model(model: Structure, draw: Draw) -> ParticleModel:
    """The model under this draw as the particle methods take it, fully adapted if g is linear."""
    center, deviation = model.state_domain[0], model.initial_deviation
    root = square_root(draw.process_covariance)
    _, pivots, decorrelate = ldl(draw.process_covariance, jnp.eye(model.state_size))
    whiten = decorrelate / jnp.sqrt(pivots)[:, None]
    matrix = model.observation_matrix
    return ParticleModel(
        model.state_size,
        start=lambda noise: center[:, None] + deviation[:, None] * noise,
        advance=lambda states, x: advance(model, draw, states, x),
        draw=lambda means, noise: means + matmul(root, noise),
        log_transition=lambda means, state: -(matmul(whiten, state - means) ** 2).sum(0) / 2,
        log_observation=lambda states, y: log_density_of_seen(
            y, observe(model, draw, states), draw.noise_variance
        ),
        adaptation=None if matrix is None else _linear_adaptation(matrix, draw),
    )


def _linear_adaptation(matrix: Float[Array, "output state"], draw: Draw) -> Adaptation:
    """The closed forms for a linear g: one Kalman update of all particles, which share a covariance."""

    def updated(means: Particles, y: Array) -> tuple[GaussianState, Array]:
        state, log_density = GaussianState(means, draw.process_covariance), jnp.zeros_like(means[0])
        for row, value, variance in zip(matrix, y.ravel(), draw.noise_variance, strict=True):
            state, innovation = update(state, row, value, variance)
            density = gaussian_log_density(innovation.error, innovation.variance)
            log_density += jnp.where(jnp.isnan(value), 0, density)
        return state, log_density

    def draw_given(means: Particles, y: Array, noise: Particles) -> Particles:
        state, _ = updated(means, y)
        return state.mean + matmul(square_root(state.covariance), noise)

    return Adaptation(lambda means, y: updated(means, y)[1], draw_given)


def one_step_means(model: Structure, current: Unknowns, x: Inputs) -> Float[Array, "time output"]:
    """The mean of each observation, given the trajectory's state before it."""
    return observe(model, current.draw, advance(model, current.draw, current.trajectory[:-1].T, x)).T
