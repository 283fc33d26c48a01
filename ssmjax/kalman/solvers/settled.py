"""Filtering and smoothing a long series of one output, by matrix products wherever the gain has settled.

The series is cut into chunks. One with even steps and no gap, met with a settled covariance, is a fixed
linear recurrence. Any other runs through the ordinary filter, after which the gain may settle again. The
loop over the chunks only carries the state across the settled ones. Their rows are found after it, at once.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, PyTree

from ssmjax.core.branching import for_whole_batch, select
from ssmjax.core.linalg import matmul, matvec, outer, safe_sqrt, vecmat
from ssmjax.kalman import diffuse
from ssmjax.kalman.filter import AugmentedState, Filtered, Moments, Projection
from ssmjax.kalman.powers import Move
from ssmjax.kalman.series import LinearSeries, Steps
from ssmjax.kalman.smoother import Adjoint, Smoothed, marginals, smoother_step
from ssmjax.kalman.solvers.base import Predicted
from ssmjax.kalman.solvers.grid import LONGEST_CHUNK, Chunking, Grid
from ssmjax.kalman.solvers.recurrence import Recurrence
from ssmjax.kalman.solvers.sequential import Sequential
from ssmjax.kalman.solvers.steady import Steady, tolerance
from ssmjax.kalman.step import GaussianState, Innovation
from ssmjax.kalman.system import ScalarObservations, System
from ssmjax.kalman.terms import LikelihoodTerms


def _tables(chunking: Chunking, move: Move, drive: Array, readout: Array) -> tuple[Recurrence, Move]:
    """The recurrence of a settled step, and the move across a whole chunk of such steps."""
    counts = jnp.array([chunking.block, chunking.length])
    transitions, covariances = jax.vmap(lambda count: move.repeated(count, chunking.length.bit_length()))(
        counts
    )
    recurrence = Recurrence.of(move.transition, transitions[0], drive, readout, chunking.block)
    return recurrence, Move(transitions[1], covariances[1])


def _carried(across: Move, mean: Array, covariance: Array, added: Array) -> tuple[Array, Array]:
    """A mean and a covariance after a settled chunk, whose data has `added` to the mean's first column."""
    added = jnp.pad(added[:, None], ((0, 0), (0, mean.shape[1] - 1)))
    return matmul(across.transition, mean) + added, across.applied_to(covariance)


def _has_settled(
    state: AugmentedState, first: AugmentedState, steady: Steady, rows: Array, jitter: Array
) -> Array:
    """Whether the predictions through `rows` show no trace of the covariance's past, or of the start."""
    (mean, covariance), close = state.conditional, tolerance(rows) + 4 * jitter
    sizes = safe_sqrt(jnp.diagonal(covariance + steady.covariance) + steady.variance * steady.gain**2)
    reach = jnp.abs(rows).max(0)
    changes = jnp.abs(matmul(rows, covariance - steady.covariance))
    settled = (changes <= close * (reach * sizes).sum() * sizes).all()
    if not state.start.mean.size:
        return settled
    columns = jnp.abs(mean[:, 1:]) + jnp.abs(first.conditional.mean[:, 1:])
    traces = jnp.abs(matmul(rows, mean[:, 1:])) - state.start.tolerance.error
    return settled & (traces <= close * vecmat(reach, columns)).all()


class _Pass(NamedTuple):
    """A forward pass over the chunks."""

    state: AugmentedState
    terms: LikelihoodTerms
    kept: PyTree
    """What the ordinary filter kept of each chunk, or zeros where it did not run."""
    settled: Bool[Array, " chunk"]
    errors: Float[Array, "chunk row"]
    """The innovations, in the settled chunks."""
    steady: Steady
    chunking: Chunking
    grid: Grid


def _forward(first: AugmentedState, series: LinearSeries, steps: Steps, ordinary: Callable) -> _Pass:
    """The pass in which `ordinary(state, chunk)` gives an unsettled chunk's state, terms and rows to keep."""
    chunking = Chunking.of(len(series.y), len(first.conditional.mean))
    grid, rows = Grid.of(chunking, steps, series.y[:, 0]), chunking.split(series.rows)
    steady = Steady.of(steps.system_over(grid.step), len(series.y) // 2)
    recurrence, across = _tables(chunking, steady.loop, steady.gain, steady.ahead)
    values = jnp.where(grid.regular[:, None], grid.y, 0)
    added = recurrence.run(jnp.zeros((len(values), len(steady.gain))), values)[0]

    # Without the checkpoint, a settled chunk would fill all that an unsettled one's gradient stores with
    # zeros.
    @jax.jit
    @partial(jax.checkpoint, prevent_cse=False)
    def unsettled(state: AugmentedState, age: Array, index: Array) -> tuple:
        own = jax.tree.map(lambda leaf: leaf[index], (grid.y[..., None], rows))
        state, *found = ordinary(state, LinearSeries(*own, series.build))  # type: ignore[call-arg]
        # The age matters to derivatives, which may not have settled where a covariance has by chance.
        age = grid.age_after(index, age)
        looks_settled = _has_settled(*stop_gradient((state, first, steady, recurrence.free)), grid.jitter)
        return (state, age, looks_settled & (age >= steady.memory)), found

    @partial(jax.checkpoint, prevent_cse=False)
    def advance(carry: tuple, chunk: tuple) -> tuple[tuple, tuple]:
        (state, age, settled), (index, regular, idle, added) = carry, chunk

        def passed() -> tuple:
            after = GaussianState(*_carried(across, *state.conditional, added))  # type: ignore[call-arg]
            nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(unsettled, state, age, index)[1])
            return (state._replace(conditional=select(idle, state.conditional, after)), age, settled), nothing

        passes = for_whole_batch(idle | regular & settled)
        carry, found = jax.lax.cond(passes, passed, lambda: unsettled(state, age, index))
        return carry, (*found, passes & regular, state.conditional.mean)

    start = first, jnp.zeros((), int), jnp.array(False)
    chunks = jnp.arange(len(values)), grid.regular, grid.idle, added
    (state, _, _), (terms, kept, settled, means) = jax.lax.scan(advance, start, chunks)
    # A settled filter learns nothing more of the diffuse start, so any estimate of it will do.
    weights = (
        jnp.append(1, diffuse.estimate(stop_gradient(state.start))) if state.start.mean.size else jnp.ones(1)
    )
    errors = jnp.where(settled[:, None], values - recurrence.run(matvec(means, weights), values)[1], 0)
    count = (settled.sum() * chunking.length).astype(float)
    own = LikelihoodTerms(
        count * jnp.log(steady.variance), (errors * (errors / steady.variance)).sum(), count
    )
    return _Pass(state, terms.total().plus(own), kept, settled, errors, steady, chunking, grid)


def _backward(forward: _Pass, systems: System, observations: ScalarObservations, filtered: Filtered) -> tuple:
    """The signal's smoothed means and variances in each chunk, given the diffuse start."""
    steady, grid, chunking = forward.steady, forward.grid, forward.chunking
    back = Move(steady.loop.transition.T, outer(steady.ahead, steady.ahead) / steady.variance)
    cross = vecmat(steady.observation, steady.covariance)
    recurrence, across = _tables(chunking, back, steady.ahead / steady.variance, cross)
    steps = jnp.where(jnp.isfinite(steady.memory), 2 * steady.memory, 0)
    information = back.repeated(steps, grid.y.size.bit_length() + 1).process_covariance
    added = recurrence.run(jnp.zeros((len(grid.y), len(cross))), forward.errors[:, ::-1])[0]

    def unsettled(adjoint: Adjoint, index: Array) -> tuple:
        own, seen, (_, updated, innovations) = jax.tree.map(
            lambda leaf: leaf[index], (systems, observations, filtered)
        )
        rows = (own.transition, seen, innovations), updated, own.observation
        adjoint, (means, remainders) = jax.lax.scan(smoother_step, adjoint, rows, reverse=True)  # type: ignore[arg-type, var-annotated]
        return adjoint, (means, matmul(updated.cross, remainders))

    def retreat(adjoint: Adjoint, chunk: tuple) -> tuple[Adjoint, tuple]:
        index, settled, idle, added = chunk

        def passed() -> tuple:
            # What the later data says of the start is as spent as the start's own trace.
            before = Adjoint(*_carried(across, adjoint.score.at[:, 1:].set(0), adjoint.information, added))
            nothing = jnp.zeros_like(filtered.updated.mean[0]), jnp.zeros((chunking.length, 1, 1))
            return select(idle, adjoint, before), nothing

        changes = (matmul(recurrence.free, adjoint.information - information) * recurrence.free).sum(-1)
        settled &= (jnp.abs(changes) <= (tolerance(changes) + 4 * grid.jitter) * steady.variance).all()
        passes = for_whole_batch(stop_gradient(idle | settled))
        before, found = jax.lax.cond(passes, passed, lambda: unsettled(adjoint, index))
        return before, (found, passes, adjoint.score[:, 0])

    last = Adjoint(*map(jnp.zeros_like, forward.state.conditional))
    chunks = jnp.arange(len(grid.y)), forward.settled, grid.idle, added
    _, (found, passed, scores) = jax.lax.scan(retreat, last, chunks, reverse=True)
    pulls = recurrence.run(scores, forward.errors[:, ::-1])[1][:, ::-1]
    variance = (cross * (steady.observation - matvec(information, cross))).sum()
    return select(passed, (filtered.updated.mean.at[..., 0, 0].add(pulls), variance), found)


def _may_settle(series: LinearSeries) -> bool:
    return series.y.shape[1] == 1 and len(series.y) > 2 * LONGEST_CHUNK


class SettledGain(Sequential):
    """A filter and a smoother that run by matrix products wherever the gain has stopped changing.

    That needs one output, even steps, and no inputs or error bars. Around gaps and uneven steps, and on any
    other series, it is `Sequential`. A long regular series runs tens of times faster, and compiles for about
    twice as long.

    Example:
        ```python
        model = sj.GaussianProcess(sj.Matern(1, 1.0, 10.0), 0.1, solver=sj.SettledGain())
        ```
    """

    def likelihood(self, state: AugmentedState, series: LinearSeries) -> LikelihoodTerms:
        if series.steps is None or not _may_settle(series):
            return super().likelihood(state, series)

        def ordinary(state: AugmentedState, chunk: LinearSeries) -> tuple:
            return *self._forward(state, chunk.systems(), chunk.y)[:2], None

        return _forward(state, series, series.steps, ordinary).terms

    def filter(self, state: AugmentedState, series: LinearSeries) -> Predicted:
        if series.steps is None or not _may_settle(series):
            return super().filter(state, series)

        def ordinary(state: AugmentedState, chunk: LinearSeries) -> tuple:
            found = Sequential().filter(state, chunk)
            return *found[:2], found[2:]

        forward = _forward(state, series, series.steps, ordinary)
        errors, variance = forward.errors, forward.steady.variance
        own = (
            Moments((forward.grid.y - errors)[..., None], variance),
            LikelihoodTerms.of(errors, variance, jnp.array(True)),
        )
        rows = forward.grid.join(select(forward.settled, own, forward.kept), len(series.y))
        return Predicted(forward.state, forward.terms, *rows)

    def smooth(
        self, state: AugmentedState, series: LinearSeries, rows: Float[Array, "time row state"] | None = None
    ) -> Smoothed:
        if series.steps is None or not _may_settle(series) or rows is not None:
            return super().smooth(state, series, rows)

        def ordinary(state: AugmentedState, chunk: LinearSeries) -> tuple:
            found = self._forward(state, chunk.systems(), chunk.y)
            return *found[:2], found.filtered

        forward = _forward(state, series, series.steps, ordinary)
        steady, errors, kept = forward.steady, forward.errors, forward.kept

        def in_first_column(values: Array) -> Array:
            return jnp.zeros_like(kept.updated.mean).at[..., 0, 0].set(values)

        signal = forward.grid.y - (1 - (steady.observation * steady.gain).sum()) * errors
        own = Filtered(
            kept.predicted,
            Projection(in_first_column(signal), vecmat(steady.observation, steady.covariance)),
            Innovation(in_first_column(errors), steady.variance, steady.gain),
        )
        systems = jax.vmap(series.build)(forward.chunking.split(series.rows))
        observations = jax.vmap(jax.vmap(System.decorrelate))(systems, forward.grid.y[..., None])
        moments = _backward(forward, systems, observations, select(forward.settled, own, kept))
        return Smoothed(
            *marginals(forward.state.start, *forward.grid.join(moments, len(series.y))), None, forward.terms
        )
