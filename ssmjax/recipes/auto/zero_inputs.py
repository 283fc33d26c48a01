"""Inputs that say whether a series is zero: a shop's closed days, or a promotion of slow goods."""

import math

import numpy as np

from ssmjax.models.combination.zeros import ZeroInputs, outside
from ssmjax.recipes.auto.robust import SIGNIFICANCE

_PURITY = 0.95


def _log_choices(total: int, chosen: int) -> float:
    return math.lgamma(total + 1) - math.lgamma(chosen + 1) - math.lgamma(total - chosen + 1)


def _upper_limit(values: np.ndarray, happened: np.ndarray) -> float:
    """The value above which it happened on nearly every row, or infinity if chance explains it."""
    order = np.argsort(-values)
    (cuts,) = np.nonzero(np.diff(values[order]))
    rows, hits = cuts + 1, np.cumsum(happened[order])[cuts]
    if not len(cuts) or (surplus := hits - _PURITY * rows).max() <= 0:
        return np.inf
    best, total = surplus.argmax(), happened.sum()
    limit = values[order][cuts[best] : cuts[best] + 2].mean()
    log_chance = _log_choices(total, hits[best]) + _log_choices(len(values) - total, rows[best] - hits[best])
    log_chance -= _log_choices(len(values), rows[best])
    # One outage may well meet the peak of a smooth input.
    repeated = len(cuts) == 1 or (np.diff(1 * (values > limit), prepend=0) > 0).sum() >= 3
    return limit if repeated and log_chance < math.log(SIGNIFICANCE) else np.inf


def _ranges(x: np.ndarray, happened: np.ndarray) -> np.ndarray:
    if happened.all() or not happened.any():
        return np.tile([-np.inf, np.inf], (x.shape[1], 1))
    return np.array([[-_upper_limit(-values, happened), _upper_limit(values, happened)] for values in x.T])


def search(x: np.ndarray, zeros: np.ndarray, is_past: np.ndarray) -> ZeroInputs:
    """The ranges outside which an input settles a zero. `zeros` is 1 on the lower bound, and NaN in a gap."""
    x = np.where(is_past, 0, x)
    seen = ~np.isnan(zeros + x.sum(1))
    x, zero = x[seen], zeros[seen] == 1
    is_open = ~outside(x, closed := _ranges(x, zero))
    return ZeroInputs(closed, _ranges(x[is_open], ~zero[is_open]))  # type: ignore[arg-type]
