"""Drawing related series together, by a Gaussian copula of their past one-step errors.

A random combination of the past rows of errors has their correlation, so the matrix of that is never formed,
and the cost is linear in the number of series.
"""

import numpy as np
from scipy.special import ndtri

from ssmjax.forecasting.fitted import RECENT_ROWS, FittedSeries
from ssmjax.forecasting.runner import Program, attempt, rewound
from ssmjax.forecasting.runtime import programs

_FEWEST_ERRORS = 8
_LONGEST_WINDOW = 8


def _errors(series: list[FittedSeries], *, progress: bool) -> list[np.ndarray]:
    jobs = rewound(series)
    program = Program(programs.one_step_errors, length=RECENT_ROWS, by_row=True, repeats=4)
    found = iter(attempt(program, [job for job in jobs if len(job[1].t)]))
    return [next(found) if len(rows.t) else np.zeros(0) for _, rows in jobs]


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """The normal quantile of each value's rank down the first axis."""
    return ndtri((values.argsort(0, kind="stable").argsort(0) + 0.5) / len(values))


def loadings(series: list[FittedSeries], distribute: object) -> np.ndarray:
    """Each series' normal scores on the shared times, as times by series. A column's length is at most
    one."""
    found = np.zeros((RECENT_ROWS, len(series)))
    usual = [
        each
        for each in series
        if each.end.calendar == series[0].end.calendar and each.end.calendar.regular and len(each.names) == 1
    ]
    last = max((each.end.epoch + int(each.end.step) for each in usual), default=0)
    errors = dict(zip((each.names for each in usual), distribute(_errors, usual), strict=True))  # type: ignore[operator]
    for column, each in zip(found.T, series, strict=True):
        own = errors.get(each.names, np.zeros(0))
        rows = (
            np.arange(-len(own), 0)
            + RECENT_ROWS
            - (last - each.end.epoch - int(each.end.step) if len(own) else 0)
        )
        if (kept := np.isfinite(own) & (rows >= 0)).sum() >= _FEWEST_ERRORS and np.ptp(own[kept]):
            column[rows[kept]] = _normal_scores(own[kept])
            column /= np.linalg.norm(column)
    return found[found.any(1)]


def window_at(step: int) -> int:
    """How many one-step errors are added up for the errors at this step of a forecast, from zero."""
    return min(1 << ((step + 1).bit_length() - 1), _LONGEST_WINDOW)


def summed(scores: np.ndarray, window: int) -> np.ndarray:
    """The loadings of errors that add up over `window` steps, where a shared trend shows more strongly."""
    totals = np.cumsum(np.pad(scores, ((window, 0), (0, 0))), axis=0)
    sums = totals[window:] - totals[:-window]
    return sums / np.maximum(np.linalg.norm(sums, axis=0), 1e-12)


def are_related(scores: np.ndarray) -> bool:
    """Whether the errors' largest principal component is beyond what chance gives (Johnstone 2001)."""
    counts = (scores != 0).sum(0)
    if (counts > 0).sum() < 2:
        return False
    rows, columns = np.median(counts[counts > 0]), (counts > 0).sum()
    edge = np.sqrt(rows) + np.sqrt(columns - 0.5)
    limit = (
        (edge**2 + 2 * edge * (rows**-0.5 + columns**-0.5) ** (1 / 3)) / rows
        if columns > 4
        else 1 + (2 + columns**0.5) / rows**0.5 * (columns - 1) ** 0.3
    )
    return bool(np.linalg.eigvalsh(scores @ scores.T)[-1] > limit)


def shocks(scores: np.ndarray, common: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Standard normals for each series, on a last axis, from `common` ones for each past time."""
    found = common @ scores
    alone = ~scores.any(0)
    found[..., alone] = rng.standard_normal((*found.shape[:-1], alone.sum()))
    return found


def coupled(paths: list[np.ndarray], scores: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Each series' own draws, as steps by samples, in an order that ties the series together.

    Every step keeps its values, and a path keeps the rank correlation of its steps.
    """
    common, found = rng.standard_normal((*paths[0].shape, len(scores))), []
    windows = list(map(window_at, range(len(common))))
    by_window = {window: summed(scores, window) for window in set(windows)}
    for i, own in enumerate(paths):
        loading = np.array([by_window[window][:, i] for window in windows])
        if not loading.any() or own.shape != paths[0].shape or own.shape[1] < 2:
            found.append(own)
            continue
        # Ties, as among counts, are broken at random.
        order = rng.permuted(np.broadcast_to(np.arange(own.shape[1]), own.shape), axis=1)
        ranks = np.empty_like(own)
        np.put_along_axis(ranks, order, _normal_scores(np.take_along_axis(own, order, 1).T).T, 1)
        axes, sizes, _ = np.linalg.svd(ranks, full_matrices=False)
        wanted = (axes * sizes) @ (axes.T @ (common @ loading[..., None])[..., 0])
        found.append(np.take_along_axis(np.sort(own, 1), wanted.argsort(1).argsort(1), 1))
    return found
