"""Finding how a table's series move together: common factors of their innovations, and loadings on those.

An innovation here is the residual of a short autoregression, so that the factors follow from a few recent
rows of each series, with no filter. Their weights come from the covariances at several lags (Lam and Yao
2012), which lets a series that only leads the others be a factor.
"""

# This works in NumPy, where the classes say JAX, since each operation on JAX's arrays would compile.
# mypy: disable-error-code="arg-type"

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import equinox as eqx
import numpy as np
from scipy.signal import lfilter

from ssmjax.models.combination.peers import LAGS, Factors, Peers
from ssmjax.recipes.auto.robust import spread
from ssmjax.tables.series import Series, Track, bucket

_FACTORS = 4
_LONGEST_SEASON = 60
"""A longer lag would leave few innovations in the recent rows that a saved series keeps."""
_FEWEST_ROWS, _MOST_ROWS = 24, 2000
_RESPONSE_STEPS = 4 * LAGS
_LARGEST = 4.0
_LEAST_SCORE = 3.0
"""A loading counts from this many standard errors on."""


def _lagged(values: np.ndarray, lags: Sequence[int]) -> np.ndarray:
    """The values at each of the lags, on a new second axis. Those before the first are NaN."""
    padded = np.concatenate([np.full((max(lags), *values.shape[1:]), np.nan), values])
    return np.stack([padded[max(lags) - lag :][: len(values)] for lag in lags], 1)


def _on_clock(tracks: Sequence[Track], first: int, length: int) -> np.ndarray:
    """The values that several tracks of one series have from the step `first` of the shared clock on."""
    found = np.full(length, np.nan)
    for track in tracks:
        rows, y = track.end.epoch + track.series.t.astype(int) - first, track.series.y
        kept = (rows >= 0) & (rows < length) & ~np.isnan(y)
        found[rows[kept]] = y[kept]
    return found


def _no_factors() -> Factors:
    return Factors(np.zeros(()), *np.zeros((2, bucket(0), _FACTORS)))


def last_step(tracks: Sequence[Track]) -> int:
    return max(track.end.epoch + int(track.series.t[-1]) for track in tracks)


class InnovationFilter(eqx.Module):
    """An autoregression that gives one series' innovations, in standard deviations."""

    unit: np.ndarray
    coefficients: np.ndarray
    """Of the value itself, of its lags and of a constant."""

    @staticmethod
    def _design(y: np.ndarray, unit: np.ndarray, lags: tuple[int, ...]) -> np.ndarray:
        return np.column_stack([_lagged(np.arcsinh(y / unit), (0, *lags)), np.ones(len(y))])

    @staticmethod
    def fitted(y: np.ndarray, lags: tuple[int, ...]) -> "InnovationFilter | None":
        if not len(sizes := np.abs(y[~np.isnan(y) & (y != 0)])):
            return None
        design = InnovationFilter._design(y, unit := np.array(np.median(sizes)), lags)
        if len(design := design[np.isfinite(design).all(1)]) < _FEWEST_ROWS:
            return None
        coefficients = np.append(1, -np.linalg.lstsq(design[:, 1:], design[:, 0], rcond=1e-8)[0])
        errors = design @ coefficients
        scale = max(spread(errors), errors.std() / 2)
        return InnovationFilter(unit, coefficients / scale) if scale > 1e-8 else None

    def response(self, lags: tuple[int, ...]) -> np.ndarray:
        """The impulse response over `_RESPONSE_STEPS`, held within what a random walk with a season has."""
        polynomial = np.zeros(max(lags) + 1)
        polynomial[[0, *lags]] = self.coefficients[:-1] / self.coefficients[0]
        return lfilter([1], polynomial, np.eye(_RESPONSE_STEPS)[0]).clip(-3, 3)

    def innovations(self, y: np.ndarray, lags: tuple[int, ...]) -> np.ndarray:
        """They are zero where a value or one of its lags is missing."""
        found = self._design(y, self.unit, lags) @ self.coefficients
        return np.nan_to_num(found).clip(-_LARGEST, _LARGEST)


class Comovement(eqx.Module):
    """The factors, and what it takes to compute them again from later rows."""

    lags: tuple[int, ...] = eqx.field(static=True)
    members: dict[str, tuple[InnovationFilter, np.ndarray]]
    """For each series that the factors are made of, by name, its innovations and their weights."""
    factors: Factors

    def over(self, tracks: Sequence[Track], most: int | None = None) -> "Comovement":
        """With the factors of these rows, or of their last `most` steps. A series may have several tracks."""
        own = defaultdict(list)
        for track in tracks:
            if str(track.names[0]) in self.members and len(track.series.t):
                own[str(track.names[0])].append(track)
        if not (known := [track for each in own.values() for track in each]):
            return replace(self, factors=_no_factors())
        first, stop = min(track.end.epoch + int(track.series.t[0]) for track in known), last_step(known) + 1
        if most is not None:  # One series far ahead of the rest must not take the rows with it.
            stop = min(stop, int(np.median([last_step(each) for each in own.values()])) + most // 2)
            first = max(min(first, stop - 1), stop - most)
        values, observed = np.zeros((2, bucket(stop - first), _FACTORS))
        for name in sorted(own):
            innovation_filter, weights = self.members[name]
            innovations = innovation_filter.innovations(_on_clock(own[name], first, len(values)), self.lags)
            values += np.outer(innovations, weights)
            observed += np.outer(innovations != 0, weights**2)
        observed /= sum(weights**2 for _, weights in self.members.values()) + 1e-300
        return replace(self, factors=Factors(np.array(float(first)), values, observed))

    def peers_of(self, series: Series, epoch: int) -> Peers:
        """The factors with this series' loadings, which are zero where chance would give as much."""
        series, loadings = series.rows(slice(-_MOST_ROWS, None)), np.zeros((1 + LAGS, _FACTORS))
        if (own := InnovationFilter.fitted(series.y, self.lags)) is None:
            return Peers(self.factors, loadings, np.eye(_RESPONSE_STEPS)[0])
        rows = (epoch + series.t - self.factors.first).astype(int)
        held = (rows >= 0) & (rows < len(self.factors.values))
        y = own.innovations(series.y, self.lags)[held]
        design = np.nan_to_num(_lagged(self.factors.values[rows[held]], range(1 + LAGS)))
        design = design.reshape(len(y), loadings.size)[y != 0]
        y, squares = y[y != 0], (design**2).sum(0) + 1
        # The factors are about white and unrelated, so each is judged alone, and the chosen ones together.
        slopes = y @ design / squares
        variances = ((design * (y[:, None] - design * slopes)) ** 2).sum(0) / squares**2
        chosen = (slopes**2 > _LEAST_SCORE**2 * variances) & ((design != 0).sum(0) >= _FEWEST_ROWS)
        # The step's own factors are not known beforehand, so they must not explain the earlier ones away.
        earlier = np.arange(loadings.size) >= _FACTORS
        for group in (chosen & earlier, chosen & ~earlier):
            part = design[:, group]
            loadings.ravel()[group] = np.linalg.solve(part.T @ part + np.eye(group.sum()), y @ part)
        return Peers(self.factors, loadings, own.response(self.lags))


def find(tracks: Sequence[Track], seasons: Sequence[float], stop: int) -> Comovement | None:
    """How the series moved together before the step `stop`; None if fewer than two had rows enough."""
    season = max([round(each) for each in seasons if each <= _LONGEST_SEASON], default=1)
    lags = tuple(sorted({1, 2, 3, season, season + 1}))
    members, innovations = {}, []
    for track in tracks:
        y = _on_clock([track], stop - _MOST_ROWS, _MOST_ROWS)
        if (own := InnovationFilter.fitted(y, lags)) is not None:
            members[str(track.names[0])] = own
            innovations.append(own.innovations(y, lags))
    if len(members) < 2:
        return None
    table = np.column_stack(innovations)
    # A series' covariance with itself says nothing of the others.
    covariances = (
        table[lag:].T @ table[: len(table) - lag] * (1 - np.eye(len(members))) for lag in range(1 + LAGS)
    )
    axes = np.linalg.eigh(sum(each.T @ each for each in covariances))[1][:, : -_FACTORS - 1 : -1]
    axes = axes / np.maximum((table @ axes)[table.any(1)].std(0), 1e-6)
    weights = np.pad(axes, ((0, 0), (0, _FACTORS - axes.shape[1])))
    weighted = zip(members.values(), weights, strict=True)
    return Comovement(lags, dict(zip(members, weighted, strict=True)), _no_factors())
