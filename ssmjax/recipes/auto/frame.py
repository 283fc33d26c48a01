"""How a series is put to the members: its bounds, its scales and their units, and the values to leave out."""

# The frame is built in NumPy, where its classes say JAX, since each operation on JAX's arrays would compile.
# mypy: disable-error-code="arg-type, return-value"

import numpy as np

from ssmjax.core.distributions.blend import Support
from ssmjax.core.distributions.transforms import Transforms
from ssmjax.models.combination.frame import Frame
from ssmjax.recipes.base import Bounds, bounds_of
from ssmjax.tables.series import Series

_EARLY_OUTLIERS = 3
_GROSS = 12.0
"""In typical steps."""
_LARGEST_COUNT = 100
"""Whole numbers whose latest median is above this are forecast as if they were continuous."""
_UNLIKELY = 1e-3


def _median(values: np.ndarray) -> np.ndarray:
    """Down the first axis. Several times faster than NumPy's on a short series."""
    return np.sort(values, axis=0)[len(values) // 2]


def typical_step(values: np.ndarray, period: float | None) -> np.ndarray:
    """How much each column moves beyond its drift and its season, outliers apart. Zero if it cannot tell."""
    lags = [1] if period is None or len(values) < 2 * period else [1, round(period)]
    changes = [values[lag:] - values[:-lag] for lag in lags]
    changes = [each[~np.isnan(each[:, 0])] for each in changes]
    changes = [each for each in changes if len(each) > 2] or [
        np.diff(values[~np.isnan(values[:, 0])], axis=0)
    ]
    if not len(changes[0]):
        return np.zeros(values.shape[1])

    def size(changes: np.ndarray) -> np.ndarray:
        changes = changes - _median(changes)
        limit = 8 * _median(np.abs(changes))
        limit[limit == 0] = np.inf
        changes = np.minimum(np.maximum(changes, -limit), limit)
        return np.abs(changes - changes.mean(0)).mean(0)

    return np.maximum(np.min([*map(size, changes)], axis=0), 1e-2 * _median(np.abs(changes[0])))


def _support(values: np.ndarray, bounds: Bounds) -> Support:
    lower, upper = bounds_of(values, bounds)
    whole = np.isfinite(lower) and lower % 1 == 0 and not (values % 1).any()
    counts = whole and not upper % 1 > 0 and _median(values[-24:]) - lower <= _LARGEST_COUNT
    return Support(np.array(float(lower)), np.array(float(upper)), np.array(float(counts)))


def _transforms(values: np.ndarray, support: Support) -> Transforms:
    lower, upper = float(support.lower), float(support.upper)
    if np.isfinite(lower):
        width = upper - lower if np.isfinite(upper) else (values - lower).mean()
        names = ("identity", "logit" if np.isfinite(upper) else "square root", "log")
        return Transforms(names, np.full(3, lower), np.full(3, width))
    middle = _median(values)
    spread = 1.5 * _median(np.abs(values - middle)) or np.abs(values - middle).mean()
    if np.isfinite(upper):
        widths = np.array([spread, spread, (upper - values).mean()])
        return Transforms(("identity", "asinh", "mirrored log"), np.array([middle, middle, upper]), widths)
    return Transforms(("identity", "asinh"), np.full(2, middle), np.full(2, spread))


def _launch(t: np.ndarray, zero: np.ndarray, period: float | None) -> float:
    """The time of the first value above the lower bound, if the run before it is no matter of chance."""
    run = int(np.argmin(zero))
    if not run:
        return t[0]
    later = zero[run:]
    starts, continues = (later[1:] & ~later[:-1]).sum(), (later[1:] & later[:-1]).sum()
    again = max((continues + 0.5) / (starts + continues + 2), later.mean())
    return t[run] if not later.any() or (again**run < _UNLIKELY and run > (period or 0) / 2) else t[0]


def _early_outliers(
    t: np.ndarray, y: np.ndarray, count: int, period: float | None, step: float
) -> np.ndarray:
    """The times of gross errors among the first values: far from their neighbours, and from later seasons."""
    found, rows = np.full(_EARLY_OUTLIERS, -np.inf), np.flatnonzero(~np.isnan(y))
    head = y[rows[: count + 2]]
    if len(rows) < 8 or not step or np.abs(np.diff(head)).max() < _GROSS * step:
        return found
    near = np.lib.stride_tricks.sliding_window_view(np.pad(y[rows], 2, mode="reflect"), 5)
    excess = np.full(len(y), np.nan)
    excess[rows] = y[rows] - np.median(near, axis=1)
    rows = rows[:count]
    usual = np.full(len(rows), 0.0)
    if period is not None:
        later = rows[:, None, None] + np.round(period * np.arange(1, 4)).astype(int)[:, None] + [-1, 0, 1]
        later = np.where(later < len(y), np.abs(excess[np.minimum(later, len(y) - 1)]), np.nan)
        usual = np.nan_to_num(np.fmax.reduce(later, axis=(1, 2)), nan=np.inf)
    gross = np.abs(excess[rows]) / np.maximum(_GROSS * step, 4 * usual)
    worst = np.argsort(-gross)[:_EARLY_OUTLIERS]
    found[: len(worst)] = np.where(gross[worst] > 1, t[rows[worst]], -np.inf)
    return found


def frame_of(
    series: Series, periods: tuple[float, ...], warm_up: int, bounds: Bounds
) -> tuple[Frame, np.ndarray]:
    """The frame, as yet without inputs, and the values that the members will see, as times by scales."""
    t, y, period = series.t, series.y, periods[0] if periods else None
    seen = ~np.isnan(y)
    support = _support(y[seen], bounds)
    launch = _launch(t[seen], y[seen] == support.lower, period)
    y = np.where(y == support.lower, np.nan, y)
    transforms = _transforms(y[~np.isnan(y)], support)
    values = transforms.from_data(y, np)
    unit = typical_step(values, period)
    early = _early_outliers(t, values[:, 0], warm_up, period, unit[0])
    values[(t[:, None] == early).any(1)] = np.nan
    used = values[~np.isnan(values[:, 0])]
    # With too few values to show a step, their size is the only hint of one. A count moves by whole numbers.
    slope = transforms.slope(used.mean(0), np)
    size = np.nanmax(np.abs(y)) or transforms.width[0]
    least = max(size * (0.3 if len(used) < 3 else 1e-6), 0.3 * support.grain)
    unit = np.maximum(unit, least / slope)
    frame = Frame(transforms, used[0], unit, support, np.array(launch), early, np.array(float(warm_up)))
    return frame, values
