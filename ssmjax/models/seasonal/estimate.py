"""Estimating the residuals' kernel, in NumPy and float64 whatever JAX's precision."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg

from ssmjax.models.seasonal.kernels import (
    FullKernel,
    LowRankKernel,
    ResidualKernel,
    column_toeplitz,
    joint_toeplitz,
)

LEAST_EIGENVALUE = 1e-4
"""Jitter raises a kernel's eigenvalues to this, so that duplicate columns can be factorised in float32."""


class Estimate(NamedTuple):
    """A kernel in NumPy, with the fields of `LowRankKernel`.

    At full rank the directions are the columns, and `own` is zero.
    """

    directions: np.ndarray
    shared: np.ndarray
    own: np.ndarray
    lift: float

    @property
    def least_regularization(self) -> float:
        """The least regularisation at which the system of equation 8 is sure to be positive definite."""
        return self.lift if self.lift > 1.001 * LEAST_EIGENVALUE else 0.0

    def check_definite(self, regularization: float) -> None:
        if regularization < self.least_regularization:
            raise ValueError(
                f"The kernel is indefinite, and regularization={regularization:g} does not make up for that. "
                f'Raise it above {1.01 * self.least_regularization:.3g}, or use estimator="positive".'
            )

    def kernel(self) -> ResidualKernel:
        columns, rank = self.directions.shape
        directions, shared, own, lift = (jnp.asarray(each, dtype=float) for each in self)
        return FullKernel(shared, lift) if rank == columns else LowRankKernel(directions, shared, own, lift)


def lagged_covariance(residuals: np.ndarray, window: int, estimator: str) -> np.ndarray:
    """The residuals' covariances at lags 0 to `window - 1` (equation 7). An empty column is white noise.

    The paper divides each sum by its number of pairs. Dividing by `sqrt(n_i n_j)` instead makes the kernel
    a Gram matrix, so it is positive semi-definite under any pattern of gaps.
    """

    def sums(values: np.ndarray) -> np.ndarray:
        return np.stack([values[: max(len(values) - lag, 0)].T @ values[lag:] for lag in range(window)])

    seen = ~np.isnan(residuals)
    pairs = sums(seen.astype(float)) if estimator == "paper" else np.sqrt(np.outer(seen.sum(0), seen.sum(0)))
    lags = sums(np.where(seen, residuals, 0))
    lags /= np.maximum(pairs, 1)
    lags[0] += np.diag(np.diagonal(lags[0]) == 0)
    return lags


def _lift(matrix: np.ndarray) -> float:
    """The jitter to add to the diagonal of a matrix, or a stack, so that no eigenvalue is below the least."""
    try:
        np.linalg.cholesky(matrix - LEAST_EIGENVALUE * np.eye(matrix.shape[-1]))
    except np.linalg.LinAlgError:
        return max(LEAST_EIGENVALUE - float(np.linalg.eigvalsh(matrix).min()), 0.0)
    return 0.0


def estimate(lags: np.ndarray, rank: int, estimator: str) -> Estimate:
    """The kernel of this rank for the lagged covariances. A rank of all the columns gives the full one."""
    rows, columns = np.arange(len(lags)), lags.shape[1]
    if rank == columns:
        return Estimate(
            np.eye(columns), lags, np.zeros(lags.shape[:2]), _lift(joint_toeplitz(lags, rows, rows))
        )
    return low_rank(lags, rank, estimator)


def low_rank(lags: np.ndarray, rank: int, estimator: str) -> Estimate:
    """The kernel of `rank` principal components plus each column's own autocovariance (section 3.1)."""
    rows = np.arange(len(lags))
    directions = scipy.linalg.eigh(lags[0])[1][:, ::-1][:, :rank].copy()
    forward = lags @ directions
    shared = directions.T @ forward

    def diagonal(left: np.ndarray) -> np.ndarray:
        return (left * directions).sum(-1)

    own = np.diagonal(lags, axis1=1, axis2=2)
    lifted = shared.copy()
    lifted[0] += _lift(joint_toeplitz(shared, rows, rows)) * np.eye(rank)
    if estimator == "paper":
        own = own - diagonal(directions @ lifted)
    else:
        # The autocovariance of what the factors leave. Unlike the paper's difference, it is never indefinite.
        own = own - diagonal(forward + lags.mT @ directions - directions @ shared)
    return Estimate(directions, lifted, own, _lift(column_toeplitz(own, rows, rows)))
