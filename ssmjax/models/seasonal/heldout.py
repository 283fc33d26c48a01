"""The held-out loss of a kernel and its derivative in the regularisation, over thousands of windows.

Nearly every window of real data has its own pattern of gaps. So the system of equation 8 is inverted once,
without gaps, and corrected exactly for the few entries that each window lacks. The sizes of those
corrections and the rank vary from call to call, which suits NumPy: JAX would compile for each.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ssmjax.models.seasonal.estimate import Estimate
from ssmjax.models.seasonal.kernels import column_toeplitz, joint_toeplitz

MOST_WINDOWS = 4096
MOST_ENTRIES = 2e6
MOST_GAP_PAIRS = 2e7
FEWEST_WINDOWS = 32


class HeldOut:
    """The held-out windows: those whose future starts at or after the row `split`.

    Arrays are columns by rows by windows. If the windows would cost more than this `share` of the limits
    above, a fixed random sample of them is used. The future of the columns `known_ahead` is given, not
    scored.
    """

    def __init__(
        self,
        residuals: np.ndarray,
        split: int,
        past: int,
        future: int,
        known_ahead: Sequence[int] = (),
        share: float = 1.0,
    ) -> None:
        self.rows = np.arange(past + future if known_ahead else past)
        self.future = np.arange(past, past + future)
        ahead = np.isin(np.arange(residuals.shape[1]), known_ahead)[:, None]
        self.given = ahead | (self.rows < past)

        padded = np.pad(residuals, ((past, future - 1), (0, 0)), constant_values=np.nan)
        present = sliding_window_view(~np.isnan(padded), past + future, axis=0)[split:]
        known = present[..., : len(self.rows)].sum((1, 2), where=self.given)
        wanted = present[..., past:].any((1, 2), where=~ahead)
        starts = np.random.default_rng(0).permutation(np.flatnonzero((known > 0) & wanted))
        affordable = np.cumsum((self.given.sum() - known[starts]) ** 2.0) <= share * MOST_GAP_PAIRS
        entries = len(ahead) * max(len(self.rows), future)
        count = max(
            min(affordable.sum(), int(share * min(MOST_WINDOWS, MOST_ENTRIES / entries))), FEWEST_WINDOWS
        )
        self.origins = split + starts[:count]
        """The first row of each window's future."""
        windows = sliding_window_view(padded, past + future, axis=0)[self.origins].transpose(1, 2, 0)

        values, truth = windows[:, : len(self.rows)], windows[:, past:]
        self.seen = ~np.isnan(values) & self.given[..., None]
        self.scored = (~np.isnan(truth) & ~ahead[..., None]).copy()
        self.values, self.truth = np.where(self.seen, values, 0).copy(), np.nan_to_num(truth).copy()
        patterns = defaultdict(list)
        for index, missing in enumerate((self.given[..., None] & ~self.seen).reshape(self.given.size, -1).T):
            patterns[np.flatnonzero(missing).tobytes()].append(index)
        self.gaps = [(np.frombuffer(gap, np.intp), np.array(where)) for gap, where in patterns.items() if gap]

    def loss(self, kernel: Estimate, regularization: float) -> float:
        """The mean squared error of the forecasts, in normalised units."""
        if regularization < kernel.least_regularization:
            return np.inf
        return self._error(kernel, self._solver(kernel, regularization)(self.values))[0]

    def loss_and_slope(self, kernel: Estimate, regularization: float) -> tuple[float, float]:
        """The loss, and its derivative in the regularisation."""
        solve = self._solver(kernel, regularization)
        weights = solve(self.values)
        loss, error = self._error(kernel, weights)
        return loss, -2 * np.vdot(error, self._forecast(kernel, solve(weights))) / self.scored.sum()

    def errors(self, kernel: Estimate, regularization: float) -> np.ndarray:
        """The errors, as windows by future rows by columns, with NaN where the truth is missing."""
        error = self._error(kernel, self._solver(kernel, regularization)(self.values))[1]
        return np.where(self.scored, error, np.nan).T

    def _error(self, kernel: Estimate, weights: np.ndarray) -> tuple[float, np.ndarray]:
        error = (self._forecast(kernel, weights) - self.truth) * self.scored
        return np.vdot(error, error) / self.scored.sum(), error

    def _forecast(self, kernel: Estimate, weights: np.ndarray) -> np.ndarray:
        shared = _via_factors(
            kernel.directions, joint_toeplitz(kernel.shared, self.future, self.rows), weights
        )
        own = column_toeplitz(kernel.own, self.future, self.rows) @ weights
        return own + shared if kernel.directions.size else own

    def _solver(self, kernel: Estimate, regularization: float) -> Callable[[np.ndarray], np.ndarray]:
        """A function that solves equation 8's system for every window, each with its own gaps."""
        rows, (columns, rank) = len(self.rows), kernel.directions.shape
        size, ridge = rows * rank, max(regularization, kernel.lift)
        given = self.given[:, :, None] & self.given[:, None, :]
        own = given * np.linalg.inv(
            given * column_toeplitz(kernel.own, self.rows, self.rows)
            + np.eye(rows) * np.where(given, ridge, 1)
        )
        # With A = D + lambda I, the inverse is A^-1 - A^-1 V' (I + C V A^-1 V')^-1 C V A^-1.
        left = (own[..., None] * kernel.directions[:, None, None]).reshape(columns * rows, size)
        information = np.tensordot(kernel.directions, left.reshape(columns, rows, size), (0, 0))
        shared = joint_toeplitz(kernel.shared, self.rows, self.rows)
        middle = np.linalg.solve(
            np.eye(size) + shared @ information.swapaxes(0, 1).reshape(size, size), shared
        )
        right = left @ middle if self.gaps else left

        def without_gaps(values: np.ndarray) -> np.ndarray:
            return own @ (values - _via_factors(kernel.directions, middle, own @ values) if rank else values)

        def solve(values: np.ndarray) -> np.ndarray:
            weights = without_gaps(values)
            if not self.gaps:
                return weights
            # Fill each gap with the values that give it no weight: that is the same as leaving it out.
            filled, weights = values.reshape(columns * rows, -1).copy(), weights.reshape(columns * rows, -1)
            for gap, where in self.gaps:
                column, row = np.divmod(gap[:, None], rows)
                block = own[column, row, row.T] * (column == column.T) - left[gap] @ right[gap].T
                filled[gap[:, None], where] -= np.linalg.solve(block, weights[gap[:, None], where])
            return without_gaps(filled.reshape(values.shape))

        return solve


def _via_factors(directions: np.ndarray, matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The product `V' matrix V values`, where V projects the columns onto the factors' `directions`."""
    rank, (_, rows, windows) = directions.shape[1], values.shape
    factors = np.tensordot(directions, values, (0, 0)).swapaxes(0, 1).reshape(rows * rank, windows)
    moved = (matrix @ factors).reshape(len(matrix) // max(rank, 1), rank, windows)
    return np.tensordot(directions, moved, (1, 1))
