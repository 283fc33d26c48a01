"""`auto`: a combination of many linear members on several scales, weighted by the data.

No member is fitted to the series. The recipe only settles the seasons, the scales and what the calendar does,
and filtering is all the fitting there is.
"""

import dataclasses
import importlib
from typing import Any, NamedTuple

import numpy as np

from ssmjax.models.combination.inputs import InputEffects
from ssmjax.models.combination.model import Combination
from ssmjax.models.combination.preprocessing import Preprocessing
from ssmjax.recipes.auto import calendar_search, cycles, input_search, members, zero_inputs
from ssmjax.recipes.auto.calendar_inputs import CalendarEffects
from ssmjax.recipes.auto.preprocessing import fills_up, preprocess, refined, snapped, steadiest_scale
from ssmjax.recipes.base import Choice, Context, Recipe
from ssmjax.tables.series import Series

_LONGEST_LIKE_YEARLY = 60
_LONGEST_LIKE_MONTHLY = 200
_WEEKS = 53
_LONGEST_PROFILE = 10080
"""A week of minutes."""
_LEAST_FILLED = 0.1


def _with_cycle(series: Series, periods: tuple[float, ...]) -> tuple[float, ...]:
    """The periods with that of any strong cycle besides, unless an input has the same cycle."""
    cycle = cycles.find(series.y, periods)
    if cycle is None or (series.x is not None and any(cycles.find(x, periods) == cycle for x in series.x.T)):
        return periods
    # Profiles take one period and a multiple of it, so a long cycle displaces the seasons that do not suit.
    if cycle > _WEEKS or _has_profiles(periods):
        cycle = float(round(cycle))
        periods = tuple(
            each for each in periods if max(each, cycle) % min(each, cycle) == 0 or each > 12 * cycle
        )
    return tuple(sorted({*periods, cycle}))


def _has_profiles(periods: tuple[float, ...]) -> bool:
    return bool(periods) and (periods[0] > _WEEKS or (len(periods) > 1 and periods[1] % periods[0] == 0))


def _periods(series: Series, context: Context) -> tuple[float, ...]:
    if context.seasons_stated:
        return context.seasons
    span = series.t[-1] - series.t[0] + 1
    if context.seasons:
        # A short season is told from the trend by the prior; a long one needs the data to repeat.
        periods = tuple(each for each in context.seasons if span >= (1 if each <= 12 else 1.25) * each)
        return _with_cycle(series, periods) if context.regular else periods
    if context.regular and (found := _with_cycle(series, ())) and found[0] > members.LONGEST_SHORT_SEASON:
        return found
    if span <= (24 if context.dates is None else _LONGEST_LIKE_YEARLY):
        return ()
    from ssmjax.recipes.periodogram import Periodogram  # SciPy is slow to import, and most tables have dates.

    peaks, _ = Periodogram(series.t, series.y).others([])
    return tuple(each.period for each in peaks if span > 100 or _repeats(series, each.period))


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


class Prepared(NamedTuple):
    """A series on its scales, with its seasons and the effects of its inputs."""

    series: Series
    periods: tuple[float, ...]
    profile_periods: tuple[int, int] | None
    preprocessing: Preprocessing
    values: np.ndarray
    """The values less the inputs' effects, as times by scales."""
    inputs: InputEffects | None
    slopes: input_search.Slopes | None
    """The inputs' slopes on the steadiest scale, in that scale's own units."""


def prepare(series: Series, context: Context, prior: input_search.Slopes | None = None) -> Prepared:
    """The part of the recipe that comes before the calendar. `prior` is for slopes on the log scale."""
    y, residue = snapped(series.y, context.bounds)
    series = series._replace(y=y)
    periods = _periods(series, context)
    if profile_periods := _profile_periods(periods, series, context):
        periods, warm_up = tuple(map(float, dict.fromkeys(profile_periods))), 2 * profile_periods[0]
    else:
        warm_up = int(periods[0]) + 3 if periods and periods[0] < 100 else 0
    preprocessing, values = preprocess(series, periods, max(warm_up, 8), context.bounds)
    preprocessing = preprocessing._replace(residue=residue)  # type: ignore[arg-type]
    if series.x is None:
        return Prepared(series, periods, profile_periods, preprocessing, values, None, None)
    unit, steadiest = np.asarray(preprocessing.unit), steadiest_scale(preprocessing)
    step = unit[steadiest]
    inputs, effects, slopes = input_search.search(
        series.t,
        values / unit,
        series.x,
        periods,
        regular=context.regular,
        is_past=np.isin(np.arange(series.x.shape[1]), context.past_inputs),
        steadiest=steadiest,
        prior=prior.in_units_of(step) if prior is not None and preprocessing.has_log else None,
    )
    values = values - effects * unit
    preprocessing = preprocessing._replace(center=values[~np.isnan(values[:, 0])][0])
    return Prepared(
        series, periods, profile_periods, preprocessing, values, inputs, slopes.in_units_of(1 / step)
    )


def choose(series: Series, context: Context, prior: input_search.Slopes | None = None) -> Choice:
    series, periods, profile_periods, preprocessing, values, inputs, _ = prepare(series, context, prior)
    unseen, first_unit, year = (
        [each for each in context.seasons if each not in periods],
        preprocessing.unit,
        None,
    )
    if profile_periods and unseen:
        year = input_search.yearly_season(series.t, values / first_unit, unseen[-1])
        unseen = [each for each in unseen if each % periods[0] == 0 and len(values) < 1.25 * each]

    effects, columns = _calendar_effects(series, context, preprocessing, values)
    names, steadiest = () if effects is None else effects.names, steadiest_scale(preprocessing)
    if context.regular and not profile_periods:
        preprocessing = refined(preprocessing, series.t, values, columns, periods, inputs is not None)
    ratio = np.asarray(first_unit / preprocessing.unit)
    # Every month has days, so only what it has beyond the usual counts.
    center = columns.mean(0) * (effects is not None and effects.unit == "month")
    scale = np.full(len(names), 1 / ratio[steadiest])
    if series.x is not None and inputs is not None:
        count = series.x.shape[1]
        names = tuple(f"input {i}" for i in range(count)) + names
        center, scale = np.r_[np.zeros(count), center], np.r_[np.ones(count), scale]
        inputs = dataclasses.replace(
            inputs,
            weights=inputs.weights * ratio,
            variances=inputs.variances * ratio[steadiest] ** 2,
            column_weights=inputs.column_weights * np.array([[1], [ratio[steadiest]]]),
            errors=inputs.errors * ratio[steadiest],
        )
        preprocessing = preprocessing._replace(
            zero_inputs=zero_inputs.search(series.x, _zeros(series, preprocessing), inputs.is_past)  # type: ignore[arg-type]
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
    full = fills_up(series.y, preprocessing.support)
    sparse = bool(preprocessing.support.resolution and np.nanmean(_zeros(series, preprocessing)) > 0.5)
    model = Combination(
        *template, preprocessing, whole, context.regular, effects is not None, inputs, year, full, sparse
    )
    periods += () if year is None else (float(year.period),)
    description = _describe(model, periods, series.x is not None, effects)
    if unseen:
        description += f" (the series is too short for a season of {unseen[0]:.4g} steps)"
    return Choice(model, description, calendar_inputs=effects)


def _panel_stage() -> Any:
    return importlib.import_module("ssmjax.recipes.auto.pooling")  # It needs optax, which is slow to import.


RECIPE = Recipe(choose, minimum_length=4, uses_holidays=True, keeps_bounds=True, panel=_panel_stage)
