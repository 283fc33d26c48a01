"""Choosing a model for each series, and filtering the series with it."""

import functools
import math
from dataclasses import replace

import equinox as eqx
import jax
import numpy as np

from ssmjax.core.model import Model
from ssmjax.core.progress import progress_bar
from ssmjax.forecasting.fitted import FittedSeries, count_values, latest
from ssmjax.forecasting.runner import LONG, advance, checked_rows
from ssmjax.forecasting.runtime.batching import Pool
from ssmjax.forecasting.unseen import input_range
from ssmjax.models.naive import Naive
from ssmjax.recipes.base import Choice, Context, Recipe, bounds_of
from ssmjax.tables.series import Series, Track, bucket, observed, pad


def _fit_given(model: Model, learn: bool, series: Series, context: Context) -> Choice:
    if not learn:
        return Choice(model, f"{type(model).__name__}, as given")
    from ssmjax.learning.fit import fit
    from ssmjax.learning.result import Status

    if model.learns_by_gradient and (context.ragged or len(series.t) < LONG):
        series = pad(series, bucket(len(series.t)))
    result = fit(model, *series)
    if result.status == Status.TOO_FEW_VALUES:
        raise ValueError("its diffuse start leaves fewer values than the model has parameters")
    warning = None if result.converged else "the fit did not converge"
    return Choice(result.model, f"{type(model).__name__}, fitted", warning)


def series_taken(model: Model, learn: bool) -> int | None:
    """How many series the model takes at once, or None if learning will settle that."""
    if learn and model.takes_shape_from_data:
        return None
    return math.prod(model.output_shape)


def recipe_for(model: Model, learn: bool) -> Recipe:
    """The recipe that starts every series from the user's own model."""
    model = jax.tree.map(lambda leaf: np.asarray(leaf, float) if eqx.is_inexact_array(leaf) else leaf, model)
    return Recipe(
        functools.partial(_fit_given, model, learn),
        minimum_length=3 if learn else 0,
        inputs="required" if model.input_size else "unused",
        joint=series_taken(model, learn) != 1 or model.output_shape != (),
        uses_seasons=False,
        start=model,
    )


class Refusal(str):
    """Why a model turned a series down, as opposed to the series being too short or flat to try."""


def _context_of(track: Track, context: Context) -> Context:
    """The context of one series: the table's, with the seasons and dates of its own calendar."""
    calendar = track.end.calendar
    return replace(
        context,
        seasons=calendar.seasons_given(context.seasons if context.seasons_stated else None),
        regular=calendar.regular,
        dates=track.end.dates if calendar.has_dates and calendar.dtype != "duration" else None,
    )


def _choose(track: Track, recipe: Recipe, context: Context, pool: Pool) -> FittedSeries:
    """The series with the recipe's model, or with the fallback and the reason for that."""
    series = track.series
    bounds = np.array(bounds_of(series.y, context.bounds)) if recipe.keeps_bounds else None
    fitted = FittedSeries(
        track.names,
        Naive(bounds=bounds) if recipe.start is None else recipe.start,
        None,
        track.end,
        latest(series),
        count_values(series),
        input_range=input_range(series),
    )
    values, least = series.y[observed(series.y)], recipe.minimum_length
    if len(values) < least:
        has = {0: "no values, so its forecast is zero", 1: "1 value"}.get(
            len(values), f"{len(values)} values"
        )
        return fitted.as_fallback(f"the model needs at least {least} values, and it has {has}")
    if least and (np.fmin.reduce(values) == np.fmax.reduce(values)).all():
        return fitted.as_fallback("it is constant")
    try:
        choice = recipe.fit(series, _context_of(track, context))
        fitted = fitted._replace(
            model=pool.share(choice.model),
            status="warning" if choice.warning else "ok",
            description=choice.description,
            message=choice.warning or "",
            calendar_inputs=choice.calendar_inputs,
        )
        checked_rows(fitted, series)
    except ValueError as error:
        return fitted.as_fallback(Refusal(str(error).rstrip(".")))
    return fitted


def fit_tracks(
    tracks: list[Track], recipe: Recipe, context: Context, *, progress: bool
) -> list[FittedSeries]:
    jobs, pool = [], Pool()
    context = replace(context, ragged=len({len(track.times) for track in tracks}) > 1)
    with progress_bar("Fitting", len(tracks), progress) as done:
        for track in tracks:
            jobs.append((_choose(track, recipe, context, pool), track.series))
            done(1)
    return advance(jobs, progress)
