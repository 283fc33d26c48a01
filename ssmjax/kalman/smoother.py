"""The smoother, in the Bryson-Frazier form: it inverts nothing, so singular covariances are welcome."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssmjax.core.linalg import matmul, matvec, outer, reciprocal, vecmat
from ssmjax.kalman import diffuse
from ssmjax.kalman.blocks import Blocks
from ssmjax.kalman.filter import AugmentedState, Moments, Projection, filter, without_negative_variances
from ssmjax.kalman.step import Innovation
from ssmjax.kalman.system import ScalarObservations, System, scan_short
from ssmjax.kalman.terms import LikelihoodTerms


class Smoothed(NamedTuple):
    """The distribution of `rows @ state` at each time, given all the data."""

    mean: Float[Array, "time row"]
    covariance: Float[Array, "time row row"]
    cross_covariance: Float[Array, "time-1 row row"]
    """The covariance of each time's value (down) with the next one's (across)."""
    terms: LikelihoodTerms


class Adjoint(NamedTuple):
    """The gradient and the negative Hessian of the later data's log likelihood in the filtered mean."""

    score: Float[Array, "state columns"]
    information: Float[Array, "state state"]


def _step_back(
    adjoint: Adjoint, transition: Blocks, observations: ScalarObservations, innovations: Innovation
) -> Adjoint:
    def undo_update(adjoint: Adjoint, row: tuple[ScalarObservations, Innovation]) -> tuple[Adjoint, None]:
        (observation, y, _), (error, variance, gain) = row
        precision = reciprocal(variance, ~jnp.isnan(y))

        def through(matrix: Array) -> Array:
            return matrix - outer(observation, vecmat(gain, matrix))

        score = through(adjoint.score) + outer(observation, precision * error)
        information = through(through(adjoint.information).T) + outer(precision * observation, observation)
        return Adjoint(score, information), None

    adjoint, _ = scan_short(undo_update, adjoint, (observations, innovations), reverse=True)
    back = transition.transpose()
    return Adjoint(back.times(adjoint.score), back.sandwich(adjoint.information))


def _pull_back(
    matrix: Array, transition: Blocks, observations: ScalarObservations, innovations: Innovation
) -> Array:
    """The linear part of `_step_back`'s map on the score."""
    silent = innovations._replace(error=jnp.zeros((len(observations.y), matrix.shape[1])))
    return _step_back(Adjoint(matrix, jnp.zeros((len(matrix),) * 2)), transition, observations, silent).score


def _adjoints_in_parallel(last: Adjoint, steps: tuple) -> Adjoint:
    def join(late: tuple[Array, Adjoint], early: tuple[Array, Adjoint]) -> tuple[Array, Adjoint]:
        pull, own = early
        score, information = pull @ late[1].score, pull @ late[1].information @ pull.mT
        return pull @ late[0], Adjoint(score + own.score, information + own.information)

    identity = jnp.eye(len(last.information))
    spans = jax.vmap(lambda step: (_pull_back(identity, *step), _step_back(last, *step)))(steps)
    with jax.default_matmul_precision("highest"):
        _, adjoints = jax.lax.associative_scan(join, spans, reverse=True)
    return jax.tree.map(lambda rest, last: jnp.concatenate([rest[1:], last[None]]), adjoints, last)


def backward(
    last: Adjoint, steps: tuple, filtered: Projection, rows: Float[Array, "time row state"], parallel: bool
) -> tuple[Adjoint, Float[Array, "time row columns"], Float[Array, "time state row"]]:
    """The first adjoint, the smoothed means, and what turns `filtered.cross` into covariances."""

    def correct(adjoint: Adjoint, filtered: Projection, rows: Array) -> tuple[Array, Array]:
        mean = filtered.mean + matmul(filtered.cross, adjoint.score)
        return mean, rows.T - matmul(adjoint.information, filtered.cross.T)

    if parallel:
        adjoints = _adjoints_in_parallel(last, steps)
        adjoint, step = jax.tree.map(lambda leaf: leaf[0], (adjoints, steps))
        return _step_back(adjoint, *step), *jax.vmap(correct)(adjoints, filtered, rows)
    first, outputs = jax.lax.scan(
        lambda adjoint, given: (_step_back(adjoint, *given[0]), correct(adjoint, *given[1:])),
        last,
        (steps, filtered, rows),
        reverse=True,
    )
    return first, *outputs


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


def smooth(
    state: AugmentedState,
    systems: System,
    y: Float[Array, "time output"],
    *,
    rows: Float[Array, "time row state"] | None = None,
    parallel: bool = False,
) -> Smoothed:
    """Smooth `rows @ state`, by default the whole state. Memory grows with rows times state."""
    size = len(state.conditional.covariance)
    rows = jnp.broadcast_to(jnp.eye(size), (len(y), size, size)) if rows is None else rows
    forward = filter(state, systems, y, rows=rows, parallel=parallel, predictions=False)
    steps = (systems.transition, forward.observations, forward.innovations)
    last = Adjoint(*map(jnp.zeros_like, state.conditional))
    _, means, remainders = backward(last, steps, forward.projections, rows, parallel)

    start, cross = forward.state.start, forward.projections.cross
    with_next = matmul(cross[:-1], jax.vmap(_pull_back)(remainders, *steps)[1:])
    if start.mean.size:
        weights = diffuse.Loadings.of(start, means).weights
        with_next += diffuse.carried_covariance(start, weights[:-1], weights[1:])
    return Smoothed(*marginals(start, means, matmul(cross, remainders)), with_next, forward.terms)
