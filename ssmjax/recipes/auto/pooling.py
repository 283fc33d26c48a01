"""The panel stage of `auto`: summarise each series, pool the summaries by group, and choose with their help.

Inputs' slopes are pooled by a random-effects model. A short series also borrows a history: its group's
typical one, at its own level, from which the members learn their seasons, holidays and weights.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ssmjax.models.combination.model import Combination
from ssmjax.models.combination.network import Corrected, Network
from ssmjax.recipes.auto import recipe
from ssmjax.recipes.auto.comovement import Comovement
from ssmjax.recipes.auto.input_search import Slopes
from ssmjax.recipes.base import Choice, Context
from ssmjax.tables.series import Series

_LONGEST_SEASON = 400
_FEWEST_VALUES = 16
_LARGEST_SLOW_COUNT = 100
_ALL = ""


class Summary(NamedTuple):
    """What one positive series tells the others."""

    labels: tuple[str, ...]
    slopes: Slopes | None
    last: int
    """Its last step, on the clock that all series share."""
    logs: np.ndarray
    """The logs of its latest values, less the inputs' effects and `level`. A zero is minus infinity."""
    level: float
    center: np.ndarray | None
    whole: bool


class Typical(eqx.Module):
    """A group's typical series, up to the step `last` of the shared clock."""

    last: int
    shape: np.ndarray
    """The group's mean of the logs."""
    noise: np.ndarray
    """What one of its series deviated from that."""
    level: float
    spread: float
    """The standard deviation of its series' levels."""
    center: np.ndarray | None
    whole: bool

    def level_variance(self, count: int) -> float:
        """The variance of a member's log level, when that is estimated from `count` values."""
        if not count:
            return self.spread**2
        noise = self.noise[np.isfinite(self.noise)]
        return float(np.convolve(noise, np.ones(count) / count, "valid").var())


class Groups(eqx.Module):
    """A value for each label of one id column, and under "" for the whole table."""

    column: int | None
    values: dict[str, Any]

    def of(self, labels: tuple[str, ...]) -> Any:
        own = (
            None
            if self.column is None or self.column >= len(labels)
            else self.values.get(labels[self.column])
        )
        return self.values.get(_ALL) if own is None else own


class Pooled(eqx.Module):
    """All that a table's series have learned from each other."""

    slopes: Groups
    typical: Groups
    network: Network | None = None
    comovement: Comovement | None = None

    def corrected(self, model: Combination, series: Series, epoch: int) -> Corrected:
        """The model under the table's network, with what these rows say of how it follows the others."""
        assert self.network is not None
        peers = None if self.comovement is None else self.comovement.peers_of(series, epoch)
        return Corrected(model, self.network, np.array(float(epoch)), peers)  # type: ignore[arg-type]


def _season(context: Context) -> float:
    return max([1.0, *(each for each in context.seasons if each <= _LONGEST_SEASON)])


def summarize(series: Series, context: Context) -> Summary | None:
    seen = series.y[~np.isnan(series.y)]
    if not context.regular or (seen > 0).sum() < _FEWEST_VALUES or (seen < 0).any() or not np.ptp(seen):
        return None
    logs, slopes, center = np.log(np.where(series.y > 0, series.y, np.nan)), None, None
    if series.x is not None:
        prepared = recipe.prepare(series, context)
        if not prepared.preprocessing.has_log or prepared.inputs is None:
            return None
        logs = prepared.values[:, -1] + np.log(prepared.preprocessing.transforms.width[-1])
        slopes, center = prepared.slopes, np.asarray(prepared.inputs.center)
    kept = slice(-int(np.clip(3 * _season(context), 60, 1200)), None)
    if np.isnan(logs[kept]).all():
        return None
    level = float(np.nanmedian(logs[kept]))
    logs = np.where(series.y == 0, -np.inf, logs - level)[kept]
    return Summary(
        tuple(context.labels),
        slopes,
        context.epoch + int(series.t[-1]),
        logs,
        level,
        center,
        not (seen % 1).any(),
    )


def _pooled_slopes(members: list[Summary]) -> tuple[Slopes | None, float]:
    """A prior for one more series, by DerSimonian and Laird (1986); and how badly it fits the members."""
    if members[0].slopes is None or len(members) < 2:
        return None, np.inf
    means, variances, limits, by_block = (
        np.array(each) for each in zip(*(member.slopes for member in members), strict=True)
    )
    weights = 1 / variances
    total = weights.sum(0)
    squares = (weights * (means - (weights * means).sum(0) / total) ** 2).sum(0)
    between = np.maximum((squares - len(means) + 1) / (total - (weights**2).sum(0) / total + 1e-300), 0)
    weights = 1 / (variances + between)
    mean, doubt = (weights * means).sum(0) / weights.sum(0), 1 / weights.sum(0)
    misfit = (np.log((variances + between + doubt) / variances) + weights * (means - mean) ** 2).sum(1).mean()
    # Series share their shocks, so many of them are no evidence against one coincidence in time.
    doubt = np.maximum(doubt, (((weights[:, None] * by_block).sum(0) / weights.sum(0)) ** 2).sum(0))
    variance = np.where(mean**2 > 9 * doubt, between + doubt, np.inf)
    return Slopes(
        mean, variance, np.array([np.quantile(limits[:, 0], 0.1, 0), np.quantile(limits[:, 1], 0.9, 0)])
    ), misfit


def _typical(members: list[Summary]) -> tuple[Typical | None, float]:
    """The group's typical series, and the variance that it leaves in one more member."""
    if len(members) < 2:
        return None, np.inf
    last, length = max(each.last for each in members), max(len(each.logs) for each in members)
    table = np.full((len(members), length), np.nan)
    for row, member in zip(table, members, strict=True):
        if (stop := length - (last - member.last)) > 0:
            row[max(stop - len(member.logs), 0) : stop] = member.logs[-stop:]
    known = np.isfinite(table)
    shape = np.where(known.any(0), np.where(known, table, 0).sum(0) / np.maximum(known.sum(0), 1), np.nan)
    errors = np.where(known, table - shape, 0)
    variances = (errors**2).sum(1) / np.maximum(known.sum(1), 1)
    fullest = np.flatnonzero((~np.isnan(table)).sum(1) >= 0.9 * (~np.isnan(table)).sum(1).max())
    donor = fullest[np.argsort(variances[fullest])[len(fullest) // 2]]
    levels, centers = [each.level for each in members], [each.center for each in members]
    center = None if centers[0] is None else np.median(np.array(centers), 0)
    found = Typical(
        last,
        shape,
        table[donor] - np.nan_to_num(shape),
        float(np.median(levels)),
        float(np.std(levels, ddof=1)),
        center,
        members[donor].whole,
    )
    return found, float(variances.mean()) * (len(members) + 1) / (len(members) - 1)


def _best_groups(summaries: list[Summary], pooled: Callable) -> Groups:
    """The groups, by one id column or none, within which the series are most alike."""
    whole, usual = pooled(summaries) if summaries else (None, 0)
    best = usual, Groups(None, {_ALL: whole})
    for column in range(len(summaries[0].labels) if summaries and len(summaries[0].labels) > 1 else 0):
        members = defaultdict(list)
        for summary in summaries:
            members[summary.labels[column]].append(summary)
        found = {label: pooled(each) for label, each in members.items()}
        misfit = sum(
            len(members[label]) * (usual if value is None else own) for label, (value, own) in found.items()
        )
        if misfit / len(summaries) < best[0]:
            best = (
                misfit / len(summaries),
                Groups(column, {label: each[0] for label, each in found.items()} | {_ALL: whole}),
            )
    return best[1]


def pool(summaries: list[Summary | None]) -> Pooled:
    known = [each for each in summaries if each is not None]
    return Pooled(_best_groups(known, _pooled_slopes), _best_groups(known, _typical))


def _borrowed(
    series: Series, context: Context, typical: Typical | None, slopes: Slopes | None
) -> Series | None:
    """Rows to put before a short series, or None if it has history enough or the group has too little."""
    season, own = _season(context), int(series.t[-1]) + 1
    if typical is None or not context.regular or (series.y < 0).any() or own >= max(1.25 * season, 24):
        return None
    first = typical.last + 1 - len(typical.shape) - context.epoch
    if -first < 2 * own or -first > 3 * len(typical.shape):
        return None
    steps = np.arange(first, own)
    # Past the group's last row, its last turn repeats.
    turns = np.ceil(np.maximum(steps - first + 1 - len(typical.shape), 0) / season)
    places = np.clip(np.round(steps - first - turns * season).astype(int), 0, len(typical.shape) - 1)
    shape, left, x = typical.shape[places], np.log(np.where(series.y > 0, series.y, np.nan)), None
    if series.x is not None and typical.center is not None:
        rows = series.x[~np.isnan(left)]
        center = np.array(
            [
                np.sort(each)[len(each) // 2] if len(each := column[~np.isnan(column)]) else usual
                for column, usual in zip(rows.T, typical.center, strict=True)
            ]
        )
        # Where the group's usual value is within reach, a few rows of promotion do not move the center.
        if slopes is not None and slopes.limits is not None:
            center = np.where(
                (center - typical.center >= slopes.limits[0]) & (center - typical.center <= slopes.limits[1]),
                typical.center,
                center,
            )
            left = left - np.nan_to_num(series.x - center) @ np.where(
                np.isfinite(slopes.variance), slopes.mean, 0
            )
        x = np.tile(center, (-first, 1))
    left = left - shape[-own:]
    level = np.nanmean(left) if np.isfinite(left).any() else typical.level
    # The donor's own season and wandering say nothing of this series, so its deviations are shuffled.
    noise, rng = typical.noise[places], np.random.default_rng(0)
    noise[np.isfinite(noise)] = rng.permutation(noise[np.isfinite(noise)])
    y = np.exp(level + shape + noise)[:-own]
    # Counts far below the group's are noisier than the donor's, by about the Poisson's variance.
    is_slow = level < min(typical.level - 1, np.log(_LARGEST_SLOW_COUNT))
    if (typical.whole or is_slow) and not (series.y % 1 > 0).any():
        y = np.where(np.isnan(y), y, rng.poisson(np.nan_to_num(y))) if is_slow else np.round(y)
    y = np.clip(  # type: ignore[call-overload]
        y,
        *(
            default if each is None else each
            for each, default in zip(context.bounds, (0, np.inf), strict=True)
        ),
    )
    return Series(steps[:-own].astype(float), y, x) if (y > 0).sum() >= _FEWEST_VALUES else None


def choose(series: Series, context: Context) -> Choice:
    pooled: Pooled = context.pooled
    slopes, typical = pooled.slopes.of(context.labels), pooled.typical.of(context.labels)
    earlier, values = _borrowed(series, context, typical, slopes), series.y[~np.isnan(series.y)]
    if earlier is None and (len(values) < recipe.RECIPE.minimum_length or not np.ptp(values)):
        raise ValueError("it has too few values that differ, and its group has none to lend")
    choice = recipe.choose(series if earlier is None else earlier.followed_by(series), context, slopes)
    model: Any = choice.model
    if earlier is not None:
        choice = choice._replace(earlier=earlier, description=f"{choice.description}, started from its group")
        variance = typical.level_variance(len(values)) / model.preprocessing.unit[-1] ** 2
        model = dataclasses.replace(model, level_variance=np.array(variance))
    if pooled.network is not None and context.regular:
        model = pooled.corrected(model, series, context.epoch)
        choice = choice._replace(description=f"{choice.description}, corrected by the table's network")
    return choice._replace(model=model)
