"""Keeping each pooled series informed of the latest rows of the others."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ssmjax.forecasting.fitted import RECENT_ROWS, FittedPanel, FittedSeries
from ssmjax.tables.series import Track


def informed(panel: FittedPanel, tracks: Sequence[Track] = ()) -> FittedPanel:
    """The panel with the common factors of its series' recent rows, and of these further ones."""
    if panel.pooled is None or panel.pooled.comovement is None:
        return panel
    recent = [Track(each.names, each.recent.t, each.recent, each.end) for each in panel.series]
    comovement = panel.pooled.comovement.over([*recent, *tracks], None if tracks else RECENT_ROWS)

    def told(fitted: FittedSeries) -> FittedSeries:
        model: Any = fitted.model
        if getattr(model, "peers", None) is None:
            return fitted
        return fitted._replace(model=replace(model, peers=replace(model.peers, factors=comovement.factors)))

    return panel._replace(
        series=list(map(told, panel.series)), pooled=replace(panel.pooled, comovement=comovement)
    )
