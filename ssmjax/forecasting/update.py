"""Bringing fitted series up to date with later rows."""

from ssmjax.forecasting.bounds import check_bounds
from ssmjax.forecasting.fitted import Distribute, FittedPanel, FittedSeries, count_values, latest
from ssmjax.forecasting.runner import advance
from ssmjax.forecasting.unseen import input_range, warn_of_unseen_inputs
from ssmjax.recipes.base import Bounds
from ssmjax.tables.panel.known import later_tracks
from ssmjax.tables.series import Track
from ssmjax.tables.table import RawTable


def _update(pairs: list[tuple[FittedSeries, Track]], *, progress: bool) -> list[FittedSeries]:
    jobs = []
    for fitted, track in pairs:
        recent, count = latest(fitted.recent, track.series), count_values(track.series, fitted.observations)
        bounds = None if fitted.input_range is None else input_range(track.series, fitted.input_range)
        fitted = fitted._replace(end=track.end, recent=recent, observations=count, input_range=bounds)
        jobs.append((fitted, track.series))
    return advance(jobs, progress)


def updated(
    panel: FittedPanel, table: RawTable, bounds: Bounds | None, distribute: Distribute
) -> FittedPanel:
    series, pairs = {fitted.names: fitted for fitted in panel.series}, []
    for track in later_tracks(table, panel.layout, panel.ends):
        if len(track.times):
            pairs.append((series[track.names], track))
        else:  # The second pass through an hour, when the clocks go back, has no steps.
            series[track.names] = series[track.names]._replace(end=track.end)
    check_bounds((track for _, track in pairs), bounds)
    warn_of_unseen_inputs(((f.names, f.input_range, track.series.x) for f, track in pairs), panel.layout)
    series |= {fitted.names: fitted for fitted in distribute(_update, pairs)}
    return panel._replace(series=list(series.values()))
