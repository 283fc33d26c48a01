"""The panel stage of fitting: what a table's series learn from each other, before each is fitted."""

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
from ssmjax.models.combination.network import Corrected, Network
from ssmjax.recipes.auto import training
from ssmjax.recipes.base import Context, Recipe
from ssmjax.tables.series import Track
from ssmjax.tables.wording import note

_MOST_SERIES, _ORIGINS, _MOST_ORIGINS = 400, 8192, 2048
"""The network learns from at most this many series, and about this many origins, whatever the table's
size."""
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


def _network(
    tracks: list[Track], recipe: Recipe, context: Context, distribute: Distribute, progress: bool
) -> Any:
    calendar = Counter(track.end.calendar for track in tracks).most_common(1)[0][0]
    tracks = [track for track in tracks if track.end.calendar == calendar and len(track.times) > 16]
    if not calendar.regular or not tracks:
        return None
    tracks = [tracks[i] for i in np.unique(np.linspace(0, len(tracks) - 1, _MOST_SERIES).astype(int))]
    pairs = zip(distribute(choose_all, tracks, recipe, context), tracks, strict=True)
    usable = [
        (fitted, track)
        for (fitted, earlier), track in pairs
        if isinstance(fitted.model, Combination) and earlier is None
    ]
    usable = [
        (fitted, track)
        for fitted, track in usable
        if (track.series.x is None) == (tracks[0].series.x is None)
    ]
    if not usable:
        return None
    seasons = [each for each in context_of(tracks[0], context).seasons if each <= _LONGEST_SEASON]
    found = Counter(fitted.model.periods for fitted, _ in usable).most_common(1)[0][0]
    seasons = sorted(
        [
            *seasons,
            *(float(each) for each in found if each <= _LONGEST_SEASON and each not in map(round, seasons)),
        ]
    )[:3]
    horizon = min(context.horizon or int(np.clip(2 * (seasons or [6])[0], 8, 48)), _LONGEST_HORIZON)
    blank = Network(tuple(seasons), horizon, np.zeros(()))  # type: ignore[arg-type]
    length = int(np.median([len(track.times) for _, track in usable]))
    count = int(np.clip(_ORIGINS // len(usable), 8, min(_MOST_ORIGINS, length)))
    # A stride with no factor in common with a season puts origins all over it.
    stride = int(np.clip(0.75 * length // count, 1, max(horizon // 2, 7)))
    stride = next(
        each for each in range(stride, 0, -1) if all(np.gcd(each, round(season)) == 1 for season in seasons)
    )
    jobs = [
        (
            fitted._replace(model=Corrected(fitted.model, blank, np.array(float(track.end.epoch)))),
            track.series,
        )
        for fitted, track in usable
    ]
    network, gain = training.train(
        blank, distribute(_examples, jobs, stride, count), progress and on_terminal()
    )
    note(
        "The table's network is left out: it did not help on held-out origins."
        if network is None
        else f"The table's network took {gain:.1%} off the loss on held-out origins."
    )
    return network


def pooled_context(
    tracks: list[Track], recipe: Recipe, context: Context, distribute: Distribute, progress: bool
) -> Context:
    """The context with all that the series tell each other."""
    assert recipe.panel is not None
    tracks = [track for track in tracks if None not in track.end.labels]
    pooled = recipe.panel().pool(distribute(_summaries, tracks, recipe, context))
    network = _network(tracks, recipe, replace(context, pooled=pooled), distribute, progress)
    return replace(context, pooled=replace(pooled, network=network))
