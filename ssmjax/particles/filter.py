"""The particle filter: bootstrap, or fully adapted where the model allows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssmjax.particles.model import LogWeights, Observation, ParticleModel, Particles, PredictedParticles
from ssmjax.particles.noise import to_normal, uniforms
from ssmjax.particles.weights import normalize, only_derivative, resample


class WeightedParticles(NamedTuple):
    """Particles, with the logarithms of weights that sum to one."""

    particles: Particles
    log_weights: LogWeights


def initial_particles(model: ParticleModel, noise: Particles) -> WeightedParticles:
    return WeightedParticles(model.start(noise), normalize(jnp.zeros_like(noise[0]))[0])


def resample_systematic(
    log_weights: LogWeights, uniform: Float[Array, ""]
) -> tuple[Int[Array, " particle"], LogWeights]:
    """The ancestors that systematic resampling picks, and their offspring's equal log weights.

    Picking an ancestor has no derivative, so each weight carries the derivative of its ancestor's instead
    (Ścibior and Wood 2021). No value changes, and the log likelihood's gradient estimates the score.
    """
    count = len(log_weights)
    ancestors = resample(log_weights, (jnp.arange(count) + uniform) / count)
    return ancestors, only_derivative(log_weights[ancestors]) - jnp.log(count)


def update(
    model: ParticleModel,
    predicted: PredictedParticles,
    log_weights: LogWeights,
    y: Observation,
    noise: Particles,
    uniform: Float[Array, ""],
) -> tuple[WeightedParticles, Float[Array, ""]]:
    """The particles after `y`, from what `model.advance` predicted, and an estimate of the log density of
    `y`.
    """
    log_weights, before = normalize(log_weights + model.weigh_before(predicted, y))
    ancestors, log_weights = resample_systematic(log_weights, uniform)
    particles = model.move(predicted[:, ancestors], y, noise)
    log_weights, after = normalize(log_weights + model.weigh_after(particles, y))
    log_density = jnp.where(jnp.isnan(y).all(), only_derivative(before + after), before + after)
    return WeightedParticles(particles, log_weights), log_density


def particle_filter(
    model: ParticleModel, y: Float[Array, " time *output"], x: Any, key: PRNGKeyArray, num_particles: int
) -> tuple[WeightedParticles, Float[Array, ""]]:
    """Filter a model that is given as functions of all its particles at once.

    The gradient of the log likelihood, in whatever the model's functions close over, is a consistent
    estimate of the true score, by the correction of Ścibior and Wood (2021).

    Args:
        model: The model.
        y: The observations, one row for each step, with NaN where one is missing.
        x: Any pytree with a leading time axis, whose rows `model.advance` receives; or None.
        key: The randomness.
        num_particles: How many particles to run.

    Returns:
        history: The `particles` (times by state by particles) and `log_weights` after each observation.
        log_likelihood: The logarithm of an unbiased estimate of the likelihood.
    """

    def step(weighted: WeightedParticles, row: tuple) -> tuple[WeightedParticles, tuple]:
        y, x, noise, uniform = row
        predicted = model.advance(weighted.particles, x)
        weighted, log_density = update(model, predicted, weighted.log_weights, y, noise, uniform)
        return weighted, (weighted, log_density)

    noise, uniform = uniforms(key, (len(y) + 1, model.state_size, num_particles), (len(y),))
    noise = to_normal(noise)
    _, (history, log_densities) = jax.lax.scan(
        step, initial_particles(model, noise[0]), (y, x, noise[1:], uniform)
    )
    return history, log_densities.sum()
