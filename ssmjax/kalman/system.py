"""A linear-Gaussian system's matrices, and one whole step through them with a vector observation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ssmjax.core.distributions.continuous import mask_covariance
from ssmjax.core.linalg import ldl
from ssmjax.kalman.blocks import Blocks
from ssmjax.kalman.step import GaussianState, Innovation, predict, update


class System(NamedTuple):
    """One step, or with a leading time axis on every array, a series of steps.

    The state becomes `transition @ state + process noise`, and is then seen as
    `offset + observation @ state + noise`.
    """

    transition: Blocks
    process_covariance: Blocks
    observation: Float[Array, "*time output state"]
    noise_covariance: Float[Array, "*time output output"]
    offset: Float[Array, "*time output"]


class ScalarObservations(NamedTuple):
    """A vector observation rewritten as scalar ones with independent noise, with the same likelihood."""

    observation: Float[Array, "output state"]
    y: Float[Array, " output"]
    noise_variance: Float[Array, " output"]


def separate(system: System, y: Float[Array, " output"]) -> ScalarObservations:
    centered = y - system.offset
    if len(y) == 1:
        return ScalarObservations(system.observation, centered, system.noise_covariance[0])
    seen = ~jnp.isnan(y)
    rows = jnp.where(seen[:, None], jnp.hstack([system.observation, centered[:, None]]), 0)
    _, variances, rows = ldl(mask_covariance(system.noise_covariance, seen), rows)
    return ScalarObservations(rows[:, :-1], jnp.where(seen, rows[:, -1], jnp.nan), variances)


def scan_short(
    step: Callable, carry: PyTree, rows: PyTree, *, reverse: bool = False
) -> tuple[PyTree, PyTree]:
    """`lax.scan`, without the loop where there is one row, as there is for a scalar observation."""
    if len(jax.tree.leaves(rows)[0]) != 1:
        return jax.lax.scan(step, carry, rows, reverse=reverse)
    carry, output = step(carry, jax.tree.map(lambda leaf: leaf[0], rows))
    return carry, jax.tree.map(lambda leaf: leaf[None], output)


def move(belief: GaussianState, system: System) -> GaussianState:
    return predict(belief, system.transition, system.process_covariance.dense())


def condition(belief: GaussianState, readings: ScalarObservations) -> tuple[GaussianState, Innovation]:
    """Update on each reading in turn. The data goes in the mean's first column, and zero in the others."""
    first: Bool[Array, " columns"] = jnp.arange(belief.mean.shape[1]) == 0

    def read(belief: GaussianState, reading: ScalarObservations) -> tuple[GaussianState, Innovation]:
        return update(belief, reading.observation, jnp.where(first, reading.y, 0), reading.noise_variance)

    return scan_short(read, belief, readings)
