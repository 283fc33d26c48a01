"""Telling the user what was inferred (the logger "ssmjax", at INFO) and what went wrong (warnings)."""

import logging
import warnings
from collections import Counter

import numpy as np

from ssmjax.forecasting.fitting import FALLBACK, Record, Refusal
from ssmjax.tables.layout import listing
from ssmjax.tables.panel import Panel, describe
from ssmjax.tables.series import still_inputs

logger = logging.getLogger("ssmjax")
_MOST_LISTED = 5


def report_panel(panel: Panel, columns: list[str], seasons: tuple[float, ...] | None) -> None:
    layout, count = panel.layout, sum(len(track.names) for track in panel.tracks)
    first = panel.calendar.label(min(track.end.origin for track in panel.tracks))
    last = panel.calendar.label(max(track.end.time for track in panel.tracks))
    time = "the order of the rows" if layout.time is None else repr(layout.time)
    logger.info(f"Time: {time}, {panel.calendar}, from {first} to {last}.")
    logger.info(
        f"Series: {count:,}, in {listing(layout.targets)}" + (f" by {layout.id!r}." if layout.id else ".")
    )
    if layout.inputs:
        logger.info(f"Inputs: {listing(layout.inputs)}.")
    if unused := [
        name for name in columns if name not in (layout.time, layout.id, *layout.targets, *layout.inputs)
    ]:
        logger.info(f"Not used: {listing(unused)}.")
    if seasons is not None:
        logger.info(f"Seasons, in steps: {', '.join(f'{season:.6g}' for season in seasons) or 'none known'}.")
    if blank := [track.names[0] for track in panel.tracks if np.isnan(track.series.y[-1]).all()]:
        logger.info(f"The last row has no value for {listing(blank)}. Forecasts start after it all the same.")


def warn_of_still_inputs(panel: Panel) -> None:
    stills = [still_inputs(track.series) for track in panel.tracks] if panel.layout.inputs else []
    for i, name in enumerate(panel.layout.inputs):
        if names := [track.names[0] for track, still in zip(panel.tracks, stills, strict=True) if still[i]]:
            warnings.warn(
                f"Input {name!r} never varies in {listing(names)}, so its effect there cannot be learned. "
                "Fit again once it has varied.",
                stacklevel=4,
            )


def report_choices(records: list[Record]) -> None:
    """Say what was chosen, and refuse a table in which the model turned every series down."""
    if all(isinstance(record.message, Refusal) for record in records):
        raise ValueError(f"The model cannot take {describe(records[0].names)}: {records[0].message}.")
    if len(records) <= _MOST_LISTED:
        for record in records:
            logger.info(f"Model for {describe(record.names)}: {record.description.rstrip('.')}.")
    else:
        counts = Counter(record.status for record in records)
        logger.info(f"Status: {', '.join(f'{count:,} {status}' for status, count in counts.items())}.")
    warn_of([record for record in records if record.status != "ok"])


def warn_of(records: list[Record], stacklevel: int = 4) -> None:
    prefixes = {"warning": "", "fallback": f"the forecast is {FALLBACK}: "}
    lines = [
        f"For {describe(record.names)}, {prefixes[record.status]}{record.message.rstrip('.')}."
        for record in records[:_MOST_LISTED]
    ]
    if len(records) > _MOST_LISTED:
        lines.append(f"{len(records) - _MOST_LISTED:,} more series have a status other than ok.")
    if lines:
        warnings.warn("\n".join(lines), stacklevel=stacklevel)
