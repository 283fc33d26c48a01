"""The ordinary Kalman filter and smoother, one row after another."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ssmjax.kalman.chunks import CHUNK_LENGTH, LONGEST_WHOLE, fold_chunks
from ssmjax.kalman.diffuse import DiffuseState
from ssmjax.kalman.filter import AugmentedState, regress
from ssmjax.kalman.series import LinearSeries
from ssmjax.kalman.solvers.base import Solver
from ssmjax.kalman.terms import LikelihoodTerms


class Sequential(Solver):
    """The ordinary Kalman filter, one row after another. It is the quickest to compile.

    It suits short series and irregular times on a CPU, and batches of series on any device.
    """

    def fold(self, function: Callable, carry: PyTree, y: Array, rows: PyTree) -> PyTree:
        return fold_chunks(function, carry, y, rows)

    def _regress(self, start: DiffuseState, *rows: PyTree) -> tuple[DiffuseState, LikelihoodTerms]:
        innovations, seen, rounding = rows
        if not start.mean.size:
            return regress(start, *rows)

        # Chunks keep the reflections in the processor's cache.
        def add(carry: tuple, marks: Array, rows: tuple) -> tuple:
            start, terms = regress(carry[0], rows[0], ~jnp.isnan(marks), rows[1])
            return start, carry[1].plus(terms)

        carry = start, LikelihoodTerms.none()
        return fold_chunks(add, carry, jnp.where(seen, 0, jnp.nan), (innovations, rounding), LONGEST_WHOLE)

    def likelihood(self, state: AugmentedState, series: LinearSeries) -> LikelihoodTerms:
        def add(carry: tuple, y: Array, rows: PyTree) -> tuple:
            forward = self._forward(carry[0], series.build(rows), y)
            return forward.state, carry[1].plus(forward.terms)

        # The diffuse regression likes long chunks, which identify it at once.
        longest = LONGEST_WHOLE if state.start.mean.size else CHUNK_LENGTH
        return fold_chunks(add, (state, LikelihoodTerms.none()), series.y, series.rows, longest)[1]
