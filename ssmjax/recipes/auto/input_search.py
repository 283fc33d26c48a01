"""Finding what each input does: a line, a bend, a lag, or a change with the time of day.

The values and the candidate terms pass through one filter, which takes out the level and the season. A group
of terms is kept only if it lowers the error on blocks of rows that it was not fitted to.
"""

# This works in NumPy, where the classes say JAX, since each operation on JAX's arrays would compile.
# mypy: disable-error-code="arg-type"

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ssmjax.models.combination.inputs import LAGS, LINEAR, RATES, SOURCES, InputEffects, YearlySeason, hinge
from ssmjax.recipes.auto import robust

_BLOCKS = 10
_LEAST_GAIN = 5.0
"""What a group of terms must gain on held-out rows, in variances of the noise. It must gain one more a
term."""
_REACH = 0.5
_SHRINKAGE = 8.0
_GROSS = 8.0
_TERM_COUNTS = (16, 64, 256)
_MOST_ROWS = 30_000
_YEAR_WAVES = 8
_SEASON_WAVES = 6


class Term(NamedTuple):
    input: int
    source: int = 0
    knot: float = LINEAR
    frequency: float = 0.0
    phase: float = 0.25


class Slopes(NamedTuple):
    """Each input's linear effect on the steadiest scale, for one of its own units, and the variance of
    that."""

    mean: np.ndarray
    variance: np.ndarray
    limits: Any = None
    """How far below and above its usual value each input has been."""
    by_block: Any = None
    """The part of `mean` that is due to the errors in each block of rows, as blocks by inputs."""

    def in_units_of(self, unit: float | np.ndarray) -> "Slopes":
        by_block = None if self.by_block is None else self.by_block / unit
        return Slopes(self.mean / unit, self.variance / unit**2, self.limits, by_block)


class Standardized(NamedTuple):
    z: np.ndarray
    """The inputs, with NaN for a gap or a typing error."""
    center: np.ndarray
    scale: np.ndarray
    limits: np.ndarray
    is_marker: np.ndarray

    @staticmethod
    def of(x: np.ndarray, seen: np.ndarray) -> "Standardized":
        z, facts = np.full(x.shape, np.nan), []
        for i, column in enumerate(x.T):
            known = np.sort(column[seen & ~np.isnan(column)])
            known = known if len(known) else np.zeros(1)
            low, middle, high = known[[len(known) // 50, len(known) // 2, -1 - len(known) // 50]]
            low, high = (known[1], known[-2]) if 12 <= len(known) < 50 else (low, high)
            # An input that is mostly one value has no usual spread to judge the rest by.
            slack = 4 * (high - low) if (known == middle).mean() < 0.5 else np.inf
            known = known[(known >= low - slack) & (known <= high + slack)]
            scale = known.std() if known[-1] > known[0] else 1.0
            z[:, i] = np.where(
                (column >= low - slack) & (column <= high + slack), (column - middle) / scale, np.nan
            )
            is_marker = known[-1] > known[0] and np.isin(known, known[[0, -1]]).all()
            facts.append(
                (middle, scale, (known[0] - middle) / scale, (known[-1] - middle) / scale, is_marker)
            )
        center, scale, low, high, is_marker = np.array(facts).T
        return Standardized(np.clip(z, low, high), center, scale, np.array([low, high]), is_marker > 0)


def _by_position(values: np.ndarray, weights: np.ndarray, period: int) -> np.ndarray:
    """The weighted mean of each column at each position of the period."""
    extra = (0, -len(values) % period)
    values, weights = np.pad(values, (extra, (0, 0))), np.pad(weights, extra).reshape(-1, period, 1)
    return (values.reshape(len(weights), period, values.shape[1]) * weights).sum(0) / np.maximum(
        weights.sum(0), 1e-9
    )


class Filter(NamedTuple):
    """Takes a moving level and a fixed season out of columns. Rows of no weight become zero."""

    weights: np.ndarray
    period: int
    half_window: int
    waves: np.ndarray | None = None
    """An orthonormal basis of the seasons that have no fixed positions, after the rest of the filter."""

    @property
    def spent(self) -> int:
        return self.period + (0 if self.waves is None else self.waves.shape[1])

    def with_waves(self, periods: tuple[float, ...]) -> "Filter":
        """The filter with the smooth part of any season that neither its level nor its positions take out."""
        left = [each for each in periods if self.period % each and each < 8 * self.half_window]
        if not left or self.weights.sum() < 4 * _SEASON_WAVES:
            return self
        turns = np.arange(len(self.weights)) / left[0]
        waves = self(YearlySeason.waves(turns, min(_SEASON_WAVES, int(left[0]) - 1), np))
        return self._replace(waves=np.linalg.qr(waves)[0])

    def __call__(self, values: np.ndarray) -> np.ndarray:
        rows, weights = np.arange(len(values)), self.weights[:, None]
        sums = np.cumsum(np.pad(np.hstack([weights, weights * values]), ((1, 0), (0, 0))), axis=0)
        sums = (
            sums[np.minimum(rows + self.half_window + 1, len(rows))]
            - sums[np.maximum(rows - self.half_window, 0)]
        )
        values = values - sums[:, 1:] / np.maximum(sums[:, :1], 1e-9)
        if self.period > 1:
            values = values - _by_position(values, self.weights, self.period)[rows % self.period]
        values = weights * values
        return values if self.waves is None else values - self.waves @ (self.waves.T @ values)


def _filter_for(values: np.ndarray, z: np.ndarray, periods: tuple[float, ...]) -> Filter:
    """The filter, which leaves out the gaps and the gross errors that the inputs do not explain."""
    period = max([1, *(int(each) for each in periods if each % 1 == 0 and 3 * each <= len(values))])
    half = max(period, 12) if len(values) > 60 else max(len(values) // 4, 3)
    seen = ~np.isnan(values) & ~np.isnan(z).any(1)
    seen = seen if 2 * seen.sum() > (~np.isnan(values)).sum() else ~np.isnan(values)
    if seen.sum() < 10:
        return Filter(1.0 * seen, 1, half)
    left = robust.less_running_median(np.where(seen, values, np.nan), 7)[seen]
    causes = np.nan_to_num(z)[seen]
    causes = np.column_stack([causes[:, np.ptp(causes, axis=0) > 0], np.ones(len(left))])
    # A running median hardly sees a rare marker, and follows any other input.
    for i in np.flatnonzero((causes[:, :-1] != 0).mean(0) > 0.25):
        causes[:, i] = robust.less_running_median(causes[:, i], 7)
    errors, size = left, robust.spread(left) + 1e-9
    for _ in range(4):
        weighted = causes.T / np.maximum(np.abs(errors), size)
        slopes = np.linalg.solve(weighted @ causes + 1e-12 / size * np.eye(len(weighted)), weighted @ left)
        errors = left - causes @ slopes
    typical = max(robust.spread(errors), np.quantile(np.abs(errors), 0.9) / 2, 0.3)
    seen[np.flatnonzero(seen)[np.abs(errors) > _GROSS * typical]] = False
    return Filter(1.0 * seen, period, half).with_waves(periods)


def sources_of(z: np.ndarray) -> np.ndarray:
    """Each row's sources, as rows by sources by inputs, as `InputEffects` finds them where there is no
    gap."""
    lags = np.lib.stride_tricks.sliding_window_view(np.pad(z, ((LAGS, 0), (0, 0))), LAGS + 1, axis=0)
    size = 2 * len(z)
    kernels = np.fft.rfft([rate * (1 - rate) ** np.arange(len(z)) for rate in RATES], size).T
    means = np.fft.irfft(np.fft.rfft(z, size, axis=0)[:, None] * kernels[..., None], size, axis=0)[: len(z)]
    return np.concatenate([lags[..., ::-1].swapaxes(1, 2), means], axis=1)


def _columns(terms: list[Term], sources: np.ndarray, t: np.ndarray) -> np.ndarray:
    inputs, source, knots, frequencies, phases = np.array(terms).reshape(-1, 5).T
    found = hinge(sources[:, source.astype(int), inputs.astype(int)], knots, np)
    return found * np.sin(2 * np.pi * (np.outer(t, frequencies) + phases)) if frequencies.any() else found


class _Regression:
    """A ridge regression that grows by groups of columns, and knows its error on held-out blocks of rows."""

    def __init__(self, values: np.ndarray, filtered: Filter) -> None:
        self.filtered, self.count = filtered, filtered.weights.sum() - filtered.spent
        self.target = self.residuals = filtered(values[:, None])[:, 0]
        self.design, self.sizes = np.zeros((len(values), 0)), np.zeros(0)
        self.variance = self._variances(values[:, None])[0]

    def _variances(self, columns: np.ndarray) -> np.ndarray:
        return (
            columns[self.filtered.weights > 0].var(0) + 1e-9 if self.count > 0 else np.ones(columns.shape[1])
        )

    def _ridge(self, sizes: np.ndarray) -> np.ndarray:
        """The prior that a term's whole effect is no larger than the series' own variation.

        It holds back an input that moves so slowly that the filter leaves little of it to judge by.
        """
        return np.diag(sizes * min(self.noise / self.variance, 1) * _SHRINKAGE + 1e-9)

    def _held_out(self, design: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        both = np.column_stack([design, self.target])
        blocks = np.pad(both, ((0, -len(both) % _BLOCKS), (0, 0))).reshape(_BLOCKS, -1, both.shape[1])
        own = blocks.swapaxes(1, 2) @ blocks
        rest = own.sum(0) - own
        weights = np.linalg.solve(rest[:, :-1, :-1] + self._ridge(sizes), rest[:, :-1, -1:])
        return (blocks[..., -1:] - blocks[..., :-1] @ weights).ravel()[: len(both)]

    @property
    def noise(self) -> float:
        """The residuals' variance, times how many rows it takes to make an independent one."""
        squares = self.residuals @ self.residuals + 1e-12
        alike = np.clip(self.residuals[1:] @ self.residuals[:-1] / squares, 0, 0.9)
        return squares / max(self.count, 1) * (1 + alike) / (1 - alike)

    def tries(self, columns: np.ndarray, searched: int = 1) -> bool:
        """Add the columns if they earn their place. They were the best of `searched` candidates."""
        design, sizes = (
            np.hstack([self.design, self.filtered(columns)]),
            np.append(self.sizes, self._variances(columns)),
        )
        if 3 * design.shape[1] + 4 > self.count or design.shape[1] > _TERM_COUNTS[-1]:
            return False
        before, residuals = self.residuals, self._held_out(design, sizes)
        self.residuals = residuals
        needed = _LEAST_GAIN + columns.shape[1] / 2 + 2 * np.log(searched)
        gains = np.pad(before**2 - residuals**2, (0, -len(before) % _BLOCKS)).reshape(_BLOCKS, -1).sum(1)
        # What one block alone gains may be the chance meeting of two spikes.
        if min(gains.sum(), 2 * (gains.sum() - gains.max())) < needed * self.noise:
            self.residuals = before
            return False
        self.design, self.sizes = design, sizes
        return True

    def solve(self, targets: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.design.T @ self.design + self._ridge(self.sizes), self.design.T @ targets)


def _knots(z: np.ndarray) -> list[float]:
    shares = np.linspace(0, 1, 7 if len(z) > 300 else 4)[1:-1]
    knots = np.unique(np.quantile(z, shares, method="lower"))
    return [knot for knot in knots.tolist() if min((z > knot).sum(), (z < knot).sum()) >= 8]


def _richer(index: int, z: np.ndarray, kept: list[Term], period: float | None) -> Iterator[list[Term]]:
    """Groups of terms to try for one input, each of which builds on those `kept` so far."""
    knots = _knots(z)

    def own() -> list[Term]:
        return [term for term in kept if term.input == index]

    yield [Term(index, 0, knot) for knot in [LINEAR] * (Term(index) not in kept) + knots] if knots else []
    bent = knots if any(term.knot > LINEAR for term in own()) else []
    for source in range(1 + LAGS, SOURCES) if own() and len(z) > 200 else ():
        yield [Term(index, source, knot) for knot in [LINEAR, *bent]]
    plain = own()
    for harmonic in (1, 2, 3) if period and len(z) > 20 * period else ():
        wave = {"frequency": harmonic / (period or 1)}
        yield [term._replace(**wave, phase=phase) for term in plain for phase in (0, 0.25)] * (
            2 * harmonic < period  # type: ignore[operator]
        )


def _select(
    regression: _Regression,
    filtered: Filter,
    sources: np.ndarray,
    t: np.ndarray,
    period: float | None,
    regular: bool,
) -> list[Term]:
    """The terms that earn their place: lines and lags, strongest first, and then the richer ones."""
    kept: list[Term] = []
    inputs = np.flatnonzero(np.ptp(sources[:, 0], axis=0) > 0).tolist()
    lines = [Term(i, lag) for i in inputs for lag in range(1 + LAGS * (regular and len(t) >= 50))]
    columns = filtered(raw := _columns(lines, sources, t))
    penalty = np.array([2 * np.log(LAGS) * (term.source > 0) for term in lines])
    for _ in range(len(inputs) + 6 if lines else 0):
        gains = (regression.residuals @ columns) ** 2 / (
            (columns**2).sum(0) + 1e-9
        ) / regression.noise - penalty
        best = int(np.argmax(gains))
        if gains[best] < _LEAST_GAIN / 2:
            break
        if regression.tries(raw[:, best, None], len(inputs) * (LAGS if lines[best].source else 1)):
            kept.append(lines[best])
        penalty[best] = np.inf
    for index in inputs if regression.count >= 60 else ():
        for group in filter(None, _richer(index, sources[filtered.weights > 0, 0, index], kept, period)):
            if regression.tries(_columns(group, sources, t), len(inputs)):
                kept += group
    return kept


def _slopes(columns: np.ndarray, residuals: np.ndarray, noise: float, is_marker: np.ndarray) -> Slopes:
    """Each column's slope on what the terms leave. Only a marker can explain a lone large residual."""
    limit = 3 * np.sqrt((residuals**2).mean()) + 1e-9
    targets = np.where(is_marker, residuals[:, None], np.clip(residuals, -limit, limit)[:, None])
    squares = (columns**2).sum(0) + 1e-9
    return Slopes((columns * targets).sum(0) / squares, noise / squares)


def _persistence(z: np.ndarray, profile: np.ndarray, slow: np.ndarray) -> np.ndarray:
    deviations = z - profile[np.arange(len(z)) % len(profile)]
    kept = np.clip((deviations[24:] * slow[:-24]).sum(0) / ((slow[:-24] ** 2).sum(0) + 1e-9), 0, 1)
    left = deviations - kept * slow
    return np.array([np.clip((left[1:] * left[:-1]).sum(0) / ((left**2).sum(0) + 1e-9), 0, 0.999), kept])


def search(
    t: np.ndarray,
    values: np.ndarray,
    x: np.ndarray,
    periods: tuple[float, ...],
    *,
    regular: bool,
    is_past: np.ndarray,
    steadiest: int,
    prior: Slopes | None = None,
) -> tuple[InputEffects, np.ndarray, Slopes]:
    """The inputs' effects on `values`, which are times by scales; their sum; and their slopes alone.

    With a `prior` from other series, an input whose effect is at most a line gets the posterior's.
    """
    standard = Standardized.of(x, ~np.isnan(values[:, 0]))
    if prior is not None:
        standard = _widened(standard, prior)
    periods = periods * regular
    z, count, recent = np.nan_to_num(standard.z), x.shape[1], slice(-_MOST_ROWS, None)
    sources, filtered = sources_of(z), _filter_for(values[recent, steadiest], standard.z[recent], periods)
    targets = filtered(np.nan_to_num(values[recent]))
    regression = _Regression(np.nan_to_num(values[recent, steadiest]), filtered)
    terms = _select(
        regression, filtered, sources[recent], t[recent], periods[0] if periods else None, regular
    )
    weights, lines = regression.solve(targets), filtered(z[recent])
    noise = regression.noise if regression.count > 8 else max(regression.noise, 1)
    unexplained = _slopes(lines, regression.residuals, noise, standard.is_marker)
    gram = lines.T @ lines + 1e-6 * np.eye(count)
    inverse = np.linalg.inv(gram)
    own = Slopes(np.linalg.solve(gram, lines.T @ regression.target), noise * np.diagonal(inverse))
    scores = lines * (regression.target - lines @ own.mean)[:, None] @ inverse
    by_block = np.array([block.sum(0) for block in np.array_split(scores, _BLOCKS)])
    if prior is not None:
        terms, weights = _with_prior(terms, weights, own, prior, standard.scale)

    owners = np.array([term.input for term in terms], int) == np.arange(count)[:, None]
    lags = (
        np.array([term.source * (term.source <= LAGS) for term in terms], int) == np.arange(1 + LAGS)[:, None]
    )
    columns = _columns(terms, sources, t)
    paths = (lags[:, None] & owners).reshape(len(lags) * count, len(terms))
    parts = (filtered(columns[recent]) * weights[:, steadiest]) @ paths.T
    # The members may revise an effect by a third. An input with none gets room by what the residuals hint at.
    chance = np.where(standard.is_marker, 1, 4 + 4 * np.log(count))
    hinted = np.sqrt(np.maximum(unexplained.mean**2 - chance * unexplained.variance, 0))
    room = np.maximum(
        hinted, np.minimum(np.sqrt(unexplained.variance) / 2, np.where(standard.is_marker, 3, 0.1 / count))
    )
    # A slow input would stand in for the trend, and one that is mostly missing has shown little.
    visible = np.minimum(lines.var(0) / (z[recent].var(0) + 1e-9), 1) * (~np.isnan(standard.z)).mean(0)
    room *= np.where(standard.is_marker, 1, visible)
    has_terms, period = owners.any(1), int(periods[0]) if periods and periods[0] % 1 == 0 else 1
    profile = _by_position(z, np.ones(len(z)), period) * (len(z) >= 4 * period)
    size = next((each for each in _TERM_COUNTS if each >= len(terms)), len(terms))
    padded = np.array(terms + [Term(0)] * (size - len(terms)))
    # Where the rows say nothing of an effect, it is still no larger than the series' own variation allows.
    widest = np.minimum(
        9 * max(regression.variance, 1), np.inf if prior is None else prior.variance * standard.scale**2
    )
    effects = InputEffects(
        standard.center,
        standard.scale,
        standard.limits,
        np.array(_REACH),
        np.roll(profile, round(t[0]), axis=0),
        _persistence(z, profile, sources[:, -1]),
        is_past,
        standard.is_marker & ~has_terms,
        (padded[:, 1] * count + padded[:, 0]).astype(np.int32),
        padded[:, 2],
        padded[:, 3:].T,
        np.pad(weights, ((0, size - len(terms)), (0, 0))),
        (parts**2).sum(0).reshape(len(lags), count) / max(filtered.weights.sum(), 1),
        np.array([has_terms / 3, ~has_terms * room * (standard.limits[1] > standard.limits[0])]),
        np.sqrt(np.minimum(own.variance, widest)),
    )
    slopes = Slopes(own.mean, own.variance, standard.limits * standard.scale, by_block)
    return effects, columns @ weights, slopes.in_units_of(standard.scale)


def _widened(standard: Standardized, prior: Slopes) -> Standardized:
    """The inputs with the range over which other series have shown their effects."""
    low, high = prior.limits / standard.scale * np.isfinite(prior.variance)
    return standard._replace(
        limits=np.array([np.minimum(standard.limits[0], low), np.maximum(standard.limits[1], high)])
    )


def _with_prior(
    terms: list[Term], weights: np.ndarray, own: Slopes, prior: Slopes, scale: np.ndarray
) -> tuple[list[Term], np.ndarray]:
    """The terms, with the posterior mean as the slope of each input that has a prior and no richer term."""
    rich = {term.input for term in terms if term != Term(term.input)}
    pooled = [i for i in np.flatnonzero(np.isfinite(prior.variance)).tolist() if i not in rich]
    mean, variance = prior.mean[pooled] * scale[pooled], prior.variance[pooled] * scale[pooled] ** 2
    slopes = mean + variance / (variance + own.variance[pooled]) * (own.mean[pooled] - mean)
    others = [i for i, term in enumerate(terms) if term.input not in pooled]
    # A typical step is about as large on every scale.
    return [terms[i] for i in others] + list(map(Term, pooled)), np.vstack(
        [weights[others], np.outer(slopes, np.ones(weights.shape[1]))]
    )


def yearly_season(t: np.ndarray, values: np.ndarray, period: float) -> YearlySeason | None:
    """The smooth season of a long year, as far as the years agree on it; or None if they do not."""
    seen = ~np.isnan(values[:, 0])
    if seen.sum() < period / 2 or np.ptp(t[seen]) < 1.7 * period:
        return None
    weeks, codes, counts = np.unique((t[seen] * 52 // period), return_inverse=True, return_counts=True)
    low, high = np.quantile(values[seen], [0.002, 0.998], axis=0)
    means = np.column_stack(
        [np.bincount(codes, each) / counts for each in np.clip(values[seen], low, high).T]
    )
    turns = (weeks + 0.5) / 52
    design = np.column_stack([YearlySeason.waves(turns, _YEAR_WAVES, np), np.ones(len(turns)), turns])
    weights = np.linalg.lstsq(design, means, rcond=None)[0]
    # A wandering level gives each wave some weight by chance, in proportion to what is left at low
    # frequencies.
    left = np.abs(np.fft.rfft(means - design @ weights, axis=0) * 2 / len(means)) ** 2
    bins, years = np.arange(len(left)), np.ptp(turns)
    for harmonic in range(1, _YEAR_WAVES // 2 + 1):
        distance = np.abs(bins / years - harmonic)
        chance, pair = (
            left[(distance > 0.3 / years) & (distance < 0.8)].mean(0),
            weights[2 * harmonic - 2 : 2 * harmonic],
        )
        pair *= np.maximum(1 - 3 * chance / ((pair**2).sum(0) + 1e-12), 0)
    return YearlySeason(np.array(period), weights[:_YEAR_WAVES]) if weights[:_YEAR_WAVES].any() else None
