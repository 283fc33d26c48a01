"""A linear-Gaussian system's matrices, and one whole step through them with a vector observation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ssmjax.core.distributions.continuous import mask_covariance
from ssmjax.core.linalg import ldl, matmul
from ssmjax.kalman import step
from ssmjax.kalman.blocks import Blocks
from ssmjax.kalman.step import GaussianState, Innovation


def scan_short(
    function: Callable, carry: PyTree, rows: PyTree, *, reverse: bool = False
) -> tuple[PyTree, PyTree]:
    """`lax.scan`, without the loop where there is one row, as there is for a scalar observation."""
    if len(jax.tree.leaves(rows)[0]) != 1:
        return jax.lax.scan(function, carry, rows, reverse=reverse)
    carry, output = function(carry, jax.tree.map(lambda leaf: leaf[0], rows))
    return carry, jax.tree.map(lambda leaf: leaf[None], output)


def _first_column(state: GaussianState) -> Bool[Array, " columns"]:
    """The mask of the mean's column that the data belongs to. The others follow the recursion with none."""
    return jnp.arange(state.mean.shape[1]) == 0


class ScalarObservations(NamedTuple):
    """A vector observation rewritten as scalar ones with independent noise, with the same likelihood."""

    observation: Float[Array, "output state"]
    y: Float[Array, " output"]
    noise_variance: Float[Array, " output"]

    def update(self, state: GaussianState) -> tuple[GaussianState, Innovation]:
        """The state given each of them in turn, and their innovations."""
        first = _first_column(state)

        def one(state: GaussianState, row: ScalarObservations) -> tuple[GaussianState, Innovation]:
            return step.update(state, row.observation, jnp.where(first, row.y, 0), row.noise_variance)

        return scan_short(one, state, self)


class System(NamedTuple):
    """One step, or with a leading time axis on every array, a series of steps.

    The state becomes `shift + transition @ state + process noise`, and is then seen as
    `offset + observation @ state + noise`.
    """

    transition: Blocks
    process_covariance: Blocks
    observation: Float[Array, "*time output state"]
    noise_covariance: Float[Array, "*time output #output"]
    """A single column holds the variances of independent noise, whose cost is linear in the outputs."""
    offset: Float[Array, "*time output"]
    shift: Float[Array, "*time state"] | None = None
    rounding: Float[Array, "*time diffuse"] | None = None
    """How far rounding may have moved the effect of each diffuse entry, beyond a share of its own size."""

    def predict(self, state: GaussianState) -> GaussianState:
        """The state one step on, before the observation."""
        mean, covariance = step.predict(state, self.transition, self.process_covariance.dense())
        if self.shift is not None:
            mean += jnp.where(_first_column(state), self.shift[:, None], 0)
        return GaussianState(mean, covariance)

    def with_noise(self, variances: Float[Array, "*time output"]) -> "System":
        """The system with further, independent noise on each output."""
        added = variances[..., None] * (1 if self.has_independent_noise else jnp.eye(variances.shape[-1]))
        return self._replace(noise_covariance=self.noise_covariance + added)

    @property
    def has_independent_noise(self) -> bool:
        return self.noise_covariance.shape[-1] == 1

    def dense_noise(self) -> Float[Array, "*time output output"]:
        noise = self.noise_covariance
        return noise * jnp.eye(noise.shape[-2]) if noise.shape[-1] < noise.shape[-2] else noise

    def whole_state(self) -> Float[Array, "time state state"]:
        """The rows that read every entry of the state, at each time."""
        length, _, size = self.observation.shape
        return jnp.broadcast_to(jnp.eye(size), (length, size, size))

    def decorrelate(self, y: Float[Array, " output"]) -> ScalarObservations:
        """The observation `y` of one step, as independent scalar ones."""
        centered = y - self.offset
        if self.has_independent_noise:
            return ScalarObservations(self.observation, centered, self.noise_covariance[:, 0])
        seen = ~jnp.isnan(y)
        rows = jnp.where(seen[:, None], jnp.hstack([self.observation, centered[:, None]]), 0)
        _, variances, rows = ldl(mask_covariance(self.noise_covariance, seen), rows)
        return ScalarObservations(rows[:, :-1], jnp.where(seen, rows[:, -1], jnp.nan), variances)


def reachable_covariance(
    transition: Float[Array, "state state"], process_covariance: Float[Array, "state state"]
) -> Float[Array, "state state"]:
    """What four steps add to a known state: a covariance of the right size in entries with no noise too."""
    for _ in range(2):
        process_covariance += matmul(matmul(transition, process_covariance), transition.T)
        transition = matmul(transition, transition)
    return jax.lax.stop_gradient(process_covariance)
