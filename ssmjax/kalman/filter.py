"""The Kalman filter over a series."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.core.linalg import ldl, matmul
from ssmjax.kalman import diffuse
from ssmjax.kalman.chunks import LONGEST_WHOLE, fold_chunks
from ssmjax.kalman.diffuse import DiffuseState
from ssmjax.kalman.parallel import states_before
from ssmjax.kalman.step import GaussianState, Innovation
from ssmjax.kalman.system import ScalarObservations, System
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
        """Before any data. The entries marked in `is_diffuse` have a flat prior."""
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
        """In information form, as far as the entries' variance exceeds a `typical` one of the process."""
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
    """Rounding can leave a variance just below zero."""
    return jnp.where(jnp.eye(covariance.shape[-1], dtype=bool) & (covariance < 0), 0, covariance)


def _observation_moments(start: DiffuseState, projection: Projection, system: System) -> Moments:
    covariance = without_negative_variances(matmul(projection.cross, system.observation.mT))
    mean, covariance = diffuse.marginalize(start, projection.mean, covariance)
    return Moments(mean + system.offset, covariance + system.noise_covariance)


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
    start, terms = diffuse.update(state.start, innovations, ~jnp.isnan(y), system.blur)
    return AugmentedState(conditional, start), terms


class Filtered(NamedTuple):
    """A forward pass. From `predictions` on, all has a time axis. XLA skips the parts that nobody reads."""

    state: AugmentedState
    terms: LikelihoodTerms
    predictions: Moments
    step_terms: LikelihoodTerms
    projections: Projection
    observations: ScalarObservations
    innovations: Innovation


def _update_start(
    start: DiffuseState, y: Float[Array, "time output"], innovations: Innovation, blur: Array | None
) -> tuple[DiffuseState, LikelihoodTerms]:
    """Many rows at once: quicker than one by one, and with no collinear stage for a gradient to cross."""

    def update_chunk(carry: tuple, y: Array, rows: tuple) -> tuple:
        (errors, variances, blur), seen = rows, ~jnp.isnan(y).ravel()
        errors = jnp.where(seen[:, None], errors.reshape(len(seen), -1), 0)
        innovations = Innovation(errors, variances.ravel(), errors[:, :0])
        start, terms = diffuse.update(carry[0], innovations, seen, None if blur is None else blur.max(0))
        return start, carry[1].plus(terms)

    carry, rows = (start, LikelihoodTerms.none()), (innovations.error, innovations.variance, blur)
    if start.mean.size == 0:
        return update_chunk(carry, y, rows)
    return fold_chunks(update_chunk, carry, y, rows, LONGEST_WHOLE)


def filter(
    state: AugmentedState,
    systems: System,
    y: Float[Array, "time output"],
    *,
    rows: Float[Array, "time row state"] | None = None,
    parallel: bool = False,
    predictions: bool = True,
) -> Filtered:
    """Filter `y`. Each filtered state is kept as seen through `rows`, by default the observation's.

    Without `predictions`, they and the `step_terms` are None, and cost no time to trace.
    """

    def step(state: GaussianState, given: tuple) -> tuple[GaussianState, tuple]:
        system, observations, rows = given
        predicted = system.predict(state)
        state, innovations = observations.update(predicted)
        return state, (Projection.of(predicted, system.observation), Projection.of(state, rows), innovations)

    observations = jax.vmap(System.decorrelate)(systems, y)
    given = (systems, observations, systems.observation if rows is None else rows)
    if parallel:
        states, outputs = jax.vmap(step)(states_before(state.conditional, systems, observations), given)
        last = jax.tree.map(lambda leaf: leaf[-1], states)
    else:
        last, outputs = jax.lax.scan(step, state.conditional, given)
    predicted, projections, innovations = outputs

    def step_start(start: DiffuseState, given: tuple) -> tuple[DiffuseState, tuple]:
        system, projection, innovations, y = given
        after, terms = diffuse.update(start, innovations, ~jnp.isnan(y), system.blur)
        return after, (_observation_moments(start, projection, system), terms)

    each = (systems, predicted, innovations, y)
    if not predictions:
        stepwise = None, None
    elif state.start.mean.size:
        stepwise = jax.lax.scan(step_start, state.start, each)[1]
    else:
        stepwise = jax.vmap(lambda given: step_start(state.start, given)[1])(each)
    start, terms = _update_start(state.start, y, innovations, systems.blur)
    return Filtered(AugmentedState(last, start), terms, *stepwise, projections, observations, innovations)  # type: ignore[arg-type]
