"""Fitted series as the parts that their models see."""

import warnings

import numpy as np
import pandas as pd

from ssmjax.forecasting.fitted import Distribute, FittedPanel, FittedSeries
from ssmjax.forecasting.peers import informed
from ssmjax.forecasting.runtime import programs
from ssmjax.forecasting.runtime.batching import map_series
from ssmjax.models.combination.events import OCCASIONAL
from ssmjax.tables.layout import Layout
from ssmjax.tables.output.long_table import long_table
from ssmjax.tables.panel.known import whole_tracks
from ssmjax.tables.series import Track, bucket, pad
from ssmjax.tables.table import RawTable
from ssmjax.tables.wording import listing


def _decompose(pairs: list[tuple[FittedSeries, Track]], *, progress: bool) -> list[dict[str, np.ndarray]]:
    # A few rows cannot tell an outlier from a step, so those that the series remembers go before them.
    rows = [fitted.recent.rows(fitted.recent.t < track.series.t[0]) for fitted, track in pairs]
    rows = [old if old.x is None or not np.isnan(old.x).all() else old.rows(slice(0)) for old in rows]
    rows = [old.followed_by(track.series) for old, (_, track) in zip(rows, pairs, strict=True)]
    items = [
        (fitted.model, pad(fitted.model_rows(own), bucket(len(own.t))))
        for (fitted, _), own in zip(pairs, rows, strict=True)
    ]
    scratch = 2**17 * max(len(own.t) for own in rows)
    found = map_series(
        programs.component_means,
        items,
        lengths=[len(rows.t) for _, rows in items],
        scratch_bytes=scratch,
        progress="Smoothing" if progress else None,
    )
    return [
        {name: part[len(own.t) - len(track.times) : len(own.t)] for name, part in parts.items()}
        for parts, own, (_, track) in zip(found, rows, pairs, strict=True)
    ]


def fitted_tracks(table: RawTable, panel: FittedPanel) -> list[tuple[FittedSeries, Track]]:
    """Each of the table's series beside its model, in that model's steps. Fallbacks are left out."""
    tracks = whole_tracks(table, panel.layout, panel.ends, panel.calendar)
    series = {fitted.names: fitted for fitted in informed(panel, tracks).series}
    pairs = [(series[track.names], track) for track in tracks]
    if naive := [fitted.names[0] for fitted, _ in pairs if fitted.status == "fallback"]:
        if len(naive) == len(pairs):
            raise ValueError(f"The naive forecast of {listing(naive)} has no components.")
        warnings.warn(
            f"The naive forecast of {listing(naive)} has no components, so they are left out.", stacklevel=3
        )
    return [(fitted, track) for fitted, track in pairs if fitted.status != "fallback"]


def components_table(
    pairs: list[tuple[FittedSeries, Track]], layout: Layout, distribute: Distribute
) -> pd.DataFrame:
    try:
        parts = distribute(_decompose, pairs)
    except NotImplementedError as error:
        raise ValueError(
            "This model does not split a series into components; auto, gp and student-t do."
        ) from error
    # An input's columns, such as the levels of a category, make one part under its name.
    for each in parts:
        own = {i: each.pop(f"input {i}") for i in range(len(layout.input_names)) if f"input {i}" in each}
        for i, part in own.items():
            each[f"input: {layout.input_of(i)}"] = each.get(f"input: {layout.input_of(i)}", 0) + part
    names = list(dict.fromkeys(name for each in parts for name in each))
    # Few series have any one kind of event, and a column of zeros would only be in the way.
    names = [
        name for name in names if name not in OCCASIONAL or any(np.any(each.get(name, 0)) for each in parts)
    ]
    blocks = []
    for (_, track), each in zip(pairs, parts, strict=True):
        y = track.series.y
        means = [each[name][: len(y)] if name in each else np.zeros_like(y) for name in names]
        blocks.append((track.names, {"ds": track.times}, np.stack([y, *means, y - sum(means)], axis=-1)))
    return long_table(blocks, ["y", *names, "remainder"], pairs[0][1].end.calendar)
