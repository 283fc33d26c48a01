"""The model that stands in for a series that the chosen one cannot take."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.blend import Blend, Support
from ssmjax.core.distributions.continuous import StudentT
from ssmjax.core.distributions.transforms import Transforms
from ssmjax.core.model import Model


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
        support = Support(jnp.where(value < lower, -jnp.inf, lower), upper, zero)
        return Blend(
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
