"""The smoother, in the Bryson-Frazier form: it inverts nothing, so singular covariances are welcome."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssmjax.core.linalg import matmul, outer, vecmat
from ssmjax.kalman import diffuse
from ssmjax.kalman.blocks import Blocks
from ssmjax.kalman.diffuse import LikelihoodTerms
from ssmjax.kalman.filter import AugmentedState, View, filter, without_negative_variances
from ssmjax.kalman.step import Innovation
from ssmjax.kalman.system import ScalarObservations, System, scan_short


class Smoothed(NamedTuple):
    """The distribution of `rows @ state` at each time, given all the data."""

    mean: Float[Array, "time row"]
    covariance: Float[Array, "time row row"]
    cross_covariance: Float[Array, "time-1 row row"]
    """The covariance of each time's value (down) with the next one's (across)."""
    evidence: LikelihoodTerms


class Adjoint(NamedTuple):
    """The gradient and the negative Hessian of the later data's log likelihood in the filtered mean."""

    score: Float[Array, "state columns"]
    information: Float[Array, "state state"]


def _step_back(
    later: Adjoint, transition: Blocks, readings: ScalarObservations, innovations: Innovation
) -> Adjoint:
    def unread(later: Adjoint, row: tuple[ScalarObservations, Innovation]) -> tuple[Adjoint, None]:
        (observation, y, _), (error, variance, gain) = row
        precision = jnp.where(jnp.isnan(y), 0, 1 / jnp.where(jnp.isnan(y), 1, variance))

        def through(matrix: Array) -> Array:
            return matrix - outer(observation, vecmat(gain, matrix))

        score = through(later.score) + outer(observation, precision * error)
        return Adjoint(
            score, through(through(later.information).T) + precision * outer(observation, observation)
        ), None

    later, _ = scan_short(unread, later, (readings, innovations), reverse=True)
    back = transition.transpose()
    return Adjoint(back.times(later.score), back.sandwich(later.information))


def _pull_back(
    matrix: Array, transition: Blocks, readings: ScalarObservations, innovations: Innovation
) -> Array:
    """The linear part of `_step_back`'s map on the score."""
    silent = innovations._replace(error=jnp.zeros((len(readings.y), matrix.shape[1])))
    return _step_back(Adjoint(matrix, jnp.zeros((len(matrix),) * 2)), transition, readings, silent).score


def _laters_in_parallel(nothing: Adjoint, steps: tuple) -> Adjoint:
    def join(late: tuple[Array, Adjoint], early: tuple[Array, Adjoint]) -> tuple[Array, Adjoint]:
        pull, own = early
        score, information = pull @ late[1].score, pull @ late[1].information @ pull.mT
        return pull @ late[0], Adjoint(score + own.score, information + own.information)

    identity = jnp.eye(len(nothing.information))
    spans = jax.vmap(lambda step: (_pull_back(identity, *step), _step_back(nothing, *step)))(steps)
    with jax.default_matmul_precision("highest"):
        _, laters = jax.lax.associative_scan(join, spans, reverse=True)
    return jax.tree.map(lambda rest, last: jnp.concatenate([rest[1:], last[None]]), laters, nothing)


def smooth(
    knowledge: AugmentedState,
    systems: System,
    y: Float[Array, "time output"],
    *,
    rows: Float[Array, "time row state"] | None = None,
    parallel: bool = False,
) -> Smoothed:
    """Smooth `rows @ state`, by default the whole state. Memory grows with rows times state."""
    size = len(knowledge.belief.covariance)
    rows = jnp.broadcast_to(jnp.eye(size), (len(y), size, size)) if rows is None else rows
    forward = filter(knowledge, systems, y, rows=rows, parallel=parallel)
    steps = (systems.transition, forward.readings, forward.innovations)
    nothing = Adjoint(*map(jnp.zeros_like, knowledge.belief))

    def correct(later: Adjoint, view: View, rows: Array) -> tuple[Array, Array]:
        return view.mean + matmul(view.cross, later.score), rows.T - matmul(later.information, view.cross.T)

    if parallel:
        means, remainders = jax.vmap(correct)(_laters_in_parallel(nothing, steps), forward.filtered, rows)
    else:
        _, (means, remainders) = jax.lax.scan(
            lambda later, given: (_step_back(later, *given[0]), correct(later, *given[1:])),
            nothing,
            (steps, forward.filtered, rows),
            reverse=True,
        )

    start, cross = forward.knowledge.start, forward.filtered.cross
    covariances = jax.vmap(without_negative_variances)(matmul(cross, remainders))
    mean, covariance = jax.vmap(diffuse.marginalize, (None, 0, 0))(start, means, covariances)
    with_next = matmul(cross[:-1], jax.vmap(_pull_back)(remainders, *steps)[1:])
    with_next += jax.vmap(diffuse.carried_covariance, (None, 0, 0))(start, means[:-1], means[1:])
    return Smoothed(mean, covariance, with_next, forward.evidence.total())
