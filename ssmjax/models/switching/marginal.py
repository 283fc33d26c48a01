"""The Markov switching model with its regimes and coefficients summed out, by Kim's approximation."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssmjax.models.switching.regimes import RegimeVariances, RegressionRows, kim_branches


def marginal_log_likelihood(regimes: RegimeVariances, rows: RegressionRows) -> Float[Array, ""]:
    return kim_branches(regimes, rows).log_likelihood.sum()


def regime_probabilities(regimes: RegimeVariances, rows: RegressionRows) -> Float[Array, "time regime"]:
    """Each row's regime probabilities given the whole series, as the gradient of Kim's likelihood in tilts.

    Unlike Kim's smoother, the gradient sees what a regime tells later rows through the coefficients.
    """
    tilts = jnp.zeros((len(rows.y), len(regimes.transition)))
    slopes = jax.grad(lambda tilts: kim_branches(regimes, rows, tilts).log_likelihood.sum())(tilts)
    # The merging can leave a slope a little below zero.
    slopes = jnp.maximum(slopes, 0)
    return slopes / slopes.sum(1, keepdims=True)
