"""The Gaussian process, with Gaussian or heavy-tailed noise."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import constraints

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.model import FilterResult, Inputs, Model, Times, Values
from ssmjax.core.parameters import parameter
from ssmjax.kalman import filter as kalman
from ssmjax.kalman import heavy_tails
from ssmjax.kalman.filter import AugmentedState
from ssmjax.kalman.system import System
from ssmjax.models.kalman_model import KalmanState, Merged
from ssmjax.models.process.base import Process


class GaussianProcess(Process):
    """`y = trend(t) + f(t) + noise`, where f is a Gaussian process with the covariance `kernel`.

    It is exact, and linear in the number of points, at any times and with any gaps. `trend` is a function of
    time, such as a `Polynomial`; if it is an equinox module, `fit` learns its leaves. `parallel` filters and
    smooths by an associative scan, for accelerators.

    With `noise_df`, the noise is Student-t with that many degrees of freedom and the squared scale
    `noise_variance`, so that outliers barely move the state. The filter is then an approximation.
    """

    noise_df: Float[Array, ""] | None = parameter(
        constraints.greater_than(2.0), scalar=True, default=None, kw_only=True
    )

    def __check_init__(self) -> None:
        if self.parallel and self.noise_df is not None:
            raise ValueError(
                "With noise_df each update depends on the last, so it cannot run with parallel=True."
            )

    def _add_heavy_noise(self, signal: Prediction) -> Prediction:
        assert self.noise_df is not None
        return heavy_tails.add_noise(signal, self.noise_variance, self.noise_df)

    def _heavy_step(
        self, knowledge: AugmentedState, system: System, y: Array
    ) -> tuple[AugmentedState, tuple]:
        """The new knowledge; then the prediction, the log density and the noise that y was given."""
        assert self.noise_df is not None
        knowledge, moments = kalman.expect(knowledge, system._replace(noise_covariance=jnp.zeros((1, 1))))
        signal = Gaussian(moments.mean[0], moments.covariance[0, 0])
        noise_variance, log_density = heavy_tails.weigh(signal, y, self.noise_variance, self.noise_df)
        system = system._replace(noise_covariance=noise_variance.reshape(1, 1))
        knowledge, evidence = kalman.observe(knowledge, system, jnp.ravel(y))
        log_density = jnp.where(evidence.count > 0, log_density, evidence.gaussian_log_density())
        return knowledge, (self._add_heavy_noise(signal), log_density, system.noise_covariance)

    def step(
        self, state: KalmanState, t: Array, y: Array, x: Array | None
    ) -> tuple[KalmanState, Prediction, Array]:
        if self.noise_df is None:
            return super().step(state, t, y, x)
        knowledge, (prediction, log_density, _) = self._heavy_step(
            state.knowledge, self._system(state, t, x), y
        )
        return state._replace(knowledge=knowledge, time=jnp.asarray(t, dtype=float)), prediction, log_density

    def filter(self, state: KalmanState, t: Times, y: Values, x: Inputs) -> FilterResult:
        return super().filter(state, t, y, x) if self.noise_df is None else Model.filter(self, state, t, y, x)

    def log_likelihood(self, t: Times, y: Values, x: Inputs) -> Float[Array, ""]:
        return (
            super().log_likelihood(t, y, x) if self.noise_df is None else Model.log_likelihood(self, t, y, x)
        )

    def _merge(self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs) -> Merged:
        """With heavy tails, the smoother gives each observation the noise that the filter found for it."""
        merged = super()._merge(t, y, x, t_new, x_new)
        if self.noise_df is None:
            return merged
        _, (_, _, noise_covariances) = jax.lax.scan(
            lambda knowledge, row: self._heavy_step(knowledge, *row),
            self._initial_knowledge(),
            (merged.systems, merged.y[:, 0]),
        )
        return merged._replace(systems=merged.systems._replace(noise_covariance=noise_covariances))

    def predict(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs, latent: bool
    ) -> Prediction:
        if self.noise_df is None or latent:
            return super().predict(t, y, x, t_new, x_new, latent)
        return self._add_heavy_noise(super().predict(t, y, x, t_new, x_new, True))

    def _noise(self, gaussian: Array, key: PRNGKeyArray) -> Array:
        if self.noise_df is None:
            return gaussian
        return jnp.sqrt(self.noise_variance) * jax.random.t(key, self.noise_df, gaussian.shape)
