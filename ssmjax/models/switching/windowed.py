"""Forecasting by variational Bayes on a moving window."""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpyro.distributions import constraints

from ssmjax.core.arguments import Data
from ssmjax.core.checks import check_whole
from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.model import Inputs, Paths, Times
from ssmjax.core.parameters import parameter
from ssmjax.kalman.step import GaussianState, predict, project, update
from ssmjax.markov.logs import log_vecmat
from ssmjax.models.experts import equal_log_weights
from ssmjax.models.switching.marginal import regime_probabilities
from ssmjax.models.switching.meanfield import Ascent, RowVariances, ascend
from ssmjax.models.switching.regimes import (
    RegimeRegression,
    RegressionRows,
    check_definite,
    elapsed_since,
    log_probabilities,
)
from ssmjax.models.switching.variational import RegimePosterior


class WindowState(NamedTuple):
    time: Float[Array, ""]
    belief: GaussianState
    """The distribution of the coefficients."""
    log_weights: Float[Array, " regime"]
    sigma: Float[Array, ""]
    last_seen: Float[Array, ""]
    rows: RegressionRows
    """The latest rows with a value, oldest first. Blank rows follow them, and change nothing."""
    length: Int[Array, ""]


class VariationalSwitchingRegression(RegimeRegression):
    """The Markov switching regression, forecast by variational Bayes.

    After each value, `variational_bayes` runs on the last `window` values. What is older is kept as the
    prior of the first of them. Each regime has its own noise variance, and the weights are (approximate)
    posterior probabilities. `SwitchingRegression` describes `switch_probability`, `transition`, `intercept`,
    `initial_mean` and `initial_covariance`.

    Args:
        process_covariances: one positive definite covariance of the coefficients' steps for each regime.
        noise_variance: one number, or one for each regime.
        window: how many values are revisited. A row's cost is proportional to it.
        num_iterations: the iterations of coordinate ascent after each value.
        start: where they start: "kim" for the probabilities of Kim's approximation, or "equal".

    Example:
        ```python
        model = sj.VariationalSwitchingRegression([1e-4 * np.eye(2), 1e-1 * np.eye(2)], [0.25, 1.0])
        ahead = sj.forecast(model, sj.filter(model, t, y, x).state, t_new, x_new)
        ```
    """

    noise_variance: Float[Array, "*regime"] = parameter(constraints.positive, role="variance", default=1.0)
    window: int = eqx.field(static=True, default=32, kw_only=True)
    num_iterations: int = eqx.field(static=True, default=5, kw_only=True)
    start: Literal["kim", "equal"] = eqx.field(static=True, default="kim", kw_only=True)
    learning_rate: Float[Array, ""] = parameter(learned=False, default=1.0, kw_only=True)

    def __check_init__(self) -> None:
        check_definite(self, "VariationalSwitchingRegression")
        check_whole(self.window, "window", 2)
        check_whole(self.num_iterations, "num_iterations", 1)
        if self.noise_variance.shape not in ((), (self.num_regimes,)):
            raise ValueError(
                f"noise_variance must be one number, or one for each of the {self.num_regimes} regimes; "
                f"got shape {self.noise_variance.shape}."
            )
        if self.start not in ("kim", "equal"):
            raise ValueError(f'start must be "kim" or "equal", got {self.start!r}.')

    def _empty(self, time: Array, coefficients: GaussianState, log_weights: Array) -> WindowState:
        blank = jnp.zeros(self.window)
        regressors = jnp.zeros((self.window, len(coefficients.mean)))
        rows = RegressionRows(coefficients, log_weights, blank, regressors, blank + jnp.nan)
        return WindowState(
            time, coefficients, log_weights, self._sigma(log_weights), time, rows, jnp.array(0)
        )

    def _sigma(self, log_weights: Array) -> Array:
        return jnp.sqrt((jnp.exp(log_weights) * self.noise_variance).sum())

    def initial_state(self) -> WindowState:
        return self._empty(jnp.array(-jnp.inf, float), self.prior(), equal_log_weights(self.num_regimes))

    def state_after(self, posterior: RegimePosterior, time: Data) -> WindowState:
        """The state from which to forecast, or to filter on, after a whole series.

        Args:
            posterior: the result of `variational_bayes` for this model.
            time: the time of that series' last row.

        Returns:
            A state for `ssmjax.forecast`, `ssmjax.sample` or `ssmjax.filter`.
        """
        shapes = posterior.probabilities.shape[1:], posterior.coefficients.shape[1:]
        if shapes != ((self.num_regimes,), self.prior().mean.shape) or jnp.ndim(time):
            raise ValueError(
                "state_after needs this model's own posterior, and the one time of its last row."
            )
        coefficients = GaussianState(posterior.coefficients[-1], posterior.coefficient_covariances[-1])
        return self._empty(
            jnp.asarray(time, float), coefficients, log_probabilities(posterior.probabilities[-1])
        )

    def _predict(self, state: WindowState, t: Array, x: Array | None) -> tuple[WindowState, Gaussian]:
        drift = elapsed_since(state.time, t) * self.blend(jnp.exp(state.log_weights))
        coefficients = predict(state.belief, None, drift)
        moved = log_vecmat(state.log_weights, self.transition_matrix(self.num_regimes))
        log_weights = jnp.where(state.time == -jnp.inf, state.log_weights, moved)
        state = state._replace(
            time=t, belief=coefficients, log_weights=log_weights, sigma=self._sigma(log_weights)
        )
        mean, variance = project(coefficients, self.regressors(t, x))
        return state, Gaussian(mean, variance + state.sigma**2)

    def step(
        self, state: WindowState, t: Array, y: Array, x: Array | None
    ) -> tuple[WindowState, Gaussian, Array]:
        predicted, prediction = self._predict(state, t, x)
        state = jax.lax.cond(jnp.isnan(y), lambda: predicted, lambda: self._update(predicted, y, x))
        return state, prediction, prediction.log_prob(y)

    def _update(self, state: WindowState, y: Array, x: Array | None) -> WindowState:
        t, rows, newest, regimes = state.time, state.rows, state.length, self.regimes()
        first = newest == 0
        prior, log_weights = _choose(first, (state.belief, state.log_weights), rows[:2])
        rows = RegressionRows(
            prior,
            log_weights,
            rows.elapsed.at[newest].set(t - jnp.where(first, t, state.last_seen)),
            rows.regressors.at[newest].set(self.regressors(t, x)),
            rows.y.at[newest].set(y),
        )
        equal = jnp.full((self.window, self.num_regimes), 1 / self.num_regimes)
        start = regime_probabilities(regimes, rows) if self.start == "kim" else equal
        found, _ = ascend(regimes, rows, start, self.num_iterations)
        coefficients = GaussianState(found.path.mean[newest], found.path.covariance[newest])
        log_weights = log_probabilities(found.probabilities[newest])
        rows, length = _choose(
            newest + 1 < self.window, (rows, newest + 1), (self._drop(rows, found), newest)
        )
        return WindowState(t, coefficients, log_weights, self._sigma(log_weights), t, rows, length)

    def _drop(self, rows: RegressionRows, found: Ascent) -> RegressionRows:
        """The window with its oldest row absorbed into the prior, under that row's inferred variances."""
        regimes = self.regimes()
        variances = RowVariances.of(regimes, found.probabilities)
        prior, _ = update(rows.prior, rows.regressors[0], rows.y[0], variances.noise_variances[0])
        return RegressionRows(
            predict(prior, None, variances.steps(rows)[0]),
            log_vecmat(found.filtered[0], regimes.transition),
            jnp.pad(rows.elapsed[2:], 1),
            jnp.roll(rows.regressors, -1, 0),
            jnp.append(rows.y[1:], jnp.nan),
        )

    def forecast(self, state: WindowState, t: Times, x: Inputs) -> Gaussian:
        return jax.lax.scan(lambda state, row: self._predict(state, *row), state, (t, x))[1]

    def sample(self, state: WindowState, t: Times, x: Inputs, key: PRNGKeyArray, num_samples: int) -> Paths:
        """Paths of the Markov switching model itself. They have the mean and variance of the forecast."""

        def path(key: PRNGKeyArray) -> Array:
            regime_key, *keys = jax.random.split(key, 4)
            regimes = self.sample_experts(state.log_weights, len(t) + 1, regime_key)
            # No transition comes before the first row of a series.
            regimes = jnp.where(state.time == -jnp.inf, jnp.append(regimes[0], regimes[:-1]), regimes)
            sigma = jnp.sqrt(self.regimes().noise_variances[regimes[1:]])
            return self.simulate(state.belief, state.time, t, x, regimes[:-1], sigma, keys)

        return jax.vmap(path)(jax.random.split(key, num_samples))


def _choose(condition: Array, chosen: tuple, otherwise: tuple) -> tuple:
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), chosen, otherwise)
