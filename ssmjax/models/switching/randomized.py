"""The randomised filter (the paper's Algorithm 3)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.kalman.step import GaussianState
from ssmjax.models.experts import Loss, equal_log_weights
from ssmjax.models.switching.regimes import (
    RegimeRegression,
    copies,
    drift_and_update,
    drift_and_update_each,
    elapsed_since,
)


class RandomizedState(NamedTuple):
    time: Float[Array, ""]
    belief: GaussianState
    log_weights: Float[Array, " regime"]
    sigma: Float[Array, ""]
    experts: GaussianState
    key: UInt32[Array, " key"]


def _key_data(key: Any) -> UInt32[Array, " key"]:
    try:
        return jax.random.key_data(jnp.asarray(key))
    except (TypeError, ValueError) as error:
        raise ValueError(f"key must be a JAX random key, as in jax.random.key(0); got {key!r}.") from error


class RandomizedSwitchingRegression(RegimeRegression):
    """A Kalman filter that draws its process covariance at each row, with Markov-Hedge's weights.

    This is Algorithm 3 of Abélès, de Vilmarest and Wintenberger. Each regime is judged by a Kalman filter of
    its own. `SwitchingRegression` usually forecasts better, and describes `switch_probability`, `transition`,
    `learning_rate`, `intercept`, `initial_mean` and `initial_covariance`.

    Args:
        process_covariances: one covariance of the coefficients' steps for each regime.
        noise_variance: the noise variance, which stays fixed.
        key: the JAX random key that draws the regimes.
        loss: "squared" or "log".
    """

    key: UInt32[Array, " key"] = eqx.field(converter=_key_data, kw_only=True)
    loss: Loss = eqx.field(static=True, default="squared", kw_only=True)

    def initial_state(self) -> RandomizedState:
        prior, count = self.prior(), self.num_regimes
        time, sigma = jnp.array(-jnp.inf, float), jnp.sqrt(self.noise_variance)
        return RandomizedState(time, prior, equal_log_weights(count), sigma, copies(prior, count), self.key)

    def step(
        self, state: RandomizedState, t: Array, y: Array, x: Array | None
    ) -> tuple[RandomizedState, Gaussian, Array]:
        key, draw_key = jax.random.split(jax.random.wrap_key_data(state.key))
        # In float32, so that a key draws the same regimes in either precision.
        regime = jax.random.categorical(draw_key, state.log_weights.astype(jnp.float32))
        covariances = elapsed_since(state.time, t) * self.process_covariances
        row = (self.regressors(t, x), y, self.noise_variance)
        belief, prediction = drift_and_update(state.belief, covariances[regime], *row)
        experts, predictions = drift_and_update_each(state.experts, covariances, *row)
        log_weights = self.reweigh(state.log_weights, self.losses(predictions, y))
        state = RandomizedState(t, belief, log_weights, state.sigma, experts, jax.random.key_data(key))
        return state, prediction, prediction.log_prob(y)
