"""The Kalman filter with Markov-Hedge over its process covariance (KFMH, the paper's Algorithm 4)."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from numpyro.distributions import constraints

from ssmjax.core.checks import check_whole
from ssmjax.core.distributions.continuous import Gaussian, gaussian_log_density
from ssmjax.core.model import Inputs, Paths, Times
from ssmjax.core.parameters import parameter
from ssmjax.kalman.step import GaussianState
from ssmjax.models.experts import equal_log_weights
from ssmjax.models.switching.regimes import (
    RegimeRegression,
    check_optimizer,
    copies,
    drift_and_update,
    drift_and_update_each,
    elapsed_since,
)


class WindowRow(NamedTuple):
    elapsed: Float[Array, "*window"]
    regressors: Float[Array, "*window state"]
    y: Float[Array, "*window"]


class SwitchingState(NamedTuple):
    time: Float[Array, ""]
    belief: GaussianState
    """The distribution of the coefficients."""
    log_weights: Float[Array, " regime"]
    sigma: Float[Array, ""]
    optimizer_state: optax.OptState
    rows: WindowRow
    """The last `window` rows, oldest first."""
    earlier: GaussianState
    """The coefficients before each of those rows."""


def _push(window: PyTree, newest: PyTree) -> PyTree:
    """The window with `newest` added at its end, and its oldest row dropped."""
    return jax.tree.map(lambda old, new: jnp.concatenate([old, new[None]])[1:], window, newest)


class SwitchingRegression(RegimeRegression):
    """A regression that learns online how fast its coefficients drift, and how noisy `y` is.

    The model is `y[t] = coefficients[t] . x[t] + N(0, sigma^2)`, where the coefficients take steps of
    `N(0, Q[regime])` and the regime is a Markov chain. This is the filter KFMH of Abélès, de Vilmarest and
    Wintenberger, *Adaptive time series forecasting with Markovian variance switching*, Algorithm 4.

    One Kalman filter forecasts, with a weighted mean of `process_covariances` (each per unit of `t`). A
    regime's weight follows the loss that the filter would now have, had it kept to that regime over the
    last `window` rows. The defaults are the paper's, and suit data of about unit scale.

    Args:
        process_covariances: one covariance of the coefficients' steps for each regime.
        noise_variance: where the noise variance `sigma**2` starts.
        switch_probability: the chance of leaving a regime at each row.
        window: the number of rows that each regime replays.
        learning_rate: how strongly a loss moves the weights.
        loss: "log" or "squared".
        transition: any matrix of the chances of moving from regime i to k, for `switch_probability`.
        noise_learning_rate: the rate of Adam on sigma. Zero holds sigma fixed.
        optimizer: any optax optimiser for sigma, in place of Adam.
        intercept: whether the first coefficient is an intercept, which takes no column of `x`.
        initial_mean: the coefficients' mean at the first row, by default zero.
        initial_covariance: their covariance there, by default the identity.

    Example:
        ```python
        model = sj.SwitchingRegression([1e-4 * np.eye(2), 1e-1 * np.eye(2)], noise_variance=0.25)
        ahead = sj.forecast(model, sj.filter(model, t, y, x).state, t_new, x_new)
        ```
    """

    noise_variance: Float[Array, ""] = parameter(
        constraints.positive, role="variance", scalar=True, default=0.64
    )
    window: int = eqx.field(static=True, default=5, kw_only=True)
    noise_learning_rate: Float[Array, ""] = parameter(
        constraints.nonnegative, scalar=True, default=0.01, kw_only=True
    )
    optimizer: optax.GradientTransformation | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_whole(self.window, "window", 0)
        check_optimizer(self.optimizer)

    def _optimizer(self) -> optax.GradientTransformationExtraArgs:
        # eps_root keeps Adam's own derivative finite where the gradient in sigma is exactly zero.
        adam = optax.adam(self.noise_learning_rate, eps_root=1e-30)
        return optax.with_extra_args_support(self.optimizer or adam)

    def initial_state(self) -> SwitchingState:
        prior, sigma = self.prior(), jnp.sqrt(self.noise_variance)
        blank = jnp.zeros(self.window)
        return SwitchingState(
            time=jnp.array(-jnp.inf, float),
            belief=prior,
            log_weights=equal_log_weights(self.num_regimes),
            sigma=sigma,
            optimizer_state=self._optimizer().init(sigma),
            rows=WindowRow(blank, jnp.zeros((self.window, len(prior.mean))), blank + jnp.nan),
            earlier=copies(prior, self.window),
        )

    def step(
        self, state: SwitchingState, t: Array, y: Array, x: Array | None
    ) -> tuple[SwitchingState, Gaussian, Array]:
        row = WindowRow(elapsed_since(state.time, t), self.regressors(t, x), y)
        covariance = row.elapsed * self.blend(jnp.exp(state.log_weights))
        belief, prediction = drift_and_update(state.belief, covariance, row.regressors, y, state.sigma**2)
        # A gradient is quicker if it computes the replay again than if it stores it.
        experts = jax.checkpoint(lambda *given: self._replay(*given), prevent_cse=False)(state, row)
        log_weights = self.reweigh(state.log_weights, self.losses(experts, y))
        sigma, optimizer_state = self._learn_noise(state, prediction, y)
        rows, earlier = _push((state.rows, state.earlier), (row, state.belief))
        state = SwitchingState(t, belief, log_weights, sigma, optimizer_state, rows, earlier)
        return state, prediction, prediction.log_prob(y)

    def _replay(self, state: SwitchingState, newest: WindowRow) -> Gaussian:
        """Each regime's prediction of the newest row, had it held over the whole window."""

        def step(filters: GaussianState, row: WindowRow) -> tuple[GaussianState, Gaussian]:
            covariances = row.elapsed * self.process_covariances
            return drift_and_update_each(filters, covariances, row.regressors, row.y, state.sigma**2)

        start = jax.tree.map(lambda leaf: leaf[0], state.earlier) if self.window else state.belief
        filters, _ = jax.lax.scan(step, copies(start, self.num_regimes), state.rows)
        return step(filters, newest)[1]

    def _learn_noise(
        self, state: SwitchingState, prediction: Gaussian, y: Array
    ) -> tuple[Array, optax.OptState]:
        """Sigma and its optimiser's state after one descent step on the log loss. A gap changes neither."""
        missing = jnp.isnan(y)
        error = jnp.where(missing, 0, y - prediction.mean)

        def loss(sigma: Array) -> Array:
            return -gaussian_log_density(error, prediction.variance + (sigma**2 - state.sigma**2))

        value, gradient = jax.value_and_grad(loss)(state.sigma)
        change, optimizer_state = self._optimizer().update(
            gradient, state.optimizer_state, state.sigma, value=value, grad=gradient, value_fn=loss
        )
        # Only sigma's square counts, so a step past zero is reflected. One onto zero would stick there.
        sigma = jnp.abs(state.sigma + change)
        moved = (jnp.where(sigma**2 == 0, state.sigma, sigma), optimizer_state)
        kept = (state.sigma, state.optimizer_state)
        return jax.tree.map(lambda old, new: jnp.where(missing, old, new), kept, moved)

    def sample(
        self, state: SwitchingState, t: Times, x: Inputs, key: PRNGKeyArray, num_samples: int
    ) -> Paths:
        """Paths of the Markov switching model itself. They have the mean and variance of the forecast."""

        def path(key: PRNGKeyArray) -> Array:
            regime_key, *keys = jax.random.split(key, 4)
            regimes = self.sample_experts(state.log_weights, len(t), regime_key)
            return self.simulate(state.belief, state.time, t, x, regimes, state.sigma, keys)

        return jax.vmap(path)(jax.random.split(key, num_samples))
