"""The particle filter: bootstrap, or fully adapted where the model allows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ssmjax.particles.model import LogWeights, Observation, ParticleModel, Particles, Predicted
from ssmjax.particles.noise import to_normal, uniforms
from ssmjax.particles.weights import normalize, resample


class WeightedParticles(NamedTuple):
    """Particles, with log weights that sum to one."""

    particles: Particles
    log_weights: LogWeights


def initial_particles(model: ParticleModel, noise: Particles) -> WeightedParticles:
    return WeightedParticles(model.start(noise), normalize(jnp.zeros_like(noise[0]))[0])


def update(
    model: ParticleModel,
    predicted: Predicted,
    log_weights: LogWeights,
    y: Observation,
    noise: Particles,
    uniform: Float[Array, ""],
) -> tuple[WeightedParticles, Float[Array, ""]]:
    """Finish a step that `model.advance` began. Also returns an estimate of the log density of `y`.

    Systematic resampling leaves equal weights alone, so a run of missing values loses no particle.
    """
    count = len(log_weights)
    log_weights, before = normalize(log_weights + model.weigh_before(predicted, y))
    ancestors = resample(log_weights, (jnp.arange(count) + uniform) / count)
    particles = model.move(predicted[:, ancestors], y, noise)
    log_weights, after = normalize(model.weigh_after(particles, y) - jnp.log(count))
    return WeightedParticles(particles, log_weights), jnp.where(jnp.isnan(y).all(), 0, before + after)


def particle_filter(
    model: ParticleModel, y: Float[Array, " time *output"], x: Any, key: PRNGKeyArray, num_particles: int
) -> tuple[WeightedParticles, Float[Array, ""]]:
    """The weighted after each observation, and the log of an unbiased estimate of the likelihood."""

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
