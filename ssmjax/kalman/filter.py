"""The Kalman filter over a series."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.core.linalg import matmul
from ssmjax.kalman import diffuse
from ssmjax.kalman.diffuse import DiffuseState, LikelihoodTerms
from ssmjax.kalman.parallel import beliefs_before
from ssmjax.kalman.step import GaussianState, Innovation
from ssmjax.kalman.system import ScalarObservations, System, condition, move, scan_short, separate


class AugmentedState(NamedTuple):
    """All that the filter carries: its belief given the diffuse start, and what it knows of that start."""

    belief: GaussianState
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
        return AugmentedState(GaussianState(columns, covariance), DiffuseState.flat(basis.shape[1]))


class View(NamedTuple):
    """A belief seen through some rows: `rows @ mean` and `rows @ covariance`."""

    mean: Float[Array, "row columns"]
    cross: Float[Array, "row state"]

    @staticmethod
    def of(belief: GaussianState, rows: Float[Array, "row state"]) -> "View":
        return View(matmul(rows, belief.mean), matmul(rows, belief.covariance))


class Moments(NamedTuple):
    mean: Float[Array, "*time row"]
    covariance: Float[Array, "*time row row"]


def without_negative_variances(covariance: Float[Array, "row row"]) -> Float[Array, "row row"]:
    """Rounding can leave a variance just below zero."""
    return jnp.where(jnp.eye(len(covariance), dtype=bool) & (covariance < 0), 0, covariance)


def _expect(start: DiffuseState, view: View, system: System) -> Moments:
    covariance = without_negative_variances(matmul(view.cross, system.observation.T))
    mean, covariance = diffuse.marginalize(start, view.mean, covariance)
    return Moments(mean + system.offset, covariance + system.noise_covariance)


def _weigh(
    start: DiffuseState, innovations: Innovation, y: Float[Array, " output"]
) -> tuple[DiffuseState, LikelihoodTerms]:
    start, evidence = scan_short(
        lambda start, row: diffuse.absorb(start, *row), start, (innovations, ~jnp.isnan(y))
    )
    return start, evidence.total()


def expect(knowledge: AugmentedState, system: System) -> tuple[AugmentedState, Moments]:
    """The first half of a step: move the state on, and give the observation's distribution."""
    moved = move(knowledge.belief, system)
    return AugmentedState(moved, knowledge.start), _expect(
        knowledge.start, View.of(moved, system.observation), system
    )


def observe(
    knowledge: AugmentedState, system: System, y: Float[Array, " output"]
) -> tuple[AugmentedState, LikelihoodTerms]:
    """The second half of a step: condition on the entries of `y` that are not NaN."""
    belief, innovations = condition(knowledge.belief, separate(system, y))
    start, evidence = _weigh(knowledge.start, innovations, y)
    return AugmentedState(belief, start), evidence


class Pass(NamedTuple):
    """A forward pass. All but `knowledge` has a time axis; XLA skips the parts that nobody reads."""

    knowledge: AugmentedState
    predictions: Moments
    evidence: LikelihoodTerms
    filtered: View
    readings: ScalarObservations
    innovations: Innovation


def filter(
    knowledge: AugmentedState,
    systems: System,
    y: Float[Array, "time output"],
    *,
    rows: Float[Array, "time row state"] | None = None,
    parallel: bool = False,
) -> Pass:
    """Filter `y`. Each filtered belief is kept as seen through `rows`, by default the observation's."""

    def step(belief: GaussianState, given: tuple) -> tuple[GaussianState, tuple]:
        system, readings, rows = given
        moved = move(belief, system)
        belief, innovations = condition(moved, readings)
        return belief, (View.of(moved, system.observation), View.of(belief, rows), innovations)

    readings = jax.vmap(separate)(systems, y)
    given = (systems, readings, systems.observation if rows is None else rows)
    if parallel:
        beliefs, outputs = jax.vmap(step)(beliefs_before(knowledge.belief, systems, readings), given)
        belief = jax.tree.map(lambda leaf: leaf[-1], beliefs)
    else:
        belief, outputs = jax.lax.scan(step, knowledge.belief, given)
    predicted, filtered, innovations = outputs

    def weigh(start: DiffuseState, given: tuple) -> tuple[DiffuseState, tuple]:
        system, view, innovations, y = given
        after, evidence = _weigh(start, innovations, y)
        return after, (_expect(start, view, system), evidence)

    start, weighed = knowledge.start, (systems, predicted, innovations, y)
    if start.mean.size:
        start, (predictions, evidence) = jax.lax.scan(weigh, start, weighed)
    else:
        predictions, evidence = jax.vmap(lambda given: weigh(knowledge.start, given)[1])(weighed)
    return Pass(AugmentedState(belief, start), predictions, evidence, filtered, readings, innovations)
