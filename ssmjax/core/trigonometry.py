"""Sines and cosines to rounding error, by Taylor series.

On a CPU, XLA vectorises a polynomial, but calls libm for each element of a `jnp.sin`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def _series(turns: Float[Array, "*shape"]) -> tuple[Array, Array]:
    halves = jnp.round(2 * turns)
    angle, sign = 2 * jnp.pi * (turns - halves / 2), 1 - 2 * halves + 4 * jnp.floor(halves / 2)
    even = odd = jnp.ones_like(angle)
    for n in range(12 if angle.dtype == jnp.float32 else 20, 0, -2):
        even = 1 - even * (angle**2 * (1 / (n * (n - 1))))
        odd = 1 - odd * (angle**2 * (1 / (n * (n + 1))))
    return sign * even, sign * angle * odd


@jax.custom_jvp
@jax.jit
def cosine_and_sine(turns: Float[Array, "*shape"]) -> tuple[Array, Array]:
    """Of the angle `2 pi turns`."""
    # Without the barrier, XLA computes them again for every product that they enter.
    return jax.lax.optimization_barrier(_series(turns))


@cosine_and_sine.defjvp
def _cosine_and_sine_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    (cos, sin), angle = cosine_and_sine(*primals), 2 * jnp.pi * tangents[0]
    return (cos, sin), (-sin * angle, cos * angle)


@jax.custom_jvp
@jax.jit
def sine(turns: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Of the angle `2 pi turns`, at half the cost of both."""
    return jax.lax.optimization_barrier(_series(turns)[1])


@sine.defjvp
def _sine_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (_, value), (_, tangent) = _cosine_and_sine_jvp(primals, tangents)
    return value, tangent
