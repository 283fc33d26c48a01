"""The additive model of the load (the paper's equation 8), as penalised splines."""

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from scipy.linalg import block_diag

from ssmjax.models.scaled import center_and_scale

Term = tuple[np.ndarray, np.ndarray]
"""A term's columns, and the penalty on their coefficients."""


def _spline(values: np.ndarray, train: np.ndarray, size: int) -> Term:
    """Cubic B-splines over the training range, flat beyond it, with a penalty on second differences."""
    low, high = values[train].min(), values[train].max()
    position = np.clip((values - low) / (high - low), 0, 1) * (size - 3)
    differences = np.diff(np.eye(size), 2, axis=0)
    return BSpline.design_matrix(position, np.arange(-3, size + 1), 3).toarray(), differences.T @ differences


def _cyclic_spline(phase: np.ndarray, size: int) -> Term:
    columns = BSpline.design_matrix(phase % 1 * size, np.arange(-3, size + 4), 3).toarray()
    columns[:, :3] += columns[:, size:]
    differences = np.roll(np.eye(size), 1, 0) - 2 * np.eye(size) + np.roll(np.eye(size), -1, 0)
    return columns[:, :size], differences.T @ differences


def _linear(columns: np.ndarray) -> Term:
    return columns, np.zeros((columns.shape[1],) * 2)


def frozen_effects(table: pd.DataFrame, train: np.ndarray) -> np.ndarray:
    """The nine effects on every day, fitted and standardised on the training days alone."""

    def standard(values: np.ndarray) -> np.ndarray:
        center, scale = center_and_scale(values[train])
        return (values - center) / scale

    trend = standard(np.arange(len(table), dtype=float)[:, None])
    temperature, roughness = _spline(table["Temp"].to_numpy(), train, 8)
    terms = [
        _cyclic_spline(table["toy"].to_numpy(), 30),
        _linear(np.eye(7)[table["WeekDays"]]),
        *(_spline(table[name].to_numpy(), train, 10) for name in ("Temp_s95", "Temp_s99", "Wind")),
        (np.hstack([temperature, trend * temperature]), block_diag(roughness, roughness)),
        _linear(trend),
        *(_linear(standard(table[[name]].to_numpy())) for name in ("Load.1", "Load.7")),
    ]
    blocks = [columns - columns[train].mean(0) for columns, _ in terms]
    design, load = np.hstack(blocks)[train], standard(table["Load"].to_numpy())[train]
    gram, penalty = design.T @ design, block_diag(*(penalty for _, penalty in terms))

    def solve(strength: float) -> tuple[float, np.ndarray]:
        """The generalised cross-validation score and the coefficients. A small ridge separates the terms."""
        inverse = np.linalg.inv(gram + strength * penalty + 1e-3 * np.eye(len(gram)))
        coefficients = inverse @ design.T @ load
        freedom = len(load) - np.trace(inverse @ gram)
        return ((load - design @ coefficients) ** 2).sum() / freedom**2, coefficients

    _, coefficients = min(map(solve, np.logspace(-2, 3, 11)), key=lambda pair: pair[0])
    parts = np.split(coefficients, np.cumsum([block.shape[1] for block in blocks])[:-1])
    return standard(np.column_stack([block @ part for block, part in zip(blocks, parts, strict=True)]))
