"""Making the forecasts of series and of their totals add up, by weighted least squares in sparse algebra."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import ndtr

from ssmjax.forecasting import dependence
from ssmjax.forecasting.fitted import FittedSeries
from ssmjax.forecasting.totals import Levels, groups, is_total

SCORES = np.linspace(-3.6, 3.6, 25)
PROBABILITIES = ndtr(SCORES)
"""Where the base forecasts' quantiles are taken."""
_DRAWS = 1000
_POWER = 1.0
"""A forecast gives way in proportion to its spread. With its variance, a total would follow its parts' sum,
whose errors add up where the series move together."""


class Reconciler(NamedTuple):
    bottom: np.ndarray
    totals: np.ndarray
    """The places of the series, and of their totals, among all."""
    sums: sparse.csr_array
    """Totals by series."""
    weights: np.ndarray
    factor: object
    floor: np.ndarray

    @staticmethod
    def of(series: list[FittedSeries], levels: Levels, spreads: np.ndarray) -> "Reconciler":
        ends = [each.end for each in series]
        members, flags = groups(ends, levels), np.array(list(map(is_total, ends)))
        bottom, totals, places = np.flatnonzero(~flags), np.flatnonzero(flags), np.cumsum(~flags) - 1
        pairs = [
            (row, places[i]) for row, total in enumerate(totals) for i in members.get(ends[total].labels, ())
        ]
        sums = sparse.csr_array(
            (np.ones(len(pairs)), np.array(pairs, int).reshape(-1, 2).T), (len(totals), len(bottom))
        )
        weights = np.maximum(spreads, 1e-9 * spreads.max() + 1e-300) ** _POWER
        matrix = sums @ sparse.diags_array(weights[bottom]) @ sums.T + sparse.diags_array(weights[totals])
        floor = np.array([-np.inf if (series[i].recent.y < 0).any() else 0 for i in bottom])
        return Reconciler(
            bottom, totals, sums, weights[bottom], splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A"), floor
        )

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Values that add up, as all series by anything, near those given. None falls below its floor."""
        gaps = values[self.totals] - self.sums @ values[self.bottom]
        bottom = values[self.bottom] + self.weights[:, None] * (self.sums.T @ self.factor.solve(gaps))  # type: ignore[attr-defined]
        return self.summed(np.maximum(bottom, self.floor[:, None]))

    def summed(self, bottom: np.ndarray) -> np.ndarray:
        found = np.empty((len(self.bottom) + len(self.totals), bottom.shape[1]))
        found[self.bottom], found[self.totals] = bottom, self.sums @ bottom
        return found

    def around(self, draws: np.ndarray, means: np.ndarray) -> np.ndarray:
        """The series' own draws, moved to reconciled means, with their sums.

        A series with a floor is scaled, so that its zeros stay. Any other is shifted.
        """
        before, after, draws = means[self.bottom], self(means[:, None])[self.bottom, 0], draws[self.bottom]
        scaled = np.isfinite(self.floor) & (before > after / 3)
        factor = np.where(scaled, after / np.where(scaled & (before > 0), before, 1), 1)
        return self.summed(
            np.maximum(draws * factor[:, None] + (after - factor * before)[:, None], self.floor[:, None])
        )


def _reconciler(series: list[FittedSeries], levels: Levels, base: np.ndarray) -> Reconciler:
    middle = len(SCORES) // 2
    return Reconciler.of(series, levels, (base[..., middle + 6] - base[..., middle - 6]).mean(1))


def quantiles(
    series: list[FittedSeries],
    levels: Levels,
    base: np.ndarray,
    scores: np.ndarray,
    probabilities: np.ndarray,
) -> np.ndarray:
    """The reconciled quantiles and then the mean, from `base`: series by steps by `PROBABILITIES` and
    a mean."""
    reconciler, rng = _reconciler(series, levels, base), np.random.default_rng(0)
    common = rng.standard_normal((_DRAWS, len(scores)))

    @functools.lru_cache(1)
    def ranks(window: int) -> np.ndarray:
        return dependence.shocks(dependence.summed(scores, window), common, rng).T.argsort(1).argsort(1)

    # Each series' own draws lie exactly at its quantiles.
    places = np.interp((np.arange(_DRAWS) + 0.5) / _DRAWS, PROBABILITIES, np.arange(len(SCORES)))
    below, found = np.minimum(places.astype(int), len(SCORES) - 2), []
    for i, step in enumerate(base.swapaxes(0, 1)):
        draws = step[:, below] + (places - below) * (step[:, below + 1] - step[:, below])
        draws = reconciler.around(np.take_along_axis(draws, ranks(dependence.window_at(i)), 1), step[:, -1])
        found.append(np.column_stack([np.quantile(draws, probabilities, axis=1).T, reconciler(step[:, -1:])]))
    return np.stack(found, 1)


def paths(
    series: list[FittedSeries], levels: Levels, base: np.ndarray, drawn: list[np.ndarray]
) -> np.ndarray:
    """The series' coupled paths around reconciled means, and their sums, as series by steps by samples."""
    reconciler, found = _reconciler(series, levels, base), np.array(drawn)
    for step in range(found.shape[1]):
        found[:, step] = reconciler.around(found[:, step], base[:, step, -1])
    return found
