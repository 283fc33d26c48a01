"""`--model factor` and `--model varmax`: one linear model of all the table's series, which must be
stationary.

The orders are chosen from regressions on the data, so that only one model is fitted by its likelihood.
"""

from collections.abc import Callable

import numpy as np

from ssmjax.learning.fit import fit
from ssmjax.learning.result import Status
from ssmjax.models.vector.base import VectorModel, yule_walker
from ssmjax.models.vector.factor import DynamicFactor
from ssmjax.models.vector.varmax import VARMAX
from ssmjax.recipes.base import Choice, Context, Recipe
from ssmjax.recipes.units import Units
from ssmjax.tables.series import Series

_MOST_FACTORS, _MOST_LAGS, _MOST_VARMAX_SERIES = 4, 4, 12
_UNIT_ROOT = 0.995


def _order(y: np.ndarray) -> int:
    """The order of an autoregression with the least Bayesian information criterion."""
    length, size = y.shape
    orders = range(1, int(np.clip(length // (3 * size), 1, _MOST_LAGS)) + 1)
    costs = [
        length * np.linalg.slogdet(yule_walker(np, y, p)[1])[1] + p * size**2 * np.log(length)  # type: ignore[arg-type]
        for p in orders
    ]
    return orders[int(np.argmin(costs))]


def _factor(y: np.ndarray) -> tuple[VectorModel, str]:
    """Factors up to the largest fall from one eigenvalue to the next (Ahn and Horenstein 2013)."""
    components, sizes, _ = np.linalg.svd(np.nan_to_num(y), full_matrices=False)
    most = int(np.clip(len(sizes) // 3, 1, _MOST_FACTORS))
    count = 1 + int(np.argmax(sizes[:most] / (np.append(sizes, 0)[1 : most + 1] + 1e-12)))
    order = _order(components[:, :count] * np.sqrt(len(y)))
    return DynamicFactor(
        count, order
    ), f"dynamic factor model with {count} factor{'s' * (count > 1)} of order {order}"


def _varmax(y: np.ndarray) -> tuple[VectorModel, str]:
    if y.shape[1] > _MOST_VARMAX_SERIES:
        raise ValueError(f'it takes at most {_MOST_VARMAX_SERIES} series. For more, use the model "factor"')
    return VARMAX(order := _order(y)), f"vector autoregression of order {order}"


def _recipe(choose: Callable[[np.ndarray], tuple[VectorModel, str]]) -> Recipe:
    def fit_table(series: Series, context: Context) -> Choice:
        units = Units.of(series)
        t, y, x = units.standardize(series)
        model, description = choose(y.reshape(len(t), -1))
        fitted, _, status = fit(model, t, y, x)
        if count := len(getattr(fitted, "quarterly", ())):
            description += f", with {count} quarterly series"
        notes = [f"its fit ended as {Status(status).name}"] * (status != Status.CONVERGED)
        if np.abs(np.linalg.eigvals(fitted.build().transition)).max() > _UNIT_ROOT:
            notes.append(
                "it takes the series to be stationary, and they seem to wander. Give it their changes"
            )
        return Choice(units.restore(fitted), description, "; ".join(notes) or None)

    return Recipe(fit_table, minimum_length=12, joint=True, needs_regular_times=True, uses_seasons=False)


FACTOR, VARMAX_RECIPE = _recipe(_factor), _recipe(_varmax)
