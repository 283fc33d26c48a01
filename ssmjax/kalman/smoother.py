"""The smoother's step, in the Bryson-Frazier form: it inverts nothing, so covariances may be singular."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssmjax.core.linalg import matmul, matvec, outer, reciprocal, vecmat
from ssmjax.kalman import diffuse
from ssmjax.kalman.blocks import Blocks
from ssmjax.kalman.filter import Moments, Projection, without_negative_variances
from ssmjax.kalman.step import Innovation
from ssmjax.kalman.system import ScalarObservations, scan_short
from ssmjax.kalman.terms import LikelihoodTerms


class Smoothed(NamedTuple):
    """The distribution of `rows @ state` at each time, given all the data."""

    mean: Float[Array, "time row"]
    covariance: Float[Array, "time row row"]
    cross_covariance: Float[Array, "time-1 row row"] | None
    """The covariance of each time's value (down) with the next one's (across). The signal's is None."""
    terms: LikelihoodTerms


class Adjoint(NamedTuple):
    """The gradient and the negative Hessian of the later data's log likelihood in the filtered mean."""

    score: Float[Array, "state columns"]
    information: Float[Array, "state state"]


def step_back(
    adjoint: Adjoint, transition: Blocks, observations: ScalarObservations, innovations: Innovation
) -> Adjoint:
    """The adjoint one step earlier. Any columns of the score beyond the errors' get no data."""

    def undo_update(adjoint: Adjoint, row: tuple[ScalarObservations, Innovation]) -> tuple[Adjoint, None]:
        (observation, y, _), (error, variance, gain) = row
        precision = reciprocal(variance, ~jnp.isnan(y))

        def through(matrix: Array) -> Array:
            return matrix - outer(observation, vecmat(gain, matrix))

        error = jnp.pad(error, (0, adjoint.score.shape[1] - len(error)))
        score = through(adjoint.score) + outer(observation, precision * error)
        information = through(through(adjoint.information).T) + outer(precision * observation, observation)
        return Adjoint(score, information), None

    adjoint, _ = scan_short(undo_update, adjoint, (observations, innovations), reverse=True)
    back = transition.transpose()
    return Adjoint(back.times(adjoint.score), back.sandwich(adjoint.information))


def smoother_step(adjoint: Adjoint, row: tuple) -> tuple[Adjoint, tuple[Array, Array]]:
    """The earlier adjoint; then the smoothed mean, and what turns the filtered `cross` into covariances.

    `row` is the arguments of `step_back`, the filtered state seen through some rows, and those rows.
    """
    step, filtered, rows = row
    mean = filtered.mean + matmul(filtered.cross, adjoint.score[:, : filtered.mean.shape[1]])
    return step_back(adjoint, *step), (mean, rows.T - matmul(adjoint.information, filtered.cross.T))


def marginals(
    start: diffuse.DiffuseState, means: Float[Array, "time row columns"], covariances: Array
) -> Moments:
    """The smoothed moments, with the diffuse start integrated out."""
    covariances = without_negative_variances((covariances + covariances.mT) / 2)
    mean, covariance = diffuse.marginalize(start, means, covariances)
    if start.mean.size:
        # This way to the mean is cheaper, where nobody reads the covariance.
        mean = means[..., 0] + matvec(means[..., 1:], diffuse.estimate(start))
    return Moments(mean, covariance)


def cross_covariances(
    start: diffuse.DiffuseState, steps: tuple, filtered: Projection, means: Array, remainders: Array
) -> Float[Array, "time-1 row row"]:
    """The covariance of each smoothed value with the next, from the arguments and results of the steps."""

    def pull_back(matrix: Array, transition: Blocks, seen: ScalarObservations, new: Innovation) -> Array:
        adjoint = Adjoint(matrix, jnp.zeros((len(matrix),) * 2))
        return step_back(adjoint, transition, seen, new._replace(error=new.error[:, :0])).score

    found = matmul(filtered.cross[:-1], jax.vmap(pull_back)(remainders, *steps)[1:])
    if not start.mean.size:
        return found
    weights = diffuse.Loadings.of(start, means).weights
    return found + diffuse.carried_covariance(start, weights[:-1], weights[1:])
