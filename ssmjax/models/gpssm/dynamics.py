"""The state-space model that one posterior draw stands for. States lie along the last axis."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.core.distributions.continuous import gaussian_log_density
from ssmjax.core.linalg import ldl, matmul, square_root
from ssmjax.kalman.step import GaussianState, update
from ssmjax.models.gpssm.basis import Basis, domain, evaluate
from ssmjax.particles.model import Adaptation, ParticleModel, Particles

if TYPE_CHECKING:
    from ssmjax.models.gpssm.model import GPStateSpace


class Draw(eqx.Module):
    """One value of everything that the dynamics depend on, or a stack of them along the first axis."""

    weights: Float[Array, "*draw state feature"]
    process_covariance: Float[Array, "*draw state state"]
    noise_variance: Float[Array, "*draw output"]
    observation_weights: Float[Array, "*draw output feature"] | None = None


def num_outputs(model: "GPStateSpace") -> int:
    return model.output_shape[0] if model.output_shape else 1


def observation_bases(model: "GPStateSpace") -> tuple[Basis, ...]:
    """The bases of the observation function, of which a known one has none."""
    return model.observation if isinstance(model.observation, tuple) else ()


def state_domain(model: "GPStateSpace") -> tuple[Float[Array, " state"], Float[Array, " state"]]:
    """The center and half width of the box in which the model's functions are defined."""
    low, high = domain(model.transition + observation_bases(model), model.state_size)
    return (low + high) / 2, (high - low) / 2


def observation_matrix(model: "GPStateSpace") -> Float[Array, "output state"] | None:
    """The observation as a matrix, if it is known and linear."""
    if model.observation is None:
        return jnp.eye(num_outputs(model), model.state_size)
    given = model.observation
    return jnp.atleast_2d(given) if isinstance(given, jax.Array | np.ndarray) else None


def coordinates(states: Particles, x: Float[Array, "*point input"] | None) -> list[Array]:
    return [*states, *(() if x is None else jnp.atleast_2d(x).T)]


def advance(model: "GPStateSpace", draw: Draw, states: Particles, x: Array | None) -> Particles:
    """f: the mean of the next state."""
    return evaluate(model.transition, draw.weights, coordinates(states, x))


def observe(model: "GPStateSpace", draw: Draw | None, states: Particles) -> Float[Array, "output particle"]:
    """g: the mean of the observation. A known one needs no draw."""
    if (matrix := observation_matrix(model)) is not None:
        return matmul(matrix, states)
    if callable(function := model.observation):
        return jax.vmap(lambda state: jnp.atleast_1d(function(state)), 1, 1)(states)
    assert draw is not None and draw.observation_weights is not None
    return evaluate(observation_bases(model), draw.observation_weights, list(states))


def log_density_of_seen(y: Float[Array, "*output"], mean: Array, variance: Float[Array, " output"]) -> Array:
    y = y.reshape(-1, 1)
    densities = gaussian_log_density(jnp.nan_to_num(y) - mean, variance[:, None])
    return jnp.where(jnp.isnan(y), 0, densities).sum(0)


def particle_model(model: "GPStateSpace", draw: Draw) -> ParticleModel:
    center, half_width = state_domain(model)
    root = square_root(draw.process_covariance)
    _, pivots, decorrelate = ldl(draw.process_covariance, jnp.eye(model.state_size))
    whiten = decorrelate / jnp.sqrt(pivots)[:, None]
    matrix = observation_matrix(model)
    return ParticleModel(
        model.state_size,
        start=lambda noise: center[:, None] + half_width[:, None] / 3 * noise,
        advance=lambda states, x: advance(model, draw, states, x),
        draw=lambda means, noise: means + matmul(root, noise),
        log_transition=lambda means, state: -(matmul(whiten, state - means) ** 2).sum(0) / 2,
        log_observation=lambda states, y: log_density_of_seen(
            y, observe(model, draw, states), draw.noise_variance
        ),
        adaptation=None if matrix is None else _linear_adaptation(matrix, draw),
    )


def _linear_adaptation(matrix: Float[Array, "output state"], draw: Draw) -> Adaptation:
    """A Kalman update of every particle at once, since all share one covariance."""

    def condition(means: Particles, y: Array) -> tuple[GaussianState, Array]:
        belief, log_density = GaussianState(means, draw.process_covariance), jnp.zeros_like(means[0])
        for row, value, variance in zip(matrix, y.ravel(), draw.noise_variance, strict=True):
            belief, innovation = update(belief, row, value, variance)
            density = gaussian_log_density(innovation.error, innovation.variance)
            log_density += jnp.where(jnp.isnan(value), 0, density)
        return belief, log_density

    def draw_given(means: Particles, y: Array, noise: Particles) -> Particles:
        belief, _ = condition(means, y)
        return belief.mean + matmul(square_root(belief.covariance), noise)

    return Adaptation(lambda means, y: condition(means, y)[1], draw_given)
