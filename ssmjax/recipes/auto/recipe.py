"""`auto`: a combination of many linear members on several scales, weighted by the data.

No member is fitted to the series. The recipe only settles the seasons, the scales and what the calendar does,
and filtering is all the fitting there is.
"""

import numpy as np

from ssmjax.models.combination.model import Combination
from ssmjax.models.combination.preprocessing import Preprocessing
from ssmjax.recipes.auto import calendar_search, members, zero_inputs
from ssmjax.recipes.auto.calendar_inputs import CalendarEffects
from ssmjax.recipes.auto.preprocessing import preprocess, refined, steadiest_scale
from ssmjax.recipes.base import Choice, Context, Recipe
from ssmjax.recipes.units import Units
from ssmjax.tables.series import Series

_LONGEST_LIKE_YEARLY = 60
_LONGEST_LIKE_MONTHLY = 200
_WEEKS = 53
_LONGEST_PROFILE = 10080
"""A week of minutes."""
_LEAST_FILLED = 0.1


def _periods(series: Series, context: Context) -> tuple[float, ...]:
    if context.seasons_stated:
        return context.seasons
    span = series.t[-1] - series.t[0] + 1
    if context.seasons:
        # A short season is told from the trend by the prior; a long one needs the data to repeat.
        return tuple(each for each in context.seasons if span >= (1 if each <= 12 else 1.25) * each)
    if span <= (24 if context.dates is None else _LONGEST_LIKE_YEARLY):
        return ()
    from ssmjax.recipes.periodogram import Periodogram  # SciPy is slow to import, and most tables have dates.

    found, _ = Periodogram(series.t, series.y).others([])
    return tuple(each.period for each in found if span > 100 or _repeats(series, each.period))


def _repeats(series: Series, period: float) -> bool:
    """Whether the changes are like those a period before. A short series' periodogram has peaks by chance."""
    seen = ~np.isnan(series.y)
    steps = np.arange(series.t[0] + period, series.t[-1])
    now, before = (
        np.diff(np.interp(each, series.t[seen], series.y[seen])) for each in (steps, steps - period)
    )
    now, before = now - now.mean(), before - before.mean()
    return now @ before * np.sqrt(len(now)) > 3 * np.sqrt((now @ now) * (before @ before))


def _profile_periods(periods: tuple[float, ...], series: Series, context: Context) -> tuple[int, int] | None:
    """A short period and a multiple of it, if the seasons have too many positions for the Kalman filter."""
    if not (context.regular and periods) or periods[0] % 1 or periods[0] > _LONGEST_PROFILE:
        return None
    short = int(periods[0])
    most = min(12 * short, _LONGEST_PROFILE)
    long = next((int(each) for each in periods[1:] if each % short == 0 and each <= most), short)
    filled = (~np.isnan(series.y)).mean() >= _LEAST_FILLED
    return (short, long) if filled and (short > _WEEKS or long > short) else None


def _kind(periods: tuple[float, ...], length: int, context: Context) -> str:
    """Which structural members suit the series."""
    seasons = (*periods, *context.seasons)
    if not seasons:
        return (
            "yearly"
            if length <= _LONGEST_LIKE_YEARLY
            else "monthly"
            if length <= _LONGEST_LIKE_MONTHLY
            else "daily"
        )
    if max(seasons) > members.LONGEST_SHORT_SEASON:
        return "weekly" if members.LONGEST_SHORT_SEASON < seasons[0] <= _WEEKS else "daily"
    return "quarterly" if periods and periods[0] < 6 else "monthly"


def _zeros(series: Series, preprocessing: Preprocessing) -> np.ndarray:
    """One on the lower bound, zero above it, and NaN where the model leaves the value out."""
    return np.where(
        np.isnan(series.y) | (series.t < preprocessing.launch),
        np.nan,
        series.y == preprocessing.support.lower,
    )


def _calendar_effects(
    series: Series, context: Context, preprocessing: Preprocessing, values: np.ndarray
) -> tuple[CalendarEffects | None, np.ndarray]:
    """The effects, and their columns but for the closures."""
    dates = context.dates(series.t) if context.dates is not None and context.regular else None
    if dates is None or (blank := calendar_search.blank(dates, context.holidays)) is None:
        return None, np.zeros((len(values), 0))
    scale, zeros = steadiest_scale(preprocessing), _zeros(series, preprocessing)
    effects = calendar_search.search(
        blank, dates, values[:, scale] / preprocessing.unit[scale], zeros, context.dated_by_end
    )
    return effects, effects(dates)[:, :-1]


def _describe(
    model: Combination, periods: tuple[float, ...], has_inputs: bool, effects: CalendarEffects | None
) -> str:
    parts = ["trend", *(f"season of {each:.4g} steps" for each in periods), *["inputs"] * has_inputs]
    if count := 0 if effects is None else len(effects.codes):
        parts.append(f"{count} calendar effect{'s' * (count > 1)}")
    return f"{len(model.weighting.log_prior)} {model.members.kind} of {' + '.join(parts)} + noise"


def _choose(series: Series, context: Context) -> Choice:
    periods = _periods(series, context)
    unseen = [each for each in context.seasons if each not in periods]
    if profile_periods := _profile_periods(periods, series, context):
        periods, warm_up = tuple(map(float, dict.fromkeys(profile_periods))), 2 * profile_periods[0]
        unseen = [each for each in unseen if each % periods[0] == 0]
    else:
        warm_up = int(periods[0]) + 3 if periods and periods[0] < 100 else 0
    preprocessing, values = preprocess(series, periods, max(warm_up, 8), context.bounds)

    effects, columns = _calendar_effects(series, context, preprocessing, values)
    names, unit = () if effects is None else effects.names, preprocessing.unit[steadiest_scale(preprocessing)]
    if context.regular and not profile_periods:
        given = None if series.x is None else Units.of(series).standardize(series).x
        inputs = columns if given is None else np.hstack([given, columns])
        preprocessing = refined(preprocessing, series.t, values, inputs, periods)
    # Every month has days, so only what it has beyond the usual counts.
    center = columns.mean(0) * (effects is not None and effects.unit == "month")
    scale = np.full(len(names), preprocessing.unit[steadiest_scale(preprocessing)] / unit)
    if series.x is not None:
        # An input's coefficient has a prior as wide as the series itself.
        own_center, own_scale = map(np.asarray, Units.of(series)[2:])
        own_scale = (
            own_scale
            * np.asarray(preprocessing.unit[0])
            / max(np.nanstd(values[:, 0]), preprocessing.unit[0])
        )
        names = ("inputs",) * len(own_center) + names
        center, scale = np.r_[own_center, center], np.r_[own_scale, scale]
        preprocessing = preprocessing._replace(
            zero_inputs=zero_inputs.search(series.x, _zeros(series, preprocessing))
        )
    if names:
        preprocessing = preprocessing._replace(input_center=center, input_scale=scale)  # type: ignore[arg-type]

    if profile_periods:
        template = members.profile_template(*profile_periods, names, len(preprocessing.unit))
    else:
        kind = _kind(periods, len(series.y), context)
        template = members.structural_template(kind, periods, names, len(preprocessing.unit), context.regular)
    whole = (
        tuple(round(each) for each in periods if each % 1 == 0 or each <= _WEEKS) if context.regular else ()
    )
    model = Combination(*template, preprocessing, whole, context.regular, effects is not None)
    description = _describe(model, periods, series.x is not None, effects)
    if unseen:
        description += f" (the series is too short for a season of {unseen[0]:.4g} steps)"
    return Choice(model, description, calendar_inputs=effects)


RECIPE = Recipe(_choose, minimum_length=4, uses_holidays=True, keeps_bounds=True)
