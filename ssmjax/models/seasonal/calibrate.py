"""Calibrating the intervals on held-out errors, since in-sample residuals understate them."""

import itertools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from ssmjax.learning.grid_search import doubling
from ssmjax.models.seasonal.estimate import Estimate
from ssmjax.models.seasonal.heldout import FEWEST_WINDOWS
from ssmjax.models.seasonal.intervals import ErrorTracker, Intervals, RecentErrors, memories, weighted_mean
from ssmjax.models.seasonal.kernels import ResidualKernel, column_toeplitz
from ssmjax.models.seasonal.validate import Fold, Selection

MOST_WINDOWS = 512
MOST_OPERATIONS = 1e11
PRIOR_WINDOWS = 10
PRIOR_ROWS = 50
"""Errors of the mean size that are added to each phase of the period, to flatten a short series' profile."""
MOST_PHASES = 24
LEVELS = np.array([0.8, 0.95])
TAILS = np.linspace(1e-4, 1.5, 150)
FAST_SHARES = np.linspace(0, 1, 11)


def calibrate(
    selection: Selection,
    kernel: Estimate,
    lags: np.ndarray,
    regularization: float,
    scale: np.ndarray,
    t: np.ndarray,
    period: float,
) -> tuple[Float[np.ndarray, "2 column"], Intervals]:
    """The model's fields `calibration` and `intervals`, fitted to the held-out errors of `selection`.

    `t` holds the times of all the rows, and the errors may vary within the `period`.
    """
    folds = selection.folds
    scores = _scores(selection, kernel, regularization) / scale
    baseline = np.concatenate([each.scale * each.residuals[each.start :] for each in folds]) / scale
    windows = np.isfinite(baseline).sum(0) / len(lags)
    credibility = windows / (windows + PRIOR_WINDOWS)

    def factor(values: np.ndarray) -> np.ndarray:
        # By the mean absolute error, so that a few spikes do not widen every interval.
        ratio = np.sqrt(np.pi / 2) * _mean(np.abs(values).reshape(-1, len(scale)))
        # Narrowing an interval takes more evidence than widening it.
        return np.where(ratio > 0, np.maximum(ratio, credibility * ratio + 1 - credibility), 1)

    near = factor(scores)
    far = np.maximum(near, factor(baseline))
    future = scores.shape[1]
    filters = _error_filters(lags, future, max(regularization, kernel.lift))
    tracker, recent = _fit_tracker(filters, folds, t, scale, period)
    targets = t[np.concatenate([each.held_out.origins for each in folds])][:, None] + np.arange(future)
    leads = np.minimum(targets[..., None] - recent.latest[:, None], future)
    scores = np.abs(scores / near) / np.asarray(tracker.profile(targets, leads, future))
    shares, by_lead = _by_lead(scores, leads, np.asarray(recent.sizes()), credibility)
    profile = np.asarray(tracker.profile(_held_out_times(folds, t), future, future))
    width, tail = _width_and_tail(np.abs(baseline / far) / profile, credibility)
    widths, tails = by_lead.swapaxes(0, 1)
    # The baseline alone is never surer than the kernel's last forecast.
    width = np.maximum(width, widths[-1] * near / far)
    intervals = Intervals(
        tracker, np.append(shares, shares[-1]), np.vstack([widths, width]), np.vstack([tails, tail])
    )
    return np.array([near, far]), intervals


def _mean(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """The mean of what is not NaN, or zero."""
    return np.nansum(values, axis) / np.maximum(np.isfinite(values).sum(axis), 1)


@eqx.filter_jit
def _variances(kernel: ResidualKernel, ridge: Array, seen: Array | np.ndarray, targets: np.ndarray) -> Array:
    return jax.lax.map(lambda mask: kernel.condition(mask, targets, ridge).variance(), seen)


def _scores(
    selection: Selection, kernel: Estimate, regularization: float
) -> Float[np.ndarray, "window future column"]:
    """The held-out errors, divided by the kernel's standard deviations for the same gaps."""
    seen = np.concatenate([each.held_out.seen.T for each in selection.folds])
    (_, rows, columns), window, rank = seen.shape, len(kernel.own), kernel.directions.shape[1]
    cost = 4 * window * rows * (rows * rank**3 + columns * (rank**2 + rows))
    count = int(np.clip(MOST_OPERATIONS / cost, FEWEST_WINDOWS, MOST_WINDOWS))
    exact = np.linspace(0, len(seen) - 1, 1 if (seen == seen[0]).all() else min(count, len(seen))).astype(int)
    ridge = jnp.asarray(max(regularization - kernel.lift, 0.0))
    found = _variances(kernel.kernel(), ridge, seen[exact], selection.folds[0].held_out.future)
    # The windows that cannot be afforded take the median.
    variances = np.tile(np.median(found, 0), (len(seen), 1, 1))
    variances[exact] = found
    return selection.errors() / np.sqrt(np.maximum(variances, 1e-12))


def _error_filters(lags: np.ndarray, future: int, ridge: float) -> Float[np.ndarray, "2 row column"]:
    """Weights on a window that give the error of each column's Yule-Walker forecast, 1 and `future` ahead."""
    own, past = np.diagonal(lags, axis1=1, axis2=2), np.arange(len(lags) - future)
    gram = column_toeplitz(own, past, past) + max(ridge, 1e-3) * np.eye(len(past))
    weights = np.linalg.solve(gram, column_toeplitz(own, past, past[-1] + np.array([1, future]))).T
    filters = np.zeros((2, *own.shape))
    filters[0, past + future - 1], filters[1, past], filters[:, -1] = *-weights, 1
    return filters


_run_tracker = eqx.filter_jit(ErrorTracker.track)


def _track(
    tracker: ErrorTracker, fold: Fold, t: np.ndarray, scale: np.ndarray, length: int
) -> tuple[RecentErrors, np.ndarray]:
    """The recent errors before each held-out window, and the errors of each held-out row."""
    future, end = len(fold.held_out.future), len(fold.residuals)
    length += tracker.filters.shape[1] + 3 * int(memories(future).max())
    rows = fold.residuals * fold.scale / scale
    rows = np.pad(rows, ((length, 0), (0, 0)), constant_values=np.nan)[-length:]
    times = t[0] + np.arange(end - length, end)
    recent, errors = jax.device_get(
        _run_tracker(tracker, times, np.nan_to_num(rows), ~np.isnan(rows), future)
    )
    before = fold.held_out.origins - end + length
    return jax.tree.map(lambda each: each[before], recent), errors[fold.start - end :]


def _fit_tracker(
    filters: np.ndarray, folds: Sequence[Fold], t: np.ndarray, scale: np.ndarray, period: float
) -> tuple[ErrorTracker, RecentErrors]:
    """An error tracker fitted to the held-out rows, and its recent errors before each held-out window."""
    # All folds take one length, and so one compilation.
    length = max(len(each.residuals) - each.start for each in folds)

    def run(tracker: ErrorTracker) -> tuple[RecentErrors, np.ndarray]:
        parts = [_track(tracker, each, t, scale, length) for each in folds]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    plain = ErrorTracker(filters, np.ones((min(round(period), MOST_PHASES), 2, len(scale))), period)
    errors, phases = run(plain)[1], np.asarray(plain.phase(_held_out_times(folds, t)))
    mean = np.where(_mean(errors) > 1e-9, _mean(errors), 1)
    usual = [
        (np.nansum(part, 0) + PRIOR_ROWS * mean) / (np.isfinite(part).sum(0) + PRIOR_ROWS)
        for part in (errors[phases == phase] for phase in range(len(plain.usual)))
    ]
    tracker = ErrorTracker(filters, np.array(usual), period)
    return tracker, run(tracker)[0]


def _held_out_times(folds: Sequence[Fold], t: np.ndarray) -> np.ndarray:
    return np.concatenate([t[each.start : len(each.residuals)] for each in folds])


def _by_lead(
    scores: Float[np.ndarray, "window future column"],
    leads: Float[np.ndarray, "window future column"],
    sizes: Float[np.ndarray, "window 2 column"],
    credibility: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each lead's share of the fast average, and its width and tail for each column.

    Leads are pooled in groups that double in size, and the groups' values are interpolated.
    """
    future = scores.shape[1]
    ends = np.array(doubling(future))
    shares, shapes = [], []
    for low, high in itertools.pairwise(ends):
        group = np.where((leads > low) & (leads <= high), scores, np.nan)
        windows, steps = np.nonzero(np.isfinite(group).any(-1))
        group, before = group[windows, steps], sizes[windows]
        shares.append(_fast_share(group, before) * credibility.max())
        shapes.append(_width_and_tail(group / weighted_mean(before, shares[-1]), credibility))
    every, centers = np.log(np.arange(1, future + 1)), np.log((ends[:-1] + 1 + ends[1:]) / 2)
    weights = np.column_stack([np.interp(every, centers, each) for each in np.eye(len(centers))])
    return weights @ shares, np.tensordot(weights, shapes, 1)


def _fast_share(scores: np.ndarray, sizes: np.ndarray) -> float:
    """The weight of the fast average, common to all columns, by maximum likelihood for exponential errors."""
    counted = np.isfinite(scores) & (np.nansum(scores, 0) > 0)

    def loss(share: float) -> float:
        size = weighted_mean(sizes, share)
        return np.log(size * np.maximum(_mean(scores / size), 1e-30)).sum(where=counted)

    return min(FAST_SHARES, key=loss)


def _width_and_tail(scores: np.ndarray, credibility: np.ndarray) -> Float[np.ndarray, "2 column"]:
    """The width and the tail of a Johnson SU whose intervals at `LEVELS` cover those shares of the scores.

    With little `credibility` they stay near those of the standard normal, as they do if all scores are zero.
    """
    normal = ndtri(0.5 + LEVELS / 2)
    columns = (column[np.isfinite(column)] for column in scores.T)
    found = np.transpose([np.quantile(each, LEVELS) if len(each) else 0 * LEVELS for each in columns])
    ratios = np.where(found[0] > 0, found / normal[:, None], 1)
    inner, outer = normal[:, None] * ratios ** np.where(ratios > 1, 1, credibility)
    tail = np.interp(outer / inner, np.sinh(TAILS * normal[1]) / np.sinh(TAILS * normal[0]), TAILS)
    tail = np.maximum(tail * np.sqrt(credibility), TAILS[0])
    # Where no tail gives both quantiles, the width splits the difference.
    quantiles = np.sinh(tail * normal[:, None]) / tail
    return np.array([np.sqrt(inner * outer / quantiles.prod(0)), tail])
