"""Choosing a series' preprocessing: its bounds, its scales and their units, and the values to leave out."""

# This works in NumPy, where the classes say JAX, since each operation on JAX's arrays would compile.
# mypy: disable-error-code="arg-type, return-value"

import numpy as np

from ssmjax.core.distributions.quantile_average import Support
from ssmjax.core.distributions.transforms import Transforms
from ssmjax.models.combination.preprocessing import Preprocessing
from ssmjax.recipes.auto import left_out, robust
from ssmjax.recipes.auto.input_search import Standardized
from ssmjax.recipes.auto.robust import SIGNIFICANCE, median
from ssmjax.recipes.base import Bounds, bounds_of
from ssmjax.tables.series import Series

_LARGEST_COUNT = 100
"""Whole numbers whose latest median is above this are forecast as if they were continuous."""
_OFTEN = 0.05
_RESIDUE = 1e-10
"""A value this near to a bound, as a share of the larger values, is on it."""
_FREE_GROWTH = 0.75
_GROSS_ERROR = 25.0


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
        changes = changes - median(changes)
        sizes = np.sort(np.abs(changes), axis=0)
        # Where most changes are none, the others set the limit.
        limit = 8 * np.maximum(median(sizes), sizes[max(min(len(sizes) * 9 // 10, len(sizes) - 7), 0)] / 2.5)
        if not limit.all() and sizes[:, 0].any():
            limit = 8 * median(sizes[sizes[:, 0] > 0])
        changes = np.minimum(np.maximum(changes, -limit), limit)
        return np.abs(changes - changes.mean(0)).mean(0)

    return np.maximum(np.min([*map(size, changes)], axis=0), 1e-2 * median(np.abs(changes[0])))


def _support(values: np.ndarray, bounds: Bounds) -> Support:
    lower, upper = bounds_of(values, bounds)
    whole = np.isfinite(lower) and lower % 1 == 0 and not (values % 1).any()
    counts = whole and not upper % 1 > 0 and median(values[-24:]) - lower <= _LARGEST_COUNT
    return Support(np.array(float(lower)), np.array(float(upper)), np.array(float(counts)))


def fills_up(y: np.ndarray, support: Support) -> bool:
    """Whether the upper bound comes often enough to have a chance of its own."""
    seen = y[~np.isnan(y)]
    inside = (seen > support.lower) & (seen < support.upper)
    return bool((seen == support.upper).mean() > _OFTEN and inside.any())


def snapped(y: np.ndarray, bounds: Bounds) -> tuple[np.ndarray, np.ndarray]:
    """The values, with a bound or zero in place of what rounding has left of it; and how near that is."""
    sizes = np.abs(y[~np.isnan(y)])
    residue = _RESIDUE * np.sort(sizes)[-1 - len(sizes) // 20]
    residue = residue if (sizes > 1e4 * residue).sum() > 2 else 0.0
    for bound in (bounds[0] or 0.0, bounds[1]):
        y = y if bound is None else np.where(np.abs(y - bound) <= residue, bound, y)
    return y, np.array(residue)


def _transforms(values: np.ndarray, support: Support, full: bool) -> Transforms:
    # A scale that bends towards a bound is too steep for a series that often reaches it.
    lower, upper = float(support.lower), np.inf if full else float(support.upper)
    distances = np.abs(values[:, None] - [lower, upper])
    nearest = distances[distances > 0].min(initial=np.inf)

    def margin(width: float) -> float:
        """A power of ten, so that series share their programs."""
        return float(10 ** np.floor(np.log10(np.clip(nearest / width / 2, 1e-13, 1e-4))))

    if np.isfinite(lower):
        width = upper - lower if np.isfinite(upper) else median(values - lower)
        names = ("identity", "logit" if np.isfinite(upper) else "square root", "log")
        return Transforms(
            names, np.full(3, lower), np.full(3, width), margin=margin(width) if np.isfinite(upper) else 1e-4
        )
    middle = median(values)
    spread = robust.spread(values - middle) or np.abs(values - middle).mean()
    if np.isfinite(upper):
        widths = np.array([spread, spread, median(upper - values) or spread])
        return Transforms(
            ("identity", "asinh", "mirrored log"),
            np.array([middle, middle, upper]),
            widths,
            margin=margin(widths[2]),
        )
    return Transforms(("identity", "asinh"), np.full(2, middle), np.full(2, spread))


def _launch(t: np.ndarray, zero: np.ndarray, period: float | None, sparse: bool) -> float:
    """The time of the first value above the lower bound, if the run before it is no matter of chance."""
    run = int(np.argmin(zero))
    if not run:
        return t[0]
    later = zero[run:]
    starts, continues = (later[1:] & ~later[:-1]).sum(), (later[1:] & later[:-1]).sum()
    again = max((continues + 0.5) / (starts + continues + 2), later.mean())
    # A few small orders may all come late by chance.
    orders = np.arange((~later).sum())
    if sparse and np.prod((len(later) - orders) / (len(zero) - orders)) > SIGNIFICANCE:
        return t[0]
    return t[run] if not later.any() or (again**run < SIGNIFICANCE and run > (period or 0) / 2) else t[0]


def preprocess(
    series: Series, periods: tuple[float, ...], warm_up: int, bounds: Bounds
) -> tuple[Preprocessing, np.ndarray]:
    """The preprocessing, as yet without inputs, and the members' values, as times by scales."""
    t, y, period = series.t, series.y, periods[0] if periods else None
    seen = ~np.isnan(y)
    support = _support(y[seen], bounds)
    launch = _launch(
        t[seen],
        y[seen] == support.lower,
        period,
        bool(support.resolution) and np.nanmax(y) - support.lower < 10,
    )
    full, marked = fills_up(y, support), np.zeros(len(y), bool)
    if series.x is not None:
        # A row on which a marker is on is a promotion, and no outlier.
        x = Standardized.of(series.x, seen)
        marked = (x.is_marker & (np.nan_to_num(x.z) != 0)).any(1)
    lone = left_out.lone_values(y, period, _GROSS_ERROR * (1 + 9 * marked), float(support.resolution))
    y = np.where((y == support.lower) | (full & (y == support.upper)), np.nan, y)
    lone = lone if len(lone) < (~np.isnan(y)).sum() else lone[:0]
    y[lone] = np.nan
    transforms = _transforms(y[~np.isnan(y)], support, full)
    values = transforms.from_data(y, np)
    unit = typical_step(values, period)
    if period is not None and (first := left_out.early_step(values, warm_up, round(period), unit)):
        launch, values[:first] = t[first], np.nan
    early = left_out.early_outliers(values[:, 0], warm_up, period, unit[0])
    early = np.append(lone, early[~marked[early]])
    values[early] = np.nan
    used = values[~np.isnan(values[:, 0])]
    # With too few values to show a step, their size is the only hint of one. A count moves by whole numbers.
    slope = transforms.slope(median(used), np)
    size = median(np.abs(y[~np.isnan(y)])) or transforms.width[0]
    least = max(size * (0.3 if len(used) < 3 else 1e-6 if not unit.all() else 1e-9), 0.3 * support.resolution)
    unit = np.maximum(unit, least / slope)
    spells = left_out.with_spells(left_out.NONE, t[np.column_stack([early, early])])
    preprocessing = Preprocessing(
        transforms,
        used[0],
        unit,
        support,
        np.array(launch),
        spells,
        np.array(float(warm_up)),
        free_growth=np.array(_FREE_GROWTH),
        gross_error=np.array(_GROSS_ERROR),
    )
    return preprocessing, values


def steadiest_scale(preprocessing: Preprocessing) -> int:
    """The index of the scale on which an event most likely has one size whatever the level."""
    return -1 if preprocessing.has_log else 0


def _unexplained(values: np.ndarray, inputs: np.ndarray, lag: int) -> np.ndarray:
    """The values less the inputs' effects, by least squares on changes, if there are rows enough."""
    changes, causes = values[lag:] - values[:-lag], inputs[lag:] - inputs[:-lag]
    seen = ~np.isnan(changes[:, 0] + causes.sum(1))
    if seen.sum() < 10 + 4 * inputs.shape[1]:
        return values
    causes = causes[seen] - causes[seen].mean(0)
    return values - inputs @ np.linalg.lstsq(causes, changes[seen], rcond=1e-8)[0]


def refined(
    preprocessing: Preprocessing,
    t: np.ndarray,
    values: np.ndarray,
    columns: np.ndarray,
    periods: tuple[float, ...],
    has_inputs: bool,
) -> Preprocessing:
    """The preprocessing for values less their inputs' effects, given the calendar's `columns`.

    What those explain is neither part of a typical step nor a dip.
    """
    lag = max([1, *(round(each) for each in periods if len(t) >= 2.5 * each)])
    lag -= lag % round(periods[0]) if periods and lag > periods[0] else 0  # A year of whole weeks.
    if columns.any():
        values = _unexplained(values, columns, lag)
    least = preprocessing.unit / (1 if preprocessing.support.resolution else 50)

    def unit_of(values: np.ndarray) -> np.ndarray:
        return np.clip(typical_step(values, periods[0] if periods else None), least, preprocessing.unit)

    if columns.any() or has_inputs:
        preprocessing = preprocessing._replace(unit=unit_of(values))
    scale = steadiest_scale(preprocessing)
    if lag < 4 or not len(dips := left_out.dips(values[:, scale] / preprocessing.unit[scale], lag)):
        return preprocessing
    spells = left_out.with_spells(preprocessing.left_out, t[dips])
    within = ((spells[:, :1] <= t) & (t <= spells[:, 1:])).any(0)
    return preprocessing._replace(left_out=spells, unit=unit_of(np.where(within[:, None], np.nan, values)))  # type: ignore[index]
