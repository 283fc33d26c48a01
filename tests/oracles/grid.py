"""A Matérn-1/2 signal under any likelihood, by summing over a fine grid of its values."""

import numpy as np
from scipy import stats


def filter_and_smooth(t, y, log_density, variance, lengthscale, center=0.0):
    """The log likelihood, the grid, and the signal's predicted and smoothed weights at each time."""
    grid = np.linspace(-7, 7, 401) * variance**0.5

    def move(step):
        kept = np.exp(-step / lengthscale)
        weights = stats.norm.pdf(grid, kept * grid[:, None], np.sqrt(variance * (1 - kept**2)))
        return weights / weights.sum(1, keepdims=True)

    steps = np.diff(t, prepend=-np.inf)
    moves = {step: move(step) for step in set(steps)}
    scores = [
        np.ones_like(grid) if np.isnan(each) else np.exp(log_density(each, center + grid)) for each in y
    ]
    weights, predicted, total = np.ones_like(grid) / len(grid), [], 0.0
    for step, score in zip(steps, scores, strict=True):
        predicted.append(weights @ moves[step])
        total += np.log(predicted[-1] @ score)
        weights = predicted[-1] * score / (predicted[-1] @ score)
    later, smoothed = np.ones_like(grid), []
    for step, score, before in zip(steps[::-1], scores[::-1], predicted[::-1], strict=True):
        smoothed.append(before * score * later / (before * score * later).sum())
        later = moves[step] @ (score * later / (score * later).max())
    return total, center + grid, np.array(predicted), np.array(smoothed[::-1])
