"""The Markov switching model with its regimes and coefficients summed out, by Kim's approximation."""

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from ssmjax.core.linalg import outer
from ssmjax.core.model import Inputs, Times, Values
from ssmjax.kalman.step import GaussianState
from ssmjax.models.aggregation import equal_log_weights
from ssmjax.models.switching.regimes import RegimeRegression, copies, drift_and_update_each


def _merge(filters: GaussianState, weights: Float[Array, " regime"]) -> GaussianState:
    """The normal distribution with the moments of a mixture."""
    mean = (weights[:, None] * filters.mean).sum(0)
    moments = filters.covariance + outer(filters.mean - mean, filters.mean - mean)
    return GaussianState(mean, (weights[:, None, None] * moments).sum(0))


def marginal_log_likelihood(
    model: RegimeRegression,
    t: Times,
    y: Values,
    x: Inputs,
    noise_variances: Float[Array, " regime"],
    transition: Float[Array, "regime regime"],
    tilts: Float[Array, "time regime"] | None = None,
) -> Float[Array, ""]:
    """Keep one normal distribution of the coefficients for each regime, merging the paths that end in it.

    `tilts` are added to each row's log density under each regime, so the gradient in them is the
    regime's probability given the whole series.
    """
    count = model.num_regimes
    log_transition = jnp.log(jnp.maximum(transition, jnp.finfo(t.dtype).tiny))

    def step(carry: tuple[GaussianState, Array], row: tuple) -> tuple[tuple[GaussianState, Array], Array]:
        (filters, log_weights), (elapsed, first, regressors, y, tilt) = carry, row
        covariances = elapsed * model.process_covariances

        def arrive(log_chances: Array, noise_variance: Array) -> tuple[GaussianState, Array]:
            updated, predictions = drift_and_update_each(filters, covariances, regressors, y, noise_variance)
            # At the first row no transition has been made, and the regimes are equally likely.
            joint = log_weights + jnp.where(first, log_weights, log_chances) + predictions.log_prob(y)
            return _merge(updated, jax.nn.softmax(joint)), logsumexp(joint)

        filters, joint = jax.vmap(arrive)(log_transition.T, noise_variances)
        return (filters, jax.nn.log_softmax(joint + tilt)), logsumexp(joint + tilt)

    tilts = jnp.zeros((len(t), count)) if tilts is None else tilts
    rows = (jnp.diff(t, prepend=t[0]), jnp.arange(len(t)) == 0, model.regressors(t, x), y, tilts)
    return jax.lax.scan(step, (copies(model.prior(), count), equal_log_weights(count)), rows)[1].sum()


def regime_probabilities(
    model: RegimeRegression, t: Times, y: Values, x: Inputs, noise_variances: Float[Array, " regime"]
) -> Float[Array, "time regime"]:
    transition, tilts = model.transition_matrix(model.num_regimes), jnp.zeros((len(t), model.num_regimes))
    slopes = jax.grad(marginal_log_likelihood, 6)(model, t, y, x, noise_variances, transition, tilts)
    # The merging can leave a slope a little below zero.
    slopes = jnp.maximum(slopes, 0)
    return slopes / slopes.sum(1, keepdims=True)
