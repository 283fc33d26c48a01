"""Choosing a model for each series, and filtering the series with it."""

import functools
import math
from dataclasses import replace

import equinox as eqx
import jax
import numpy as np

from ssmjax.core.model import Model
from ssmjax.core.parametric import ParametricModel
from ssmjax.core.progress import progress_bar
from ssmjax.forecasting.fitted import FittedSeries, History
from ssmjax.forecasting.runner import LONG, absorb, checked_rows, filtered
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
    adapts = learn and isinstance(model, ParametricModel) and model.takes_shape_from_data
    return Recipe(
        functools.partial(_fit_given, model, learn),
        minimum_length=3 if learn else 0,
        inputs="required" if model.input_size else "optional" if adapts else "unused",
        joint=series_taken(model, learn) != 1 or model.output_shape != (),
        uses_seasons=False,
        start=model,
    )


class Refusal(str):
    """Why a model turned a series down, as opposed to the series being too short or flat to try."""


def context_of(track: Track, context: Context) -> Context:
    """The context of one series: the table's, with the seasons and dates of its own calendar."""
    calendar, is_total = track.end.calendar, None in track.end.labels
    return replace(
        context.of_totals() if is_total else context,
        labels=track.end.labels,
        epoch=track.end.epoch,
        seasons=calendar.seasons_given(context.seasons if context.seasons_stated else None),
        regular=calendar.regular,
        dates=track.end.dates if calendar.has_dates and calendar.dtype != "duration" else None,
    )


def _choose(track: Track, recipe: Recipe, context: Context, pool: Pool) -> tuple[FittedSeries, Series | None]:
    """The series with the recipe's model, or with the fallback and the reason; and any rows to see first."""
    series, context = track.series, context_of(track, context)
    bounds = np.array(bounds_of(series.y, context.bounds)) if recipe.keeps_bounds else None
    fitted = FittedSeries(
        track.names,
        Naive(bounds=bounds) if recipe.start is None else recipe.start,
        None,
        track.end,
        series,
        (0,) * len(track.names),
        input_range=input_range(series),
        history=History(chosen_at=float(series.t[-1])),
    )
    values, least, reason = series.y[observed(series.y)], recipe.minimum_length, None
    if len(values) < least:
        has = {0: "no values, so its forecast is zero", 1: "1 value"}.get(
            len(values), f"{len(values)} values"
        )
        reason = f"the model needs at least {least} values, and it has {has}"
    elif least and (np.fmin.reduce(values) == np.fmax.reduce(values)).all():
        reason = "it is constant"
    is_pooled = recipe.panel is not None and context.pooled is not None and None not in context.labels
    if reason and not is_pooled:
        return fitted.as_fallback(reason), None
    try:
        choice = (recipe.panel().choose if is_pooled and recipe.panel else recipe.fit)(series, context)
        fitted = fitted._replace(
            model=pool.share(choice.model),
            status="warning" if choice.warning else "ok",
            description=choice.description,
            message=choice.warning or "",
            calendar_inputs=choice.calendar_inputs,
        )
        checked_rows(fitted, series)
    except ValueError as error:
        return fitted.as_fallback(reason or Refusal(str(error).rstrip("."))), None
    if choice.earlier is not None:
        fitted = fitted._replace(input_range=None, history=fitted.history._replace(is_young=True))
    return fitted, choice.earlier


def choose_all(
    tracks: list[Track], recipe: Recipe, context: Context, *, progress: bool
) -> list[tuple[FittedSeries, Series | None]]:
    """Each series' model, which has seen no rows yet; and any rows from before its own that it is to see."""
    found, pool = [], Pool()
    context = replace(context, ragged=len({len(track.times) for track in tracks}) > 1)
    with progress_bar("Fitting", len(tracks), progress) as done:
        for track in tracks:
            fitted, earlier = _choose(track, recipe, context, pool)
            found.append((fitted._replace(recent=track.series.rows(slice(0))), earlier))
            done(1)
    return found


def fit_tracks(
    tracks: list[Track], recipe: Recipe, context: Context, *, progress: bool
) -> list[FittedSeries]:
    chosen = choose_all(tracks, recipe, context, progress=progress)
    lent = iter(filtered([(fitted, earlier) for fitted, earlier in chosen if earlier is not None], False))
    series = [
        fitted
        if earlier is None
        else fitted._replace(history=fitted.history._replace(state=next(lent).state))
        for fitted, earlier in chosen
    ]
    return absorb([(fitted, track.series) for fitted, track in zip(series, tracks, strict=True)], progress)
