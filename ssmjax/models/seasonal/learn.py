"""The whole fit: choose each column's baseline, then the kernel, and refit on all the data."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ssmjax.core.checks import as_floats, check_finite, check_inputs, check_times, is_concrete
from ssmjax.core.progress import progress_display
from ssmjax.learning.grid_search import doubling
from ssmjax.models.seasonal.baseline import (
    FEWEST_VALUES,
    Baseline,
    BaselineTerms,
    Design,
    choose_terms,
    default_terms,
    normalize,
)
from ssmjax.models.seasonal.calibrate import calibrate
from ssmjax.models.seasonal.estimate import estimate, lagged_covariance
from ssmjax.models.seasonal.settings import (
    Options,
    SeasonalSettings,
    check_steps,
    read_options,
    terms_per_column,
)
from ssmjax.models.seasonal.validate import GRID_RATIO, select

MOST_CELLS = 200_000_000
LARGEST_SEARCHED = 6_000
LARGEST_KERNEL = 20_000
GROSS = 10
"""A gross error lies this many times as far from its column's median as any ordinary value."""


class ColumnWarning(UserWarning):
    """Some of a column's values, or all of them, cannot be modelled."""


def learn(
    given: SeasonalSettings, t: Any, y: Any, x: Any, keywords: dict[str, Any]
) -> tuple[dict[str, Any], tuple[float, ...]]:
    """The fitted model's fields by name, and the search's losses."""
    t, y, shape = _on_grid(given, t, y, x)
    y = _without_gross_errors(y)
    columns, window = y.shape[1], given.past + given.future
    options = read_options(keywords, columns)
    terms: Sequence[BaselineTerms] = terms_per_column(
        given.trend, given.harmonics, len(given.periods), columns
    )
    ranks = _ranks(given, columns)
    searching = (
        len(ranks) > 1
        or given.regularization is None
        or any(each.trend is None or None in each.harmonics for each in terms)
    )
    split = round(options.train_fraction * len(t)) if searching else len(t)
    if split < window or (searching and split == len(t)):
        needed = (
            max(window / options.train_fraction, 1 / (1 - options.train_fraction)) if searching else window
        )
        raise ValueError(
            f"The series spans {len(t)} steps, but a window of past + future = {window} needs "
            f"{int(np.ceil(needed))}. Lower past or future."
        )

    design = Design(t, given.periods, terms)
    searched = _choose_baselines(design, y, terms, options)
    if searching:
        default = [
            default_terms(design, y[:, i], each, searched[i], options.train_fraction)
            for i, each in enumerate(terms)
        ]
        design = Design(t, given.periods, searched + default)
        selection = select(given, design, y, searched, default, ranks, split, options)
        terms, rank, regularization, losses, _ = selection
    else:
        terms, rank, regularization, losses = searched, ranks[0], float(given.regularization), ()

    design = Design(t, given.periods, terms)
    coefficients, scale, residuals = normalize(design, y, terms, len(t))
    lags = lagged_covariance(residuals, window, given.estimator)
    kernel = estimate(lags, rank, given.estimator)
    if given.regularization is None:
        regularization = max(regularization, GRID_RATIO * kernel.least_regularization)
    kernel.check_definite(regularization)
    fields = {
        "trend": tuple(bool(each.trend) for each in terms),
        "harmonics": tuple(each.harmonics for each in terms),
        "rank": rank,
        "regularization": regularization,
        "baseline": Baseline(coefficients, design.center, design.span, design.waves),
        "kernel": kernel.kernel(),
        "scale": scale.reshape(shape),
    }
    if searching:
        calibrated = calibrate(
            selection, kernel, lags, regularization, scale, t, min(given.periods, default=1.0)
        )
        fields["calibration"], fields["intervals"] = calibrated
    return fields, losses


def _on_grid(given: SeasonalSettings, t: Any, y: Any, x: Any) -> tuple[np.ndarray, np.ndarray, tuple]:
    """Consecutive times from the first value to the last, y as a matrix on them, and the shape of a row."""
    if not is_concrete(given, t, y):
        raise ValueError("The search decides the model's shape, so call fit outside jit, grad and vmap.")
    check_times(t)
    t, y = np.asarray(t, dtype=float), as_floats(y, "y")
    if y.ndim not in (1, 2) or len(y) != len(t) or not y.size:
        raise ValueError(f"y has shape {y.shape}, but needs one row for each of the {len(t)} times.")
    check_finite(y, "y", allow_nan=True)
    check_inputs(x, len(t), 0)
    check_steps(t, y)
    shape, y = y.shape[1:], np.asarray(y).reshape(len(t), -1)
    if np.isnan(y).all():
        raise ValueError("Every value of y is NaN, so there is nothing to fit to.")
    t, y = (each[~np.isnan(y).all(1)] for each in (t, y))
    if (t[-1] - t[0] + 1) * y.shape[1] > MOST_CELLS or (len(t) > 1 and np.diff(t).min() > 1):
        raise ValueError(
            f"t must count steps of 1 over at most {MOST_CELLS // y.shape[1]:,} steps, but its values span "
            f"{t[-1] - t[0]:.10g} and are at least {np.diff(t).min():g} apart. "
            "Divide the times by their spacing."
        )
    grid = np.full((int(t[-1] - t[0]) + 1, y.shape[1]), np.nan)
    grid[(t - t[0]).astype(int)] = y
    return t[0] + np.arange(len(grid)), grid, shape


def _ordinary_range(values: np.ndarray) -> tuple[float, float]:
    """The median, and the distance from it beyond which a value is a gross error.

    At most 1% of the values, or one, lie beyond it. It is infinite if none stands out.
    """
    if len(values) < 2 * FEWEST_VALUES:
        return 0, np.inf
    center = np.median(values)
    distances = np.sort(np.abs(values - center))
    largest = distances[-1 - max(len(values) // 100, 1) :]
    jumps = np.flatnonzero(largest[1:] > GROSS * largest[:-1])
    # In a column that is mostly one value, such as rainfall, the rare large ones are the signal.
    return center, largest[jumps[0]] if len(jumps) and np.median(distances) > 0 else np.inf


def _without_gross_errors(y: np.ndarray) -> np.ndarray:
    """`y` with NaN for its gross errors, after a warning.

    One would dominate its column's least squares, and the held-out loss that all the columns share.
    """
    center, reach = np.transpose([_ordinary_range(column[~np.isnan(column)]) for column in y.T])
    gross = np.abs(y - center) > reach
    if count := gross.sum():
        warnings.warn(
            f"The fit leaves out {count} gross error{'s' * int(count > 1)} in the columns "
            f"{np.flatnonzero(gross.any(0)).tolist()}, counted from 0, such as {y[gross][-1]:g}. "
            "One among the latest rows still moves the forecast: make it a gap.",
            ColumnWarning,
            stacklevel=5,
        )
    return np.where(gross, np.nan, y)


def _choose_baselines(
    design: Design, y: np.ndarray, given: Sequence[BaselineTerms], options: Options
) -> list[BaselineTerms]:
    terms, counts = [], np.isfinite(y).sum(0)
    search = options.train_fraction, options.stretches, options.baseline_width
    with progress_display(options.progress) as display:
        task = display.add_task("")
        for column, each in enumerate(given):
            display.update(task, description=f"Baseline {column + 1} of {len(given)}")
            terms.append(choose_terms(design, y[:, column], each, *search))
            if FEWEST_VALUES <= counts[column] <= (size := len(design.indices(terms[-1]))):
                raise ValueError(
                    f"Column {column} of y has {counts[column]} values, too few for a baseline of {size} "
                    "coefficients. Lower harmonics."
                )
    if sparse := np.flatnonzero(counts < FEWEST_VALUES).tolist():
        warnings.warn(
            f"y has fewer than {FEWEST_VALUES} values in the columns {sparse}, counted from 0. Each is "
            "forecast as its mean, or zero if it is empty, with wide intervals.",
            ColumnWarning,
            stacklevel=5,
        )
    return terms


def _ranks(given: SeasonalSettings, columns: int) -> list[int]:
    """The ranks to try, from the lowest."""
    window = given.past + given.future
    if given.rank is None and columns > 1:
        return [rank for rank in doubling(columns) if rank * window <= LARGEST_SEARCHED]
    rank = min(given.rank, columns) if isinstance(given.rank, int) else columns
    if rank * window > LARGEST_KERNEL:
        raise ValueError(
            f"rank * (past + future) is {rank * window:,}, above the limit of {LARGEST_KERNEL:,}. "
            "Lower one of them."
        )
    return [rank]
