"""Expectation propagation: each value's site is matched to what all the other values say of its signal."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ssmjax.core.branching import for_whole_batch
from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.kalman.filter import AugmentedState
from ssmjax.kalman.smoother import smooth
from ssmjax.kalman.system import System
from ssmjax.likelihoods.base import Likelihood, Site

_MOST_SWEEPS = 100
_STEP = 0.7
"""All sites move at once, so each goes only part of the way."""


def with_sites(
    systems: System, y: Float[Array, "time 1"], data: Int[Array, " data"], sites: Site
) -> tuple[System, Float[Array, "time 1"]]:
    """The Gaussian series in which the `sites` stand in for the rows `data`."""
    noise = systems.noise_covariance.at[data, 0, 0].add(sites.variance)
    return systems._replace(noise_covariance=noise), y.at[data, 0].set(sites.y)


def propagate(
    likelihood: Likelihood,
    initial: AugmentedState,
    systems: System,
    y: Float[Array, "time 1"],
    data: Int[Array, " data"],
) -> Site:
    """The sites of the rows `data`, iterated until the signal's posterior stands still (Minka 2001)."""
    values, noise, eps = y[data, 0], systems.noise_covariance[data, 0, 0], jnp.finfo(y.dtype).eps
    seen = ~jnp.isnan(values)

    def masked(means: Array, variances: Array) -> Site:
        return Site(jnp.where(seen, means, jnp.nan), variances, jnp.zeros_like(variances))

    @jax.checkpoint
    def sweep(means: Array, variances: Array) -> tuple[Array, Array, Array]:
        smoothed = smooth(
            initial, *with_sites(systems, y, data, masked(means, variances)), rows=systems.observation
        )
        mean, variance = smoothed.mean[data, 0] + systems.offset[data, 0], smoothed.covariance[data, 0, 0]
        # The cavity is the posterior without the row's own site. It is diffuse where that is all there is.
        variance = jnp.where(seen & jnp.isfinite(variance), variance, variances + noise)
        share = variance / (variances + noise)
        known = 1 - share > eps**0.5
        rest = jnp.where(known, 1 - share, 1)
        cavity = Gaussian(
            mean + (mean - means) * share / rest, jnp.where(known, variance / rest + noise, jnp.inf)
        )
        matched = jax.vmap(likelihood.site)(cavity, values)

        old, new = (1 - _STEP) / variances, _STEP / matched.variance
        target = jnp.where(seen, matched.y, means)
        # How far each site would move its own signal's posterior, in standard deviations and in precision.
        pull = (target - mean) / matched.variance - (means - mean) / variances
        moved = jnp.abs(pull) * jnp.sqrt(variance) + jnp.abs(1 / matched.variance - 1 / variances) * variance
        settled = ~(jnp.where(seen, moved, 0).max() > 10 * eps**0.5)
        return means + new / (old + new) * (target - means), 1 / (old + new), settled

    def unless_settled(carry: tuple, _: None) -> tuple[tuple, None]:
        return jax.lax.cond(for_whole_batch(carry[2]), lambda: carry, lambda: sweep(*carry[:2])), None

    alone = jax.vmap(likelihood.site)(
        Gaussian(jnp.zeros_like(values), jnp.full_like(values, jnp.inf)), values
    )
    start = jnp.where(seen, alone.y, 0), alone.variance, jnp.array(False)
    return masked(*jax.lax.scan(unless_settled, start, length=_MOST_SWEEPS)[0][:2])
