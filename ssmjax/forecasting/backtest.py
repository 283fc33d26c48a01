"""Forecasts from past cutoffs, beside what then happened."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ssmjax.core.checks import check_whole
from ssmjax.forecasting.fitted import Distribute, FittedSeries
from ssmjax.forecasting.fitting import fit_tracks
from ssmjax.forecasting.messages import warn_of_still_inputs
from ssmjax.forecasting.predict import Outlook
from ssmjax.forecasting.runner import Program, absorb, fallback_reason, run
from ssmjax.forecasting.runtime import programs
from ssmjax.forecasting.totals import Levels, total_tracks
from ssmjax.forecasting.unseen import input_range, warn_of_unseen_inputs
from ssmjax.recipes.base import Context, Recipe
from ssmjax.tables.layout import Layout
from ssmjax.tables.limits import check_horizon, check_rows
from ssmjax.tables.output.long_table import Block
from ssmjax.tables.series import Names, Track
from ssmjax.tables.wording import listing, option


class Windows(NamedTuple):
    horizon: int
    step: int
    number: int
    mean: bool = False

    @staticmethod
    def checked(horizon: int, step: int | None, number: int, mean: bool) -> "Windows":
        check_horizon(horizon)
        check_whole(number, option("windows"), 1)
        check_whole(horizon if step is None else step, option("step"), 1)
        return Windows(int(horizon), int(step or horizon), int(number), bool(mean))

    @property
    def rows(self) -> int:
        """How many rows follow the first cutoff."""
        return self.horizon + self.step * (self.number - 1)


def long_enough(tracks: list[Track], windows: Windows) -> list[Track]:
    """The series that have rows to fit on before the first window."""
    kept = [track for track in tracks if len(track.times) > windows.rows]
    if short := [name for track in tracks if len(track.times) <= windows.rows for name in track.names]:
        fault = f"The windows take {windows.rows:,} rows, which leaves none to fit on in {listing(short)}"
        if not kept:
            raise ValueError(f"{fault}. Lower {option('windows')}, {option('step')} or {option('horizon')}.")
        warnings.warn(f"{fault}. The backtest leaves these series out.", stacklevel=3)
    check_rows(windows.horizon * windows.number * sum(len(track.names) for track in kept), "The backtest")
    return kept


def until(track: Track, stop: int) -> Track:
    times, series = track.times[:stop], track.series.rows(slice(stop))
    end = track.end._replace(time=times[-1], step=series.t[-1], x=None if series.x is None else series.x[-1])
    return Track(track.names, times, series, end)


def warn_of_inputs(tracks: list[Track], windows: Windows, layout: Layout, by_recipe: bool) -> None:
    """Warn as `fit` would at the first cutoff, and as `predict` would after it."""
    if not layout.inputs:
        return
    tracks = [track for track in tracks if track.series.x is not None]
    early = [until(track, -windows.rows) for track in tracks]
    if by_recipe:
        warn_of_still_inputs(early, layout)
    later = (track.series.rows(slice(-windows.rows, None)).x for track in tracks)
    warn_of_unseen_inputs(
        ((track.names, input_range(track.series), x) for track, x in zip(early, later, strict=True)), layout
    )


def _fit_once(
    tracks: list[Track],
    recipe: Recipe,
    context: Context,
    windows: Windows,
    probabilities: np.ndarray,
    progress: bool,
) -> tuple[list[FittedSeries], list[np.ndarray]]:
    early = fit_tracks([until(track, -windows.rows) for track in tracks], recipe, context, progress=progress)
    program = Program(
        programs.windows,
        lambda _: (probabilities,),
        tuple(windows),
        length=windows.rows + windows.step,
        scratch_bytes=8 * len(probabilities) * windows.horizon * (128 + windows.number),
        label="Backtesting" if progress else None,
        repeats=1 + windows.horizon // windows.step,
    )
    rest = [track.series.rows(slice(-windows.rows, None)) for track in tracks]
    series, forecasts = [], []
    for fitted, values, replaced in run(program, list(zip(early, rest, strict=True))):
        if replaced is not None:
            fitted = fitted._replace(message=fallback_reason(replaced, "windows"))
        series.append(fitted._replace(state=None, history=fitted.history._replace(state=None)))
        forecasts.append(values)
    return series, forecasts


def _block(track: Track, windows: Windows, forecast: np.ndarray) -> Block:
    cutoffs = len(track.times) - windows.rows - 1 + windows.step * np.arange(windows.number)
    rows = (cutoffs[:, None] + np.arange(1, windows.horizon + 1)).ravel()
    values = np.concatenate(
        [track.series.y[rows][..., None], forecast.reshape(len(rows), *forecast.shape[2:])], -1
    )
    # The hour that is skipped when the clocks go forward has steps, but no times of its own.
    times = np.minimum.accumulate(track.times[::-1])[::-1]
    real = np.append(times[:-1] < times[1:], True)
    cutoff_times = np.maximum.accumulate(np.where(real, times, times[0]))[cutoffs].repeat(windows.horizon)
    return (
        track.names,
        {"ds": times[rows][real[rows]], "cutoff": cutoff_times[real[rows]]},
        values[real[rows]],
    )


def backtest_tracks(
    tracks: list[Track],
    recipe: Recipe,
    context: Context,
    windows: Windows,
    probabilities: np.ndarray,
    *,
    progress: bool,
) -> list[tuple[FittedSeries, Block]]:
    """For each series, its fit at the first cutoff, and its observations and quantiles after each."""
    series, forecasts = _fit_once(tracks, recipe, context, windows, probabilities, progress)
    return [
        (fitted, _block(track, windows, own))
        for fitted, track, own in zip(series, tracks, forecasts, strict=True)
    ]


def _known_at(tracks: list[Track], time: float) -> list[Track]:
    """The series as they were at a time."""
    counts = [int((track.times <= time).sum()) for track in tracks]
    return [until(track, count) for track, count in zip(tracks, counts, strict=True) if count]


class Plan(NamedTuple):
    """How a backtest fits, and where it runs."""

    recipe: Recipe
    context_at: Callable[[list[Track]], Context] | None
    """With pooling, the context that these series, as they were at a cutoff, give."""
    context: Context
    levels: Levels
    distribute: Distribute


def _by_cutoff(tracks: list[Track], rows: int) -> list[tuple[float, list[int]]]:
    """The series in a few groups, each with the earliest of its first cutoffs."""
    cutoffs = np.array([track.times[-rows - 1] for track in tracks])
    starts = np.unique(np.quantile(cutoffs, [0, 0.1, 0.55], method="lower"))
    places = np.searchsorted(starts, cutoffs, side="right") - 1
    return [(start, np.flatnonzero(places == i).tolist()) for i, start in enumerate(starts)]


def by_windows(
    tracks: list[Track],
    every: list[Track],
    plan: Plan,
    windows: Windows,
    refit: bool,
    probabilities: np.ndarray,
) -> list[tuple[FittedSeries, Block]]:
    """For each series, its fit at the cutoff that went worst, and its windows. Pooling may use `every`
    one."""
    each_fit, runs = windows._replace(number=1) if refit else windows, []
    for later in reversed(range(windows.number if refit else 1)):
        shortened, found = [until(track, len(track.times) - later * windows.step) for track in tracks], {}  # type: ignore[var-annotated]
        for time, group in (
            _by_cutoff(shortened, each_fit.rows) if plan.context_at else [(0, list(range(len(tracks))))]
        ):
            context = plan.context_at(_known_at(every, time)) if plan.context_at else plan.context
            own = plan.distribute(
                backtest_tracks, [shortened[i] for i in group], plan.recipe, context, each_fit, probabilities
            )
            found |= dict(zip(group, own, strict=True))
        runs.append([found[i] for i in range(len(tracks))])
    return list(map(_joined, zip(*runs, strict=True)))


def _joined(parts: Sequence[tuple[FittedSeries, Block]]) -> tuple[FittedSeries, Block]:
    blocks = [block for _, block in parts]
    times = {name: np.concatenate([block[1][name] for block in blocks]) for name in blocks[0][1]}
    worst = max(
        (fitted for fitted, _ in parts), key=lambda fitted: ("ok", "warning", "fallback").index(fitted.status)
    )
    return worst, (blocks[0][0], times, np.concatenate([block[2] for block in blocks]))


def _absorb(jobs: list, *, progress: bool) -> list[FittedSeries]:
    return absorb(jobs, progress)


def at_cutoffs(
    tracks: list[Track],
    plan: Plan,
    cutoffs: np.ndarray,
    windows: Windows,
    refit: bool,
    probabilities: np.ndarray,
) -> list[tuple[FittedSeries, Block]]:
    """The same from given times. A series takes part where it has rows up to a cutoff and after it."""
    fitted: dict[Names, FittedSeries] = {}
    found: dict[Names, list] = {track.names: [] for track in tracks}
    context, whole = plan.context, {track.names: track for track in tracks}
    for cutoff in cutoffs:
        known = _known_at(tracks, cutoff)
        if plan.context_at and (refit or not fitted):
            context = plan.context_at(known)
        known += total_tracks(known, plan.levels)
        whole |= (
            {track.names: track for track in total_tracks(tracks, plan.levels)}
            if plan.levels and not fitted
            else {}
        )
        ahead = {
            each.names: min(windows.horizon, len(whole[each.names].times) - len(each.times)) for each in known
        }
        least = max(ahead.values(), default=0) if plan.levels else 1
        if not (known := [each for each in known if ahead[each.names] >= max(least, 1)]):
            raise ValueError(
                f"No series has rows both up to the cutoff {tracks[0].end.calendar.label(cutoff)} and after "
                f"it."
            )
        fresh = [
            each for each in known if refit or each.names not in fitted or fitted[each.names].history.is_young
        ]
        names = {each.names for each in fresh}
        later = [
            (
                fitted[each.names]._replace(end=each.end),
                each.series.rows(each.series.t > fitted[each.names].end.step),
            )
            for each in known
            if each.names not in names
        ]
        results = plan.distribute(fit_tracks, fresh, plan.recipe, context) + plan.distribute(_absorb, later)
        fitted |= {each.names: each for each in results}
        rows = {each.names: slice(len(each.times), len(each.times) + ahead[each.names]) for each in known}
        jobs = [
            (fitted[names], whole[names].series.rows(own)._replace(y=None))  # type: ignore[arg-type]
            for names, own in rows.items()
        ]
        forecasts = Outlook(jobs, [], [], plan.levels).quantiles(probabilities, windows.mean, plan.distribute)
        for each, values in zip(known, forecasts, strict=True):
            track, own = whole[each.names], rows[each.names]
            times = {"ds": track.times[own], "cutoff": np.full(len(values), each.times[-1])}
            block = each.names, times, np.concatenate([track.series.y[own][..., None], values], -1)
            found.setdefault(each.names, []).append((fitted[each.names]._replace(state=None), block))
    return [_joined(parts) for parts in found.values() if parts]
