"""Consecutive steps of the filter as one element, which can be joined to the next in any grouping.

These are the filtering elements of Särkkä and García-Fernández (2021). The ordinary step finds one, with a
further column of the mean for each entry of the state before it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssmjax.core.linalg import inverse, matmul, reciprocal
from ssmjax.kalman.step import GaussianState
from ssmjax.kalman.system import ScalarObservations, System


def _row_scale(covariance: Array, information: Array) -> Float[Array, " state"]:
    """One over each state's unit, so that the pivots of an inverse do not depend on the units."""
    variances, informations = (jnp.abs(jnp.diagonal(each)) for each in (covariance, information))
    unseen = jnp.where(variances > 0, jnp.finfo(variances.dtype).eps * jax.lax.rsqrt(variances), 1)
    return jax.lax.stop_gradient(jnp.where(informations > 0, jnp.sqrt(informations), unseen))


class Span(NamedTuple):
    """Some consecutive steps, as a function of the state `s` before them.

    With `v` as some columns for the data and then `s`, the last state is normal with mean `mean @ v`. The
    gradient in `s` of the data's negative log likelihood is `gradient @ v`.
    """

    mean: Float[Array, "state columns+state"]
    covariance: Float[Array, "state state"]
    gradient: Float[Array, "state columns+state"]

    @staticmethod
    def empty(state: GaussianState, loading: Float[Array, "state state"]) -> "Span":
        """The span of no steps, which ends on `state` plus `loading @ s`."""
        mean = jnp.hstack([state.mean, loading])
        return Span(mean, state.covariance, jnp.zeros_like(mean))

    @property
    def state(self) -> GaussianState:
        """The last state, if `s` is zero."""
        return GaussianState(self.mean[:, : -len(self.mean)], self.covariance)

    @property
    def information(self) -> Float[Array, "state state"]:
        """The Hessian in `s` of the data's negative log likelihood."""
        return self.gradient[:, -len(self.mean) :]

    def step(self, system: System, observations: ScalarObservations) -> "Span":
        """The span with one more step."""
        after, (errors, variances, _) = observations.update(system.predict(GaussianState(*self[:2])))
        weighted = errors[:, -len(self.mean) :].T * reciprocal(variances, ~jnp.isnan(observations.y))
        return Span(*after, self.gradient + matmul(weighted, errors))

    def then(self, late: "Span") -> "Span":
        """The span of these steps and then the `late` ones."""
        size = len(self.mean)

        def own_columns(matrix: Array) -> Array:
            return jnp.pad(matrix[:, :-size], ((0, 0), (0, size)))

        # The middle state's distribution, given the first state and the data of both spans.
        scale = _row_scale(self.covariance, late.information)
        shrink = inverse(scale[:, None] * (jnp.eye(size) + matmul(self.covariance, late.information))) * scale
        shift = self.mean - matmul(self.covariance, own_columns(late.gradient))
        middle = matmul(shrink, jnp.hstack([self.covariance, shift]))
        last, loading = matmul(late.mean[:, -size:], middle), middle[:, -size:]
        return Span(
            last[:, size:] + own_columns(late.mean),
            matmul(last[:, :size], late.mean[:, -size:].T) + late.covariance,
            self.gradient
            + matmul(loading.T, own_columns(late.gradient) + matmul(late.information, self.mean)),
        )
