"""A first trajectory for the sampler, estimated from the data. Chains tend to stay near their start."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import qmc

from ssmjax.models.gpssm.dynamics import observe
from ssmjax.models.gpssm.structure import Structure
from ssmjax.models.scaled import center_and_scale


def _standardize(values: np.ndarray) -> np.ndarray:
    center, scale = center_and_scale(values)
    return (values - center) / scale


def fill_gaps(y: np.ndarray) -> np.ndarray:
    """The series as a matrix, with straight lines across its gaps."""
    rows, columns = np.arange(len(y)), y.reshape(len(y), -1).T
    return np.column_stack([np.interp(rows, rows[~np.isnan(c)], c[~np.isnan(c)]) for c in columns])


def _shifted(values: np.ndarray, shifts: range) -> np.ndarray:
    rows = np.clip(np.arange(len(values))[:, None] + shifts, 0, len(values) - 1)
    return values[rows].reshape(len(values), -1)


def _principal(values: np.ndarray, count: int) -> np.ndarray:
    """The first `count` principal components with unit variance; zero for those that the values lack."""
    left, sizes, right = np.linalg.svd(values, full_matrices=False)
    components = (left * np.sign(right[:, 0] + 1e-12) * (sizes > 1e-8) * np.sqrt(len(values)))[:, :count]
    return np.pad(components, ((0, 0), (0, count - components.shape[1])))


def hidden_coordinates(y: np.ndarray, x: np.ndarray | None, count: int, window: int) -> np.ndarray:
    """The `count` summaries of the last `window` rows that add most to `y` in predicting its future.

    This is subspace identification. With no inputs and a window of `count + 1`, it is a delay embedding.
    """
    y = _standardize(fill_gaps(y))
    x = y[:, :0] if x is None else _standardize(x)
    ahead = range(1, max(window, count) + 1)
    past = _shifted(np.hstack([y, x]), range(0, -window, -1))
    design = np.hstack([past, _shifted(x, ahead)])
    ridge = 1e-4 * len(y) * np.eye(design.shape[1])
    weights = np.linalg.solve(design.T @ design + ridge, design.T @ _shifted(y, ahead))
    future = past @ weights[: past.shape[1]]
    return _principal(future - y @ np.linalg.lstsq(y, future)[0], count)


def first_states(model: Structure, y: np.ndarray, x: np.ndarray | None) -> np.ndarray:
    """A first guess at the states, one row per time, that agrees with `y` as far as g is known."""
    size, filled = model.state_size, fill_gaps(y)
    center, half_width = map(np.asarray, model.state_domain)
    matrix = jax.device_get(model.observation_matrix)
    rank = min(size, filled.shape[1]) if matrix is None else int(np.linalg.matrix_rank(matrix))
    hidden = hidden_coordinates(y, x, size - rank, size if x is None else 2 * size + 2)
    deviation = half_width / 3
    if matrix is not None:
        unseen = np.linalg.svd(matrix * deviation)[2][rank:]
        seen = (filled - matrix @ center) @ np.linalg.pinv(matrix * deviation).T
        return center + (seen + hidden @ unseen) * deviation
    guesses = center + deviation * np.hstack([_principal(_standardize(filled), rank), hidden])
    if model.observation_bases:
        return guesses
    candidates = center + half_width * (2 * qmc.Halton(size, scramble=False).random(2048) - 1)
    means = np.asarray(observe(model, None, jnp.asarray(candidates.T))).T
    tolerance = center_and_scale(filled)[1] / 10

    def nearest(value: np.ndarray, guess: np.ndarray) -> np.ndarray:
        misfit = (((means - value) / tolerance) ** 2).sum(1)
        misfit = misfit + (((candidates - guess) / deviation) ** 2).sum(1)
        return candidates[np.nanargmin(misfit)]

    return np.array([nearest(*row) for row in zip(filled, guesses, strict=True)])
