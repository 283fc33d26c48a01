"""A switching filter's weights, noise and coefficients after each row."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssmjax.core.arguments import Data, check_series
from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.model import Inputs, Model, State, Times, Values
from ssmjax.core.verbs import run_compiled
from ssmjax.models.scaled import Scaled, unscaled
from ssmjax.models.switching.regimes import RegimeRegression


class SwitchingHistory(NamedTuple):
    """Each row's one-step-ahead prediction, and what the filter held once it had seen that row."""

    predictions: Gaussian
    weights: Float[Array, "time regime"]
    sigma: Float[Array, " time"]
    coefficients: Float[Array, "time state"]
    coefficient_covariances: Float[Array, "time state state"]


def switching_history(model: Model, t: Data, y: Data, x: Data = None) -> SwitchingHistory:
    """Filter a series, and report the regime weights, sigma and the coefficients over time.

    Args:
        model: a switching regression. One that a `Forecaster` fitted is reported in the data's own units.
        t: the times.
        y: the values, with NaN for a gap.
        x: the inputs, times by columns.

    Returns:
        The `predictions`, and after each row the regimes' `weights`, the noise's standard deviation `sigma`,
        and the `coefficients` (any intercept first) with their `coefficient_covariances`.
    """
    inner = unscaled(model)
    if not isinstance(inner, RegimeRegression):
        raise ValueError(f"model must be a switching regression, got {type(inner).__name__}.")
    if isinstance(model, Scaled) and not inner.intercept:
        raise ValueError("A Scaled model's coefficients need intercept=True to return to the data's units.")
    return run_compiled(model, _history if inner is model else _in_data_units, *check_series(model, t, y, x))


def _history(model: Model, t: Times, y: Values, x: Inputs) -> SwitchingHistory:
    def step(state: State, row: tuple) -> tuple[State, SwitchingHistory]:
        state, prediction, _ = model.step(state, *row)
        return state, SwitchingHistory(prediction, jnp.exp(state.log_weights), state.sigma, *state.belief)  # type: ignore[arg-type]

    return jax.lax.scan(step, model.initial_state(), (t, y, x))[1]


def _in_data_units(model: Scaled, t: Times, y: Values, x: Inputs) -> SwitchingHistory:
    history = _history(model, t, y, x)
    # The standardised regressors are `[1, x] @ change`, so `change` maps their coefficients back.
    change = jnp.eye(model.input_size + 1)
    if x is not None and model.input_center is not None and model.input_scale is not None:
        change = change.at[0, 1:].set(-model.input_center).at[:, 1:].divide(model.input_scale)
    change = model.scale * change
    return history._replace(
        sigma=model.scale * history.sigma,
        coefficients=(history.coefficients @ change.T).at[:, 0].add(model.center),
        coefficient_covariances=change @ history.coefficient_covariances @ change.T,
    )
