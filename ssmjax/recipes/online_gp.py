"""`online-gp`: nothing is fitted beforehand. The model learns as it filters, in updates too."""

import functools

from ssmjax.models.process.online import OnlineGP, held_in, wide_start
from ssmjax.recipes.base import Choice, Context, Recipe
from ssmjax.tables.series import Series


@functools.cache
def _model(periods: tuple[float, ...], inputs: int) -> OnlineGP:
    start = wide_start(periods, 1.0, inputs)
    return OnlineGP(start, fixed=held_in(start))


def _choose(series: Series, context: Context) -> Choice:
    periods = tuple(period for period in context.seasons if context.seasons_stated or series.t[-1] >= period)
    parts = ["level", "damped trend", *(f"season of {period:.4g} steps" for period in periods)]
    parts += ["inputs"] * (series.x is not None) + ["short-term noise, learned online"]
    return Choice(_model(periods, 0 if series.x is None else series.x.shape[1]), " + ".join(parts))


RECIPE = Recipe(_choose, minimum_length=3)
