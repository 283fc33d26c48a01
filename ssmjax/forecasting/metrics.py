"""How good a backtest was, beside the seasonal naive forecast."""

import re

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ssmjax.tables.cells.times import read_times
from ssmjax.tables.layout import Layout
from ssmjax.tables.output.levels import levels_in, probabilities_of, quantile_columns
from ssmjax.tables.panel.read import Panel
from ssmjax.tables.table import RawTable, require_columns

_PART = re.compile(r"-(mean|(lo|hi|q)-[\d.]+)$")
"""The ending of a column that belongs to a model, and is not its forecast."""


def _seasonal_naive(
    y: np.ndarray, cutoffs: np.ndarray, rows: np.ndarray, season: int, probabilities: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The quantiles of a seasonal random walk, and the mean size of its errors up to each cutoff."""
    changes = np.append(np.full(season, np.nan), y[season:] - y[:-season])
    counts = np.cumsum(~np.isnan(changes))[cutoffs]
    size, squares = (np.nancumsum(each)[cutoffs] / counts for each in (np.abs(changes), changes**2))
    cycles = -((cutoffs - rows) // season)
    # Across a gap, go back a season at a time; failing that, take the last value of any season.
    filled = pd.Series(y).groupby(np.arange(len(y)) % season).ffill().to_numpy()[rows - cycles * season]
    center = np.where(np.isnan(filled), pd.Series(y).ffill().to_numpy()[cutoffs], filled)
    return center[:, None] + np.sqrt(cycles * squares)[:, None] * ndtri(probabilities), size


def _scores(
    y: np.ndarray, quantiles: np.ndarray, scale: np.ndarray, probabilities: np.ndarray
) -> list[float]:
    errors, levels = y[:, None] - quantiles, len(probabilities) // 2
    pinball = np.maximum(probabilities * errors, (probabilities - 1) * errors).mean(axis=1)
    scaled = scale > 0
    mase, loss = (
        (each[scaled] / scale[scaled]).sum() / scaled.sum() for each in (np.abs(errors[:, 0]), 2 * pinball)
    )
    inside = [(errors[:, levels - i] >= 0) & (errors[:, levels + 1 + i] <= 0) for i in range(levels)]
    return [
        mase,
        np.sqrt((errors[:, 0] ** 2).sum() / len(y)),
        loss,
        *(np.nan if np.isnan(quantiles).any() else each.sum() / len(y) for each in inside),
    ]


def score_backtest(source: RawTable, panel: Panel, stated_seasons: tuple[float, ...] | None) -> pd.DataFrame:
    backtest = source.frame
    require_columns(backtest, ["unique_id", "ds", "cutoff", "y"], "The backtest")
    models = [
        name
        for name in backtest.columns.drop(["unique_id", "ds", "cutoff", "y"])
        if backtest[name].dtype.kind in "iuf" and not _PART.search(name)
    ]
    require_columns(backtest, models or ["forecast"], "The backtest")
    levels = sorted({level for model in models for level in levels_in(backtest, model)}, key=float)
    columns = quantile_columns([float(level) for level in levels])
    probabilities = probabilities_of(columns)
    # A model that lacks an interval has no score that needs it.
    forecasts = {
        model: backtest.reindex(columns=[model + name.removeprefix("forecast") for name in columns]).to_numpy(
            dtype=float
        )
        for model in models
    }
    codes, names = pd.factorize(backtest["unique_id"])
    times, cutoff_times = (
        read_times(backtest[name], codes, Layout(), source.notation, panel.calendar).values
        for name in ("ds", "cutoff")
    )
    observations = backtest["y"].to_numpy(dtype=float)
    tracks = {str(name): (track, i) for track in panel.tracks for i, name in enumerate(track.names)}
    table = []
    for code, places in pd.Series(codes).groupby(codes).indices.items():
        if str(names[code]) not in tracks:
            raise ValueError(f"Series {names[code]!r} is in the backtest but not in the data.")
        track, column = tracks[str(names[code])]
        y = track.series.y.reshape(len(track.times), -1)[:, column]
        first = int(np.argmax(~np.isnan(y)))
        places = places[~np.isnan(observations[places])]
        grid = np.minimum.accumulate(track.times[::-1])[::-1]
        cutoffs, rows = (
            np.searchsorted(grid, each[places], side="right") - 1 for each in (cutoff_times, times)
        )
        seasons = track.end.calendar.seasons_given(stated_seasons)
        season = round(seasons[0]) if seasons and track.end.calendar.regular else 1
        season = season if cutoffs.min(initial=len(y)) - first >= season else 1
        with np.errstate(invalid="ignore"):
            naive, scale = _seasonal_naive(y, cutoffs, rows, season, probabilities)
            for model, quantiles in (
                *((model, own[places]) for model, own in forecasts.items()),
                ("seasonal naive", naive),
            ):
                table.append(
                    [names[code], model, *_scores(observations[places], quantiles, scale, probabilities)]
                )
    coverages = [f"coverage-{level}" for level in levels]
    return pd.DataFrame(table, columns=["unique_id", "model", "mase", "rmse", "quantile_loss", *coverages])
