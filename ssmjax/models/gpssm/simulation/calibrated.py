"""An average of models, with intervals that are set by its errors on held-out simulations."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import constraints

from ssmjax.core.distributions import student
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import StudentT
from ssmjax.core.model import FilterResult, Model, Paths, State
from ssmjax.core.observations import Observations
from ssmjax.core.parameters import parameter
from ssmjax.core.wrapper import Wrapper


class Calibrated(Wrapper):
    """Predicts a Student-t with `model`'s mean, and `variance_factor` times its variance."""

    model: Model
    variance_factor: Float[Array, ""] = parameter(constraints.positive, scalar=True)
    df: Float[Array, ""] = parameter(constraints.greater_than(2.0), scalar=True)

    def _outward(self, prediction: Prediction, shifted: bool = True) -> StudentT:
        mean = prediction.mean
        return StudentT(
            mean, self.variance_factor * prediction.variance, jnp.broadcast_to(self.df, mean.shape)
        )

    def _step(self, state: State, row: Observations) -> tuple[State, Prediction, Array]:
        state, prediction, _ = super()._step(state, row)
        return state, prediction, prediction.log_prob(row.y)

    def _filter(self, state: State, data: Observations) -> FilterResult:
        predictions, state, _ = super()._filter(state, data)
        return FilterResult(predictions, state, predictions.log_prob(data.y).sum())

    def _log_likelihood(self, data: Observations) -> Array:
        return self._filter(self.initial_state(), data).log_likelihood

    def _matched(self, paths: Paths, own: Prediction) -> Paths:
        """`model`'s paths, with each value moved to the same quantile of the calibrated prediction."""
        found, tiny = self._outward(own), jnp.finfo(paths.dtype).eps
        scale = jnp.sqrt(found.variance * (self.df - 2) / self.df)
        return found.mean + scale * student.quantile(jnp.clip(own.cdf(paths), tiny, 1 - tiny), self.df)

    def _sample(self, state: State, new: Observations, key: PRNGKeyArray, count: int) -> Paths:
        return self._matched(
            super()._sample(state, new, key, count), new.passed_to(self.model.forecast, state)
        )

    def _sample_posterior(
        self, data: Observations, new: Observations, latent: bool, key: PRNGKeyArray, count: int
    ) -> Paths:
        own = data.passed_to(self.model.predict, after=(new.t, new.x, latent))
        return self._matched(super()._sample_posterior(data, new, latent, key, count), own)
