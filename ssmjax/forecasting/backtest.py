"""Forecasts from past cutoffs, beside what then happened."""

from typing import NamedTuple

import numpy as np

from ssmjax.forecasting.fitting import FALLBACK, Record, check, fall_back, fit_records, for_model
from ssmjax.forecasting.predict import NOT_FINITE
from ssmjax.forecasting.runtime import programs
from ssmjax.forecasting.runtime.batching import map_series
from ssmjax.recipes.base import Context, Recipe
from ssmjax.tables.output import Block
from ssmjax.tables.panel import Track
from ssmjax.tables.series import Series, pad


class Windows(NamedTuple):
    horizon: int
    step: int
    number: int

    @property
    def rows(self) -> int:
        """How many rows follow the first cutoff."""
        return self.horizon + self.step * (self.number - 1)


def _rows(series: Series, part: slice) -> Series:
    return Series(series.t[part], series.y[part], None if series.x is None else series.x[part])


def _until(track: Track, stop: int) -> Track:
    times, series = track.times[:stop], _rows(track.series, slice(stop))
    end = track.end._replace(time=times[-1], step=series.t[-1], x=None if series.x is None else series.x[-1])
    return Track(track.names, times, series, end)


def _scan(
    records: list[Record], rest: list[Series], windows: Windows, probabilities: np.ndarray, progress: bool
) -> list[np.ndarray]:
    items = []
    for record, series in zip(records, rest, strict=True):
        series = for_model(record.model, series)
        check(record.model, *series)
        items.append((record.model, record.state, pad(series, windows.rows + windows.step), probabilities))
    scratch = 8 * len(probabilities) * windows.horizon * (128 + windows.number)
    label = "Backtesting" if progress else None
    return map_series(programs.windows, items, *windows, scratch_bytes=scratch, progress=label)


def _fit_once(
    tracks: list[Track],
    recipe: Recipe,
    context: Context,
    windows: Windows,
    probabilities: np.ndarray,
    progress: bool,
) -> tuple[list[Record], list[np.ndarray]]:
    records = fit_records(
        [_until(track, -windows.rows) for track in tracks], recipe, context, progress=progress
    )
    rest = [_rows(track.series, slice(-windows.rows, None)) for track in tracks]
    forecasts = _scan(records, rest, windows, probabilities, progress)
    failed = [i for i, forecast in enumerate(forecasts) if not np.isfinite(forecast).all()]
    naive = fall_back([records[i] for i in failed], NOT_FINITE)
    for i, other in zip(
        failed, _scan(naive, [rest[i] for i in failed], windows, probabilities, False), strict=True
    ):
        finite = np.isfinite(forecasts[i]).all(axis=tuple(range(1, other.ndim)), keepdims=True)
        forecasts[i] = np.where(finite, forecasts[i], other)
        message = f"{NOT_FINITE} in {np.sum(~finite)} of {windows.number} windows"
        records[i] = records[i]._replace(status="fallback", description=FALLBACK, message=message)
    return records, forecasts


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
) -> list[tuple[Record, Block]]:
    """For each series, its record at the cutoff that went worst, and its observations and quantiles."""
    if not refit:
        records, forecasts = _fit_once(tracks, recipe, context, windows, probabilities, progress)
    else:
        single, runs = windows._replace(number=1), []
        for later in reversed(range(windows.number)):
            shortened = [_until(track, len(track.times) - later * windows.step) for track in tracks]
            records, forecasts = _fit_once(shortened, recipe, context, single, probabilities, progress)
            runs.append(([record._replace(state=None) for record in records], forecasts))
        severity = ("ok", "warning", "fallback").index
        records = [
            max((run[0][i] for run in runs), key=lambda r: severity(r.status)) for i in range(len(tracks))
        ]
        forecasts = [np.concatenate([run[1][i] for run in runs]) for i in range(len(tracks))]
    return [
        (record._replace(state=None), _block(track, windows, forecast))
        for record, track, forecast in zip(records, tracks, forecasts, strict=True)
    ]
