"""The whole fit: choose each column's baseline, then the kernel, and refit on all the data."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize

from ssmjax.core.checks import as_floats, check_finite, check_inputs, check_times, check_whole, is_concrete
from ssmjax.learning.fit import FitResult, Status
from ssmjax.learning.search import greedy_search, progress_display
from ssmjax.models.seasonal.baseline import Baseline, Design, Terms, choose_terms, fit_coefficients
from ssmjax.models.seasonal.calibrate import Errors, calibrate
from ssmjax.models.seasonal.estimate import LEAST_EIGENVALUE, Estimate, estimate, lagged_covariance
from ssmjax.models.seasonal.heldout import HeldOut
from ssmjax.models.seasonal.settings import terms_per_column

if TYPE_CHECKING:
    from ssmjax.models.seasonal.model import SeasonalAutoregression

GRID_RATIO = 10 ** (1 / 3)
MOST_CELLS = 200_000_000
LARGEST_SEARCHED = 6_000
LARGEST_KERNEL = 20_000


class Options(NamedTuple):
    train_fraction: float = 2 / 3
    width: int = 1
    refine: bool = True
    progress: bool = False


def learn(model: "SeasonalAutoregression", t: Any, y: Any, x: Any, **given: Any) -> FitResult:
    options = _options(given)
    t, y, shape = _on_grid(model, t, y, x)
    columns, window = y.shape[1], model.past + model.future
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

    design = Design(t, model.periods, terms)
    with progress_display(options.progress) as display:
        task = display.add_task("")
        for column in range(columns):
            display.update(task, description=f"Baseline {column + 1} of {columns}")
            terms[column] = choose_terms(
                design, y[:, column], terms[column], options.train_fraction, options.width
            )
    design = Design(t, model.periods, terms)
    for column, each in enumerate(terms):
        if (count := np.isfinite(y[:, column]).sum()) <= len(design.indices(each)):
            raise ValueError(
                f"Column {column} of y has too few values ({count}) for a baseline of "
                f"{len(design.indices(each))} coefficients. Drop the column, or lower harmonics."
            )

    if searching:
        rank, regularization, errors, losses = _validate(model, design, y, terms, ranks, split, options)
    else:
        rank, regularization, losses = ranks[0], float(model.regularization), ()  # type: ignore[arg-type]

    coefficients, scale, residuals = _normalize(design, y, terms, len(t))
    kernel = estimate(lagged_covariance(residuals, window, model.estimator), rank, model.estimator)
    if model.regularization is None:
        regularization = max(regularization, GRID_RATIO * kernel.least_regularization)
    _check_definite(kernel, regularization)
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
        regularization=regularization,
        baseline=Baseline(coefficients, design.center, design.span, design.waves),
        kernel=kernel.kernel(),
        scale=scale.reshape(shape),
        calibration=calibration,
    )
    return FitResult(fitted, jnp.asarray(losses, dtype=float), Status.CONVERGED)


def _options(given: dict[str, Any]) -> Options:
    if unknown := [name for name in given if name not in Options._fields]:
        raise ValueError(
            f"SeasonalAutoregression is fitted by search, and takes no {unknown[0]}. Its options are "
            f"{', '.join(Options._fields)}. To fix a hyperparameter, give it to the constructor."
        )
    options = Options(**given)
    check_whole(options.width, "width", 1)
    if not 0 < options.train_fraction < 1:
        raise ValueError(f"train_fraction must lie between 0 and 1, got {options.train_fraction}.")
    return options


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
    if (empty := np.isnan(y).all(0)).any():
        raise ValueError(f"Column {np.argmax(empty)} of y has no values. Drop it.")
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


def _ranks(model: "SeasonalAutoregression", columns: int) -> list[int]:
    """The ranks to try. They double, because the loss is too bumpy in the rank for single steps."""
    window = model.past + model.future
    if model.rank is None and columns > 1:
        ladder = {0, columns, *(2**k for k in range(columns.bit_length()))}
        return sorted(rank for rank in ladder if rank <= columns and rank * window <= LARGEST_SEARCHED)
    rank = min(model.rank, columns) if isinstance(model.rank, int) else columns
    if rank * window > LARGEST_KERNEL:
        raise ValueError(
            f"rank * (past + future) is {rank * window:,}, above the limit of {LARGEST_KERNEL:,}. "
            "Lower one of them."
        )
    return [rank]


def _normalize(design: Design, y: np.ndarray, terms: Sequence[Terms], split: int) -> tuple[np.ndarray, ...]:
    """The coefficients and scales of the first `split` rows, and the normalised residuals of every row."""
    coefficients = fit_coefficients(design, y[:split], terms)
    residuals = y - design.matrix @ coefficients
    size = np.abs(np.nan_to_num(y[:split])).max(0)
    size = np.where(size > 0, size, 1.0)
    count = np.maximum(np.isfinite(y[:split]).sum(0), 1)
    scale = size * np.sqrt(np.nansum((residuals[:split] / size) ** 2, 0) / count)
    # Where the baseline is exact, what is left is rounding, which must not inform the other columns.
    exact = scale <= np.maximum(1e-14 * size, 1e-7 * np.abs(coefficients[1:]).max(0))
    scale = np.where(exact, 1e-6 * size, scale)
    return coefficients, scale, np.where(exact, 0 * residuals, residuals / scale)


def _check_definite(kernel: Estimate, regularization: float) -> None:
    if regularization < kernel.least_regularization:
        raise ValueError(
            f"The kernel is indefinite, and regularization={regularization:g} does not make up for that. "
            f'Raise it above {1.01 * kernel.least_regularization:.3g}, or use estimator="positive".'
        )


def _validate(
    model: "SeasonalAutoregression",
    design: Design,
    y: np.ndarray,
    terms: Sequence[Terms],
    ranks: Sequence[int],
    split: int,
    options: Options,
) -> tuple[int, float, Errors, tuple[float, ...]]:
    """The rank, the regularisation, the errors and the search's losses, from the rows held out."""
    window = model.past + model.future
    _, scale, residuals = _normalize(design, y, terms, split)
    for column, each in enumerate(terms):
        # A column that starts late has no baseline yet, so its errors say nothing of the kernel.
        rows = np.flatnonzero(np.isfinite(y[:, column]))
        train = rows[rows < split]
        few = len(train) <= max(len(design.indices(each)), options.train_fraction * len(rows) / 2)
        if few or design.feasible(each, train) != each:
            residuals[:, column] = np.nan
    lags = lagged_covariance(residuals[:split], window, model.estimator)
    held_out = HeldOut(residuals, split, model.past, model.future)
    kernel = functools.lru_cache(4)(lambda rank: estimate(lags, rank, model.estimator))

    largest = y.shape[1] * window
    steps = np.arange(np.log(largest / LEAST_EIGENVALUE) / np.log(GRID_RATIO))
    grid = {"rank": ranks, "regularization": (largest / GRID_RATIO**steps).tolist()}
    fixed = {} if model.regularization is None else {"regularization": float(model.regularization)}
    if not held_out.scored.any():
        raise ValueError(
            f"No column has enough values both before and after step {split} to choose the hyperparameters. "
            "Change train_fraction, or give trend, harmonics, rank and regularization to the constructor."
        )
    if fixed:
        _check_definite(kernel(ranks[0]), fixed["regularization"])
    search = greedy_search(
        lambda rank, regularization: round(held_out.loss(kernel(rank), regularization), 12),
        grid,
        width=options.width,
        fixed=fixed,
        progress=options.progress,
    )
    (rank, regularization), losses = search.best.values(), search.losses
    if options.refine and not fixed:
        regularization, loss = _refine(held_out, kernel(rank), regularization)
        losses += (loss,)
    errors = Errors(
        scale * held_out.errors(kernel(rank), regularization), held_out.seen, scale * residuals[split:]
    )
    return rank, regularization, errors, losses


def _refine(held_out: HeldOut, kernel: Estimate, start: float) -> tuple[float, float]:
    """Follow the gradient of the held-out loss, between the neighbours of `start` on the grid."""

    def objective(logarithm: np.ndarray) -> tuple[float, np.ndarray]:
        loss, slope = held_out.loss_and_slope(kernel, np.exp(logarithm[0]))
        return loss, slope * np.exp(logarithm)

    bounds = np.log([[max(start / GRID_RATIO, kernel.lift, LEAST_EIGENVALUE), start * GRID_RATIO]])
    limits = {"maxfun": 8, "gtol": 1e-7}
    found = scipy.optimize.minimize(objective, np.log([start]), jac=True, bounds=bounds, options=limits)
    return float(np.exp(found.x[0])), float(found.fun)
