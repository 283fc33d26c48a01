"""The filter as an associative scan, of depth log(time) (Särkkä and García-Fernández 2021)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssmjax.core.linalg import reciprocal
from ssmjax.kalman.step import GaussianState
from ssmjax.kalman.system import ScalarObservations, System, reachable_covariance


def _row_scale(covariance: Array, information: Array) -> Float[Array, " state"]:
    """One over each state's unit, so that the pivots of a solve do not depend on the units."""
    variances, informations = (jnp.abs(jnp.diagonal(each)) for each in (covariance, information))
    unseen = jnp.where(variances > 0, jnp.finfo(variances.dtype).eps * jax.lax.rsqrt(variances), 1)
    return jax.lax.stop_gradient(jnp.where(informations > 0, jnp.sqrt(informations), unseen))


class Span(NamedTuple):
    """Some consecutive steps, as a function of the state `s` before them.

    The last state is normal with mean `loading @ s + mean`, and the data's log likelihood is
    `score . s - s' information s / 2` plus a constant.
    """

    loading: Float[Array, "state state"]
    mean: Float[Array, "state columns"]
    covariance: Float[Array, "state state"]
    score: Float[Array, "state columns"]
    information: Float[Array, "state state"]

    @staticmethod
    def of(state: GaussianState, loading: Array, system: System, observations: ScalarObservations) -> "Span":
        columns = state.mean.shape[1]
        widened = GaussianState(jnp.hstack([state.mean, loading]), state.covariance)
        after, innovations = observations.update(system.predict(widened))
        errors, slopes = innovations.error[:, :columns], innovations.error[:, columns:]
        weighted = slopes.T * reciprocal(innovations.variance, ~jnp.isnan(observations.y))
        return Span(
            after.mean[:, columns:],
            after.mean[:, :columns],
            after.covariance,
            -weighted @ errors,
            weighted @ slopes,
        )

    def then(self, late: "Span") -> "Span":
        size = len(self.covariance)
        # One solve gives the middle state's distribution, given the first state and the data of both spans.
        scale = _row_scale(self.covariance, late.information)[:, None]
        solved = jnp.linalg.solve(
            scale * (jnp.eye(size) + self.covariance @ late.information),
            scale * jnp.hstack([self.loading, self.covariance, self.mean + self.covariance @ late.score]),
        )
        loading, covariance, mean = jnp.split(solved, [size, 2 * size], axis=1)
        return Span(
            late.loading @ loading,
            late.loading @ mean + late.mean,
            late.loading @ covariance @ late.loading.T + late.covariance,
            loading.T @ (late.score - late.information @ self.mean) + self.score,
            loading.T @ late.information @ self.loading + self.information,
        )


def _typical_covariances(state: GaussianState, systems: System) -> Float[Array, "time state state"]:
    """What each step could add to a known state. One of no length takes that of the last before it."""
    each = jax.vmap(
        lambda step: reachable_covariance(step.transition.dense(), step.process_covariance.dense())
    )
    found = each(systems).at[0].add(jax.lax.stop_gradient(state.covariance))
    return found[jax.lax.cummax(jnp.where(found.any((1, 2)), jnp.arange(len(found)), 0))]


def _loan(system: System, observations: ScalarObservations, loan: Array) -> Float[Array, "state state"]:
    """A covariance for a step to borrow from the one before, which leaves their join as it is.

    Given the state before it, an observation with no noise of its own or of that step's has infinite
    information. With the loan it has not.
    """
    rows, process_covariance = observations.observation, system.process_covariance.dense()
    moved = rows @ system.transition.dense()
    own = ((rows @ process_covariance) * rows).sum(-1) + observations.noise_variance
    exact = own < 1e-3 * ((moved @ loan) * moved).sum(-1)
    # Several outputs without noise may be exact in some combination.
    exact |= (observations.noise_variance == 0) & (len(rows) > 1)
    return jnp.where((exact & ~jnp.isnan(observations.y)).any(), loan, 0)


def states_before(state: GaussianState, systems: System, observations: ScalarObservations) -> GaussianState:
    """The filtered state before each step."""
    first = (jnp.arange(len(observations.y)) == 0)[:, None, None]
    with jax.default_matmul_precision("highest"):
        loans = jax.vmap(_loan)(systems, observations, _typical_covariances(state, systems))
        lent = jnp.where(first[::-1], 0, jnp.roll(loans, -1, axis=0))
        starts = GaussianState(jnp.where(first, state.mean, 0), jnp.where(first, state.covariance, loans))
        loadings = jnp.where(first, 0, jnp.eye(len(state.covariance)))
        spans = jax.vmap(Span.of)(starts, loadings, systems, observations)
        spans = jax.lax.associative_scan(
            jax.vmap(Span.then), spans._replace(covariance=spans.covariance - lent)
        )
    after = GaussianState(spans.mean, spans.covariance + lent)
    return jax.tree.map(lambda start, rest: jnp.concatenate([start[None], rest[:-1]]), state, after)
