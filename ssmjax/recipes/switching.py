"""`--model switching`: a slow and a fast regime, with every setting learned through the filter."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

from ssmjax.core import verbs
from ssmjax.core.model import Inputs, Model, Times, Values
from ssmjax.core.parameters import with_parameters
from ssmjax.learning.optimize.minimize import minimize
from ssmjax.learning.result import FitResult, Status
from ssmjax.models.switching import SwitchingRegression
from ssmjax.recipes.base import Choice, Context, Recipe
from ssmjax.recipes.units import Units
from ssmjax.tables.series import Series, latest_rows

_MOST_ROWS = 4096
_MOST_STEPS = 300
_START_VARIANCES = (1e-5, 2e-3)
_LOG_DEVIATION = 3.0
"""The prior's standard deviation for each setting's logarithm, around its start."""
LEAST_SCALE = 1e-3
"""Keeps the scale and the score of a series that is fitted exactly from reaching zero."""


def _residual_scale(y: np.ndarray, x: np.ndarray | None) -> float:
    """The noise that a fixed regression leaves in a standardised series: the unit of the paper's settings."""
    seen = ~np.isnan(y)
    if x is None or seen.sum() <= 2 * (x.shape[1] + 1):
        return 1.0
    design = np.column_stack([np.ones(seen.sum()), x[seen]])
    residuals = y[seen] - design @ np.linalg.lstsq(design, y[seen])[0]
    return max(float(residuals.std(ddof=design.shape[1])), LEAST_SCALE)


class Problem(NamedTuple):
    """A series in the units that suit the paper's settings, and where the search for two regimes starts."""

    units: Units
    rows: Series
    process_covariances: Float[Array, "regime state state"]
    initial_covariance: Float[Array, "state state"]

    @staticmethod
    def of(series: Series) -> "Problem":
        units = Units.of(series)
        _, y, x = units.standardize(series)
        residual = _residual_scale(y, x)
        units, identity = (
            units._replace(scale=units.scale * residual),
            np.eye(1 if x is None else 1 + x.shape[1]),
        )
        rows = latest_rows(units.standardize(series), _MOST_ROWS)
        covariances = jnp.array([variance * identity for variance in _START_VARIANCES])
        return Problem(units, rows, covariances, jnp.asarray(identity / residual**2))

    def choice(self, model: Model, result: FitResult, settings: str) -> Choice:
        count = len(self.initial_covariance) - 1
        inputs = f"an intercept and {count} input{'s' * (count > 1)}" if count else "an intercept alone"
        failed = result.status in (Status.DIVERGED, Status.NOT_FINITE_AT_START)
        warning = "the search for settings diverged, and kept the best it had met" if failed else None
        return Choice(self.units.restore(model), f"switching regression on {inputs}: {settings}", warning)


def prior_penalty(shifts: dict[str, Array]) -> Array:
    return jnp.array([(shift**2).sum() for shift in shifts.values()]).sum() / (2 * _LOG_DEVIATION**2)


def _shifted(model: SwitchingRegression, shifts: dict[str, Array]) -> SwitchingRegression:
    """Each setting times the exponential of its shift. For the chance of a switch, its odds."""
    values = {name: getattr(model, name) * jnp.exp(shift) for name, shift in shifts.items()}
    odds = values["switch_probability"] / (1 - model.switch_probability)
    return with_parameters(model, values | {"switch_probability": odds / (1 + odds)})


def _crps(errors: Float[Array, " time"], deviations: Float[Array, " time"]) -> Float[Array, " time"]:
    z = errors / deviations
    return deviations * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)


def _loss(
    shifts: dict[str, Array],
    start: SwitchingRegression,
    t: Times,
    y: Values,
    x: Inputs,
    scored: Bool[Array, " time"],
) -> Array:
    """The logarithm of the geometric mean of the one-step CRPS and RMSE, and the prior.

    By likelihood, the fast regime learns to swallow one-off outliers, and the next forecast pays for it.
    """
    predictions = verbs.filter(_shifted(start, shifts), t, y, x).predictions
    errors = jnp.nan_to_num(y) - predictions.mean
    crps = _crps(errors, jnp.sqrt(predictions.variance)).mean(where=scored) + LEAST_SCALE
    rmse = jnp.sqrt((errors**2).mean(where=scored) + LEAST_SCALE**2)
    return jnp.log(crps * rmse) / 2 + prior_penalty(shifts) / scored.sum()


def fit(series: Series, context: Context) -> Choice:
    problem = Problem.of(series)
    rows, size = problem.rows, len(problem.initial_covariance)
    start = SwitchingRegression(
        problem.process_covariances,
        jnp.ones(()),
        intercept=True,
        initial_covariance=problem.initial_covariance,
    )
    names = ("noise_variance", "noise_learning_rate", "learning_rate", "switch_probability")
    shifts = {"process_covariances": np.zeros((start.num_regimes, size, 1))} | dict.fromkeys(
        names, np.zeros(())
    )
    # The first few values only pin the coefficients down.
    seen = ~np.isnan(rows.y)
    scored = seen & (seen.cumsum() > min(2 * size, seen.sum() // 2))
    # The loss has long plateaus, on which a looser tolerance would stop.
    result = minimize(_loss, shifts, start, *rows, scored, max_steps=_MOST_STEPS, tolerance=1e-8)
    model = _shifted(start, result.model)
    settings = f"learning rate {model.learning_rate:.3g}, switch probability {model.switch_probability:.2g}"
    return problem.choice(model, result, f"2 regimes, {settings}")


RECIPE = Recipe(fit, minimum_length=8, uses_seasons=False)
