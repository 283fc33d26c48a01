"""The default model on regular times, where it keeps its errors by lead."""

import numpy as np

from ssmjax.recipes import find_recipe
from ssmjax.recipes.base import Context
from ssmjax.tables.series import Series
from tests.cases import Case


def fitted(seasons, length=30):
    """Long enough to score the shorter leads, with an input, gaps and an outlier."""
    rng, t = np.random.default_rng(0), np.arange(float(length))
    x = rng.normal(size=(length, 1))
    y = 20 + 2 * np.sin(2 * np.pi * t / seasons[0]) + x[:, 0] + rng.normal(0, 0.5, length)
    y[[4, 22]], y[25] = np.nan, 60
    return Case(
        find_recipe("auto").fit(Series(t, y, x), Context(seasons, seasons_stated=True)).model, t, y, x
    )


CASES = {
    "auto, daily": lambda: fitted((3.0, 30.5)),
    # A day of four steps gets the profiles that hourly series do, and fills them within the rows.
    "auto, profiles": lambda: fitted((4.0, 12.0)),
}
