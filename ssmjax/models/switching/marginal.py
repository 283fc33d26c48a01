"""The Markov switching model with its regimes and coefficients summed out, by Kim's approximation."""

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from ssmjax.core.linalg import outer
from ssmjax.kalman.step import GaussianState
from ssmjax.models.switching.regimes import (
    Regimes,
    RegressionRows,
    copies,
    drift_and_update_each,
    log_probabilities,
)


def _merge(filters: GaussianState, weights: Float[Array, " regime"]) -> GaussianState:
    """The normal distribution with the moments of a mixture."""
    mean = (weights[:, None] * filters.mean).sum(0)
    moments = filters.covariance + outer(filters.mean - mean, filters.mean - mean)
    return GaussianState(mean, (weights[:, None, None] * moments).sum(0))


def marginal_log_likelihood(
    regimes: Regimes, rows: RegressionRows, tilts: Float[Array, "time regime"] | None = None
) -> Float[Array, ""]:
    """The log likelihood by Kim's filter, which keeps one normal of the coefficients for each regime.

    `tilts` are added to each row's log density under each regime, so the gradient in them is the
    regime's probability given the whole series.
    """
    (length,), count = rows.y.shape, len(regimes.transition)
    log_transition = log_probabilities(regimes.transition)

    def step(carry: tuple[GaussianState, Array], row: tuple) -> tuple[tuple[GaussianState, Array], Array]:
        (filters, log_weights), (elapsed, first, regressors, y, tilt) = carry, row
        covariances = elapsed * regimes.covariances

        def arrive(
            log_start: Array, log_chances: Array, noise_variance: Array
        ) -> tuple[GaussianState, Array]:
            updated, predictions = drift_and_update_each(filters, covariances, regressors, y, noise_variance)
            # At the first row no transition has been made.
            joint = log_weights + jnp.where(first, log_start, log_chances) + predictions.log_prob(y)
            return _merge(updated, jax.nn.softmax(joint)), logsumexp(joint)

        filters, joint = jax.vmap(arrive)(rows.log_weights, log_transition.T, regimes.noise_variances)
        return (filters, jax.nn.log_softmax(joint + tilt)), logsumexp(joint + tilt)

    tilts = jnp.zeros((length, count)) if tilts is None else tilts
    columns = (rows.elapsed, jnp.arange(length) == 0, rows.regressors, rows.y, tilts)
    return jax.lax.scan(step, (copies(rows.prior, count), rows.log_weights), columns)[1].sum()


def regime_probabilities(regimes: Regimes, rows: RegressionRows) -> Float[Array, "time regime"]:
    """Each row's regime probabilities given the whole series, by Kim's approximation."""
    tilts = jnp.zeros((len(rows.y), len(regimes.transition)))
    slopes = jax.grad(marginal_log_likelihood, 2)(regimes, rows, tilts)
    # The merging can leave a slope a little below zero.
    slopes = jnp.maximum(slopes, 0)
    return slopes / slopes.sum(1, keepdims=True)
