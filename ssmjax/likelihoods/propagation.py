"""Filtering and smoothing under any likelihood, whose values enter the Kalman step as Gaussian sites.

The filter matches each site to the value's past, in one pass. The smoother matches it to all the other
values, by expectation propagation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ssmjax.core.branching import for_whole_batch
from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.kalman import diffuse
from ssmjax.kalman import filter as kalman
from ssmjax.kalman.filter import AugmentedState
from ssmjax.kalman.series import LinearSeries
from ssmjax.kalman.solvers.base import Solver
from ssmjax.kalman.system import System
from ssmjax.likelihoods.base import Likelihood, Site

_MOST_SWEEPS = 100
_VAGUE = 0.3
"""The variance from which a signal is vague, on the log or logit scale of a discrete likelihood."""
_STEP = 0.7
"""All sites move at once, so each goes only part of the way."""


class Matched(NamedTuple):
    """One step of the filter: the Gaussian observation that it updated on, and what it had predicted."""

    system: System
    y: Float[Array, " 1"]
    signal: Gaussian
    site: Site


def _without_vague_terms(state: AugmentedState, system: System, signal: Gaussian) -> Gaussian:
    """The signal's prediction, less the parts of the diffuse start that the data hardly tells apart yet.

    The first weeks of a yearly season predict wildly, and a site matched to that would stay wrong for ever.
    Each diffuse entry after the first adds an independent term, which fades out as their variances add up.
    """
    start, (mean, cross) = state.start, kalman.Projection.of(state.conditional, system.observation)
    weights, later = diffuse.Loadings.of(start, mean).weights[0], jnp.arange(start.mean.size) > 0
    variances = weights * start.variance * weights
    kept = jnp.where(later, _VAGUE / (_VAGUE + jnp.cumsum(variances)), 1)
    lost = jnp.where(jnp.isinf(signal.variance), _VAGUE, _VAGUE * (1 - kept.min()))
    variance = (cross * system.observation).sum() + (kept * kept * variances).sum() + lost
    return Gaussian(
        mean[0, 0] + system.offset[0] + (kept * weights * start.mean).sum(),
        jnp.where(start.identified[0] > 0, variance, signal.variance),
    )


def match_step(
    likelihood: Likelihood, state: AugmentedState, system: System, y: Float[Array, ""]
) -> tuple[AugmentedState, Matched]:
    """The state after one value. The site's log density is the value's."""
    predicted, moments = kalman.predict(state, system)
    signal = Gaussian(moments.mean[0], moments.covariance[0, 0])
    site = likelihood.site(signal, y)
    if likelihood.support.is_discrete and state.start.mean.size > 1:
        steady = likelihood.site(_without_vague_terms(predicted, system, signal), y)
        site = steady._replace(log_density=site.log_density)
    system, value = system.with_noise(site.variance[None]), jnp.ravel(site.y)
    state, terms = kalman.update(predicted, system, value)
    spent = jnp.where(jnp.isinf(signal.variance), terms.gaussian_log_density(), 0)
    return state, Matched(system, value, signal, site._replace(log_density=site.log_density + spent))


def with_sites(
    systems: System, y: Float[Array, "time 1"], data: Int[Array, " data"], sites: Site
) -> tuple[System, Float[Array, "time 1"]]:
    """The Gaussian series in which the `sites` stand in for the rows `data`."""
    noise = systems.noise_covariance.at[data, 0, 0].add(sites.variance)
    return systems._replace(noise_covariance=noise), y.at[data, 0].set(sites.y)


def propagate(
    solver: Solver,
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
        series = LinearSeries.of(*with_sites(systems, y, data, masked(means, variances)))
        smoothed = solver.smooth(initial, series)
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
