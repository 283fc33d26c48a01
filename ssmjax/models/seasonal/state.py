"""The state of a seasonal autoregression, and the kernel's normal forecasts from it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssmjax.core.distributions.continuous import Gaussian, MultivariateGaussian
from ssmjax.core.model import Times
from ssmjax.models.seasonal.intervals import Adjustment, IntervalState
from ssmjax.models.seasonal.windows import MaskedRows, SeasonalProcess, nan_off_grid


class SeasonalState(NamedTuple):
    """The `past` steps up to `last_seen`, the time of the last row that held any value."""

    time: Float[Array, ""]
    last_seen: Float[Array, ""]
    values: Float[Array, "past column"]
    seen: Bool[Array, "past column"]
    intervals: IntervalState | None = None
    """What a model with `intervals` keeps of its recent errors."""

    def window(self, end_if_empty: Array | float = 0.0) -> MaskedRows:
        end = jnp.where(self.seen.any(), self.last_seen, end_if_empty)
        return MaskedRows(end - np.arange(len(self.seen))[::-1], self.values, self.seen)


def empty_state(process: SeasonalProcess) -> SeasonalState:
    never, shape = jnp.array(-jnp.inf, float), (process.past, len(process.scale))
    intervals = None if process.intervals is None else process.intervals.tracker.initial_state()
    return SeasonalState(never, never, jnp.zeros(shape), jnp.zeros(shape, bool), intervals)


def update(process: SeasonalProcess, state: SeasonalState, t: Array, y: Array) -> SeasonalState:
    """The state after the row `y`. A row with no values leaves the window in place, so that it loses none."""
    row, past = MaskedRows.of(t[None], y), process.past
    shift = jnp.where(row.seen.any(), jnp.minimum(t - state.last_seen, past), 0).astype(int)

    def advance(rows: Array, new: Array) -> Array:
        rows = jax.lax.dynamic_slice_in_dim(jnp.pad(rows, ((0, past), (0, 0))), shift, past)
        return jnp.vstack([rows[:-1], jnp.where(row.seen, new, rows[-1:])])

    intervals = state.intervals
    if process.intervals is not None and intervals is not None:
        residuals = process.residuals(row)[0]
        intervals, _ = process.intervals.tracker.update(intervals, t, residuals, row.seen[0], process.future)
    values, last_seen = advance(state.values, row.values), jnp.where(row.seen.any(), t, state.last_seen)
    return SeasonalState(t, last_seen, values * nan_off_grid(t), advance(state.seen, row.seen), intervals)


def adjustment_after(process: SeasonalProcess, state: SeasonalState, t: Array) -> Adjustment:
    """The calibration of forecasts from this state to the times `t`."""
    if process.intervals is None or state.intervals is None:
        return Adjustment()
    return process.intervals.adjustment(state.intervals.errors, t)


def _targets(process: SeasonalProcess, state: SeasonalState, t: Array) -> tuple[Array, Array]:
    """The rows of the window at the times `t`, and which times lie beyond it."""
    lead = t - state.last_seen
    return jnp.minimum(lead, process.future).astype(int) + process.past - 1, lead > process.future


def without_gaps(process: SeasonalProcess) -> tuple[Any, Array]:
    """The conditional and the covariance of the row after a full window, which `joint_forecast` reuses."""
    seen = jnp.ones((process.past, len(process.scale)), bool)
    conditional = process.kernel.condition(seen, np.array([process.past]), process.ridge)
    return conditional, conditional.covariance()[0]


def joint_forecast(
    process: SeasonalProcess, state: SeasonalState, t: Array, usual: tuple[Any, Array] | None = None
) -> MultivariateGaussian:
    """The joint distribution of all the columns at one time. `usual` is the result of `without_gaps`."""
    row, beyond = _targets(process, state, t)
    residuals = process.residuals(state.window())

    def factorize_again() -> tuple[Array, Array]:
        conditional = process.kernel.condition(state.seen & ~beyond, row[None], process.ridge)
        return conditional.mean(residuals * ~beyond)[0], conditional.covariance()[0]

    if usual is None:
        mean, covariance = factorize_again()
    else:
        is_usual = state.seen.all() & (t == state.last_seen + 1)
        mean, covariance = jax.lax.cond(
            is_usual, lambda: (usual[0].mean(residuals)[0], usual[1]), factorize_again
        )
    size = process.error_size(beyond) * jnp.where(beyond, jnp.diagonal(covariance), 1) ** -0.5
    mean = (process.baseline(t[None])[0] + process.scale * mean) * nan_off_grid(t)
    return MultivariateGaussian(mean, size[:, None] * covariance * size)


def marginal_forecasts(process: SeasonalProcess, state: SeasonalState, t: Times) -> Gaussian:
    """Each column's marginal distribution at the times `t`, at a cost linear in the number of columns."""
    (rows, beyond), past = _targets(process, state, t), process.past
    targets, index = rows, jnp.arange(len(t))
    if len(t) > process.future:
        targets, index = jnp.arange(past - 1, past + process.future), rows - past + 1
    conditional = process.kernel.condition(state.seen, targets, process.ridge)
    mean = jnp.where(beyond[:, None], 0, conditional.mean(process.residuals(state.window()))[index])
    variance = process.variance(conditional.variance()[index], beyond)
    return state.window().at(t).keep(Gaussian(process.baseline(t) + process.scale * mean, variance))
