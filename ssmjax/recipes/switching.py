"""`--model switching`: a slow and a fast regime, with every setting learned through the filter."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

from ssmjax.core import verbs
from ssmjax.core.model import Inputs, Times, Values
from ssmjax.core.parameters import with_parameters
from ssmjax.learning.fit import Status, minimize
from ssmjax.models.switching import SwitchingRegression
from ssmjax.recipes.base import Choice, Context, Recipe
from ssmjax.recipes.units import Units
from ssmjax.tables.series import Series, latest_rows

_MOST_ROWS = 4096
_MOST_STEPS = 300
_START_VARIANCES = (1e-5, 2e-3)
_LOG_SPREAD = 3.0
"""The prior's standard deviation for each setting's logarithm, around its start."""
_LEAST_SCALE = 1e-3
"""Keeps the scale and the score of a series that is fitted exactly from reaching zero."""


def _residual_scale(y: np.ndarray, x: np.ndarray | None) -> float:
    """The noise that a fixed regression leaves in a standardised series: the unit of the paper's settings."""
    seen = ~np.isnan(y)
    if x is None or seen.sum() <= 2 * (x.shape[1] + 1):
        return 1.0
    design = np.column_stack([np.ones(seen.sum()), x[seen]])
    residuals = y[seen] - design @ np.linalg.lstsq(design, y[seen])[0]
    return max(float(residuals.std(ddof=design.shape[1])), _LEAST_SCALE)


def _shifted(model: SwitchingRegression, shifts: dict[str, Array]) -> SwitchingRegression:
    """Each setting times the exponential of its shift. For the chance of a switch, its odds."""
    values = {name: getattr(model, name) * jnp.exp(shift) for name, shift in shifts.items()}
    odds = values["switch_probability"] / (1 - model.switch_probability)
    return with_parameters(model, values | {"switch_probability": odds / (1 + odds)})


def _crps(errors: Float[Array, " time"], spread: Float[Array, " time"]) -> Float[Array, " time"]:
    z = errors / spread
    return spread * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)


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
    crps = _crps(errors, jnp.sqrt(predictions.variance)).mean(where=scored) + _LEAST_SCALE
    rmse = jnp.sqrt((errors**2).mean(where=scored) + _LEAST_SCALE**2)
    penalty = sum((shift**2).sum() for shift in shifts.values()) / (2 * _LOG_SPREAD**2)
    return jnp.log(crps * rmse) / 2 + penalty / scored.sum()


def fit(series: Series, context: Context) -> Choice:
    units = Units.of(series)
    _, y, x = units.standardize(series)
    residual = _residual_scale(y, x)
    units, size = units._replace(scale=units.scale * residual), 1 if x is None else 1 + x.shape[1]

    start = SwitchingRegression(
        jnp.array([variance * np.eye(size) for variance in _START_VARIANCES]),
        jnp.ones(()),
        intercept=True,
        initial_covariance=jnp.eye(size) / residual**2,
    )
    names = ("noise_variance", "noise_learning_rate", "learning_rate", "switch_probability")
    shifts = {"process_covariances": np.zeros((start.num_regimes, size, 1))} | dict.fromkeys(
        names, np.zeros(())
    )
    rows = latest_rows(units.standardize(series), _MOST_ROWS)
    # The first few values only pin the coefficients down.
    seen = ~np.isnan(rows.y)
    scored = seen & (seen.cumsum() > min(2 * size, seen.sum() // 2))
    # The loss has long plateaus, on which a looser tolerance would stop.
    result = minimize(_loss, shifts, start, *rows, scored, max_steps=_MOST_STEPS, tolerance=1e-8)
    model = _shifted(start, result.model)

    inputs = "an intercept alone" if x is None else f"an intercept and {size - 1} input{'s' * (size > 2)}"
    description = (
        f"switching regression on {inputs}: 2 regimes, learning rate {model.learning_rate:.3g}, "
        f"switch probability {model.switch_probability:.2g}"
    )
    failed = result.status in (Status.DIVERGED, Status.NOT_FINITE_AT_START)
    warning = "the search for settings diverged, and kept the best it had met" if failed else None
    return Choice(units.restore(model), description, warning)


RECIPE = Recipe(fit, minimum_length=8, uses_seasons=False)
