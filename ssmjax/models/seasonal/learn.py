"""The whole fit: choose each column's baseline, then the kernel, and refit on all the data."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from ssmjax.core.checks import as_floats, check_finite, check_inputs, check_times, is_concrete
from ssmjax.core.progress import progress_display
from ssmjax.learning.fit import FitResult, Status
from ssmjax.learning.grid_search import doubling
from ssmjax.models.seasonal.baseline import (
    FEWEST_VALUES,
    Baseline,
    Design,
    Terms,
    choose_terms,
    normalize,
)
from ssmjax.models.seasonal.calibrate import calibrate
from ssmjax.models.seasonal.estimate import estimate, lagged_covariance
from ssmjax.models.seasonal.settings import Options, read_options, terms_per_column
from ssmjax.models.seasonal.validate import GRID_RATIO, validate

if TYPE_CHECKING:
    from ssmjax.models.seasonal.model import SeasonalAutoregression

MOST_CELLS = 200_000_000
LARGEST_SEARCHED = 6_000
LARGEST_KERNEL = 20_000


class SparseColumnWarning(UserWarning):
    """A column has too few values to be modelled."""


def learn(model: "SeasonalAutoregression", t: Any, y: Any, x: Any, **given: Any) -> FitResult:
    t, y, shape = _on_grid(model, t, y, x)
    columns, window = y.shape[1], model.past + model.future
    options = read_options(given, columns)
    terms = terms_per_column(model.trend, model.harmonics, len(model.periods), columns)
    ranks = _ranks(model, columns)
    searching = (
        len(ranks) > 1
        or model.regularization is None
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

    terms = _choose_baselines(Design(t, model.periods, terms), y, terms, options)
    design = Design(t, model.periods, terms)
    if searching:
        rank, regularization, errors, losses = validate(model, design, y, terms, ranks, split, options)
    else:
        rank, regularization, losses = ranks[0], float(model.regularization), ()  # type: ignore[arg-type]

    coefficients, scale, residuals = normalize(design, y, terms, len(t))
    kernel = estimate(lagged_covariance(residuals, window, model.estimator), rank, model.estimator)
    if model.regularization is None:
        regularization = max(regularization, GRID_RATIO * kernel.least_regularization)
    kernel.check_definite(regularization)
    if searching:
        calibration = calibrate(errors, kernel, regularization, scale)
    else:
        # A model that is fitted again keeps what it knows of its errors.
        calibration = np.broadcast_to(1.0 if model.calibration is None else model.calibration, (2, columns))
    fitted = dataclasses.replace(
        model,
        trend=tuple(bool(each.trend) for each in terms),
        harmonics=tuple(each.harmonics for each in terms),
        rank=rank,
        regularization=jnp.asarray(regularization),
        baseline=Baseline(
            jnp.asarray(coefficients), jnp.asarray(design.center), jnp.asarray(design.span), design.waves
        ),
        kernel=kernel.kernel(),
        scale=jnp.reshape(scale, shape),
        calibration=jnp.asarray(calibration),
    )
    return FitResult(fitted, jnp.asarray(losses, dtype=float), Status.CONVERGED)


def _on_grid(model: "SeasonalAutoregression", t: Any, y: Any, x: Any) -> tuple[np.ndarray, np.ndarray, tuple]:
    """Consecutive times from the first value to the last, y as a matrix on them, and the shape of a row."""
    if not is_concrete(model, t, y):
        raise ValueError("The search decides the model's shape, so call fit outside jit, grad and vmap.")
    check_times(t)
    t, y = np.asarray(t, dtype=float), as_floats(y, "y")
    if y.ndim not in (1, 2) or len(y) != len(t) or not y.size:
        raise ValueError(f"y has shape {y.shape}, but needs one row for each of the {len(t)} times.")
    check_finite(y, "y", allow_nan=True)
    check_inputs(x, len(t), 0)
    model.check(t, y, None)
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


def _choose_baselines(design: Design, y: np.ndarray, given: Sequence[Terms], options: Options) -> list[Terms]:
    terms, counts = [], np.isfinite(y).sum(0)
    with progress_display(options.progress) as display:
        task = display.add_task("")
        for column, each in enumerate(given):
            display.update(task, description=f"Baseline {column + 1} of {len(given)}")
            terms.append(
                choose_terms(design, y[:, column], each, options.train_fraction, options.baseline_width)
            )
            if FEWEST_VALUES <= counts[column] <= (size := len(design.indices(terms[-1]))):
                raise ValueError(
                    f"Column {column} of y has {counts[column]} values, too few for a baseline of {size} "
                    "coefficients. Lower harmonics."
                )
    if sparse := np.flatnonzero(counts < FEWEST_VALUES).tolist():
        warnings.warn(
            f"y has fewer than {FEWEST_VALUES} values in the columns {sparse}, counted from 0. Each is "
            "forecast as its mean, or zero if it is empty, with wide intervals.",
            SparseColumnWarning,
            stacklevel=5,
        )
    return terms


def _ranks(model: "SeasonalAutoregression", columns: int) -> list[int]:
    window = model.past + model.future
    if model.rank is None and columns > 1:
        return [rank for rank in doubling(columns) if rank * window <= LARGEST_SEARCHED]
    rank = min(model.rank, columns) if isinstance(model.rank, int) else columns
    if rank * window > LARGEST_KERNEL:
        raise ValueError(
            f"rank * (past + future) is {rank * window:,}, above the limit of {LARGEST_KERNEL:,}. "
            "Lower one of them."
        )
    return [rank]
