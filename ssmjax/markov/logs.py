"""Probabilities as logarithms, with finite gradients where a probability is zero."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def safe_log(probabilities: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    zero = probabilities == 0
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1, probabilities)))


def log_sum(logs: Float[Array, "*shape"], axis: int = -1) -> Array:
    """`log(sum(exp(logs)))`. Unlike JAX's own, it has a gradient where every term is minus infinity."""
    largest = jax.lax.stop_gradient(logs.max(axis, keepdims=True))
    return safe_log(jnp.exp(logs - (shift := jnp.where(largest == -jnp.inf, 0, largest))).sum(axis)) + (
        shift.squeeze(axis)
    )


def normalized(logs: Float[Array, "*shape"], axis: int = -1) -> Float[Array, "*shape"]:
    """The logarithms of probabilities that sum to one. Where all are impossible, they are equal."""
    return jax.nn.log_softmax(jnp.where((logs == -jnp.inf).all(axis, keepdims=True), 0, logs), axis)


def log_vecmat(log_weights: Float[Array, " regime"], transition: Float[Array, "regime regime"]) -> Array:
    """`log(exp(log_weights) @ transition)`, with no underflow."""
    return log_sum(log_weights[:, None] + safe_log(transition), 0)
