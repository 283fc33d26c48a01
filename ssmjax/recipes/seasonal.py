"""`--model seasonal`: one seasonal autoregression over all the table's series, and its inputs."""

import math
import warnings

import numpy as np

from ssmjax.core.model import Model
from ssmjax.learning.fit import fit
from ssmjax.models.seasonal import SeasonalAutoregression
from ssmjax.models.seasonal.inputs import SeasonalWithInputs
from ssmjax.models.seasonal.learn import ColumnWarning
from ssmjax.recipes.base import Choice, Context, Recipe
from ssmjax.tables.series import Series

SHORTEST_WINDOW = 12
LONGEST_PAST = 96
LONGEST_FUTURE = 336


def default_window(length: int, context: Context) -> tuple[int, int]:
    """`past` and `future`: whole cycles of the shortest season, and the horizon where it is known.

    Together they take at most half of the series, and `past` gives way first.
    """
    season = round(min(context.seasons, default=1))
    cycles = season * math.ceil(SHORTEST_WINDOW / season)
    future = min(context.horizon or cycles, LONGEST_FUTURE)
    past, room = min(max(cycles, future), LONGEST_PAST), length // 2
    past = min(past, max(room - future, room // 3, 1))
    return past, min(future, room - past)


def _fit(series: Series, context: Context) -> Choice:
    t, y, x = series
    columns = y if x is None else np.column_stack([y, x])
    inputs = () if x is None else range(columns.shape[1] - x.shape[1], columns.shape[1])
    seen = np.flatnonzero(~np.isnan(columns.reshape(len(t), -1)).all(1))
    past, future = default_window(int(t[seen[-1]] - t[seen[0]]) + 1, context)
    periods = tuple(sorted({season for season in context.seasons if season >= 2}))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ColumnWarning)
        fitted = fit(
            SeasonalAutoregression(past, future, periods),
            t,
            columns,
            known_ahead=inputs,
            progress=context.progress,
        ).model

    used = [f"{period:g}" for period, *counts in zip(periods, *fitted.harmonics, strict=True) if any(counts)]
    kernel = "full kernel" if fitted.rank == len(fitted.trend) else f"kernel of rank {fitted.rank}"
    description = (
        f"seasonal autoregression (past {past}, future {future}, seasons {', '.join(used) or 'none'}, "
        f"{kernel}, regularization {float(fitted.regularization):.2g})"
    )
    notes = [str(each.message).rstrip(".") for each in caught]
    if context.horizon is not None and future < context.horizon:
        notes.append(f"the autoregression reaches {future} steps, and later forecasts are the baseline alone")
    model: Model = fitted if x is None else SeasonalWithInputs(fitted, x.shape[1])
    return Choice(model, description, "; ".join(notes) or None)


RECIPE = Recipe(_fit, minimum_length=12, joint=True, needs_regular_times=True)
