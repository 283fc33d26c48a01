"""The filter as an associative scan, of depth log(time) (Särkkä and García-Fernández 2021)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssmjax.kalman.step import GaussianState
from ssmjax.kalman.system import ScalarObservations, System, condition, move


class _Span(NamedTuple):
    """Some consecutive steps, as a function of the state `s` before them.

    The last state is normal with mean `loading @ s + mean`, and the data's log likelihood is
    `score . s - s' information s / 2` plus a constant.
    """

    loading: Float[Array, "state state"]
    mean: Float[Array, "state columns"]
    covariance: Float[Array, "state state"]
    score: Float[Array, "state columns"]
    information: Float[Array, "state state"]


def _span(belief: GaussianState, loading: Array, system: System, readings: ScalarObservations) -> _Span:
    columns = belief.mean.shape[1]
    widened = GaussianState(jnp.hstack([belief.mean, loading]), belief.covariance)
    after, innovations = condition(move(widened, system), readings)
    errors, slopes = innovations.error[:, :columns], innovations.error[:, columns:]
    weighted = slopes.T / jnp.where(jnp.isnan(readings.y), 1, innovations.variance)
    return _Span(
        after.mean[:, columns:],
        after.mean[:, :columns],
        after.covariance,
        -weighted @ errors,
        weighted @ slopes,
    )


def _join(early: _Span, late: _Span) -> _Span:
    size = len(early.covariance)
    # One solve gives the middle state's distribution, given the first state and the data of both spans.
    solved = jnp.linalg.solve(
        jnp.eye(size) + early.covariance @ late.information,
        jnp.hstack([early.loading, early.covariance, early.mean + early.covariance @ late.score]),
    )
    loading, covariance, mean = jnp.split(solved, [size, 2 * size], axis=1)
    return _Span(
        late.loading @ loading,
        late.loading @ mean + late.mean,
        late.loading @ covariance @ late.loading.T + late.covariance,
        loading.T @ (late.score - late.information @ early.mean) + early.score,
        loading.T @ late.information @ early.loading + early.information,
    )


def beliefs_before(belief: GaussianState, systems: System, readings: ScalarObservations) -> GaussianState:
    """The filter's belief before each step."""
    first = (jnp.arange(len(readings.y)) == 0)[:, None, None]
    starts = GaussianState(jnp.where(first, belief.mean, 0), jnp.where(first, belief.covariance, 0))
    loadings = jnp.where(first, 0, jnp.eye(len(belief.covariance)))
    with jax.default_matmul_precision("highest"):
        spans = jax.lax.associative_scan(
            jax.vmap(_join), jax.vmap(_span)(starts, loadings, systems, readings)
        )
    after = GaussianState(spans.mean, spans.covariance)
    return jax.tree.map(lambda start, rest: jnp.concatenate([start[None], rest[:-1]]), belief, after)
