"""A strong cycle that the dates do not imply, found from how the values differ at each lag."""

import numpy as np

_FEWEST_VALUES, _MOST_VALUES = 48, 40_000
_TURNS = 4
_DEPTH = 0.4
"""The most that values a turn apart may differ, as a share of what those within a turn do."""
_LONGEST = 10080


def _variogram(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The mean squared difference of the values at each lag."""
    size = 1 << (2 * len(values)).bit_length()
    value, square, count = np.fft.rfft([values * seen, values**2 * seen, 1.0 * seen], size)
    sums, pairs = np.fft.irfft(
        [2 * (square * count.conj()).real - 2 * np.abs(value) ** 2, np.abs(count) ** 2], size
    )
    return np.where(pairs > 0.2 * seen.sum(), sums / np.maximum(pairs, 1), np.nan)[: len(values)]


def find(y: np.ndarray, known: tuple[float, ...]) -> float | None:
    """The period of a cycle that is left once the `known` seasons and a line are taken out, or None."""
    y = y[-_MOST_VALUES:]
    seen, t = ~np.isnan(y), np.arange(len(y))
    if seen.sum() < max(_FEWEST_VALUES, len(y) / 2):
        return None
    values = np.where(seen, np.clip(y, *np.sort(y[seen])[[seen.sum() // 100, -1 - seen.sum() // 100]]), 0)
    middle = t[seen].mean()
    values = values - (t - middle) * (values @ (t - middle)) / ((t[seen] - middle) ** 2).sum()
    total = values[seen].var()
    for period in (round(each) for each in known if 3 * each <= len(y)):
        sums, counts = (np.bincount(t[seen] % period, each, period) for each in (values[seen], None))
        values = values - (sums / np.maximum(counts, 1))[t % period]
    if not values[seen].var() > 0.1 * total > 0:
        return None
    differences = np.nan_to_num(_variogram(values, seen), nan=np.inf)
    lags = np.arange(3, min(len(y) // _TURNS, _LONGEST) + 1)
    means = np.cumsum(np.where(np.isfinite(differences), differences, 0)) / np.maximum(t, 1)
    depths = np.maximum(differences[lags], differences[2 * lags] / 1.3) / (means[lags] + 1e-300)
    dips = (differences[lags] <= differences[lags - 1]) & (differences[lags] <= differences[lags + 1])
    if not (found := dips & (depths < _DEPTH)).any():
        return None
    first = lags[found & (depths < depths[found].min() + 0.15)][0]
    near = lags[np.abs(lags - first) <= 0.1 * first]
    period = float(near[np.argmin(differences[near])])  # type: ignore[assignment]
    # A later turn tells the period more finely.
    turns = int(min(len(y) / 2 // period, 8))
    later = np.arange(round(turns * (period - 0.5)), round(turns * (period + 0.5)) + 1)
    exact = later[np.argmin(differences[later])] / turns
    period = period if abs(exact - period) * turns < 1.5 or period > 53 else float(exact)  # type: ignore[assignment]
    # A known season that changes its shape leaves a pattern at lags near its own.
    changing = [
        each
        for each in known
        if period / 4 < each < len(y) / 2 and differences[round(each)] < 0.8 * means[round(each)]
    ]
    return None if changing or any(abs(period / each - 1) < 0.03 for each in known) else period
