"""Filtering and smoothing a long series of one output, by matrix products wherever the gain has settled.

The series is cut into chunks. One with even steps and no gap, met with a settled covariance, is a fixed
linear recurrence. Any other runs through the ordinary filter, after which the gain may settle again.
"""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int, PyTree

from ssmjax.core.branching import for_whole_batch
from ssmjax.core.linalg import matmul, matvec, outer, safe_sqrt, vecmat
from ssmjax.kalman import diffuse
from ssmjax.kalman import filter as kalman
from ssmjax.kalman.chunks import CHUNK_LENGTH, LONGEST_WHOLE
from ssmjax.kalman.filter import AugmentedState, Filtered, Moments, Projection
from ssmjax.kalman.grid import Cut, Grid
from ssmjax.kalman.powers import Move
from ssmjax.kalman.recurrence import Recurrence
from ssmjax.kalman.smoother import Adjoint, backward, marginals
from ssmjax.kalman.steady import Steady, tolerance
from ssmjax.kalman.step import GaussianState, Innovation
from ssmjax.kalman.system import System
from ssmjax.kalman.terms import LikelihoodTerms


class _Carry(NamedTuple):
    state: AugmentedState
    estimate: Float[Array, " start"]
    """Of the diffuse start, of which a settled filter learns nothing more."""
    terms: LikelihoodTerms
    age: Int[Array, ""]
    """How many regular rows have gone by since the last that was not."""
    settled: Bool[Array, ""]


def _has_settled(
    state: AugmentedState, first: AugmentedState, steady: Steady, rows: Array, jitter: Array
) -> Array:
    """Whether the predictions through `rows` show no trace of the covariance's past, or of the start."""
    (mean, covariance), close = state.conditional, tolerance(rows) + 4 * jitter
    sizes = safe_sqrt(jnp.diagonal(covariance + steady.covariance) + steady.variance * steady.gain**2)
    reach = jnp.abs(rows).max(0)
    changes = jnp.abs(matmul(rows, covariance - steady.covariance))
    columns = jnp.abs(mean[:, 1:]) + jnp.abs(first.conditional.mean[:, 1:])
    traces = jnp.abs(matmul(rows, mean[:, 1:])) - state.start.tolerance.error
    return (changes <= close * (reach * sizes).sum() * sizes).all() & (
        traces <= close * vecmat(reach, columns)
    ).all()


def _in_first_column(values: Float[Array, " time"], columns: int) -> Float[Array, "time 1 columns"]:
    return jnp.pad(values[:, None, None], ((0, 0), (0, 0), (0, columns - 1)))


def _filter_settled(
    carry: _Carry, systems: System, y: Array, steady: Steady, recurrence: Recurrence, across: Move
) -> Filtered:
    (mean, covariance), start = carry.state
    centered, columns = (y - systems.offset)[:, 0], matmul(across.transition, mean[:, 1:])
    last, signal = recurrence.run(mean[:, 0] + matvec(mean[:, 1:], carry.estimate), centered)
    mean = jnp.hstack([(last - matvec(columns, carry.estimate))[:, None], columns])

    def each(value: Array) -> Array:
        return jnp.broadcast_to(value, (len(y), 1, *value.shape))

    errors, variance, log_variance = centered - signal, steady.variance, jnp.log(steady.variance)
    distances, ones = errors * (errors * (1 / variance)), jnp.ones_like(errors)
    return Filtered(
        AugmentedState(GaussianState(mean, across.applied_to(covariance)), start),
        LikelihoodTerms(len(y) * log_variance, distances.sum(), ones.sum()),
        Moments(signal[:, None] + systems.offset, each(variance[None])),
        LikelihoodTerms(log_variance * ones, distances, ones),
        Projection(
            _in_first_column(signal + (steady.observation * steady.gain).sum() * errors, mean.shape[1]),
            each(vecmat(steady.observation, steady.covariance)),
        ),
        jax.vmap(System.decorrelate)(systems, y),
        Innovation(_in_first_column(errors, mean.shape[1]), each(variance), each(steady.gain)),
    )


def _filter_in_pieces(function: Callable, state: AugmentedState, chunk: PyTree, length: int) -> tuple:
    """Short pieces keep a gradient in the cache. The diffuse regression likes one long piece better."""
    if state.start.mean.size:
        return jax.checkpoint(function, prevent_cse=False)(state, chunk)
    count = LONGEST_WHOLE // CHUNK_LENGTH
    pieces = jax.tree.map(lambda leaf: leaf.reshape(count, length // count, *leaf.shape[1:]), chunk)
    state, (terms, kept) = jax.lax.scan(jax.checkpoint(function, prevent_cse=False), state, pieces)
    return state, (terms.total(), jax.tree.map(lambda leaf: leaf.reshape(length, *leaf.shape[2:]), kept))


class Plan(NamedTuple):
    """How a series is cut, and the filter that its regular chunks settle to."""

    cut: Cut
    grid: Grid
    steady: Steady

    @staticmethod
    def of(
        time: Array, t: Array, y: Float[Array, "time 1"], system_over: Callable[[Array], System]
    ) -> "Plan":
        """`system_over` gives the system of one step of a given length."""
        cut = Cut.of(len(t), jax.eval_shape(system_over, time).observation.shape[-1])
        grid = Grid.of(cut, time, t, y)
        return Plan(cut, grid, Steady.of(system_over(grid.step), len(t) // 2))


def filter(
    state: AugmentedState,
    plan: Plan,
    rows: PyTree,
    build: Callable[[PyTree], System],
    keep: Callable[[Filtered], PyTree],
    *,
    predictions: bool = False,
    idle: Bool[Array, " chunk"] | None = None,
) -> tuple[AugmentedState, LikelihoodTerms, PyTree, Bool[Array, " chunk"]]:
    """The last state, the terms, what `keep` takes from each chunk, and which chunks had a settled gain.

    `build` makes a chunk's systems from its `rows`. An `idle` chunk is passed over, and keeps zeros.
    """
    cut, grid, steady = plan
    recurrence = Recurrence.of(steady.loop.transition, steady.gain, steady.ahead, cut.block)
    across = steady.loop.repeated(cut.length, cut.length.bit_length())

    def ordinary(state: AugmentedState, chunk: tuple) -> tuple:
        run = kalman.filter(state, build(chunk[0]), chunk[1], predictions=predictions)
        return run.state, (run.terms, keep(run))

    def exact(carry: _Carry, chunk: tuple, index: Array) -> tuple[_Carry, PyTree]:
        age = grid.age_after(index, carry.age)
        after, (terms, kept) = _filter_in_pieces(ordinary, carry.state, chunk, cut.length)
        given = *stop_gradient((after, state, steady, recurrence.free)), grid.jitter
        # The age matters to derivatives, which may not have settled where a covariance has by chance.
        old = for_whole_batch(age >= steady.memory)
        settled = jax.lax.cond(old, lambda: _has_settled(*given), lambda: False)
        return _Carry(after, diffuse.estimate(after.start), carry.terms.plus(terms), age, settled), kept

    @partial(jax.checkpoint, prevent_cse=False)
    def settled(carry: _Carry, chunk: tuple, _: Array) -> tuple[_Carry, PyTree]:
        run = _filter_settled(carry, build(chunk[0]), chunk[1], steady, recurrence, across)
        return carry._replace(state=run.state, terms=carry.terms.plus(run.terms)), keep(run)

    def passed(carry: _Carry, *given: PyTree) -> tuple[_Carry, PyTree]:
        return carry, jax.tree.map(jnp.zeros_like, jax.eval_shape(settled, carry, *given)[1])

    def advance(carry: _Carry, given: tuple) -> tuple[_Carry, tuple]:
        chunk, index, regular, idle = given
        fast = for_whole_batch(regular & carry.settled)
        if idle is None:
            carry, kept = jax.lax.cond(fast, settled, exact, carry, chunk, index)
        else:
            carry, kept = jax.lax.switch(_kind(fast, idle), (exact, settled, passed), carry, chunk, index)
        return carry, (kept, fast)

    first = _Carry(state, state.start.mean, LikelihoodTerms.none(), jnp.zeros((), int), jnp.array(False))
    given = (rows, grid.y), np.arange(len(grid.regular)), grid.regular, idle
    last, (kept, fast) = jax.lax.scan(advance, first, given)
    return last.state, last.terms, kept, fast


def _kind(fast: Array, idle: Array) -> Array:
    return jnp.where(for_whole_batch(idle), 2, for_whole_batch(fast).astype(int))


def smooth_signal(
    state: AugmentedState, plan: Plan, systems: System, used: Array
) -> tuple[Moments, LikelihoodTerms]:
    """The distribution of `observation @ state` given all the data, at each of the first `used` rows.

    The first of the `systems` must be a step of no length, and the later rows must say nothing.
    """
    (cut, grid, steady), systems = plan, plan.cut.split(systems)
    idle = jnp.arange(len(grid.regular)) * cut.length - cut.padding >= used
    state, terms, forward, fast = filter(
        state,
        plan,
        systems,
        lambda rows: rows,
        attrgetter("projections", "observations", "innovations"),
        idle=idle,
    )
    back = Move(steady.loop.transition.T, outer(steady.ahead, steady.ahead) / steady.variance)
    cross = vecmat(steady.observation, steady.covariance)
    recurrence = Recurrence.of(back.transition, steady.ahead / steady.variance, cross, cut.block)
    across = back.repeated(cut.length, cut.length.bit_length())
    steps = jnp.where(jnp.isfinite(steady.memory), 2 * steady.memory, 0)
    information = back.repeated(steps, grid.t.size.bit_length() + 1).process_covariance
    variance = (cross * (steady.observation - matvec(information, cross))).sum()

    def exact(adjoint: Adjoint, systems: System, forward: tuple) -> tuple:
        filtered, steps = forward[0], (systems.transition, *forward[1:])
        adjoint, means, remainders = backward(adjoint, steps, filtered, systems.observation, False)
        return adjoint, (means, matmul(filtered.cross, remainders))

    def settled(adjoint: Adjoint, _: System, forward: tuple) -> tuple:
        # What the later data says of the start is as spent as the start's own trace.
        score, pulls = recurrence.run(adjoint.score[:, 0], forward[2].error[::-1, 0, 0])
        means = forward[0].mean.at[:, 0, 0].add(pulls[::-1])
        before = Adjoint(
            jnp.zeros_like(adjoint.score).at[:, 0].set(score), across.applied_to(adjoint.information)
        )
        return before, (means, jnp.full((cut.length, 1, 1), variance))

    def passed(adjoint: Adjoint, _: System, forward: tuple) -> tuple:
        return adjoint, (forward[0].mean, jnp.zeros((cut.length, 1, 1)))

    def retreat(adjoint: Adjoint, given: tuple) -> tuple:
        fast, idle, *chunk = given
        changes = (matmul(recurrence.free, adjoint.information - information) * recurrence.free).sum(-1)
        fast &= (jnp.abs(changes) <= (tolerance(changes) + 4 * grid.jitter) * steady.variance).all()
        return jax.lax.switch(_kind(fast, idle), (exact, settled, passed), adjoint, *chunk)

    last = Adjoint(*map(jnp.zeros_like, state.conditional))
    moments: tuple
    _, moments = jax.lax.scan(retreat, last, (fast, idle, systems, forward), reverse=True)
    return marginals(state.start, *cut.join(moments)), terms
