"""The particle filter: bootstrap, or fully adapted where the model allows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ssmjax.particles.model import LogWeights, Observation, ParticleModel, Particles, Priors
from ssmjax.particles.noise import to_normal, uniforms
from ssmjax.particles.weights import normalize, pick


class Cloud(NamedTuple):
    """Particles, with log weights that sum to one."""

    particles: Particles
    log_weights: LogWeights


def first_cloud(model: ParticleModel, noise: Particles) -> Cloud:
    return Cloud(model.start(noise), normalize(jnp.zeros_like(noise[0]))[0])


def absorb(
    model: ParticleModel,
    priors: Priors,
    log_weights: LogWeights,
    y: Observation,
    noise: Particles,
    uniform: Float[Array, ""],
) -> tuple[Cloud, Float[Array, ""]]:
    """Finish a step that `model.advance` began. Also returns an estimate of the log density of `y`.

    Systematic resampling leaves equal weights alone, so a run of missing values loses no particle.
    """
    count = len(log_weights)
    log_weights, before = normalize(log_weights + model.weigh_before(priors, y))
    ancestors = pick(log_weights, (jnp.arange(count) + uniform) / count)
    particles = model.move(priors[:, ancestors], y, noise)
    log_weights, after = normalize(model.weigh_after(particles, y) - jnp.log(count))
    return Cloud(particles, log_weights), jnp.where(jnp.isnan(y).all(), 0, before + after)


def particle_filter(
    model: ParticleModel, y: Float[Array, " time *output"], x: Any, key: PRNGKeyArray, num_particles: int
) -> tuple[Cloud, Float[Array, ""]]:
    """The cloud after each observation, and the log of an unbiased estimate of the likelihood."""

    def step(cloud: Cloud, row: tuple) -> tuple[Cloud, tuple]:
        y, x, noise, uniform = row
        priors = model.advance(cloud.particles, x)
        cloud, log_density = absorb(model, priors, cloud.log_weights, y, noise, uniform)
        return cloud, (cloud, log_density)

    noise, uniform = uniforms(key, (len(y) + 1, model.state_size, num_particles), (len(y),))
    noise = to_normal(noise)
    _, (clouds, log_densities) = jax.lax.scan(step, first_cloud(model, noise[0]), (y, x, noise[1:], uniform))
    return clouds, log_densities.sum()
