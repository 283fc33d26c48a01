"""The model that stands in for a series that the chosen one cannot take."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import StudentT
from ssmjax.core.distributions.quantile_average import QuantileAverage, Support
from ssmjax.core.distributions.transforms import Transforms
from ssmjax.core.model import Model
from ssmjax.likelihoods.base import Likelihood


class NaiveState(NamedTuple):
    time: Float[Array, ""]
    value: Float[Array, "*output"]
    value_time: Float[Array, "*output"]
    squared_changes: Float[Array, "*output"]
    observations: Float[Array, "*output"]


class Naive(Model):
    """A random walk: the last value (zero before any), with the spread of the changes so far."""

    shape: tuple[int, ...] = eqx.field(static=True, default=())
    bounds: Float[Array, " 2"] | None = eqx.field(default=None, metadata={"learned": False})
    """For one series: where to cut the forecast off. The lower one gives way to a value below it."""
    discrete: bool = eqx.field(static=True, default=False)
    """Whether a forecast within `bounds` is rounded to whole numbers."""

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.shape

    def initial_state(self) -> NaiveState:
        zeros = jnp.zeros(self.shape)
        return NaiveState(jnp.array(-jnp.inf, dtype=float), zeros, zeros - 1, zeros, zeros)

    def _predict(self, value: Array, squared_scale: Array, df: Array) -> Prediction:
        if self.bounds is None:
            return StudentT(value, squared_scale * df / (df - 2), df)
        (lower, upper), zero, one = self.bounds, jnp.zeros(()), jnp.ones(1)
        support = Support(jnp.where(value < lower, -jnp.inf, lower), upper, zero + self.discrete)
        return QuantileAverage(
            Transforms(("identity",), 0 * one, one),
            one,
            value[None],
            jnp.sqrt(squared_scale)[None],
            df,
            zero,
            support,
        )

    def step(
        self, state: NaiveState, t: Array, y: Array, x: Array | None
    ) -> tuple[NaiveState, Prediction, Array]:
        changes = jnp.maximum(state.observations - 1, 0)
        elapsed = jnp.maximum(t - state.value_time, 1e-9)
        # Until the series moves, its size is the only hint of its spread, and each repeat weakens the hint.
        guess = jnp.where(state.value == 0, 1, state.value**2) * jnp.maximum(0.1**changes, 1e-18)
        spread = jnp.where(state.squared_changes > 0, state.squared_changes / jnp.maximum(changes, 1), guess)
        df = jnp.maximum(changes, 2.1)
        prediction = self._predict(state.value, elapsed * spread, df)
        observed = ~jnp.isnan(y)
        value = jnp.where(observed, y, state.value)
        change = jnp.where(state.observations > 0, (value - state.value) ** 2 / elapsed, 0)
        value_time = jnp.where(observed, t, state.value_time)
        new = NaiveState(t, value, value_time, state.squared_changes + change, state.observations + observed)
        return new, prediction, prediction.log_prob(y).sum()


def _is_likelihood(node: object) -> bool:
    return isinstance(node, Likelihood)


def naive_for(model: Model, y: np.ndarray) -> Naive:
    """The naive model that keeps to the same values as `model`: its bounds, or its likelihood's support.

    A support that the values `y` already break says nothing of those to come, so it is left out.
    """
    if isinstance(model, Naive) and model.bounds is not None:
        return model
    for likelihood in filter(_is_likelihood, jax.tree.leaves(model, _is_likelihood)):
        support = likelihood.support
        support = constraints.integer_interval(0, 1) if support is constraints.boolean else support
        bounds = np.array([getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)])
        is_limited = support.is_discrete or np.isfinite(bounds).any()
        if is_limited and y.ndim == 1 and np.all(support(y[~np.isnan(y)])):
            return Naive(bounds=bounds.astype(float), discrete=support.is_discrete)
    return Naive(y.shape[1:], getattr(model, "bounds", None))
