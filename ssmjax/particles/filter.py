"""The particle filter: bootstrap, or fully adapted where the model allows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ssmjax.particles.model import LogWeights, Observation, ParticleModel, Particles, Priors
from ssmjax.particles.weights import normalize, normals, pick, uniforms


class Cloud(NamedTuple):
    """Particles, with log weights that sum to one."""

    particles: Particles
    log_weights: LogWeights


def first_cloud(model: ParticleModel, key: PRNGKeyArray, num_particles: int) -> Cloud:
    particles = model.start(normals(key, (model.state_size, num_particles)))
    return Cloud(particles, normalize(jnp.zeros(num_particles))[0])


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
    model: ParticleModel, y: Float[Array, "time *output"], x: Any, key: PRNGKeyArray, num_particles: int
) -> tuple[Cloud, Float[Array, ""]]:
    """The cloud after each observation, and the log of an unbiased estimate of the likelihood."""

    def step(cloud: Cloud, row: tuple) -> tuple[Cloud, tuple[Cloud, Array]]:
        y, x, noise, uniform = row
        priors = model.advance(cloud.particles, x)
        cloud, log_density = absorb(model, priors, cloud.log_weights, y, noise, uniform)
        return cloud, (cloud, log_density)

    first_key, noise_key, uniform_key = jax.random.split(key, 3)
    noise = normals(noise_key, (len(y), model.state_size, num_particles))
    rows = (y, x, noise, uniforms(uniform_key, (len(y),)))
    _, (clouds, log_densities) = jax.lax.scan(step, first_cloud(model, first_key, num_particles), rows)
    return clouds, log_densities.sum()
