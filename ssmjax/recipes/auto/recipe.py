"""`auto`: an ensemble of Student-t processes on the series and on its logarithm, weighted by the data.

With at most one short season the members are fixed, having been learned across many series, and filtering
is all the fitting there is. With several seasons, or a long one, two members are fitted to the series.
"""

import numpy as np

from ssmjax.core.distributions.warped import RULED_OUT
from ssmjax.core.parameters import with_parameters
from ssmjax.models.scaled import Scaled
from ssmjax.recipes import gp
from ssmjax.recipes.auto import members, several_seasons
from ssmjax.recipes.base import Choice, Context, Recipe
from ssmjax.recipes.periodogram import Periodogram
from ssmjax.recipes.units import Units
from ssmjax.tables.series import Series

_LONGEST_SHORT_SEASON = 24
_LONGEST_LIKE_YEARLY = 60
_LEAST_FILLED = 0.1


def _periods(series: Series, context: Context) -> tuple[float, ...]:
    if context.seasons_stated:
        return context.seasons
    span = series.t[-1] - series.t[0] + 1
    if context.seasons:
        # A short season is told from the trend by the prior; a long one needs the data to repeat.
        return tuple(each for each in context.seasons if span >= (1 if each <= 12 else 1.5) * each)
    return (
        tuple(season.period for season in Periodogram(series.t, series.y).others([])[0]) if span > 24 else ()
    )


def _kind(period: float | None, length: int, context: Context) -> str:
    if period is None:
        return "yearly" if length <= _LONGEST_LIKE_YEARLY and not context.seasons else "monthly"
    return "quarterly" if period < 6 else "monthly"


def _positive_from(series: Series, periods: tuple[float, ...]) -> float | None:
    """The time from which to compare the two scales, or None if a zero is too recent for the logarithm."""
    seen = ~np.isnan(series.y)
    t, lacking = series.t[seen], np.flatnonzero(series.y[seen] <= 0)
    if not len(lacking):
        return 0.0
    later = t[lacking[-1] + 1 :]
    if len(later) < max(12, len(t) / 3, 2 * min(periods, default=0)):
        return None
    # The first positive value may be spent on the log members' diffuse start.
    return later[1]


def _choose(series: Series, context: Context) -> Choice:
    periods, y = _periods(series, context), series.y
    period = periods[0] if periods else None
    is_long = len(periods) > 1 or (period or 0) > _LONGEST_SHORT_SEASON
    if is_long and (~np.isnan(y)).sum() < _LEAST_FILLED * (series.t[-1] - series.t[0]):
        return gp.RECIPE.fit(series, context)  # A periodogram of increments needs most steps observed.
    scored_from = _positive_from(series, periods)
    logs = y if scored_from is None else np.log(np.where(y > 0, y, np.nan))
    units = np.array([members.typical_step(each, period) for each in (y, logs)])
    if series.x is not None:
        # An input's coefficient has a prior as wide as the series itself.
        _, _, input_center, input_scale = Units.of(series)
        input_scale = input_scale * (units[0] / max(np.nanstd(y), units[0]))
        series = series._replace(x=(series.x - input_center) / input_scale)
    inputs, warning = 0 if series.x is None else series.x.shape[1], None

    if is_long:
        ensemble, warning = several_seasons.fitted(series._replace(y=(y - np.nanmean(y)) / units[0]), periods)
    else:
        ensemble = members.template(_kind(period, len(y), context), period, inputs)
    is_log = np.asarray(ensemble.is_log) > 0
    log_prior = np.asarray(ensemble.log_prior) + RULED_OUT * is_log * (scored_from is None)
    own: dict = {
        "unit": units[is_log.astype(int)],
        "log_prior": log_prior,
        "scored_from": np.array(scored_from or 0.0),
    }
    # Unchecked, since the constructor's checks would cost more than a short series' filter.
    model = with_parameters(ensemble, own)

    parts = [
        "trend",
        *(f"season of {each:.4g} steps" for each in periods),
        *["inputs"] * bool(inputs),
        "noise",
    ]
    description = f"{len(is_log)} Student-t processes of {' + '.join(parts)}"
    if unseen := [each for each in context.seasons if each not in periods]:
        description += f" (the series is too short for a season of {unseen[0]:.4g} steps)"
    return Choice(
        Scaled(model, 0.0, 1.0, input_center, input_scale) if inputs else model, description, warning
    )


RECIPE = Recipe(_choose, minimum_length=4)
