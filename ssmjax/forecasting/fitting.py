"""What a Forecaster keeps of each series, and how that is made and brought up to date."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ssmjax.core.model import Model, State
from ssmjax.core.progress import progress_bar
from ssmjax.forecasting.runtime import programs
from ssmjax.forecasting.runtime.batching import Pool, map_series
from ssmjax.models.naive import Naive
from ssmjax.recipes.base import Choice, Context, Recipe
from ssmjax.recipes.remarks import remark
from ssmjax.tables.panel import Name, Position, Track
from ssmjax.tables.series import Series, bucket, observed, pad

RECENT_ROWS = 200
_LONG = 4096
"""From this length on, a model's own `filter` is worth compiling for that length alone."""
FALLBACK = "naive (the last value)"


class Record(NamedTuple):
    """A series' model and state. Nothing here grows with the data."""

    names: tuple[Name, ...]
    model: Model
    state: State
    end: Position
    recent: Series
    """The last rows, without inputs, for plots and for the fallback."""
    observations: tuple[int, ...]
    status: str
    description: str
    message: str


def _fit_given(model: Model, learn: bool, series: Series, context: Context) -> Choice:
    if not learn:
        return Choice(model, f"{type(model).__name__}, as given")
    from ssmjax.learning.fit import fit

    if model.learns_by_gradient and len(series.t) < _LONG:
        series = pad(series, bucket(len(series.t)))
    result = fit(model, *series)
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
    )


def check(model: Model, t: Any, y: Any, x: Any) -> None:
    """Let the model refuse data. It gets NumPy's arrays, since each operation on JAX's would compile."""
    model.check(t, y, x if model.input_size else None)


class Refusal(str):
    """Why a model turned a series down, as opposed to the series being too short or flat to try."""


def _choose(recipe: Recipe, context: Context, series: Series) -> Choice | str:
    """The recipe's choice, or the reason why there is none."""
    values = series.y[observed(series.y)]
    if len(values) < recipe.minimum_length:
        has = {0: "no values, so its forecast is zero", 1: "1 value"}.get(
            len(values), f"{len(values)} values"
        )
        return f"the model needs at least {recipe.minimum_length} values, and it has {has}"
    if recipe.minimum_length and (np.fmin.reduce(values) == np.fmax.reduce(values)).all():
        return "it is constant"
    try:
        choice = recipe.fit(series, context)
        check(choice.model, *series)
    except ValueError as error:
        return Refusal(str(error).rstrip("."))
    return choice


def _latest(*parts: Series) -> Series:
    t = np.concatenate([part.t[-RECENT_ROWS:] for part in parts])
    y = np.concatenate([part.y[-RECENT_ROWS:] for part in parts])
    return Series(t[-RECENT_ROWS:], y[-RECENT_ROWS:], None)


def _count(series: Series, before: tuple[int, ...] = (0,)) -> tuple[int, ...]:
    return tuple(((~np.isnan(series.y)).sum(axis=0) + np.array(before)).tolist())


def for_model(model: Model, series: Series) -> Series:
    """The series without its inputs if the model has no use for them, as the fallback has not."""
    return series if model.input_size else series._replace(x=None)


def _absorb(records: list[Record], rows: list[Series], progress: bool) -> list[Record]:
    lengths = [len(series.t) for series in rows]
    whole = len(set(lengths)) == 1 and lengths[0] >= _LONG
    items = []
    for record, series, length in zip(records, rows, lengths, strict=True):
        series = for_model(record.model, series)
        padded = (series, None) if whole else (pad(series, bucket(length)), np.int64(length))
        items.append((record.model, record.state, *padded))
    states = map_series(programs.absorb, items, lengths=lengths, progress="Filtering" if progress else None)
    return [record._replace(state=state) for record, state in zip(records, states, strict=True)]


def _as_fallback(record: Record, reason: str) -> Record:
    model = Naive(record.recent.y.shape[1:])
    return record._replace(model=model, state=None, status="fallback", description=FALLBACK, message=reason)


def fall_back(records: list[Record], reason: str) -> list[Record]:
    """The records with the naive model, which has seen their recent rows, in place of their own."""
    naive = [_as_fallback(record, reason) for record in records]
    return _absorb(naive, [record.recent for record in records], False)


def _broken(records: list[Record]) -> list[int]:
    """Which models have failed for good. A NaN in a state may only mark a gap, so a forecast decides."""
    suspects, items = [], []
    for i, (_, model, state, end, *_) in enumerate(records):
        if records[i].status != "fallback" and any(np.isnan(leaf).any() for leaf in jax.tree.leaves(state)):
            suspects.append(i)
            items.append(
                (
                    model,
                    state,
                    np.array([end.step + 1]),
                    end.x[None] if end.x is not None and model.input_size else None,
                )
            )
    means = map_series(programs.next_mean, items)
    return [i for i, mean in zip(suspects, means, strict=True) if np.isnan(mean).any()]


def _absorb_or_fall_back(records: list[Record], rows: list[Series], progress: bool) -> list[Record]:
    records = _absorb(records, rows, progress)
    failed = _broken(records)
    replacements = fall_back([records[i] for i in failed], "the model's state is not finite")
    for i, record in zip(failed, replacements, strict=True):
        records[i] = record
    return records


def fit_records(tracks: list[Track], recipe: Recipe, context: Context, *, progress: bool) -> list[Record]:
    records, pool = [], Pool()
    with progress_bar("Fitting", len(tracks), progress) as advance:
        for names, _, series, end in tracks:
            record = Record(names, Naive(), None, end, _latest(series), _count(series), "ok", "", "")
            choice = _choose(recipe, context, series)
            if isinstance(choice, str):
                record = _as_fallback(record, choice)
            else:
                record = record._replace(model=pool.share(choice.model), description=choice.description)
                record = (
                    record._replace(status="warning", message=choice.warning) if choice.warning else record
                )
            records.append(record)
            advance(1)
    records = _absorb_or_fall_back(records, [track.series for track in tracks], progress)
    return [with_remark(record) for record in records]


def with_remark(record: Record) -> Record:
    """The record with a remark on its present state, in place of any earlier one."""
    said = remark(record.model, record.state)
    return record._replace(description=f"{record.description.split('; ')[0]}; {said}") if said else record


def update_records(pairs: list[tuple[Record, Track]], *, progress: bool) -> list[Record]:
    records = []
    for record, (_, _, series, end) in pairs:
        check(record.model, *series)
        count = _count(series, record.observations)
        records.append(record._replace(end=end, recent=_latest(record.recent, series), observations=count))
    return _absorb_or_fall_back(records, [track.series for _, track in pairs], progress)
