"""A particle filter under every posterior draw at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.distributions.mixture import Mixture
from ssmjax.core.linalg import matmul
from ssmjax.models.gpssm.dynamics import Draw, observe, particle_model
from ssmjax.models.gpssm.paths import skip_gap
from ssmjax.models.gpssm.structure import Structure
from ssmjax.particles.filter import WeightedParticles, initial_particles, update
from ssmjax.particles.noise import normals, to_normal, uniforms

_BINS, _BINS_PER_DEVIATION = 25, 4


class ParticleState(NamedTuple):
    """A particle filter for each draw. `steps` seeds the next step, so that a pass can be repeated."""

    time: Float[Array, ""]
    steps: Int[Array, ""]
    particles: Float[Array, "draw state particle"]
    log_weights: Float[Array, "draw particle"]


def merge(
    means: Float[Array, "*shape member"], variances: Array, weights: Float[Array, " member"]
) -> Mixture:
    """A mixture of few normals with the mean, the variance and nearly the shape of this mixture of many."""
    if means.ndim > 1:
        return jax.lax.map(lambda row: merge(row[0], row[1], weights), (means, variances))
    mean = (weights * means).sum()
    offsets = means - mean
    tiny = jnp.finfo(jnp.float32).eps ** 2
    total_variance = (weights * (offsets**2 + variances)).sum() + tiny**2
    bins = jnp.clip(
        jnp.round(offsets / jnp.sqrt(total_variance) * _BINS_PER_DEVIATION) + _BINS // 2, 0, _BINS - 1
    )
    moments = weights * jnp.stack([jnp.ones_like(means), offsets, offsets**2 + variances])
    mass, first, second = moments @ (bins[:, None] == jnp.arange(_BINS)).astype(means.dtype)
    # An empty bin becomes a tiny copy of the whole.
    mass, second = mass + tiny, second + tiny * total_variance
    variance = jnp.maximum(second / mass - (first / mass) ** 2, tiny * total_variance)
    return Mixture(Gaussian(mean + first / mass, variance), jnp.log(mass))


def initial_state(model: Structure, draws: Draw, num_particles: int) -> ParticleState:
    noise = normals(jax.random.key(0), (len(draws.weights), model.state_size, num_particles))
    weighted = jax.vmap(lambda draw, noise: initial_particles(particle_model(model, draw), noise))(
        draws, noise
    )
    return ParticleState(jnp.full((), -jnp.inf, float), jnp.zeros((), jnp.int32), *weighted)


def filter_step(
    model: Structure, draws: Draw, state: ParticleState, t: Array, y: Array, x: Array | None
) -> tuple[ParticleState, Mixture, Float[Array, ""]]:
    """The state after one step of each draw's filter, the prediction of `y`, and its log density.

    The draws keep equal weights, since they are already conditioned on the training data.
    """
    matrix = model.observation_matrix

    def step(draw: Draw, weighted: WeightedParticles, noise: Array, uniform: Array) -> tuple:
        particles = particle_model(model, draw)
        predicted, variance = particles.advance(weighted.particles, x), draw.noise_variance
        if matrix is None:
            means = observe(model, draw, particles.draw(predicted, noise))
        else:
            means = matmul(matrix, predicted)
            variance += (matmul(matrix, draw.process_covariance) * matrix).sum(1)
        weighted, log_density = update(particles, predicted, weighted.log_weights, y, noise, uniform)
        return weighted, log_density, means, jnp.broadcast_to(variance[:, None], means.shape)

    count, key = len(state.particles), jax.random.fold_in(jax.random.key(1), state.steps)
    key, gap_key = jax.random.split(key)
    noise, uniform = uniforms(key, state.particles.shape, (count,))
    # Away from 0 and 1, rounding cannot make resampling drop one of several equal particles.
    noise, uniform = to_normal(noise), uniform.clip(1e-3, 1 - 1e-3)
    weighted = WeightedParticles(
        skip_gap(model, draws, state.particles, state.time, t, gap_key), state.log_weights
    )
    weighted, log_densities, *moments = jax.vmap(step)(draws, weighted, noise, uniform)
    means, variances = (each.swapaxes(0, 1).reshape(*model.output_shape, -1) for each in moments)
    prediction = merge(means, variances, jnp.exp(state.log_weights).ravel() / count)
    # A mixture describes each output alone, so the joint density of several comes from the particles.
    joint = jax.nn.logsumexp(log_densities) - jnp.log(count)
    log_density = jnp.where(jnp.isnan(y).all(), 0, joint) if model.output_shape else prediction.log_prob(y)
    return ParticleState(t, state.steps + 1, *weighted), prediction, log_density
