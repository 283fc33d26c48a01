"""An exact diffuse start, by de Jong's augmented filter.

The first state is `mean + basis @ start`, where `start` has a flat prior. The ordinary filter runs with
one more column in its mean for each entry of `start`, so that its errors are linear in `start`. What is
left is the small regression in this module, and the filter, the smoother and the associative scan need
to know nothing of it. With no diffuse entries the regression is empty.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssmjax.core.linalg import matmul, matvec, outer
from ssmjax.kalman.step import Innovation


class LikelihoodTerms(NamedTuple):
    """The sums that a Gaussian or a Student-t likelihood is made from.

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
        return LikelihoodTerms(
            jnp.log(variance), jnp.where(seen, error**2 / variance, 0), seen.astype(error.dtype)
        )

    def plus(self, other: "LikelihoodTerms") -> "LikelihoodTerms":
        return LikelihoodTerms(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def total(self, axis: int | None = None) -> "LikelihoodTerms":
        return LikelihoodTerms(*(each.sum(axis) for each in self))

    def gaussian_log_density(self) -> Float[Array, "*time"]:
        return -0.5 * (self.log_determinant + self.squared_distance + self.count * jnp.log(2 * jnp.pi))


class DiffuseState(NamedTuple):
    """What is known of the diffuse entries of the first state."""

    mean: Float[Array, " diffuse"]
    covariance: Float[Array, "diffuse diffuse"]
    unknown: Float[Array, "diffuse diffuse"]
    """The projection onto the directions that no observation has reached: their variance is infinite."""
    reach: Float[Array, ""]
    """The largest squared regressor so far, against which rounding error is told from information."""

    @staticmethod
    def flat(size: int) -> "DiffuseState":
        return DiffuseState(jnp.zeros(size), jnp.zeros((size, size)), jnp.eye(size), jnp.zeros(()))


def _is_information(unknown_part: Array, reach: Array) -> Array:
    return (unknown_part**2).sum(-1) > (1000 * jnp.finfo(reach.dtype).eps) ** 2 * reach


def absorb(
    start: DiffuseState, innovation: Innovation, seen: Bool[Array, ""]
) -> tuple[DiffuseState, LikelihoodTerms]:
    """Take in one scalar innovation of the ordinary filter."""
    if start.mean.size == 0:
        return start, LikelihoodTerms.of(innovation.error[0], innovation.variance, seen)
    regressor = -innovation.error[1:]
    error = innovation.error[0] - (regressor * start.mean).sum()
    cross = matvec(start.covariance, regressor)
    variance = jnp.maximum((regressor * cross).sum(), 0) + jnp.where(seen, innovation.variance, 1)

    reach = jnp.maximum(start.reach, (regressor**2).sum())
    # Projecting twice keeps the directions orthogonal when the regressors are nearly collinear.
    direction = matvec(start.unknown, matvec(start.unknown, regressor))
    spent = _is_information(direction, reach)
    length = jnp.where(spent, (direction**2).sum(), 1)

    gain = jnp.where(spent, direction / length, cross / variance)
    half = outer(gain, cross - variance / 2 * gain)
    unknown = start.unknown - jnp.where(spent, outer(gain, direction), 0)
    unknown = jnp.where(jnp.trace(unknown) < 0.5, 0, unknown)
    evidence = LikelihoodTerms.of(error, variance, seen & ~spent)
    constant = jnp.where(spent, jnp.log(2 * jnp.pi * length), 0)
    return (
        DiffuseState(start.mean + gain * error, start.covariance - (half + half.T), unknown, reach),
        evidence._replace(log_determinant=evidence.log_determinant + constant),
    )


def carried_covariance(
    start: DiffuseState, left: Float[Array, "i columns"], right: Float[Array, "j columns"]
) -> Float[Array, "i j"]:
    """The covariance that two means with columns have through `start`."""
    return matmul(matmul(left[:, 1:], start.covariance), right[:, 1:].T)


def marginalize(
    start: DiffuseState, mean: Float[Array, "row columns"], covariance: Float[Array, "row row"]
) -> tuple[Float[Array, " row"], Float[Array, "row row"]]:
    """Integrate `start` out of a normal distribution. A row that it leaves open gets an infinite variance."""
    if start.mean.size == 0:
        return mean[:, 0], covariance
    loadings = mean[:, 1:]
    reach = jnp.maximum(start.reach, (loadings**2).sum(-1))
    still_open = _is_information(matmul(loadings, start.unknown), reach)
    covariance = covariance + carried_covariance(start, mean, mean)
    infinite = still_open[:, None] & jnp.eye(len(mean), dtype=bool)
    return mean[:, 0] + matvec(loadings, start.mean), jnp.where(infinite, jnp.inf, covariance)
