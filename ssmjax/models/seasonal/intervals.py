"""Intervals that follow recent errors, with their own width and tails for each lead and column.

The model's own errors would cost a factorisation at every row. So the errors followed are those of each
column's autoregression on itself, one step ahead and at the horizon, which rise and fall with them.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpyro.distributions import constraints

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian, MultivariateGaussian
from ssmjax.core.distributions.johnson import JohnsonSU
from ssmjax.core.linalg import outer
from ssmjax.core.model import Times
from ssmjax.core.parameters import Parameterized, parameter

FAST_MEMORY = 6
SLOW_MEMORY = 96
"""The slow average's memory in steps. It is four horizons if that is longer."""
PRIOR_ERRORS = np.array([[1.0], [8.0]])
"""Errors of the usual size that are added to the fast and the slow average, so that neither reaches zero."""
LARGEST_ERROR = 10
"""The cap on one error, in multiples of the average, so that an outlier does not widen intervals for long."""


class RecentErrors(NamedTuple):
    """A fast and a slow moving average of each column's absolute errors, in units of their usual size."""

    totals: Float[Array, "*time 2 column"]
    weights: Float[Array, "*time 2 column"]
    latest: Float[Array, "*time column"]
    """The time of each column's last value."""

    def sizes(self) -> Float[Array, "*time 2 column"]:
        """The two averages, which are 1 when errors are of the usual size."""
        return (self.totals + PRIOR_ERRORS) / (self.weights + PRIOR_ERRORS)


class IntervalState(NamedTuple):
    time: Float[Array, ""]
    residuals: Float[Array, "row column"]
    """The `past + future` steps up to `time`. A gap repeats the value before it."""
    seen: Bool[Array, "row column"]
    errors: RecentErrors


class ErrorTracker(Parameterized):
    """The filter that turns normalised residuals into `RecentErrors`."""

    filters: Float[Array, "2 row column"] = parameter(learned=False)
    """Weights on the last rows that give the error of a forecast one step ahead, and `future` ahead."""
    usual: Float[Array, "phase 2 column"] = parameter(constraints.positive, learned=False)
    """The mean size of those errors on held-out data, in equal parts of the `period`."""
    period: float = eqx.field(static=True)

    def phase(self, t: Float[Array | np.ndarray, "*time"]) -> Int[Array, "*time"]:
        return jnp.round(t % self.period / self.period * len(self.usual)).astype(int) % len(self.usual)

    def profile(
        self, t: Float[Array | np.ndarray, "*time"], lead: Any, future: int
    ) -> Float[Array, "*time column"]:
        """The usual size of the errors at these times, relative to their mean over the period."""
        nearness = 1 - jnp.log(jnp.clip(lead, 1, future)) / np.log(max(future, 2))
        return weighted_mean(self.usual[self.phase(t)] / self.usual.mean(0), nearness)

    def initial_state(self) -> IntervalState:
        never, shape = jnp.array(-jnp.inf, float), self.filters.shape[1:]
        nothing = jnp.zeros_like(self.usual[0])
        errors = RecentErrors(nothing, nothing, jnp.full(shape[1], never))
        return IntervalState(never, jnp.zeros(shape), jnp.zeros(shape, bool), errors)

    def update(
        self, state: IntervalState, t: Array, values: Array, seen: Array, future: int
    ) -> tuple[IntervalState, Float[Array, "2 column"]]:
        """The state after a row of residuals, and that row's two errors, which are NaN if not `seen`."""
        size, errors = len(state.seen), state.errors
        rows = jnp.arange(size) + jnp.minimum(t - state.time, size).astype(int)
        held = jnp.minimum(rows, size - 1)
        earlier = state.seen[held] & (rows < size)[:, None]
        # A column's first value stands for all of its past, as does the first after a long gap.
        written = seen & ((np.arange(size) == size - 1)[:, None] | ~earlier.any(0))
        residuals = jnp.where(written, values, state.residuals[held])

        counts = seen & earlier[np.array([-2, -1 - future])]
        error = jnp.abs((self.filters * residuals).sum(1)) / self.usual[self.phase(t)]
        error = jnp.where(counts, jnp.minimum(error, LARGEST_ERROR * jnp.maximum(errors.sizes(), 1)), 0)
        decay = jnp.exp(-jnp.where(seen, t - errors.latest, 0) / memories(future))
        latest = jnp.where(seen, t, errors.latest)
        errors = RecentErrors(decay * errors.totals + error, decay * errors.weights + counts, latest)
        state = IntervalState(t, residuals, earlier.at[-1].max(seen), errors)
        return state, jnp.where(counts, error, jnp.nan)

    def track(
        self, t: Times, values: Array, seen: Array, future: int
    ) -> tuple[RecentErrors, Float[Array, "time 2 column"]]:
        """The recent errors before each row and after the last, and each row's own errors."""

        def step(state: IntervalState, row: tuple) -> tuple[IntervalState, tuple]:
            updated, error = self.update(state, row[0], row[1], row[2], future)
            return updated, (state.errors, error)

        state, (before, each) = jax.lax.scan(step, self.initial_state(), (t, values, seen))
        return jax.tree.map(lambda rows, last: jnp.append(rows, last[None], 0), before, state.errors), each


def memories(future: int) -> np.ndarray:
    """The memories of the fast and the slow average, in steps."""
    return np.array([[FAST_MEMORY], [max(SLOW_MEMORY, 4 * future)]], float)


def weighted_mean(sizes: Any, share: Any) -> Any:
    """The weighted mean of a pair on the axis before the columns, with weight `share` on the first."""
    return share * sizes[..., 0, :] + (1 - share) * sizes[..., 1, :]


class Intervals(Parameterized):
    """The intervals' calibration for each lead from 1 to `future`, and in a last row for all later leads.

    A lead counts the steps since the column's own last value.
    """

    tracker: ErrorTracker
    fast_shares: Float[Array, " lead"] = parameter(constraints.unit_interval, learned=False)
    """The weight of the fast average against the slow one."""
    widths: Float[Array, "lead column"] = parameter(constraints.positive, learned=False)
    """A factor on the standard deviation, when recent errors are of the usual size."""
    tails: Float[Array, "lead column"] = parameter(constraints.positive, learned=False)

    def suits(self, past: int, future: int, columns: int) -> bool:
        return self.widths.shape == (future + 1, columns) and self.tracker.filters.shape[1] == past + future

    def adjustment(self, errors: RecentErrors, t: Float[Array, "*time"]) -> "Adjustment":
        """The width and the tail at the times `t`, given the recent errors."""
        future, columns = len(self.widths) - 1, np.arange(self.widths.shape[1])
        lead = t[..., None] - errors.latest
        row = jnp.clip(lead - 1, 0, future).astype(int)
        # Far ahead, today's errors say nothing.
        fading = jnp.exp(-jnp.maximum(lead - future, 0) / memories(future)[1])[..., None, :]
        size = weighted_mean(1 + (errors.sizes() - 1) * fading, self.fast_shares[row])
        size *= self.tracker.profile(t, lead, future)
        return Adjustment(size * self.widths[row, columns], self.tails[row, columns])


class Adjustment(NamedTuple):
    """A width and a tail that turn the kernel's normal distributions into calibrated ones; or none."""

    width: Float[Array, "*time column"] | None = None
    tail: Float[Array, "*time column"] | None = None

    def apply(self, normal: Gaussian | MultivariateGaussian) -> Prediction:
        if self.width is None or self.tail is None:
            return normal
        width, tail = self.width.reshape(normal.mean.shape), self.tail.reshape(normal.mean.shape)
        if isinstance(normal, MultivariateGaussian):
            return JohnsonSU(MultivariateGaussian(normal.mean, outer(width, width) * normal.covariance), tail)
        return JohnsonSU(Gaussian(normal.mean, width**2 * normal.variance), tail)

    def move(self, paths: Float[Array, "sample time column"], normal: Gaussian) -> Array:
        """The paths, whose entries follow `normal`, moved to the same quantiles of the calibrated
        distributions.
        """
        calibrated = self.apply(normal)
        if self.width is None or not isinstance(calibrated, JohnsonSU):
            return paths
        return calibrated.stretch(normal.mean + self.width * (paths - normal.mean))
