"""Choosing among baselines and kernels by rolling cross-validation."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Float

from ssmjax.learning.grid_search import greedy_search
from ssmjax.models.seasonal.baseline import FEWEST_VALUES, BaselineTerms, Design, normalize
from ssmjax.models.seasonal.estimate import LEAST_EIGENVALUE, estimate, lagged_covariance
from ssmjax.models.seasonal.heldout import HeldOut
from ssmjax.models.seasonal.settings import Options, SeasonalSettings

GRID_RATIO = 10 ** (1 / 3)
DEFAULT_REGULARIZATION = 0.03
LARGEST_RESTART = 1_500
"""The most columns times steps for which the search also starts from the full kernel."""


class Fold:
    """One fold of the cross-validation: the rows within `bounds`, and a model fitted on those before them."""

    def __init__(
        self,
        given: SeasonalSettings,
        design: Design,
        y: np.ndarray,
        terms: Sequence[BaselineTerms],
        bounds: tuple[int, int],
        options: Options,
    ) -> None:
        self.start, end = bounds
        _, self.scale, residuals = normalize(design, y, terms, self.start)
        self.residuals = residuals[:end].copy()
        for column, each in enumerate(terms):
            # A column that starts late has no baseline yet, so its errors say nothing of the kernel.
            rows = np.flatnonzero(np.isfinite(y[:, column]))
            train = rows[rows < self.start]
            too_short = len(train) <= max(
                len(design.indices(each)), FEWEST_VALUES - 1, options.train_fraction * len(rows) / 2
            )
            if too_short or design.feasible(each, train) != each:
                self.residuals[:, column] = np.nan
        lags = lagged_covariance(self.residuals[: self.start], given.past + given.future, given.estimator)
        self.held_out = HeldOut(
            self.residuals, self.start, given.past, given.future, options.known_ahead, 1 / options.stretches
        )
        self.kernel = functools.lru_cache(4)(lambda rank: estimate(lags, rank, given.estimator))


class Selection(NamedTuple):
    """The settings that a search chose, its loss after each move, and the folds that it scored."""

    terms: Sequence[BaselineTerms]
    rank: int
    regularization: float
    losses: tuple[float, ...]
    folds: Sequence[Fold]

    def errors(self) -> Float[np.ndarray, "window future column"]:
        """The held-out errors in the data's units, with NaN where there was nothing to score."""
        return np.concatenate(
            [
                each.scale * each.held_out.errors(each.kernel(self.rank), self.regularization)
                for each in self.folds
            ]
        )

    def beats(self, other: "Selection") -> bool:
        """Whether its squared errors are smaller than the other's, in the other's units.

        It never beats a selection that scored different values.
        """
        ours, theirs = self.errors(), other.errors()
        if not np.array_equal(np.isnan(ours), np.isnan(theirs)):
            return False
        return np.nansum((ours**2 - theirs**2) / other.folds[-1].scale ** 2) < 0


def select(
    given: SeasonalSettings,
    design: Design,
    y: np.ndarray,
    searched: Sequence[BaselineTerms],
    default: Sequence[BaselineTerms],
    ranks: Sequence[int],
    split: int,
    options: Options,
) -> Selection:
    """The best kernel for the `searched` baselines, or for the `default` ones if those score better."""
    best = _search(given, design, y, searched, ranks, split, options)
    if given.estimator == "paper":  # Its kernel may be indefinite at the default regularisation.
        return best
    small = y.shape[1] * (given.past + given.future) <= LARGEST_RESTART
    rank = ranks[-1] if small else best.rank
    regularization = DEFAULT_REGULARIZATION if given.regularization is None else float(given.regularization)
    folds = best.folds if default == searched else _folds(given, design, y, default, split, options)
    plain = Selection(default, rank, regularization, best.losses, folds)
    if not (folds and plain.beats(best)):
        return best
    onward = _search(given, design, y, default, ranks, split, options)
    return plain if plain.beats(onward) else onward


def _folds(
    given: SeasonalSettings,
    design: Design,
    y: np.ndarray,
    terms: Sequence[BaselineTerms],
    split: int,
    options: Options,
) -> list[Fold]:
    bounds = np.unique(np.linspace(split, len(y), options.stretches + 1).round().astype(int)).tolist()
    folds = (Fold(given, design, y, terms, each, options) for each in itertools.pairwise(bounds))
    return [each for each in folds if each.held_out.scored.any()]


def _search(
    given: SeasonalSettings,
    design: Design,
    y: np.ndarray,
    terms: Sequence[BaselineTerms],
    ranks: Sequence[int],
    split: int,
    options: Options,
) -> Selection:
    """The best rank and regularisation for these baselines, scored on the rows from `split` on."""
    folds = _folds(given, design, y, terms, split, options)
    if not folds:
        raise ValueError(
            f"No column has enough values both before and after step {split} to choose the hyperparameters. "
            "Change train_fraction, or give trend, harmonics, rank and regularization to the constructor."
        )
    weights = [each.held_out.scored.sum() for each in folds]
    fixed = {} if given.regularization is None else {"regularization": float(given.regularization)}
    for each in folds if fixed else ():
        each.kernel(ranks[0]).check_definite(fixed["regularization"])

    @functools.cache
    def loss(rank: int, regularization: float) -> float:
        losses = [each.held_out.loss(each.kernel(rank), regularization) for each in folds]
        return round(np.average(losses, weights=weights), 12)

    largest = y.shape[1] * (given.past + given.future)
    steps = np.arange(np.log(largest / LEAST_EIGENVALUE) / np.log(GRID_RATIO))
    grid = {"rank": ranks, "regularization": (largest / GRID_RATIO**steps).tolist()}
    search = functools.partial(
        greedy_search, loss, width=options.width, fixed=fixed, progress=options.progress
    )
    found = search(grid)
    best, losses = found.best, found.losses
    # A few factors can do worse than none, and hide a full kernel that does better than both.
    if best["rank"] < ranks[-1] and largest <= LARGEST_RESTART:
        least = max(each.kernel(ranks[-1]).least_regularization for each in folds)
        if least <= fixed.get("regularization", largest):
            other = search(grid | {"rank": ranks[::-1]}).best
            if loss(**other) < loss(**best):
                best, losses = other, (*losses, loss(**other))
    rank, regularization = best.values()
    if options.refine and not fixed:
        regularization, refined = _refine(folds, weights, rank, regularization)
        losses += (refined,)
    return Selection(terms, rank, regularization, losses, folds)


def _refine(folds: Sequence[Fold], weights: list, rank: int, start: float) -> tuple[float, float]:
    """The best regularisation between the grid's neighbours of `start`, found by gradient, and its loss."""

    def objective(logarithm: np.ndarray) -> tuple[float, np.ndarray]:
        pairs = [each.held_out.loss_and_slope(each.kernel(rank), np.exp(logarithm[0])) for each in folds]
        loss, slope = np.average(pairs, 0, weights)
        return loss, slope * np.exp(logarithm)

    lift = max(each.kernel(rank).lift for each in folds)
    bounds = np.log([[max(start / GRID_RATIO, lift, LEAST_EIGENVALUE), start * GRID_RATIO]])
    limits = {"maxfun": 8, "gtol": 1e-7}
    found = scipy.optimize.minimize(objective, np.log([start]), jac=True, bounds=bounds, options=limits)
    return float(np.exp(found.x[0])), float(found.fun)
