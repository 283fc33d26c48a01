"""Choosing the kernel's rank and regularisation on the rows that are held out."""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.optimize

from ssmjax.learning.grid_search import greedy_search
from ssmjax.models.seasonal.baseline import FEWEST_VALUES, Design, Terms, normalize
from ssmjax.models.seasonal.calibrate import Errors
from ssmjax.models.seasonal.estimate import LEAST_EIGENVALUE, Estimate, estimate, lagged_covariance
from ssmjax.models.seasonal.heldout import HeldOut
from ssmjax.models.seasonal.settings import Hyperparameters, Options

GRID_RATIO = 10 ** (1 / 3)


def validate(
    given: Hyperparameters,
    design: Design,
    y: np.ndarray,
    terms: Sequence[Terms],
    ranks: Sequence[int],
    split: int,
    options: Options,
) -> tuple[int, float, Errors, tuple[float, ...]]:
    """The rank, the regularisation, the errors and the search's losses, from the rows held out."""
    window = given.past + given.future
    _, scale, residuals = normalize(design, y, terms, split)
    for column, each in enumerate(terms):
        # A column that starts late has no baseline yet, so its errors say nothing of the kernel.
        rows = np.flatnonzero(np.isfinite(y[:, column]))
        train = rows[rows < split]
        few = len(train) <= max(
            len(design.indices(each)), FEWEST_VALUES - 1, options.train_fraction * len(rows) / 2
        )
        if few or design.feasible(each, train) != each:
            residuals[:, column] = np.nan
    lags = lagged_covariance(residuals[:split], window, given.estimator)
    held_out = HeldOut(residuals, split, given.past, given.future, options.known_ahead)
    kernel = functools.lru_cache(4)(lambda rank: estimate(lags, rank, given.estimator))

    largest = y.shape[1] * window
    steps = np.arange(np.log(largest / LEAST_EIGENVALUE) / np.log(GRID_RATIO))
    grid = {"rank": ranks, "regularization": (largest / GRID_RATIO**steps).tolist()}
    fixed = {} if given.regularization is None else {"regularization": float(given.regularization)}
    if not held_out.scored.any():
        raise ValueError(
            f"No column has enough values both before and after step {split} to choose the hyperparameters. "
            "Change train_fraction, or give trend, harmonics, rank and regularization to the constructor."
        )
    if fixed:
        kernel(ranks[0]).check_definite(fixed["regularization"])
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
        scale * held_out.errors(kernel(rank), regularization),
        held_out.seen.T,
        held_out.future,
        scale * residuals[split:],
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
