"""Weights kept as logarithms."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ssmjax.particles.model import LogWeights

# Up to this many particles, comparing all pairs beats a search, and keeps the loop in one kernel.
_FEW = 64


def _relative(log_weights: LogWeights) -> LogWeights:
    """The log weights less their largest. If every particle is impossible, all count the same."""
    top = jax.lax.stop_gradient(log_weights.max())
    return jnp.where(top == -jnp.inf, 0, log_weights - top)


def normalize(log_weights: LogWeights) -> tuple[LogWeights, Float[Array, ""]]:
    """The logarithms of the weights scaled to sum to one, and the log of the sum that they had."""
    relative = _relative(log_weights)
    log_total = jnp.log(jnp.exp(relative).sum())
    return relative - log_total, log_total + jax.lax.stop_gradient(log_weights.max())


def only_derivative(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zero, with the derivative of `value`."""
    value = jnp.where(jnp.isfinite(value), value, 0)
    return value - jax.lax.stop_gradient(value)


def resample(log_weights: LogWeights, uniforms: Float[Array, " draw"]) -> Int[Array, " draw"]:
    """The index at which the cumulative weight passes each uniform. The weights need not sum to one."""
    weights = jnp.exp(_relative(log_weights))
    index = jnp.arange(len(weights))
    if len(weights) > _FEW:
        cumulative = jnp.cumsum(weights)
        return jnp.searchsorted(cumulative[:-1], uniforms * cumulative[-1], side="right")
    cumulative = jnp.where(index[:, None] <= index, weights[:, None], 0).sum(0)
    return (cumulative[:-1, None] <= uniforms * cumulative[-1]).sum(0, dtype=jnp.int32)
