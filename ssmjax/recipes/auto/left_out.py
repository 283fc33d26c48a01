"""Events that a filter cannot tell as they come: those among the first values, and dips that fade out."""

import numpy as np

from ssmjax.recipes.auto import robust
from ssmjax.recipes.auto.robust import median

NONE = np.full((6, 2), -np.inf)
"""Room for the first and last time of each spell."""
_EARLY_OUTLIERS = 3
_GROSS = 12.0
"""The least size of an early outlier, in typical steps."""
_DEEP, _SHALLOW = 6.0, 1.5
"""How deep a dip must get, and where it ends, in standard deviations of the change over a season."""
_SHORTEST_DIP = 3
_TURNS = np.array([-3, -2, -1, 1, 2, 3])


def with_spells(known: np.ndarray, more: np.ndarray) -> np.ndarray:
    """The spells of `known` and then of `more`, as many as there is room for."""
    return np.vstack([known[np.isfinite(known[:, 0])], more, NONE])[: len(NONE)] if len(more) else known


def lone_values(y: np.ndarray, period: float | None, factors: np.ndarray, least_range: float) -> np.ndarray:
    """The rows of the few values that are `factors` times the range of all the others away from those.

    Neighbours may be a step, as the last value may, and values a period apart may be a season.
    """
    rows = np.flatnonzero(~np.isnan(y))
    order = rows[np.argsort(-np.abs(y[rows] - median(y[rows])))]
    for count in range(min(_EARLY_OUTLIERS, len(rows) // 5), 0, -1):
        lone, others = order[:count], y[order[count:]]
        apart = np.abs(lone[:, None] - lone)[np.triu_indices(count, 1)]
        related = (apart == 1).any() or (period and (np.abs((apart + 1) % period - 1) <= period // 20).any())
        width = max(np.ptp(others), least_range) or np.abs(others).max()
        if width and not related and (np.abs(y[lone] - others[0]) > factors[lone] * width).all():
            return lone[lone < rows[-1]]
    return rows[:0]


def early_outliers(y: np.ndarray, count: int, period: float | None, step: float) -> np.ndarray:
    """The rows of gross errors among the first values: far from their neighbours, and from later seasons."""
    rows = np.flatnonzero(~np.isnan(y))
    head = y[rows[: count + 2]]
    if len(rows) < 8 or not step or np.abs(np.diff(head)).max() < _GROSS * step:
        return rows[:0]
    near = np.lib.stride_tricks.sliding_window_view(np.pad(y[rows], 2, mode="reflect"), 5)
    excess = np.full(len(y), np.nan)
    excess[rows] = y[rows] - np.median(near, axis=1)
    rows = rows[:count]
    usual = np.full(len(rows), 0.0)
    if period is not None:
        later = rows[:, None, None] + np.round(period * np.arange(1, 4)).astype(int)[:, None] + [-1, 0, 1]
        later = np.where(later < len(y), np.abs(excess[np.minimum(later, len(y) - 1)]), np.nan)
        usual = np.nan_to_num(np.fmax.reduce(later, axis=(1, 2)), nan=np.inf)
    gross = np.abs(excess[rows]) / np.maximum(_GROSS * step, 4 * usual)
    worst = np.argsort(-gross)[:_EARLY_OUTLIERS]
    return rows[worst[gross[worst] > 1]]


def early_step(values: np.ndarray, count: int, period: int, steps: np.ndarray) -> int:
    """The first row after a step among the first `count`, which would pass for part of the season, or zero.

    `values` has a column for each scale, and `steps` their typical steps. The step must show on all of them.
    """
    changes = values[period:] - values[:-period]
    rows = np.flatnonzero(~np.isnan(changes[:, 0]))
    if period < 4 or len(rows) < period + 8 or not steps.all():
        return 0
    changes = (changes[rows] - median(changes[rows])) / steps
    changes /= np.maximum(robust.spread(changes), 1)
    sizes = np.abs(changes).min(1)
    sign = np.sign(changes[:, 0]) * (sizes > _DEEP / 2)
    begins = int(np.argmax(sign != 0))
    ends = begins + int(np.argmax(sign[begins:] != sign[begins]))
    if ends - begins < 2 or begins > count or ends + period > len(rows):
        return 0
    # A step moves the changes of the whole turn before it, and none of the turn after.
    whole_turn = begins == 0 or rows[ends] - rows[begins] >= period
    calm = (sign[ends : ends + period] == 0).mean() > 0.8
    clear = whole_turn and calm and median(sizes[begins:ends]) > _DEEP
    return int(rows[ends]) if clear and rows[ends] - rows[0] <= count else 0


def dips(y: np.ndarray, period: int) -> np.ndarray:
    """The first and last rows of spells far beyond all the turns around them, the largest first.

    `y` is in typical steps. A spell that reaches either end of the series may be a step, and is no dip.
    """
    changes, none = y[period:] - y[:-period], np.zeros((0, 2), int)
    if len(changes := changes[~np.isnan(changes)]) < 12:
        return none
    drift = median(changes)
    sizes = np.sort(np.abs(changes - drift))
    # By the lowest third, since a dip spoils the changes both into it and out of it.
    spread = max(sizes[len(sizes) // 3] / 0.43, 1.0)
    if sizes[-1] < _DEEP * spread:
        return none
    level, rows = y - drift * np.arange(len(y)) / period, np.flatnonzero(~np.isnan(y))
    others = np.pad(level, 3 * period, constant_values=np.nan)[rows + period * (3 + _TURNS[:, None])]
    beyond = (level[rows] - np.clip(level[rows], np.fmin.reduce(others), np.fmax.reduce(others))) / spread
    beyond = np.where((~np.isnan(others)).sum(0) > 1, beyond, 0)
    edges = 1 + np.flatnonzero(np.diff(np.sign(beyond) * (np.abs(beyond) > _SHALLOW)))
    if len(edges) < 2:
        return none
    depths = np.maximum.reduceat(np.abs(beyond), edges)[:-1]
    (found,) = np.nonzero((depths > _DEEP) & (np.diff(edges) >= _SHORTEST_DIP))
    if not len(found):
        return none
    # A year after a step, the turns around begin to agree with it. Beside a dip, most turns agree.
    beside = np.stack([edges[found] - 1, edges[found + 1]])
    missed = np.abs(
        level[rows[beside]] - np.ma.median(np.ma.masked_invalid(others[:, beside]), 0).filled(np.inf)
    )
    found = found[(missed < depths[found] * spread / 2).all(0)]
    found = found[np.argsort(-(depths * np.diff(edges))[found])]
    return rows[np.column_stack([edges[found], edges[found + 1] - 1])]
