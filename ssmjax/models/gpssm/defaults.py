"""A structure, priors and a start for standardised data about which nothing else is known."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ssmjax.models.gpssm.basis import Basis, HilbertBasis, LinearBasis
from ssmjax.models.gpssm.covariances import CovariancePrior
from ssmjax.models.gpssm.model import GPStateSpace
from ssmjax.models.gpssm.start import fill_gaps, hidden_coordinates

_SINES = {1: 24, 2: 10, 3: 5, 4: 3}
"""The number of sines along each column of a basis, by its number of columns."""
_MARGIN, _LINEAR_MARGIN = 1.6, 3.0
_LONG_WINDOW = 10
_ROWS_PER_STATE = 25
_MOST_SCORED_ROWS = 400
_LEAST_ERROR = 1e-10
_COST_OF_A_STATE = 1.1
"""The factor by which one more coordinate must lower the error.

A smaller gain is within the score's noise.
"""


class Embedding(NamedTuple):
    """A guess at the states, one row per time, and the mean squared error with which it predicts `y`."""

    states: np.ndarray
    error: float


def _leave_one_out_error(points: np.ndarray, targets: np.ndarray) -> float:
    """The least leave-one-out error of a few kernel regressions."""
    rows = np.unique(np.linspace(0, len(targets) - 1, _MOST_SCORED_ROWS).astype(int))
    points, targets, errors = points[rows], targets[rows], []
    distances = cdist(points, points, "sqeuclidean") / points.shape[1]
    for variance, lengthscale in ((0, 1), (1, 0.5), (1, 2)):
        kernel = 1 + points @ points.T + variance * np.exp(-distances / (2 * lengthscale**2))
        values, vectors = np.linalg.eigh(kernel)
        inverses = 1 / (np.maximum(values, 0)[:, None] + np.logspace(-6, 2, 9))
        residuals = vectors @ (inverses * (targets @ vectors)[:, None]) / (vectors**2 @ inverses)
        errors.append((residuals**2).mean(0).min())
    return max(min(errors), _LEAST_ERROR)


def embed(y: np.ndarray, x: np.ndarray | None, size: int, window: int) -> Embedding:
    """An embedding whose state is `y` itself and `size - 1` summaries of the last `window` rows."""
    states = np.hstack([fill_gaps(y), hidden_coordinates(y, x, size - 1, window)])
    points = states[:-1] if x is None else np.hstack([states[:-1], x[1:]])
    seen = ~np.isnan(y[1:])
    # A gap is filled from the value after it, which would give that value away.
    if (pairs := seen & ~np.isnan(y[:-1])).sum() >= seen.sum() / 4:
        seen = pairs
    fitted = (size > 1) * window * (points.shape[1] - size + 1)
    return Embedding(states, _leave_one_out_error(points[seen], y[1:][seen]) * (1 + 2 * fitted / seen.sum()))


def best_embedding(y: np.ndarray, x: np.ndarray | None) -> Embedding:
    """The embedding with the smallest state that predicts nearly as well as any."""
    largest = int(np.clip((~np.isnan(y)).sum() // _ROWS_PER_STATE, 1, max(_SINES)))
    candidates = [embed(y, x, 1, 1)]
    candidates += [
        embed(y, x, size, window) for size in range(2, largest + 1) for window in (size, _LONG_WINDOW)
    ]
    return min(candidates, key=lambda each: each.error * _COST_OF_A_STATE ** each.states.shape[1])


def default_model(embedding: Embedding, x: np.ndarray | None) -> GPStateSpace:
    """A linear system plus a Gaussian process, on a domain that leaves a margin around the data.

    The process takes state and inputs together if they are few. If not, each input adds its own.
    """
    states, error = embedding
    points = states if x is None else np.hstack([states, x])
    size, width = states.shape[1], points.shape[1]
    center, reach = (points.max(0) + points.min(0)) / 2, np.maximum(np.ptp(points, axis=0) / 2, 1)
    groups = (
        [list(range(width))]
        if width <= max(_SINES)
        else [list(range(size)), *([i] for i in range(size, width))]
    )
    bases: list[Basis] = [LinearBasis(_LINEAR_MARGIN * reach, center=center, variance=10 / error)]
    for columns in groups:
        sines = _SINES[len(columns)] if columns[0] == 0 else 8
        half_width, middle = _MARGIN * reach[columns], center[columns]
        bases.append(HilbertBasis(half_width, sines, order=2, center=middle, columns=columns))
    return GPStateSpace(
        tuple(bases),
        state_size=size,
        input_size=width - size,
        process_covariance=CovariancePrior(_step_errors(embedding, points) * 2, df=size + 3),
        noise_variance=CovariancePrior(error / 10),
    )


def _step_errors(embedding: Embedding, points: np.ndarray) -> np.ndarray:
    """A rough variance of each coordinate's noise."""
    states, size = embedding.states, embedding.states.shape[1]
    design = np.hstack([states[:-1], points[1:, size:]])
    hidden = (states[1:, 1:] - design @ np.linalg.lstsq(design, states[1:, 1:])[0]).var(0)
    return np.maximum(np.r_[0, hidden], embedding.error)


def simulation_model(y: np.ndarray, x: np.ndarray | None, size: int) -> GPStateSpace:
    """A Gaussian process of the states plus one of each input, for a fit by simulation."""
    points = fill_gaps(y) if x is None else np.hstack([fill_gaps(y), x])
    center, reach = (points.max(0) + points.min(0)) / 2, 1.5 * np.maximum(np.ptp(points, axis=0) / 2, 1)
    hidden = np.ones(size - 1)
    bases = [
        HilbertBasis(np.r_[reach[0], 3 * hidden], 7, center=np.r_[center[0], 0 * hidden], lengthscale=1.0)
    ]
    bases += [
        HilbertBasis(reach[i], 8, center=center[i], columns=[size + i - 1], lengthscale=1.0)
        for i in range(1, len(reach))
    ]
    return GPStateSpace(tuple(bases), state_size=size, input_size=len(reach) - 1)
