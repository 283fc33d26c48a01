"""Telling the user what was inferred (the logger "ssmjax", at INFO) and what went wrong (warnings)."""

import logging
import warnings
from collections import Counter

import numpy as np

from ssmjax.forecasting.fitted import FALLBACK, FittedSeries
from ssmjax.forecasting.fitting import Refusal
from ssmjax.forecasting.settings import Settings
from ssmjax.tables.layout import Layout
from ssmjax.tables.panel.read import Panel
from ssmjax.tables.series import Track, describe, still_inputs
from ssmjax.tables.wording import listing, option

logger = logging.getLogger("ssmjax")
_MOST_LISTED = 5


def report_panel(panel: Panel, settings: Settings) -> None:
    layout, count = panel.layout, sum(len(track.names) for track in panel.tracks)
    first = panel.calendar.label(min(track.end.origin for track in panel.tracks))
    last = panel.calendar.label(max(track.end.time for track in panel.tracks))
    time = listing(layout.time_columns) or "the order of the rows"
    logger.info(f"Time: {time}, {panel.calendar}, from {first} to {last}.")
    logger.info(
        f"Series: {count:,}, in {listing(layout.targets)}"
        + (f" by {listing(layout.ids)}." if layout.ids else ".")
    )
    if layout.inputs:
        logger.info(f"Inputs: {listing(layout.inputs)}.")
    if layout.aggregate:
        logger.info(f"The value of each period is the {layout.aggregate} of its rows.")
    if layout.absent_is_zero:
        logger.info("A period with no row is a zero.")
    if panel.unused:
        logger.info(f"Not used: {listing(panel.unused)}.")
    if settings.recipe.uses_seasons:
        seasons = panel.calendar.seasons_given(settings.season_length)
        logger.info(f"Seasons, in steps: {', '.join(f'{season:.6g}' for season in seasons) or 'none known'}.")
    if blank := [track.names[0] for track in panel.tracks if np.isnan(track.series.y[-1]).all()]:
        logger.info(f"The last row has no value for {listing(blank)}. Forecasts start after it all the same.")


def warn_of_still_inputs(tracks: list[Track], layout: Layout) -> None:
    tracks = [track for track in tracks if track.series.x is not None]
    stills = [still_inputs(track.series) for track in tracks]
    for i, name in enumerate(layout.input_names):
        if names := [track.names[0] for track, still in zip(tracks, stills, strict=True) if still[i]]:
            warnings.warn(
                f"Input {name!r} never varies in {listing(names)}, so its effect there cannot be learned. "
                "Fit again once it has varied.",
                stacklevel=3,
            )


def report_choices(series: list[FittedSeries]) -> None:
    """Say what was chosen, and refuse a table in which the model turned every series down."""
    if all(isinstance(fitted.message, Refusal) for fitted in series):
        raise ValueError(f"The model cannot take {describe(series[0].names)}: {series[0].message}.")
    if len(series) <= _MOST_LISTED:
        for fitted in series:
            logger.info(f"Model for {describe(fitted.names)}: {fitted.description.rstrip('.')}.")
    else:
        counts = Counter(fitted.status for fitted in series)
        logger.info(f"Status: {', '.join(f'{count:,} {status}' for status, count in counts.items())}.")
    warn_of([fitted for fitted in series if fitted.status != "ok"])


def warn_of(series: list[FittedSeries], stacklevel: int = 4) -> None:
    prefixes = {"warning": "", "fallback": f"the forecast is {FALLBACK}: "}
    lines = [
        f"For {describe(fitted.names)}, {prefixes[fitted.status]}{fitted.message.rstrip('.')}."
        for fitted in series[:_MOST_LISTED]
    ]
    if len(series) > _MOST_LISTED:
        lines.append(f"{len(series) - _MOST_LISTED:,} more series have a status other than ok.")
    if lines:
        warnings.warn("\n".join(lines), stacklevel=stacklevel)


def note_if_pooling_would_help(tracks: list[Track]) -> None:
    lengths = np.array([len(track.times) for track in tracks])
    if short := int((4 * lengths < np.quantile(lengths, 0.75)).sum()):
        logger.info(
            f"{short:,} series are far shorter than the others. "
            f"With {option('pool', 'True')} they would start from those."
        )
    elif len(tracks) >= 10:
        logger.info(
            f"Each series is fitted alone. With {option('pool', 'True')} they learn from each other, "
            f"which often helps."
        )
