"""Tracking the hidden axes as they rotate, so that the curvature measured in warm-up stays valid.

A matrix G maps a reference trajectory onto the current one: `states = G reference`, roughly, and up to a
shift. Here both are in half widths of the domain.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ssmjax.core.linalg import matmul, solve
from ssmjax.models.gpssm.structure import Structure
from ssmjax.particles.gibbs import Trajectory

_RIDGE, _LEAST_SCALE = 1e-3, 0.1


def regression_weights(model: Structure, reference: Trajectory) -> Float[Array, "time+1 state"]:
    """The weights whose product with a series gives the slopes of its ridge regression on the reference."""
    centered = (reference - reference.mean(0)) / model.state_domain[1]
    return solve(centered.T @ centered + _RIDGE * len(centered) * jnp.eye(model.state_size), centered.T).T


def hidden_slopes(
    model: Structure, states: Float[Array, "state time+1"], reference: Trajectory, weights: Array
) -> Float[Array, "hidden state"]:
    """The hidden rows of `G - I`."""
    return matmul(model.hidden_axes / model.state_domain[1], (states - reference.T) @ weights)


def axes_matrix(model: Structure, slopes: Float[Array, "hidden state"]) -> tuple[Array, Array]:
    """The matrix G and its inverse, in the state's own units, with singular values kept away from zero."""
    left, scales, right = jnp.linalg.svd(jnp.eye(model.state_size) + model.hidden_axes.T @ slopes)
    scales, half_width = jnp.maximum(scales, _LEAST_SCALE), model.state_domain[1]
    units = half_width[:, None] / half_width
    return matmul(left * scales, right) * units, matmul(right.T / scales, left.T) * units
