"""The baseline of each column: a level, a trend and harmonics, by least squares around the gaps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ssmjax.core.parameters import Parameterized, parameter
from ssmjax.learning.grid_search import doubling, greedy_search
from ssmjax.models.scaled import center_and_scale

RIDGE = 1e-8
MOST_HARMONICS = 51
FEWEST_VALUES = 6
"""A column with fewer values gets only a level, and a standard deviation as large as its values."""


class Baseline(Parameterized):
    """Each column's level, trend and harmonics (equation 1). Called on times, it gives times by columns."""

    coefficients: Float[Array, "feature column"] = parameter()
    """The level, the slope, a sine for each wave, then a cosine for each wave."""
    center: Float[Array, ""] = parameter(learned=False)
    span: Float[Array, ""] = parameter(constraints.positive, learned=False)
    waves: tuple[tuple[float, int], ...] = eqx.field(static=True, default=())
    """The period and the harmonic number of each wave that some column uses."""

    def __call__(self, t: Float[Array, " time"]) -> Float[Array, "time column"]:
        return features(jnp.asarray(t, dtype=float), self.center, self.span, self.waves) @ self.coefficients


class BaselineTerms(NamedTuple):
    """Whether a column's baseline has a trend, and its harmonics of each period. None is yet to be chosen."""

    trend: bool | None
    harmonics: tuple[int | None, ...]


def features(t: Any, center: Any, span: Any, waves: Sequence[tuple[float, int]]) -> Any:
    """The design matrix, in NumPy or JAX as `t` is."""
    xp = t.__array_namespace__()
    period, harmonic = xp.asarray(np.reshape(waves, (-1, 2)).T, dtype=t.dtype)
    t = t[:, None]
    angle = 2 * np.pi * harmonic * (t % period) / period
    return xp.concat([xp.ones_like(t), (t - center) / span, xp.sin(angle), xp.cos(angle)], axis=1)


def harmonic_limit(period: float, periods: Sequence[float]) -> int:
    """The most harmonics of `period` to try: none above the Nyquist frequency, or as fast as a shorter
    period.
    """
    below_shorter = [max(round(period / other) - 1, 1) for other in periods if other < period]
    return min(int(period // 2), MOST_HARMONICS, *below_shorter)


class Design:
    """The features of all the terms that are still possible, on consecutive times."""

    def __init__(self, t: np.ndarray, periods: Sequence[float], terms: Sequence[BaselineTerms]) -> None:
        self.periods = periods
        self.limits = [harmonic_limit(period, periods) for period in periods]
        most = [
            max(limit if each.harmonics[i] is None else each.harmonics[i] or 0 for each in terms)
            for i, limit in enumerate(self.limits)
        ]
        self.waves = tuple(
            (period, k + 1)
            for period, count in zip(periods, most, strict=True)
            for k in range(min(count, int(period // 2)))
        )
        self.center, self.span = (t[0] + t[-1]) / 2, max(t[-1] - t[0], 1.0)
        self.matrix = features(t, self.center, self.span, self.waves)

    def indices(self, terms: BaselineTerms) -> np.ndarray:
        """The columns of the design matrix that these terms use."""
        counts = dict(zip(self.periods, terms.harmonics, strict=True))
        used = [k <= (counts[period] or 0) for period, k in self.waves]
        return np.flatnonzero([True, bool(terms.trend), *used, *used])

    def feasible(self, terms: BaselineTerms, rows: np.ndarray) -> BaselineTerms:
        """The terms without harmonics above the Nyquist frequency, or periods that `rows` do not span."""
        span = rows[-1] - rows[0] + 1
        harmonics = tuple(
            0 if span < period else count and min(count, int(period // 2))
            for period, count in zip(self.periods, terms.harmonics, strict=True)
        )
        return BaselineTerms(terms.trend, harmonics)


def _solve(gram: np.ndarray, moment: np.ndarray) -> np.ndarray:
    """The ridge regression's coefficients (equation 2), with no penalty on the level."""
    return np.linalg.solve(gram + np.diag(RIDGE * (np.arange(len(gram)) > 0)), moment)


def choose_terms(
    design: Design, y: np.ndarray, given: BaselineTerms, train_fraction: float, stretches: int, width: int
) -> BaselineTerms:
    """The trend and harmonics that forecast one column best, among those that `given` leaves open.

    Each of the `stretches` after the first `train_fraction` is scored by a fit to all the values before it.
    The column's own values are split, so that it may start late or end early.
    """
    rows = np.flatnonzero(~np.isnan(y))
    if len(rows) < FEWEST_VALUES:
        return BaselineTerms(False, (0,) * len(design.periods))
    given = design.feasible(given, rows)
    if given.trend is not None and None not in given.harmonics:
        return given
    center, scale = center_and_scale(y)
    y = (y - center) / scale
    train, test = np.split(rows, [max(round(train_fraction * len(rows)), 1)])
    parts = [train, *np.array_split(test, stretches)]
    matrices = [design.matrix[part] for part in parts]
    grams = np.array([matrix.T @ matrix for matrix in matrices])
    moments = np.array([y[part] @ matrix for part, matrix in zip(parts, matrices, strict=True)])
    simplest = len(design.indices(design.feasible(given, train)))

    def loss(trend: bool, **counts: int) -> float:
        used = design.indices(design.feasible(BaselineTerms(trend, tuple(counts.values())), train))
        if len(used) > max(len(train) / 2, simplest):
            return np.inf
        gram, moment, error = grams[:, used[:, None], used], moments[:, used], y[test] @ y[test]
        for i in range(1, len(parts)):
            weights = _solve(gram[:i].sum(0), moment[:i].sum(0))
            error += weights @ gram[i] @ weights - 2 * weights @ moment[i]
        # Rounded, so that a term which changes nothing is a tie, and loses.
        return round(error / max(len(test), 1), 10)

    grid: dict[str, Any] = {"trend": (False, True) if given.trend is None else (given.trend,)}
    for i, (limit, count) in enumerate(zip(design.limits, given.harmonics, strict=True)):
        grid[f"harmonics_{i}"] = doubling(limit) if count is None else (count,)
    trend, *harmonics = greedy_search(loss, grid, width=width).best.values()
    return BaselineTerms(trend, tuple(harmonics))


def default_terms(
    design: Design, y: np.ndarray, given: BaselineTerms, searched: BaselineTerms, train_fraction: float
) -> BaselineTerms:
    """The default for what is not `given`: no trend, 4 harmonics of the shortest period, 1 of the longest.

    A column with too few values for that keeps its `searched` terms.
    """
    rows = np.flatnonzero(~np.isnan(y))
    train = rows[: round(train_fraction * len(rows))]
    if len(train) < FEWEST_VALUES:
        return searched
    counts = {max(design.periods): 1, min(design.periods): 4} if design.periods else {}
    usual = tuple(
        min(counts.get(each, 0), limit) for each, limit in zip(design.periods, design.limits, strict=True)
    )
    choices = zip(
        given.harmonics,
        design.feasible(BaselineTerms(False, usual), train).harmonics,
        searched.harmonics,
        strict=True,
    )
    terms = BaselineTerms(
        bool(given.trend), tuple(free if fixed is None else kept for fixed, free, kept in choices)
    )
    return terms if len(design.indices(terms)) <= len(train) / 2 else searched


def fit_coefficients(design: Design, y: np.ndarray, terms: Sequence[BaselineTerms]) -> np.ndarray:
    """The baselines' coefficients, features by columns, fitted on `y`. An empty column gets zeros."""
    coefficients = np.zeros((design.matrix.shape[1], y.shape[1]))
    center, scale = center_and_scale(y)
    for column, each in enumerate(terms):
        rows, used = np.flatnonzero(~np.isnan(y[:, column])), design.indices(each)
        if len(rows):
            matrix = design.matrix[:, used][rows]
            standard = (y[rows, column] - center[column]) / scale[column]
            coefficients[used, column] = scale[column] * _solve(matrix.T @ matrix, standard @ matrix)
    coefficients[0] += center
    return coefficients


def normalize(
    design: Design, y: np.ndarray, terms: Sequence[BaselineTerms], split: int
) -> tuple[np.ndarray, ...]:
    """The coefficients and scales of the first `split` rows, and the normalised residuals of every row."""
    coefficients = fit_coefficients(design, y[:split], terms)
    residuals = y - design.matrix @ coefficients
    size = np.abs(np.nan_to_num(y[:split])).max(0)
    size = np.where(size > 0, size, 1.0)
    count = np.maximum(np.isfinite(y[:split]).sum(0), 1)
    scale = size * np.sqrt(np.nansum((residuals[:split] / size) ** 2, 0) / count)
    # Where the baseline is exact, what is left is rounding, which must not inform the other columns.
    exact = scale <= np.maximum(1e-14 * size, 1e-7 * np.abs(coefficients[1:]).max(0))
    scale = np.select([count < FEWEST_VALUES, exact], [size, 1e-6 * size], scale)
    return coefficients, scale, np.where(exact | (count < FEWEST_VALUES), 0 * residuals, residuals / scale)
