"""A second look at the first values of a series whose noise has heavy tails.

A filter must trust its first values, and an outlier among them misleads it for long. So it keeps them, and a
few times judges each by all the others. If it had trusted an outlier, it starts again without.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssmjax.core.branching import select
from ssmjax.core.observations import Observations
from ssmjax.kalman.filter import AugmentedState
from ssmjax.kalman.series import previous_times
from ssmjax.kalman.solvers.sequential import Sequential
from ssmjax.kalman.system import System
from ssmjax.kalman.terms import LikelihoodTerms
from ssmjax.likelihoods.propagation import match_step, propagate
from ssmjax.likelihoods.student_t import StudentTNoise

_REVIEWS = 4


class Opening(NamedTuple):
    """The first values of a series, and the site variance that the filter gave each."""

    origin: Float[Array, ""]
    count: Float[Array, ""]  # type: ignore[assignment]
    t: Float[Array, " slot"]
    y: Float[Array, " slot"]
    x: Float[Array, "slot input"]
    error_bars: Float[Array, " slot"]
    site_variance: Float[Array, " slot"]

    @staticmethod
    def empty(states: int, inputs: int) -> "Opening":
        slots = _REVIEWS * max(8, -(-3 * states // _REVIEWS))
        zeros, origin = jnp.zeros(slots), jnp.array(-jnp.inf, dtype=float)
        return Opening(origin, jnp.zeros(()), zeros, zeros, jnp.zeros((slots, inputs)), zeros, zeros)

    def after(
        self, time: Array, row: Observations, site_variance: Array
    ) -> tuple["Opening", Bool[Array, ""]]:
        """The record with one more row, if there is room; and whether a review is due."""
        origin, size = jnp.where(jnp.isinf(time), row.t, self.origin), len(self.t)
        kept = ~jnp.isnan(row.y) & jnp.isfinite(origin) & (self.count < size)
        inputs, error_bar = jnp.zeros(0) if row.x is None else row.x, row.y_variance
        values = row.t, row.y, inputs, 0.0 if error_bar is None else error_bar, site_variance
        # The first row fills every slot, so that the empty ones hold inputs that the kernel can take.
        slots = select(kept & (jnp.arange(size) >= self.count), values, tuple(self[2:]))
        return Opening(origin, self.count + kept, *slots), kept & ((self.count + 1) % (size // _REVIEWS) == 0)


class RobustState(NamedTuple):
    filtered: AugmentedState
    terms: LikelihoodTerms
    time: Float[Array, ""]
    opening: Opening


def reviewed(
    noise: StudentTNoise,
    prior: AugmentedState,
    systems_of: Callable[[Array, Observations], System],
    state: RobustState,
) -> AugmentedState:
    """The filter's state, found afresh without the outliers if it had trusted one."""
    origin, count, t, y, x, error_bars, trusted = state.opening
    filled = jnp.arange(len(t)) < count
    t, y = jnp.where(filled, t, state.time), jnp.where(filled, y, jnp.nan)
    systems = systems_of(previous_times(origin, t), Observations(t, None, x if x.size else None, error_bars))
    # Only a decision comes of it, so nothing is differentiated through the iteration.
    given = jax.lax.stop_gradient((noise, prior, systems, y[:, None]))
    sites = propagate(Sequential(), *given, jnp.arange(len(t)))
    outlier = filled & noise.is_outlier(sites.variance)
    rows = systems, jnp.where(outlier, jnp.nan, y)
    again, _ = jax.lax.scan(lambda filtered, row: match_step(noise, filtered, *row), prior, rows)
    return select((outlier & (trusted < sites.variance / 4)).any(), again, state.filtered)
