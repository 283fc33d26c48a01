"""Weighing candidates, and calibrating their average, by their simulations of held-out blocks."""

import numpy as np
from scipy import optimize, stats

_STRETCHES, _BOOTSTRAPS = 20, 50
_DEGREES = (2.5, 3, 4, 6, 10, 30)


def simplex_weights(errors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Least-squares weights of the candidates (rows), averaged over Bayesian bootstraps of stretches
    of time."""
    grams = np.array([each @ each.T for each in np.array_split(errors, _STRETCHES, axis=1)])
    grams /= np.diagonal(grams.sum(0)).min() + 1e-30
    found = []
    for shares in rng.dirichlet(np.ones(_STRETCHES), _BOOTSTRAPS):
        values, vectors = np.linalg.eigh(np.tensordot(shares, grams, 1))
        # Any multiple of the best weights on the simplex solves this, so they are normalised afterwards.
        design = np.vstack([np.sqrt(np.maximum(values, 1e-12))[:, None] * vectors.T, np.ones(len(errors))])
        weights = optimize.nnls(design, np.eye(len(design))[-1], maxiter=10_000)[0]
        found.append(weights / weights.sum())
    return np.mean(found, axis=0)


def apportioned(weights: np.ndarray, seats: int) -> np.ndarray:
    """Candidates, repeated in proportion to their weights by Sainte-Laguë's rule."""
    return np.sort(np.argsort(-(weights[:, None] / (np.arange(seats) + 0.5)), axis=None)[:seats] // seats)


def student_fit(scores: np.ndarray) -> tuple[float, float]:
    """The variance and the degrees of freedom of the likeliest centred Student-t with the scores' 80%
    width."""
    width = max(np.quantile(np.abs(scores), 0.8), 1e-6)
    fits = {df: stats.t(df, scale=width / stats.t.ppf(0.9, df)) for df in _DEGREES}
    df = max(fits, key=lambda df: fits[df].logpdf(scores).sum())
    return fits[df].var(), df
