"""`--model switching-vb`: two regimes with their own drift and noise, forecast by variational Bayes."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ssmjax.core.model import Inputs, Times, Values
from ssmjax.core.parameters import with_parameters
from ssmjax.learning.optimize.minimize import minimize
from ssmjax.models.switching import VariationalSwitchingRegression
from ssmjax.models.switching.marginal import marginal_log_likelihood
from ssmjax.recipes.base import Choice, Context, Recipe
from ssmjax.recipes.switching import LEAST_SCALE, Problem, prior_penalty
from ssmjax.tables.series import Series

_LEAST_VARIANCE = LEAST_SCALE**4
_LEAST_SWITCH = 1e-6


def _shifted(
    start: VariationalSwitchingRegression, shifts: dict[str, Array]
) -> VariationalSwitchingRegression:
    """Each variance times the exponential of its shift. For the chance of leaving a regime, its odds."""
    covariances = start.process_covariances * jnp.exp(shifts["process_covariances"])
    odds = jnp.log(start.switch_probability) + shifts["transition"]
    leave = _LEAST_SWITCH + (1 - 2 * _LEAST_SWITCH) * jax.nn.sigmoid(odds)
    values = {
        "process_covariances": covariances + _LEAST_VARIANCE * jnp.eye(covariances.shape[-1]),
        "noise_variance": start.noise_variance * jnp.exp(shifts["noise_variance"]) + LEAST_SCALE**2,
        "transition": jnp.where(jnp.eye(2, dtype=bool), 1 - leave, leave),
    }
    return with_parameters(start, values)


def _loss(
    shifts: dict[str, Array], start: VariationalSwitchingRegression, t: Times, y: Values, x: Inputs
) -> Array:
    """By Kim's likelihood. The ELBO's gap grows with the drift, so it would choose too little."""
    model = _shifted(start, shifts)
    likelihood = marginal_log_likelihood(model.regimes(), model.rows(t, y, x))
    return (prior_penalty(shifts) - likelihood) / (~jnp.isnan(y)).sum()


def _calm_first(model: VariationalSwitchingRegression) -> VariationalSwitchingRegression:
    """The search may swap the regimes. They are ranked by the variance that each adds to a typical row."""
    order = jnp.argsort(model.noise_variance + jnp.trace(model.process_covariances, axis1=1, axis2=2))
    values = {
        "process_covariances": model.process_covariances[order],
        "noise_variance": model.noise_variance[order],
        "transition": model.transition_matrix(2)[order][:, order],
    }
    return with_parameters(model, values)


def fit(series: Series, context: Context) -> Choice:
    problem = Problem.of(series)
    start = VariationalSwitchingRegression(
        problem.process_covariances,
        jnp.ones(2),
        transition=jnp.eye(2),
        intercept=True,
        initial_covariance=problem.initial_covariance,
    )
    shifts = {
        "process_covariances": jnp.zeros((*start.process_covariances.shape[:2], 1)),
        "noise_variance": jnp.zeros(2),
        "transition": jnp.zeros((2, 1)),
    }
    result = minimize(_loss, shifts, start, *problem.rows, max_steps=300, tolerance=1e-8)
    model = _calm_first(_shifted(start, result.model))
    calm, volatile = 1 / (1 - jnp.diagonal(model.transition_matrix(2)))
    regimes = f"a calm regime that lasts {calm:,.0f} rows and a volatile one that lasts {volatile:,.0f}"
    return problem.choice(model, result, f"{regimes}, by variational Bayes")


RECIPE = Recipe(fit, minimum_length=8, uses_seasons=False)
