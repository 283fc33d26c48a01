"""Finding the seasons and cycles of a series in its periodogram."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

_LONGEST_GRID = 2**17
_PADDING = 8
_MOST_HARMONICS = 12
_MOST_CYCLES = 2


class Season(NamedTuple):
    period: float
    variances: np.ndarray
    """The variance that each harmonic adds to the series."""
    known: bool
    """Whether the period is exact, and not an estimate."""


class Periodogram:
    """The spectrum of a series' increments, in which a trend hides nothing, against its local background."""

    def __init__(self, t: np.ndarray, y: np.ndarray) -> None:
        seen = ~np.isnan(y)
        grid = np.arange(max(t[seen][0], t[seen][-1] - _LONGEST_GRID), t[seen][-1] + 0.5)
        increments = np.diff(np.interp(grid, t[seen], y[seen]), prepend=np.interp(grid[0], t[seen], y[seen]))
        self.length = len(grid)
        taper = np.hanning(self.length + 2)[1:-1]
        transform = np.fft.rfft((increments - increments.mean()) * taper, _PADDING * self.length)
        self.frequencies = np.fft.rfftfreq(_PADDING * self.length)
        self.power = 2 * np.abs(transform / taper.sum()) ** 2
        coarse = median_filter(self.power[::_PADDING], size=41, mode="mirror")
        background = np.interp(self.frequencies, self.frequencies[::_PADDING], coarse) / np.log(2)
        # Exponential with mean one where there is only noise.
        self.prominence = self.power / np.maximum(background, 1e-12 * self.power.max() + 1e-300)

    def _bins(self, frequencies: np.ndarray) -> np.ndarray:
        return np.minimum(np.round(frequencies * _PADDING * self.length).astype(int), len(self.power) - 1)

    def _season(self, period: float, known: bool) -> tuple[Season, bool]:
        """The season with as many harmonics as stand out, and whether any does."""
        frequencies = np.arange(1, max(1, min(int(period / 2 + 1e-3), _MOST_HARMONICS)) + 1) / period
        bins = self._bins(frequencies)
        (clear,) = np.nonzero(self.prominence[bins] > 4 + np.log(len(bins)))
        # Few different counts, since each is a new program to compile.
        count = 6 if not clear.size or clear[-1] < 6 else _MOST_HARMONICS
        variances = self.power[bins] / (2 * np.sin(np.pi * np.minimum(frequencies, 0.5))) ** 2
        return Season(period, variances[:count], known), bool(clear.size)

    def seasons(self, periods: tuple[float, ...], stated: bool) -> list[Season]:
        """The calendar's periods that the series shows. With few repeats, doubt favours the season."""
        candidates = [
            self._season(period, known=True) for period in periods if stated or self.length >= 2 * period
        ]
        return [season for season, clear in candidates if stated or clear or self.length < 6 * season.period]

    def _peaks(self, seasons: list[Season]) -> list[float]:
        """The frequencies that stand out and belong to no season, the strongest first."""
        left = np.where(self.frequencies > 3 / self.length, self.prominence, 0)
        width = 2.5 / self.length
        for season in seasons:
            multiple = self.frequencies * season.period
            left[np.abs(multiple - np.round(multiple)) < width * season.period] = 0
        peaks: list[float] = []
        while len(peaks) < _MOST_HARMONICS and left.max() > np.log(self.length) + 7:
            near = np.abs(self.frequencies - self.frequencies[left.argmax()]) < width
            peaks.append(self.frequencies[np.where(near & (left > 0), self.power, 0).argmax()])
            left[near] = 0
        return peaks

    def others(self, seasons: list[Season]) -> tuple[list[Season], list[Season]]:
        """Beyond `seasons`: a season of unknown period if peaks are multiples of one, and lone cycles."""
        peaks = np.array(self._peaks(seasons))
        found = []
        for base in np.sort(peaks):
            multiples = np.round(peaks / base)
            related = (multiples >= 1) & (np.abs(peaks - multiples * base) < 0.25 * multiples / self.length)
            if not seasons and related.sum() > 1 and multiples[related].max() <= _MOST_HARMONICS:
                period = (multiples[related] ** 2).sum() / (multiples * peaks)[related].sum()
                whole = abs(1 / period - 1 / round(period)) < 0.1 / self.length
                found = [self._season(float(round(period)) if whole else period, known=whole)[0]]
                peaks = np.array(self._peaks(found))
                break
        cycles = [self._season(1 / peak, known=False)[0] for peak in peaks[:_MOST_CYCLES]]
        return found, [cycle._replace(variances=cycle.variances[:1]) for cycle in cycles]
