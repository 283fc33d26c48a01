"""The filter, the smoother and draws with few steps that must follow each other.

Every recursion goes the same way. The series is cut into short blocks, and each block is summarised, all at
once. Joining the summaries gives the state before each block. From there the ordinary step runs through
all the blocks at once.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PyTree

from ssmjax.core.branching import select
from ssmjax.core.fixed_point import fixed_point
from ssmjax.core.linalg import matmul
from ssmjax.kalman import diffuse
from ssmjax.kalman.diffuse import DiffuseState
from ssmjax.kalman.filter import AugmentedState, Filtered, Moments, filter_step, regress
from ssmjax.kalman.solvers.base import Solver
from ssmjax.kalman.span import Span
from ssmjax.kalman.step import GaussianState
from ssmjax.kalman.system import ScalarObservations, System, reachable_covariance
from ssmjax.kalman.terms import LikelihoodTerms

# A longer block costs more steps in a row, and a shorter one more joins.
_BLOCK = 64
_REGRESSION_BLOCK = 8
_LENT_SHARE = 1e-2


def _split(rows: PyTree, length: int) -> PyTree:
    """The rows as `length` steps by blocks. The last block is filled with copies of the last row."""

    def split(leaf: Array) -> Array:
        filled = jnp.concatenate([leaf, jnp.broadcast_to(leaf[-1], (-len(leaf) % length, *leaf.shape[1:]))])
        return filled.reshape(len(filled) // length, length, *leaf.shape[1:]).swapaxes(0, 1)

    return jax.tree.map(split, rows)


def _with_first(first: PyTree, blocks: PyTree) -> PyTree:
    """`first`, followed by all the blocks but the last."""
    return jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest[:-1]]), first, blocks)


def accumulate(join: Callable, elements: PyTree) -> PyTree:
    """Each element joined with all those before it, in one round for each doubling of their number.

    Unlike `lax.associative_scan`, whose rounds differ in size, this compiles `join` once.
    """
    count = len(jax.tree.leaves(elements)[0])
    index = jnp.arange(count)

    def double(found: PyTree, distance: Array) -> tuple[PyTree, None]:
        earlier = jax.tree.map(lambda leaf: leaf[jnp.maximum(index - distance, 0)], found)
        return select(index >= distance, jax.vmap(join)(earlier, found), found), None

    rounds = (count - 1).bit_length()
    return jax.lax.scan(double, elements, 2 ** jnp.arange(rounds))[0] if rounds else elements


def _run_blocks(step: Callable, starts: PyTree, blocks: PyTree, length: int) -> tuple[PyTree, PyTree]:
    """The last carry and the outputs of the first `length` rows, given the carry before each block."""

    def advance(carry: tuple, given: tuple) -> tuple[tuple, PyTree]:
        states, outputs = jax.vmap(step)(carry[0], given[0])
        last = jax.tree.map(lambda new, old: jnp.where(given[1], new[-1], old), states, carry[1])
        return (states, last), outputs

    size = len(jax.tree.leaves(blocks)[0])
    is_last = jnp.arange(size) == (length - 1) % size
    (_, last), outputs = jax.lax.scan(
        advance, (starts, jax.tree.map(lambda leaf: leaf[0], starts)), (blocks, is_last)
    )
    return last, jax.tree.map(lambda leaf: _join(leaf)[:length], outputs)


def _join(leaf: Array) -> Array:
    return leaf.swapaxes(0, 1).reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:])


def _lent_covariances(state: GaussianState, systems: System) -> Float[Array, "block state state"]:
    """A small covariance for each block to start from, which is taken off the block before.

    That leaves their join as it is. Without it, a value with no noise could have infinite information on the
    state before its block. It has the size of the block's first step that adds noise, or of an earlier one.
    """
    moves = sum(group.any((2, 3, 4)) for group in systems.process_covariance.groups) > 0
    blocks = jnp.arange(moves.shape[1])  # type: ignore[union-attr]
    first = jax.tree.map(lambda leaf: leaf[jnp.argmax(moves, 0), blocks], stop_gradient(systems[:2]))
    found = jax.vmap(lambda one, other: reachable_covariance(one.dense(), other.dense()))(*first)
    return _LENT_SHARE * found[jax.lax.cummax(jnp.where(moves.any(0), blocks, 0))]  # type: ignore[union-attr]


def _filter_starts(state: GaussianState, systems: System, observations: ScalarObservations) -> GaussianState:
    """The filter's state before each block."""
    lent, identity = _lent_covariances(state, systems), jnp.eye(len(state.mean))
    empty = jax.vmap(lambda lent: Span.empty(GaussianState(0 * stop_gradient(state.mean), lent), identity))(
        lent
    )
    # The first block starts from the state itself, so that no later one depends on anything before it.
    first = jnp.arange(len(lent)) == 0
    empty = select(first, jax.tree.map(lambda leaf: leaf[None], Span.empty(state, 0 * identity)), empty)
    spans, _ = jax.lax.scan(
        lambda spans, row: (jax.vmap(Span.step)(spans, *row), None), empty, (systems, observations)
    )
    repaid = jnp.roll(lent, -1, 0).at[-1].set(0)
    spans = accumulate(Span.then, spans._replace(covariance=spans.covariance - repaid))
    return _with_first(
        state, GaussianState(spans.mean[..., : state.mean.shape[1]], spans.covariance + repaid)
    )


def _regression_starts(start: DiffuseState, blocks: tuple) -> DiffuseState:
    """The regression on the diffuse start before each block of `regress`'s arguments."""
    own = jax.vmap(lambda *rows: regress(start.without_information(), *rows)[0], 1)(*blocks)
    return accumulate(diffuse.join, _with_first(start, own))


class Parallel(Solver):
    """A filter, a smoother and draws that work on all parts of a series at once, for a GPU.

    On 100,000 rows, a few hundred steps must follow each other, where `Sequential` has one for each row. It
    does more work in all, so it gains nothing on a CPU. The method is that of Särkkä and García-Fernández
    (2021), on blocks of rows.

    Example:
        ```python
        model = sj.GaussianProcess(sj.Matern(1, 1.0, 10.0), 0.1, solver=sj.Parallel())
        ```
    """

    def _scan_filter(self, state: GaussianState, rows: tuple) -> tuple[GaussianState, Filtered]:
        blocks = _split(rows, _BLOCK)
        return _run_blocks(filter_step, _filter_starts(state, *blocks[:2]), blocks, len(rows[1].y))

    def _scan_regression(
        self, step: Callable, start: DiffuseState, rows: tuple
    ) -> tuple[Moments, LikelihoodTerms]:
        systems, filtered, seen = blocks = _split(rows, _REGRESSION_BLOCK)
        starts = _regression_starts(start, (filtered.innovations, seen, systems.rounding))
        return _run_blocks(step, starts, blocks, len(rows[2]))[1]

    def scan_linear(self, step: Callable, first: tuple, rows: PyTree, *, reverse: bool = False) -> tuple:
        if reverse:
            last, outputs = self.scan_linear(step, first, jax.tree.map(lambda leaf: leaf[::-1], rows))
            return last, jax.tree.map(lambda leaf: leaf[::-1], outputs)
        blocks, (size, columns), pair = _split(rows, _BLOCK // 2), first[0].shape, type(first)

        def summarize(rows: PyTree) -> tuple:
            """Where the block takes a carry of zero, and in further columns, the matrix of its linear map."""
            empty = pair(jnp.eye(size, columns + size, columns), jax.tree.map(jnp.zeros_like, first[1]))  # type: ignore[call-arg]
            return jax.lax.scan(lambda carry, row: (step(carry, row)[0], None), empty, rows)[0]

        def join(early: tuple, late: tuple) -> tuple:
            matrix, added = late[0][:, columns:], late[0].at[:, columns:].set(0)
            covariance = jax.tree.map(
                lambda one, other: matmul(matmul(matrix, one), matrix.T) + other, early[1], late[1]
            )
            return pair(matmul(matrix, early[0]) + added, covariance)  # type: ignore[call-arg]

        given = pair(jnp.pad(first[0], ((0, 0), (0, size))), first[1])  # type: ignore[call-arg]
        means, covariances = accumulate(join, _with_first(given, jax.vmap(summarize, 1)(blocks)))
        return _run_blocks(
            step,
            pair(means[..., :columns], covariances),  # type: ignore[call-arg]
            blocks,
            len(jax.tree.leaves(rows)[0]),
        )

    def scan_linearized(self, step: Callable, state: AugmentedState, rows: PyTree) -> tuple:
        """The scan by multiple shooting, which ends on the same linearisation as the sequential filter.

        All blocks run from a guess of the state before them. The linear filter of the systems that they used
        gives the next guess. Each round makes one more block exact, and a filter that forgets needs few.
        """
        blocks, length = _split(rows, _BLOCK), len(jax.tree.leaves(rows)[0])
        count = -(-length // _BLOCK)
        guess = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), state)

        def improved(starts: AugmentedState) -> AugmentedState:
            systems, y, *_ = jax.lax.scan(jax.vmap(step), starts, blocks)[1]
            observations = jax.vmap(jax.vmap(System.decorrelate))(systems, y)
            conditional = _filter_starts(state.conditional, systems, observations)
            found = guess._replace(conditional=conditional)
            if state.start.mean.size:
                given = systems, observations, systems.observation
                innovations = jax.lax.scan(jax.vmap(filter_step), conditional, given)[1].innovations
                start = _regression_starts(state.start, (innovations, ~jnp.isnan(y), systems.rounding))
                found = found._replace(start=start)
            # A block that diverged from a bad guess spoils the later ones, which then start afresh.
            sound = jnp.isfinite(conditional.mean.sum((1, 2)) + conditional.covariance.sum((1, 2)))
            return select(sound, found, guess)

        starts = fixed_point(improved, guess, count) if count > 1 else guess
        return _run_blocks(step, starts, blocks, length)
