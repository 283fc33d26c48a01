"""The panel stage of fitting: what a table's series learn from each other, before each is fitted."""

import math
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from ssmjax.core.progress import on_terminal
from ssmjax.forecasting.fitted import Distribute
from ssmjax.forecasting.fitting import choose_all, context_of
from ssmjax.forecasting.runner import checked_rows, filtered
from ssmjax.forecasting.runtime.batching import map_series
from ssmjax.models.combination.model import Combination
from ssmjax.models.combination.network import Network
from ssmjax.recipes.auto import comovement, training
from ssmjax.recipes.auto.pooling import Pooled
from ssmjax.recipes.base import Context, Recipe
from ssmjax.tables.series import Track
from ssmjax.tables.wording import note

_MOST_SERIES, _ORIGINS, _MOST_ORIGINS = 400, 8192, 2048
"""Whatever the table's size, the network learns from this many series and origins at most."""
_LONGEST_SEASON, _LONGEST_HORIZON = 400, 336


def _summaries(tracks: list[Track], recipe: Recipe, context: Context, *, progress: bool) -> list:
    assert recipe.panel is not None
    return [recipe.panel().summarize(track.series, context_of(track, context)) for track in tracks]


def _examples(jobs: list[tuple], stride: int, count: int, *, progress: bool) -> list:
    """Each series' forecasts from its last `count` origins."""
    starts = [max(len(series.t) - stride * count, min(8, len(series.t) - 1)) for _, series in jobs]
    early = filtered(
        [(fitted, series.rows(slice(start))) for (fitted, series), start in zip(jobs, starts, strict=True)],
        False,
    )
    items = [
        (fitted.model, fitted.state, checked_rows(fitted, series.rows(slice(start, None))))
        for fitted, (_, series), start in zip(early, jobs, starts, strict=True)
    ]
    horizon = jobs[0][0].model.network.horizon
    return map_series(
        training.examples,
        items,
        stride,
        count,
        lengths=[count * (stride + horizon)] * len(items),
        padded_length=stride * count + horizon,
        scratch_bytes=1024 * count * training.MOST_LEADS,
        progress="Forecasting the past" if progress else None,
    )


def _seasons(models: list[Combination], context: Context) -> tuple[float, ...]:
    """Up to three seasons: the calendar's, and those that most series were found to have."""
    seasons = [each for each in context.seasons if each <= _LONGEST_SEASON]
    found = Counter(model.periods for model in models).most_common(1)[0][0]
    others = [float(each) for each in found if each <= _LONGEST_SEASON and each not in map(round, seasons)]
    return tuple(sorted(seasons + others)[:3])


def _origins(lengths: list[int], network: Network) -> tuple[int, int]:
    """The steps between the origins that each series is forecast from, and their number."""
    length = int(np.median(lengths))
    count = int(np.clip(_ORIGINS // len(lengths), 8, min(_MOST_ORIGINS, length)))
    longest = int(np.clip(0.75 * length // count, 1, max(network.horizon // 2, 7)))
    # A stride with no factor in common with a season puts origins all over it.
    cycle = math.prod(map(round, network.seasons))
    return next(each for each in range(longest, 0, -1) if math.gcd(each, cycle) == 1), count


def _with_network(
    tracks: list[Track], recipe: Recipe, context: Context, distribute: Distribute, progress: bool
) -> Pooled:
    """What was pooled, and the table's network if that helps."""
    calendar = Counter(track.end.calendar for track in tracks).most_common(1)[0][0]
    tracks = [track for track in tracks if track.end.calendar == calendar and len(track.times) > 16]
    if not calendar.regular or not tracks:
        return context.pooled
    tracks = [tracks[i] for i in np.unique(np.linspace(0, len(tracks) - 1, _MOST_SERIES).astype(int))]
    usable: list[tuple[Any, Track]] = [
        (fitted, track)
        for (fitted, earlier), track in zip(
            distribute(choose_all, tracks, recipe, context), tracks, strict=True
        )
        if isinstance(fitted.model, Combination)
        and earlier is None
        and (track.series.x is None) == (tracks[0].series.x is None)
    ]
    if not usable:
        return context.pooled
    seasons = _seasons([fitted.model for fitted, _ in usable], context_of(tracks[0], context))
    horizon = min(context.horizon or int(np.clip(2 * (seasons or [6])[0], 8, 48)), _LONGEST_HORIZON)
    blank = Network(seasons, horizon, np.zeros(()))  # type: ignore[arg-type]
    stride, count = _origins([len(track.times) for _, track in usable], blank)
    # The factors and the loadings must not have seen the origins that judge the network.
    stop = comovement.last_step(tracks) + 1 - round(training.HELD_OUT * stride * count)
    together = comovement.find(tracks, seasons, stop)
    pooled = replace(context.pooled, network=blank, comovement=together and together.over(tracks))

    def job(fitted: Any, track: Track) -> tuple:
        early = track.series.rows(track.end.epoch + track.series.t < stop)
        return fitted._replace(model=pooled.corrected(fitted.model, early, track.end.epoch)), track.series

    found = distribute(_examples, [job(*each) for each in usable], stride, count)
    network, gain = training.train(blank, found, progress and on_terminal())
    if network is None:
        note("The table's network is left out: it did not help on held-out origins.")
        return context.pooled
    note(f"The table's network took {gain:.1%} off the loss on held-out origins.")
    return replace(pooled, network=network)


def pooled_context(
    tracks: list[Track],
    recipe: Recipe,
    context: Context,
    distribute: Distribute,
    progress: bool,
    whole: list[Track] | None = None,
) -> Context:
    """The context with all that the series tell each other.

    A backtest gives the `whole` series too, so that the common factors go on to its later cutoffs.
    """
    assert recipe.panel is not None
    tracks = [track for track in tracks if None not in track.end.labels]
    pooled = recipe.panel().pool(distribute(_summaries, tracks, recipe, context))
    pooled = _with_network(tracks, recipe, replace(context, pooled=pooled), distribute, progress)
    if whole is not None and pooled.comovement is not None:
        pooled = replace(pooled, comovement=pooled.comovement.over(whole))
    return replace(context, pooled=pooled)
