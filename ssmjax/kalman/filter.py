"""The Kalman filter's state and its step, with a diffuse start. A solver runs them over a series."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssmjax.core.linalg import ldl, matmul
from ssmjax.kalman import diffuse
from ssmjax.kalman.diffuse import DiffuseState
from ssmjax.kalman.step import GaussianState, Innovation
from ssmjax.kalman.system import System
from ssmjax.kalman.terms import LikelihoodTerms


class AugmentedState(NamedTuple):
    """All that the filter carries: the state given the diffuse start, and what is known of that start."""

    conditional: GaussianState
    start: DiffuseState

    @staticmethod
    def initial(
        mean: Float[Array, " state"],
        covariance: Float[Array, "state state"],
        is_diffuse: np.ndarray | None = None,
    ) -> "AugmentedState":
        """The state before any data. The entries marked in `is_diffuse` have a flat prior."""
        basis = np.eye(len(mean))[:, [] if is_diffuse is None else is_diffuse]
        columns = jnp.hstack([mean[:, None], jnp.asarray(basis, dtype=mean.dtype)])
        return AugmentedState(
            GaussianState(columns, covariance), DiffuseState.initial(basis.shape[1], mean[:0])
        )

    def in_information_form(self, entries: np.ndarray, kept: Array | float = 0.0) -> "AugmentedState":
        """The same initial state, with the prior of some entries moved into `start`, but for a share `kept`.

        A covariance that falls from a vague prior to the noise's size is rounded away, where a square root of
        the information only grows. The entries must be independent of the others.
        """
        if not entries.any():
            return self
        (mean, covariance), block = self.conditional, np.ix_(entries, entries)
        lower, variances, _ = ldl(covariance[block], jnp.zeros((entries.sum(), 0)))
        columns = jnp.zeros((len(mean), len(lower))).at[entries].set(lower)
        covariance = jnp.where(np.outer(entries, entries), kept * covariance, covariance)
        start = DiffuseState.initial(self.start.mean.size, (1 - kept) * variances)
        return AugmentedState(GaussianState(jnp.hstack([mean, columns]), covariance), start)

    def with_excess_as_information(self, entries: np.ndarray, typical: Float[Array, ""]) -> "AugmentedState":
        """The state with as much of the entries' variance in information form as exceeds a `typical` one."""
        largest = jax.lax.stop_gradient(jnp.diagonal(self.conditional.covariance)[entries].max())
        return self.in_information_form(entries, jnp.where(largest > typical, typical / largest, 1))


class Projection(NamedTuple):
    """A state seen through some rows: `rows @ mean` and `rows @ covariance`."""

    mean: Float[Array, "row columns"]
    cross: Float[Array, "row state"]

    @staticmethod
    def of(state: GaussianState, rows: Float[Array, "row state"]) -> "Projection":
        return Projection(matmul(rows, state.mean), matmul(rows, state.covariance))


class Moments(NamedTuple):
    mean: Float[Array, "*time row"]
    covariance: Float[Array, "*time row row"]


def without_negative_variances(covariance: Float[Array, "*time row row"]) -> Float[Array, "*time row row"]:
    """The covariance, with zero for any variance that rounding has left just below it."""
    return jnp.where(jnp.eye(covariance.shape[-1], dtype=bool) & (covariance < 0), 0, covariance)


def _observation_moments(start: DiffuseState, projection: Projection, system: System) -> Moments:
    covariance = without_negative_variances(matmul(projection.cross, system.observation.mT))
    mean, covariance = diffuse.marginalize(start, projection.mean, covariance)
    return Moments(mean + system.offset, covariance + system.dense_noise())


def predict(state: AugmentedState, system: System) -> tuple[AugmentedState, Moments]:
    """The first half of a step: move the state on, and give the observation's distribution."""
    predicted = system.predict(state.conditional)
    moments = _observation_moments(state.start, Projection.of(predicted, system.observation), system)
    return AugmentedState(predicted, state.start), moments


def update(
    state: AugmentedState, system: System, y: Float[Array, " output"]
) -> tuple[AugmentedState, LikelihoodTerms]:
    """The second half of a step: condition on the entries of `y` that are not NaN."""
    conditional, innovations = system.decorrelate(y).update(state.conditional)
    start, terms = diffuse.update(state.start, innovations, ~jnp.isnan(y), system.rounding)
    return AugmentedState(conditional, start), terms


class Filtered(NamedTuple):
    """What the filter found at each step, given the diffuse start. XLA skips the parts that nobody reads."""

    predicted: Projection
    """The state before the update, seen through the observation."""
    updated: Projection
    """The state after it, seen through the rows that were asked for."""
    innovations: Innovation


def filter_step(state: GaussianState, row: tuple) -> tuple[GaussianState, Filtered]:
    """One step of the filter. `row` is its system, its scalar observations, and the rows to keep."""
    system, observations, rows = row
    predicted = system.predict(state)
    state, innovations = observations.update(predicted)
    return state, Filtered(
        Projection.of(predicted, system.observation), Projection.of(state, rows), innovations
    )


def regression_step(start: DiffuseState, row: tuple) -> tuple[DiffuseState, tuple[Moments, LikelihoodTerms]]:
    """One step of the regression on the diffuse start, with that row's prediction and terms.

    `row` is its system, what the filter found there, and which outputs were seen.
    """
    system, filtered, seen = row
    after, terms = diffuse.update(start, filtered.innovations, seen, system.rounding)
    return after, (_observation_moments(start, filtered.predicted, system), terms)


def filtered_state_step(
    start: DiffuseState, row: tuple
) -> tuple[DiffuseState, tuple[Moments, LikelihoodTerms]]:
    """The same step with the state after the row in place of its prediction. The filter must keep all
    rows."""
    after, (_, terms) = regression_step(start, row)
    mean, covariance = row[1].updated
    return after, (Moments(*diffuse.marginalize(after, mean, without_negative_variances(covariance))), terms)


def regress(
    start: DiffuseState, innovations: Innovation, seen: Bool[Array, "time output"], rounding: Array | None
) -> tuple[DiffuseState, LikelihoodTerms]:
    """The regression after many rows, and their terms.

    Taking them at once is quicker than one by one, and has no collinear stage for a gradient to cross.
    """
    errors = jnp.where(seen.reshape(-1, 1), innovations.error.reshape(seen.size, -1), 0)
    rows = Innovation(errors, innovations.variance.ravel(), errors[:, :0])
    return diffuse.update(start, rows, seen.ravel(), None if rounding is None else rounding.max(0))
