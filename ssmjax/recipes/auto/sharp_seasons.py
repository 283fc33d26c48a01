"""Stretches of the year that begin and end sharply, which harmonics cannot draw.

Each search takes a value for every day, with NaN in a gap, and gives an effect for every date of the year.
"""

import numpy as np
import pandas as pd

from ssmjax.recipes.auto import days
from ssmjax.recipes.auto.robust import median

_DATES = days.SIZES["date"]
_SHARP = 3.0
"""The least size of a step, in standard deviations of the change over a week."""
_SHORTEST_CLOSURE = 14
_UNLIKELY = 1e-6


def dates_of(every: np.ndarray) -> np.ndarray:
    """The place of each of these consecutive days among the codes for dates."""
    first, last = every[[0, -1]].astype(int).tolist()
    return days.calendar_codes(first, last, ("date",))[1] - days.FIRST["date"]


def levels(dates: np.ndarray, daily: np.ndarray) -> np.ndarray:
    """The sum of the steps that come on the same date every year, if they go both up and down."""
    found, changes = np.zeros(_DATES), pd.Series(daily).diff(7)
    if len(daily) < 380 or changes.count() < 100:
        return found
    # A step shows in the next seven changes, and in neither the seven before nor the seven after.
    week = changes.rolling(7, min_periods=4)
    size, place = week.median().shift(-6), week.mean().shift(-6)
    beside = np.maximum(size.shift(7).abs(), size.shift(-7).abs())
    sharp = (size.abs() > _SHARP * 1.5 * changes.abs().median()) & (beside < size.abs() / 2)
    if sharp.sum() < 4:
        return found
    usual = size.groupby(dates).transform("median")
    agrees = (sharp & (size / usual).between(0.7, 1.4)).where(beside.notna() & size.notna())
    votes = agrees.astype(float).groupby(dates).agg(["sum", "mean"])
    left = place.groupby(dates).median()[(votes["sum"] >= 2) & (votes["mean"] >= 0.75)].abs()
    while len(left):
        best = left.idxmax()
        found[best] = usual[dates == best].iloc[0]
        left = left[np.abs((left.index - best + _DATES // 2) % _DATES - _DATES // 2) > 7]
    total = np.abs(found).sum()
    if abs(found.sum()) >= total / 3:
        return np.zeros(_DATES)
    # The year must end at the level at which it began.
    found = np.cumsum(found - found.sum() * np.abs(found) / total)
    return (found - median(found)).round(9)


def _run_totals(flags: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each flagged place, the sum of the weights in its run."""
    run = np.cumsum(np.r_[True, flags[1:] != flags[:-1]])
    return flags * np.bincount(run, weights)[run]


def closures(dates: np.ndarray, closed: np.ndarray) -> np.ndarray:
    """Whether each date is in a long closure that comes every year."""
    shut, opened = (np.bincount(dates, closed == each, _DATES) for each in (1, 0))
    # Three years side by side, so that a closure can span the new year.
    twice, evidence = (
        _run_totals(np.tile(opened == 0, 3), np.tile(each, 3))[_DATES:-_DATES] for each in (shut >= 2, shut)
    )
    found = twice >= _SHORTEST_CLOSURE
    found &= (shut[~found].sum() / max((shut + opened)[~found].sum(), 1)) ** evidence < _UNLIKELY
    # Where long closures are common, some meet by chance.
    long = (closed == 1) & (_run_totals(closed != 0, closed == 1) >= _SHORTEST_CLOSURE)
    return found & (opened.any() and 2 * shut[found].sum() > long.sum())
