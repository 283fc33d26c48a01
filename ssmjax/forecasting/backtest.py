"""Forecasts from past cutoffs, beside what then happened."""

import warnings
from typing import NamedTuple

import numpy as np

from ssmjax.core.checks import check_whole
from ssmjax.forecasting.fitted import FittedSeries
from ssmjax.forecasting.fitting import fit_tracks
from ssmjax.forecasting.messages import warn_of_still_inputs
from ssmjax.forecasting.runner import Program, fallback_reason, run
from ssmjax.forecasting.runtime import programs
from ssmjax.forecasting.unseen import input_range, warn_of_unseen_inputs
from ssmjax.recipes.base import Context, Recipe
from ssmjax.tables.layout import Layout
from ssmjax.tables.limits import check_horizon, check_rows
from ssmjax.tables.output.long_table import Block
from ssmjax.tables.series import Track
from ssmjax.tables.wording import listing, option


class Windows(NamedTuple):
    horizon: int
    step: int
    number: int

    @staticmethod
    def checked(horizon: int, step: int | None, number: int) -> "Windows":
        check_horizon(horizon)
        check_whole(number, option("windows"), 1)
        check_whole(horizon if step is None else step, option("step"), 1)
        return Windows(int(horizon), int(step or horizon), int(number))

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


def _until(track: Track, stop: int) -> Track:
    times, series = track.times[:stop], track.series.rows(slice(stop))
    end = track.end._replace(time=times[-1], step=series.t[-1], x=None if series.x is None else series.x[-1])
    return Track(track.names, times, series, end)


def warn_of_inputs(tracks: list[Track], windows: Windows, layout: Layout, by_recipe: bool) -> None:
    """Warn as `fit` would at the first cutoff, and as `predict` would after it."""
    if not layout.inputs:
        return
    early = [_until(track, -windows.rows) for track in tracks]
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
    early = fit_tracks([_until(track, -windows.rows) for track in tracks], recipe, context, progress=progress)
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
        series.append(fitted._replace(state=None))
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
    refit: bool,
    probabilities: np.ndarray,
    *,
    progress: bool,
) -> list[tuple[FittedSeries, Block]]:
    """For each series, its fit at the cutoff that went worst, and its observations and quantiles."""
    each_fit, runs = windows._replace(number=1) if refit else windows, []
    for later in reversed(range(windows.number if refit else 1)):
        shortened = [_until(track, len(track.times) - later * windows.step) for track in tracks]
        runs.append(_fit_once(shortened, recipe, context, each_fit, probabilities, progress))
    severity = ("ok", "warning", "fallback").index
    return [
        (
            max((series[i] for series, _ in runs), key=lambda fitted: severity(fitted.status)),
            _block(track, windows, np.concatenate([forecasts[i] for _, forecasts in runs])),
        )
        for i, track in enumerate(tracks)
    ]
