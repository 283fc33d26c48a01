"""Inference at any times, by placing a window of the kernel over each of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.model import Times
from ssmjax.models.seasonal.baseline import Baseline
from ssmjax.models.seasonal.intervals import Adjustment, Intervals
from ssmjax.models.seasonal.kernels import ResidualKernel


class MaskedRows(NamedTuple):
    """Rows of values with a mask. A value that is not seen is zero. Of rows at one time, the first counts."""

    t: Times
    values: Float[Array, "time column"]
    seen: Bool[Array, "time column"]

    @staticmethod
    def of(t: Times, y: Array) -> "MaskedRows":
        y = y.reshape(len(t), -1)
        return MaskedRows(t, jnp.where(jnp.isnan(y), 0, y), ~jnp.isnan(y))

    def at(self, t: Times) -> "MaskedRows":
        """The rows at the times `t`. Nothing is seen at a time that has no row."""
        index = jnp.minimum(jnp.searchsorted(self.t, t), len(self.t) - 1)
        seen = self.seen[index] & (self.t[index] == t)[:, None]
        return MaskedRows(t, jnp.where(seen, self.values[index], 0), seen)

    def keep(self, prediction: Gaussian) -> Gaussian:
        """The prediction for these same times, with the seen values in place of their estimates."""
        mean, variance = prediction.mean, prediction.variance
        return Gaussian(jnp.where(self.seen, self.values, mean), jnp.where(self.seen, 0, variance))

    def latest(self) -> Float[Array, " column"]:
        """The time of each column's last value."""
        return jnp.where(self.seen, self.t[:, None], -jnp.inf).max(0)

    def present(self, future: int) -> Float[Array, ""]:
        """The time at which the first column ends. Columns that go on for longer are known in advance.

        A column that ended more than `future` steps before the last one is ignored.
        """
        latest = self.latest()
        return jnp.where(latest >= latest.max() - future, latest, jnp.inf).min()


class SeasonalProcess(NamedTuple):
    """The baseline and the residuals' Gaussian process, by column even for a scalar series."""

    past: int
    future: int
    baseline: Baseline
    kernel: ResidualKernel
    ridge: Float[Array, ""]
    """The regularisation, less the jitter that the kernel already holds."""
    scale: Float[Array, " column"]
    error_scale: Float[Array, " column"]
    baseline_scale: Float[Array, " column"]
    intervals: Intervals | None

    def residuals(self, window: MaskedRows) -> Float[Array, "time column"]:
        """The normalised residuals from the baseline (equation 4), with zero in the gaps."""
        return jnp.where(window.seen, (window.values - self.baseline(window.t)) / self.scale, 0)

    def error_size(self, uninformed: Bool[Array, "..."]) -> Float[Array, "... column"]:
        """The factor from a normalised error to the data's units.

        It is the baseline's where `uninformed`.
        """
        return jnp.where(uninformed[..., None], self.baseline_scale, self.error_scale)

    def variance(self, normalized: Array, uninformed: Bool[Array, "..."]) -> Array:
        # Only rounding can make it negative: the kernel is positive definite.
        return self.error_size(uninformed) ** 2 * jnp.where(
            uninformed[..., None], 1, jnp.maximum(normalized, 0)
        )

    def adjustment(self, observations: MaskedRows, t: Times) -> Adjustment:
        """The calibration at the times `t`, from the errors before each."""
        if self.intervals is None:
            return Adjustment()
        residuals = self.residuals(observations)
        errors, _ = self.intervals.tracker.track(observations.t, residuals, observations.seen, self.future)
        before = jnp.searchsorted(observations.t, t)
        return self.intervals.adjustment(jax.tree.map(lambda rows: rows[before], errors), t)


def nan_off_grid(t: Array) -> Array:
    return jnp.where(t == jnp.round(t), 1.0, jnp.nan)


def nan_unless_on_grid(result: Any, t: Times, observations: MaskedRows | None) -> Any:
    """The result, with NaN if times are fractional or repeated, since traced code cannot refuse them."""
    factor = nan_off_grid(t)[:, None]
    if observations is not None:
        repeated = ((jnp.diff(observations.t) == 0) & observations.seen[1:].any(1)).any()
        factor *= nan_off_grid(observations.t).prod() * jnp.where(repeated, jnp.nan, 1)
    return jax.tree.map(lambda leaf: factor * leaf, result)


def _window_ends(
    process: SeasonalProcess, observations: MaskedRows, now: Array, t: Times
) -> tuple[Times, Bool[Array, " time"]]:
    """The end of the window for each time, and whether that time is beyond the kernel's horizon."""
    future, window = process.future, process.past + process.future
    last = observations.latest().max()
    last, now = (jnp.where(jnp.isfinite(last), each, t.min() - future - 1) for each in (last, now))
    # Among the data, a window serves only its middle half, so that each time has neighbours on both sides.
    stride = window // 2
    among = jnp.minimum(now + stride * jnp.ceil((t - now) / stride) + (window - stride) // 2, last)
    after = last + future * jnp.ceil((t - last) / future)
    end = jnp.where((t > now) & (t <= now + future), now + future, jnp.where(t > last, after, among))
    return end, t > last + future


def _solve_windows(solve: Callable, start: Any, end: Times, needed: Array, t: Times, window: int) -> Any:
    """Each time's row from the solution for its window. Each needed window is solved once, in order.

    `solve(end, previous_end, previous)` returns arrays with the window's rows first, as `start` has.
    """

    def step(carry: tuple, target: tuple) -> tuple[tuple, Any]:
        end, needed, t = target
        carry = jax.lax.cond(needed & (end != carry[0]), lambda: (end, solve(end, *carry)), lambda: carry)
        row = (t - end).astype(int) + window - 1
        return carry, jax.tree.map(lambda rows: rows[row], carry[1])

    order = jnp.argsort(end)
    _, rows = jax.lax.scan(step, (jnp.array(-jnp.inf, float), start), (end[order], needed[order], t[order]))
    return jax.tree.map(lambda each: each[jnp.argsort(order)], rows)


def marginals(process: SeasonalProcess, observations: MaskedRows, t: Times) -> Gaussian:
    """The distribution of every column at the times `t`."""
    rows, now = np.arange(process.past + process.future), observations.present(process.future)
    known, (end, beyond) = observations.at(t), _window_ends(process, observations, now, t)

    def solve(end: Array, *_: Any) -> tuple[Array, Array]:
        window = observations.at(end - rows[::-1])
        conditional = process.kernel.condition(window.seen, rows, process.ridge)
        variance = process.variance(conditional.variance(), ~window.seen.any())
        return conditional.mean(process.residuals(window)), variance

    start = jnp.zeros((len(rows), len(process.scale)))
    mean, variance = _solve_windows(solve, (start, start), end, ~beyond & ~known.seen.all(1), t, len(rows))
    mean = process.baseline(t) + process.scale * jnp.where(beyond[:, None], 0, mean)
    variance = jnp.where(beyond[:, None], process.baseline_scale**2, variance)
    return known.keep(Gaussian(mean, variance))


def paths(
    process: SeasonalProcess,
    observations: MaskedRows,
    now: Array,
    t: Times,
    key: PRNGKeyArray,
    num_samples: int,
    depth: int,
) -> Float[Array, "sample time column"]:
    """Sample paths that are joint within each window. Only a window's first `depth` rows can hold values.

    Beyond the horizon, each window continues the one before, in a stationary path about the baseline.
    """
    kernel, past, future = process.kernel, process.past, process.future
    rows = np.arange(past + future)
    root: Any = kernel.root()
    known, (end, beyond) = observations.at(t), _window_ends(process, observations, now, t)
    first_beyond = jnp.where(beyond, end, jnp.inf).min()

    def solve(end: Array, previous_end: Array, previous: Array) -> Array:
        window = observations.at((end - rows[::-1])[:depth])
        far = end >= first_beyond
        continues = (end > first_beyond) & (end == previous_end + future)
        seen = jnp.where(far, continues & (rows[:depth, None] < past), window.seen)
        ridge = jnp.where(far, 0, process.ridge)
        conditional = kernel.condition(seen, rows, ridge)
        residuals = jnp.where(far, 0, process.residuals(window))

        def deviation(key: PRNGKeyArray, previous: Array) -> Array:
            # Matheron's rule: draw from the prior, and take away what the same values would say of it.
            prior_key, noise_key = jax.random.split(key)
            prior = kernel.draw(root, prior_key)
            noisy = prior[:depth] + jnp.sqrt(ridge) * jax.random.normal(noise_key, seen.shape)
            earlier = jnp.where(far, jnp.roll(previous / process.baseline_scale, -future, 0)[:depth], 0)
            return prior + conditional.mean(jnp.where(seen, earlier - noisy, 0))

        keys = jax.random.split(jax.random.fold_in(key, (end - t.min()).astype(int)), num_samples)
        size = process.error_size(far | ~seen.any())
        mean = process.scale * conditional.mean(residuals)
        return mean[:, None] + size * jax.vmap(deviation, (0, 1), 1)(keys, previous)

    start = jnp.zeros((len(rows), num_samples, len(process.scale)))
    drawn = _solve_windows(solve, start, end, ~known.seen.all(1), t, len(rows)).swapaxes(0, 1)
    return jnp.where(known.seen, known.values, process.baseline(t) + drawn)


def posterior_paths(
    process: SeasonalProcess,
    observations: MaskedRows,
    adjustment: Adjustment,
    t: Times,
    key: PRNGKeyArray,
    num_samples: int,
) -> Float[Array, "sample time column"]:
    """Calibrated draws given values on either side of the times `t`."""
    now, depth = observations.present(process.future), process.past + process.future
    drawn = paths(process, observations, now, t, key, num_samples, depth)
    return adjustment.move(drawn, marginals(process, observations, t))
