"""What each input and each holiday does to a fitted series, as a table."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ssmjax.forecasting.fitted import FittedPanel, FittedSeries
from ssmjax.models.combination.effects import curves
from ssmjax.models.combination.model import Combination
from ssmjax.models.combination.network import Corrected
from ssmjax.recipes.auto import days
from ssmjax.tables.holidays import Holidays, NamedDays, holiday_names
from ssmjax.tables.wording import option

_POINTS = 21


def _holiday_sizes(fitted: FittedSeries, names: list[str]) -> dict[str, float]:
    """Each holiday's value in the column of holidays, on a working day."""
    calendar = fitted.calendar_inputs
    if not names or getattr(calendar, "holidays", None) is None:
        return {}
    known = dict(zip(calendar.codes.tolist(), calendar.effects[:, 0], strict=True))  # type: ignore[union-attr]
    shared = known.get(days.FIRST["any holiday"], 0) + known.get(days.FIRST["working holiday"], 0)
    count = NamedDays(*calendar.holidays).kinds.max() + 1  # type: ignore[union-attr]
    firsts = days.FIRST_NAMED + days.CODES_A_HOLIDAY * np.arange(count)
    sizes = [
        shared + known.get(first + days.HOLIDAY_REACH, 0) + known.get(first + days.CODES_A_HOLIDAY - 1, 0)
        for first in firsts
    ]
    return (
        {name: size for name, size in zip(names, sizes, strict=False) if size} if len(names) == count else {}
    )


def effects_table(panel: FittedPanel, holidays: Holidays | None, level: float, curve: bool) -> pd.DataFrame:
    rows, score, names = [], ndtri(0.5 + level / 200), [] if holidays is None else holiday_names(holidays)
    for fitted in panel.series:
        model, state = (
            (fitted.model.model, fitted.state.inner)
            if isinstance(fitted.model, Corrected)
            else (fitted.model, fitted.state)
        )
        if not isinstance(model, Combination):
            continue
        found = curves(model, state, _POINTS if curve else None, _holiday_sizes(fitted, names))
        for key, (values, effects, errors) in found.items():
            name = panel.layout.input_names[key] if isinstance(key, int) else key
            low, high = effects - score * errors, effects + score * errors
            rows += [(fitted.names[0], name, *row) for row in zip(values, effects, low, high, strict=True)]
    if not any(isinstance(each.model, Combination | Corrected) for each in panel.series):
        raise ValueError("Only auto has effects. For another model, see `components` or `fitted_model`.")
    if not rows and not panel.layout.inputs and holidays is None:
        raise ValueError(
            f"There are no effects, since the fit had no {option('inputs')} and no {option('holidays')}."
        )
    return pd.DataFrame(
        rows,
        columns=["unique_id", "input", "value", "effect", f"effect-lo-{level:g}", f"effect-hi-{level:g}"],
    )
