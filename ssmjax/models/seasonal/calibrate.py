"""Matching the intervals to the errors on held-out data, which in-sample residuals understate."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssmjax.models.seasonal.estimate import Estimate
from ssmjax.models.seasonal.heldout import FEWEST_WINDOWS
from ssmjax.models.seasonal.kernels import ResidualKernel

MOST_WINDOWS = 512
MOST_OPERATIONS = 1e11
PRIOR_WINDOWS = 10


class Errors(NamedTuple):
    """Held-out errors in the data's units, with NaN where there was nothing to score."""

    forecast: Float[np.ndarray, "window future column"]
    seen: Bool[np.ndarray, "window row column"]
    """What each of those forecasts had to go on."""
    targets: Int[np.ndarray, " future"]
    baseline: Float[np.ndarray, "time column"]


@eqx.filter_jit
def _variances(kernel: ResidualKernel, ridge: Array, seen: Array | np.ndarray, targets: np.ndarray) -> Array:
    return jax.lax.map(lambda mask: kernel.condition(mask, targets, ridge).variance(), seen)


def calibrate(errors: Errors, kernel: Estimate, regularization: float, scale: np.ndarray) -> np.ndarray:
    """Factors on each column's standard deviation: within the kernel's horizon, and past it.

    They match the mean absolute error, so that a few spikes do not widen every interval.
    """
    (_, rows, columns), window, rank = errors.seen.shape, len(kernel.own), kernel.directions.shape[1]
    cost = 4 * window * rows * (rows * rank**3 + columns * (rank**2 + rows))
    count = int(np.clip(MOST_OPERATIONS / cost, FEWEST_WINDOWS, MOST_WINDOWS))
    one_pattern = (errors.seen == errors.seen[0]).all()
    ridge = jnp.asarray(max(regularization - kernel.lift, 0.0))
    variances = _variances(kernel.kernel(), ridge, errors.seen[: 1 if one_pattern else count], errors.targets)
    scores = errors.forecast[: None if one_pattern else count] / np.sqrt(np.maximum(variances, 1e-12))
    # Narrowing an interval takes more evidence than widening it.
    windows = np.isfinite(errors.baseline).sum(0) / window
    trust = windows / (windows + PRIOR_WINDOWS)

    def factor(values: np.ndarray) -> np.ndarray:
        size = np.abs(values / scale).reshape(-1, columns)
        ratio = np.sqrt(np.pi / 2) * np.nansum(size, 0) / np.maximum(np.isfinite(size).sum(0), 1)
        return np.where(ratio > 0, np.maximum(ratio, trust * ratio + 1 - trust), 1)

    near = factor(scores)
    return np.array([near, np.maximum(near, factor(errors.baseline))])
