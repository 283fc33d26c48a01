"""What every solver offers, written once over four recursions that a subclass may run in its own way."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ssmjax.core.linalg import matmul, matvec, safe_sqrt, square_root
from ssmjax.kalman import diffuse
from ssmjax.kalman.blocks import Blocks
from ssmjax.kalman.diffuse import DiffuseState
from ssmjax.kalman.filter import (
    AugmentedState,
    Filtered,
    Moments,
    filter_step,
    filtered_state_step,
    regress,
    regression_step,
)
from ssmjax.kalman.series import LinearSeries
from ssmjax.kalman.smoother import Adjoint, Smoothed, cross_covariances, marginals, smoother_step
from ssmjax.kalman.step import GaussianState
from ssmjax.kalman.system import ScalarObservations, System
from ssmjax.kalman.terms import LikelihoodTerms


class Forward(NamedTuple):
    """A pass of the filter over a series."""

    state: AugmentedState
    terms: LikelihoodTerms
    observations: ScalarObservations
    filtered: Filtered


class Predicted(NamedTuple):
    """The last state and the terms of a series; and each row's own prediction and terms."""

    state: AugmentedState
    terms: LikelihoodTerms
    predictions: Moments
    row_terms: LikelihoodTerms


class Shocks(NamedTuple):
    """The independent standard normals behind one path, or those times a common scale."""

    first: Float[Array, " state+start"]
    """For the first state, and then for the diffuse start."""
    rows: Float[Array, "time state+output"]
    """For each step's process noise, and then for its observation noise."""

    @staticmethod
    def of(
        key: PRNGKeyArray, state: AugmentedState, systems: System, names: Int[Array, " time"], scale: Array
    ) -> "Shocks":
        """Fresh shocks times `scale`. A row's depend on its name alone, and not on the number of rows."""
        (first_key, key), (_, outputs, size) = jax.random.split(key), systems.observation.shape
        first = jax.random.normal(first_key, (size + state.start.mean.size,))
        rows = jax.vmap(lambda name: jax.random.normal(jax.random.fold_in(key, name), (size + outputs,)))(
            names
        )
        return Shocks(scale * first, scale * rows)


class Path(NamedTuple):
    signal: Float[Array, "time output"]
    noise: Float[Array, "time output"]


class Solver(eqx.Module):
    """How a Kalman model runs over a whole series: `Sequential`, `SettledGain` or `Parallel`.

    All give the same results and derivatives, to rounding. Only the model's own solver is compiled.
    """

    def _scan_filter(self, state: GaussianState, rows: tuple) -> tuple[GaussianState, Filtered]:
        """`lax.scan` of `filter_step`."""
        return jax.lax.scan(filter_step, state, rows)

    def _scan_regression(
        self, step: Callable, start: DiffuseState, rows: tuple
    ) -> tuple[Moments, LikelihoodTerms]:
        """The outputs of `lax.scan` of a step like `regression_step`."""
        return jax.lax.scan(step, start, rows)[1]

    def scan_linear(self, step: Callable, first: tuple, rows: PyTree, *, reverse: bool = False) -> tuple:
        """`lax.scan` of a step whose carry is a mean and a covariance, or None, under a linear map.

        The step must take a mean with further columns, and add nothing to those.
        """
        return jax.lax.scan(step, first, rows, reverse=reverse)

    def scan_linearized(self, step: Callable, state: AugmentedState, rows: PyTree) -> tuple:
        """`lax.scan` of a filter's step whose system depends on the state, as an extended filter's does.

        The step's output must begin with the system and the `y` that it has updated on.
        """
        return jax.lax.scan(step, state, rows)

    def fold(self, function: Callable, carry: PyTree, y: Array, rows: PyTree) -> PyTree:
        """`function(carry, y, rows)`, which a solver may apply to one chunk of the series after another."""
        return function(carry, y, rows)

    def _regress(self, start: DiffuseState, *rows: PyTree) -> tuple[DiffuseState, LikelihoodTerms]:
        return regress(start, *rows)

    def _forward(
        self, state: AugmentedState, systems: System, y: Array, rows: Array | None = None
    ) -> Forward:
        observations = jax.vmap(System.decorrelate)(systems, y)
        given = systems, observations, systems.observation if rows is None else rows
        last, filtered = self._scan_filter(state.conditional, given)
        start, terms = self._regress(state.start, filtered.innovations, ~jnp.isnan(y), systems.rounding)
        return Forward(AugmentedState(last, start), terms, observations, filtered)

    def likelihood(self, state: AugmentedState, series: LinearSeries) -> LikelihoodTerms:
        """The terms of the series' likelihood."""
        return self._forward(state, series.systems(), series.y).terms

    def _by_row(self, step: Callable, state: AugmentedState, series: LinearSeries, whole: bool) -> Predicted:
        systems = series.systems()
        forward = self._forward(state, systems, series.y, systems.whole_state() if whole else None)
        rows = systems, forward.filtered, ~jnp.isnan(series.y)
        if state.start.mean.size:
            return Predicted(*forward[:2], *self._scan_regression(step, state.start, rows))
        return Predicted(*forward[:2], *jax.vmap(step, (None, 0))(state.start, rows)[1])

    def filter(self, state: AugmentedState, series: LinearSeries) -> Predicted:
        """The distribution of each row of `series.y` given those before it, and the last state."""
        return self._by_row(regression_step, state, series, whole=False)

    def filter_states(self, state: AugmentedState, series: LinearSeries) -> tuple[Moments, LikelihoodTerms]:
        """The distribution of the state after each row, and each row's terms."""
        return self._by_row(filtered_state_step, state, series, whole=True)[2:]

    def smooth(
        self, state: AugmentedState, series: LinearSeries, rows: Float[Array, "time row state"] | None = None
    ) -> Smoothed:
        """The distribution of `rows @ state` given all the data. By default it is the signal's."""
        systems = series.systems()
        forward = self._forward(state, systems, series.y, rows)
        (_, filtered, innovations), start = forward.filtered, forward.state.start
        steps = systems.transition, forward.observations, innovations
        last = Adjoint(*map(jnp.zeros_like, state.conditional))
        given = steps, filtered, systems.observation if rows is None else rows
        _, (means, remainders) = self.scan_linear(smoother_step, last, given, reverse=True)
        cross = None if rows is None else cross_covariances(start, steps, filtered, means, remainders)
        return Smoothed(*marginals(start, means, matmul(filtered.cross, remainders)), cross, forward.terms)

    def _observe_linear(
        self, mean: Array, systems: System, pushes: Array
    ) -> Float[Array, "time output columns"]:
        """The observation of a mean that the transitions move, and whose first column gets the `pushes`."""

        def step(carry: GaussianState, row: tuple) -> tuple[GaussianState, Array]:
            transition, observation, push = row
            moved = transition.times(carry.mean) + jnp.pad(
                push[:, None], ((0, 0), (0, carry.mean.shape[1] - 1))
            )
            return carry._replace(mean=moved), matmul(observation, moved)

        rows = systems.transition, systems.observation, pushes
        return self.scan_linear(step, GaussianState(mean, None), rows)[1]  # type: ignore[arg-type]

    def draw(self, state: AugmentedState, systems: System, shocks: Shocks) -> Path:
        """One path onward from the state. Diffuse directions stay at zero."""
        (mean, covariance), start = state
        size = len(mean)
        first = mean[:, 0] + matvec(square_root(covariance), shocks.first[:size])
        if start.mean.size:
            first += matvec(
                mean[:, 1:], diffuse.estimate(start, safe_sqrt(start.variance) * shocks.first[size:])
            )
        block_roots = jax.vmap(jax.vmap(square_root, in_axes=-1, out_axes=-1))
        roots = Blocks(tuple(map(block_roots, systems.process_covariance.groups)))
        pushes = jax.vmap(Blocks.times)(roots, shocks.rows[:, :size])
        pushes += 0 if systems.shift is None else systems.shift
        signal = self._observe_linear(first[:, None], systems, pushes)[..., 0] + systems.offset
        if systems.has_independent_noise:
            return Path(signal, safe_sqrt(systems.noise_covariance[..., 0]) * shocks.rows[:, size:])
        return Path(signal, matvec(jax.vmap(square_root)(systems.noise_covariance), shocks.rows[:, size:]))

    def undetermined(self, state: AugmentedState, systems: System) -> Bool[Array, "time output"]:
        """Where the signal depends on a diffuse direction that is not identified, and cannot be drawn."""
        means = self._observe_linear(
            state.conditional.mean, systems, jnp.zeros_like(systems.observation[:, 0])
        )
        return diffuse.Loadings.of(state.start, means).undetermined

    def draw_error(
        self, state: AugmentedState, series: LinearSeries, shocks: Shocks, rows: Array | None = None
    ) -> Path:
        """A draw of the signal, or of `rows @ state`, less its smoothed mean (Durbin and Koopman 2002).

        The noise is a fresh draw, for use at the times where `series.y` is missing.
        """
        mean = state.conditional.mean.at[:, 0].set(0)
        state = state._replace(conditional=state.conditional._replace(mean=mean))
        centered = series._replace(build=lambda rows: series.build(rows)._replace(shift=None))
        systems, outputs = centered.systems(), series.y.shape[1]
        if rows is not None:
            both = jnp.concatenate([systems.observation, rows], 1)
            systems = systems._replace(observation=both, offset=jnp.zeros(both.shape[:2]))
        signal, noise = self.draw(state, systems, shocks)
        y = jnp.where(jnp.isnan(series.y), jnp.nan, signal[:, :outputs] + noise)
        smoothed = self.smooth(state, centered._replace(y=y), rows).mean
        return Path(signal[:, -smoothed.shape[1] :] - smoothed, noise)
