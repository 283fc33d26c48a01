"""Particle Gibbs with ancestor sampling (Lindsten, Jordan and Schön 2014)."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ssmjax.particles.filter import WeightedParticles
from ssmjax.particles.model import ParticleModel
from ssmjax.particles.noise import to_normal, uniforms
from ssmjax.particles.weights import resample

Trajectory: TypeAlias = Float[Array, "time+1 state"]


def draw_trajectory(
    model: ParticleModel,
    reference: Trajectory,
    y: Float[Array, " time *output"],
    x: Any,
    key: PRNGKeyArray,
    num_particles: int,
) -> Trajectory:
    """One step of a Markov chain whose stationary distribution is that of the states given all of `y`.

    This is particle Gibbs with ancestor sampling (Lindsten, Jordan and Schön 2014).

    Args:
        model: The model.
        reference: The chain's last trajectory, which begins one step before the first observation. One
            that is all NaN starts a chain, with a draw from an unconditional filter.
        y: The observations, one row for each step, with NaN where one is missing.
        x: Any pytree with a leading time axis, whose rows `model.advance` receives; or None.
        key: The randomness.
        num_particles: Two are enough to be exact, and more mix faster.

    Returns:
        The next trajectory, in the shape of `reference`.
    """
    pinned = (jnp.arange(num_particles) == num_particles - 1) & ~jnp.isnan(reference[0, 0])

    def forward(weighted: WeightedParticles, row: tuple) -> tuple[WeightedParticles, tuple[Array, Array]]:
        kept, y, x, noise, uniform = row
        predicted = model.advance(weighted.particles, x)
        # Multinomial: with one particle pinned, plain systematic resampling would change the target.
        ancestors = resample(weighted.log_weights + model.weigh_before(predicted, y), uniform)
        adopted = resample(
            weighted.log_weights + model.log_transition(predicted, kept[:, None]), uniform[-1:]
        )
        ancestors = jnp.where(pinned, adopted, ancestors)
        particles = jnp.where(pinned, kept[:, None], model.move(predicted[:, ancestors], y, noise))
        return WeightedParticles(particles, model.weigh_after(particles, y)), (weighted.particles, ancestors)

    def backward(index: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        particles, ancestors = row
        return ancestors[index], particles[:, ancestors[index]]

    noise, uniform = uniforms(key, (*reference.shape, num_particles), (len(reference), num_particles))
    noise = to_normal(noise)
    first = WeightedParticles(
        jnp.where(pinned, reference[0, :, None], model.start(noise[0])), jnp.zeros(num_particles)
    )
    last, history = jax.lax.scan(forward, first, (reference[1:], y, x, noise[1:], uniform[1:]))
    index = resample(last.log_weights, uniform[0, :1])[0]
    _, earlier = jax.lax.scan(backward, index, history, reverse=True)
    return jnp.concatenate([earlier, last.particles[None, :, index]])
