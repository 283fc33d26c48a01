"""Random numbers in bulk. Each call of JAX's generator is slow to compile, so one serves many uses."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfinv
from jaxtyping import Array, Float, PRNGKeyArray


def uniforms(key: PRNGKeyArray, *shapes: tuple[int, ...]) -> list[Float[Array, "..."]]:
    """An array of uniform numbers for each shape, strictly within (0, 1) and alike in both precisions."""
    sizes = [math.prod(shape) for shape in shapes]
    values = ((jax.random.bits(key, (sum(sizes),), jnp.uint32) >> 9).astype(float) + 0.5) / 2**23
    parts = jnp.split(jax.lax.optimization_barrier(values), np.cumsum(sizes)[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def to_normal(uniform: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Standard normal numbers from those of `uniforms`, whose digits all fit in float32."""
    return math.sqrt(2) * erfinv(2 * uniform.astype(jnp.float32) - 1).astype(uniform.dtype)


def normals(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    return to_normal(uniforms(key, shape)[0])
