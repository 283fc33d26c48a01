"""What the switching filters share: a random walk of coefficients with one covariance for each regime."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ssmjax.core.checks import is_concrete
from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.model import Model
from ssmjax.core.parameters import parameter
from ssmjax.kalman.step import GaussianState, predict, project, update
from ssmjax.models.aggregation import Hedge


def elapsed_since(time: Float[Array, "*time"], t: Float[Array, "*time"]) -> Float[Array, "*time"]:
    """The time for which the coefficients drift. The prior is for the first row, so none passes before it."""
    return t - jnp.where(time == -jnp.inf, t, time)


def drift_and_update(
    coefficients: GaussianState, process_covariance: Array, regressors: Array, y: Array, noise_variance: Array
) -> tuple[GaussianState, Gaussian]:
    """One Kalman step of a random walk: the coefficients after `y`, and the prediction of `y`."""
    coefficients = predict(coefficients, None, process_covariance)
    mean, variance = project(coefficients, regressors)
    return update(coefficients, regressors, y, noise_variance)[0], Gaussian(mean, variance + noise_variance)


drift_and_update_each = jax.vmap(drift_and_update, in_axes=(0, 0, None, None, None))
"""The same step for a stack of filters, each with its own process covariance."""


def copies(coefficients: GaussianState, count: int) -> GaussianState:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), coefficients)


class RegimeRegression(Hedge, Model):
    """`y = coefficients . x + noise`, where the coefficients drift with one of `process_covariances`."""

    process_covariances: Float[Array, "regime state state"] = parameter(constraints.positive_semidefinite)
    noise_variance: Float[Array, ""] = parameter(constraints.positive, scalar=True, default=1.0)
    intercept: bool = eqx.field(static=True, default=False, kw_only=True)
    initial_mean: Float[Array, " state"] | None = parameter(learned=False, default=None, kw_only=True)
    initial_covariance: Float[Array, "state state"] | None = parameter(
        constraints.positive_semidefinite, learned=False, default=None, kw_only=True
    )

    def __check_init__(self) -> None:
        shape = jnp.shape(self.process_covariances)
        if len(shape) != 3 or shape[1] != shape[2] or 0 in shape:
            raise ValueError(
                f"process_covariances must have shape (regimes, coefficients, coefficients), got {shape}. "
                "Stack one square matrix for each regime."
            )
        for name, wanted in (("initial_mean", shape[2:]), ("initial_covariance", shape[1:])):
            value = getattr(self, name)
            if value is not None and value.shape != wanted:
                raise ValueError(f"{name} has shape {value.shape}, but process_covariances needs {wanted}.")
        self.check_expert_count(shape[0])

    @property
    def num_regimes(self) -> int:
        return self.process_covariances.shape[-3]

    @property
    def input_size(self) -> int:
        return self.process_covariances.shape[-1] - self.intercept

    def prior(self) -> GaussianState:
        """The coefficients at the first row: standard normal, unless the model says otherwise."""
        size = self.process_covariances.shape[-1]
        return GaussianState(
            jnp.zeros(size) if self.initial_mean is None else self.initial_mean,
            jnp.eye(size) if self.initial_covariance is None else self.initial_covariance,
        )

    def regressors(self, t: Float[Array, "*time"], x: Array | None) -> Float[Array, "*time state"]:
        """The inputs, after a column of ones if there is an intercept."""
        ones = jnp.ones_like(t)[..., None]
        if x is None:
            return ones
        return jnp.concatenate([ones, x], axis=-1) if self.intercept else x

    def blend(self, weights: Float[Array, " regime"]) -> Float[Array, "state state"]:
        return (weights[:, None, None] * self.process_covariances).sum(0)


def check_definite(model: RegimeRegression, purpose: str) -> None:
    """Refuse a regime in which some coefficient, or some mix of them, stands still."""
    if not isinstance(model, RegimeRegression):
        raise ValueError(f"{purpose} needs a SwitchingRegression, got {type(model).__name__}.")
    for k, covariance in enumerate(np.asarray(model.process_covariances) if is_concrete(model) else ()):
        deviations = np.sqrt(np.abs(np.diagonal(covariance)))
        if not deviations.all() or np.linalg.matrix_rank(covariance / np.outer(deviations, deviations)) < len(
            deviations
        ):
            raise ValueError(
                f"process_covariances[{k}] is singular, and {purpose} needs it positive definite. "
                "Add a small variance to its diagonal."
            )
