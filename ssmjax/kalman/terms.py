"""The sums that a Gaussian or a Student-t likelihood is made from."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ssmjax.core.linalg import divide


class LikelihoodTerms(NamedTuple):
    """The log determinant, the squared Mahalanobis distance and the number of some observations.

    An observation spent on a diffuse start adds only its constant to `log_determinant`, as in the diffuse
    likelihood of Durbin and Koopman (2012, section 7.2.2).
    """

    log_determinant: Float[Array, "*time"]
    squared_distance: Float[Array, "*time"]
    count: Float[Array, "*time"]  # type: ignore[assignment]

    @staticmethod
    def none() -> "LikelihoodTerms":
        return LikelihoodTerms(jnp.zeros(()), jnp.zeros(()), jnp.zeros(()))

    @staticmethod
    def of(error: Array, variance: Array, seen: Array) -> "LikelihoodTerms":
        variance = jnp.where(seen, variance, 1)
        distance = jnp.where(seen, error * divide(error, variance), 0)
        return LikelihoodTerms(jnp.log(variance), distance, seen.astype(error.dtype))

    def plus(self, other: "LikelihoodTerms") -> "LikelihoodTerms":
        return LikelihoodTerms(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def total(self, axis: int | None = None) -> "LikelihoodTerms":
        return LikelihoodTerms(*(each.sum(axis) for each in self))

    def gaussian_log_density(self) -> Float[Array, "*time"]:
        return -0.5 * (self.log_determinant + self.squared_distance + self.count * jnp.log(2 * jnp.pi))
