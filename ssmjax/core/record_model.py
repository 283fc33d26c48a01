"""The base of models that take error bars, and so read their data as one record."""

import abc

from jaxtyping import Array, Float, PRNGKeyArray

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.states import States
from ssmjax.core.model import FilterResult, Inputs, Model, Paths, State, Times, Values
from ssmjax.core.observations import Observations


class RecordModel(Model):
    """A model whose methods also take `y_variance`. A subclass writes them privately, on `Observations`.

    In those, `new` is the record of the times to predict at. The defaults are those of `Model`.
    """

    @property
    def takes_error_bars(self) -> bool:
        return True

    @property
    def ignores_padding(self) -> bool:
        """Whether a missing value at a repeated time changes nothing, so that a series may be padded."""
        return True

    @abc.abstractmethod
    def _step(self, state: State, row: Observations) -> tuple[State, Prediction, Float[Array, ""]]: ...

    def _filter(self, state: State, data: Observations) -> FilterResult:
        return data.passed_to(super().filter, state)

    def _log_likelihood(self, data: Observations) -> Float[Array, ""]:
        return self._filter(self.initial_state(), data).log_likelihood

    def _forecast(self, state: State, new: Observations) -> Prediction:
        return self._filter(state, new.missing(self.output_shape)).predictions

    def _sample(self, state: State, new: Observations, key: PRNGKeyArray, count: int) -> Paths:
        return new.passed_to(super().sample, state, after=(key, count))

    def _predict(self, data: Observations, new: Observations, latent: bool) -> Prediction:
        return data.passed_to(super().predict, after=(new.t, new.x, latent))

    def _sample_posterior(
        self, data: Observations, new: Observations, latent: bool, key: PRNGKeyArray, count: int
    ) -> Paths:
        return data.passed_to(super().sample_posterior, after=(new.t, new.x, latent, key, count))

    def _components(self, data: Observations, new: Observations) -> dict[str, Prediction]:
        return data.passed_to(super().components, after=(new.t, new.x))

    def _smooth_states(self, data: Observations) -> States:
        return data.passed_to(super().smooth_states)

    def step(
        self, state: State, t: Array, y: Array, x: Array | None, y_variance: Array | None = None
    ) -> tuple[State, Prediction, Float[Array, ""]]:
        return self._step(state, Observations.of(t, y, x, y_variance))

    def filter(
        self, state: State, t: Times, y: Values, x: Inputs, y_variance: Values | None = None
    ) -> FilterResult:
        return self._filter(state, Observations.of(t, y, x, y_variance))

    def log_likelihood(
        self, t: Times, y: Values, x: Inputs, y_variance: Values | None = None
    ) -> Float[Array, ""]:
        return self._log_likelihood(Observations.of(t, y, x, y_variance))

    def forecast(self, state: State, t: Times, x: Inputs, y_variance: Values | None = None) -> Prediction:
        return self._forecast(state, Observations.of(t, None, x, y_variance))

    def sample(
        self,
        state: State,
        t: Times,
        x: Inputs,
        key: PRNGKeyArray,
        num_samples: int,
        y_variance: Values | None = None,
    ) -> Paths:
        return self._sample(state, Observations.of(t, None, x, y_variance), key, num_samples)

    def predict(
        self,
        t: Times,
        y: Values,
        x: Inputs,
        t_new: Times,
        x_new: Inputs,
        latent: bool,
        y_variance: Values | None = None,
    ) -> Prediction:
        return self._predict(Observations.of(t, y, x, y_variance), Observations(t_new, None, x_new), latent)

    def sample_posterior(
        self,
        t: Times,
        y: Values,
        x: Inputs,
        t_new: Times,
        x_new: Inputs,
        latent: bool,
        key: PRNGKeyArray,
        num_samples: int,
        y_variance: Values | None = None,
    ) -> Paths:
        data, new = Observations.of(t, y, x, y_variance), Observations(t_new, None, x_new)
        return self._sample_posterior(data, new, latent, key, num_samples)

    def components(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs, y_variance: Values | None = None
    ) -> dict[str, Prediction]:
        return self._components(Observations.of(t, y, x, y_variance), Observations(t_new, None, x_new))

    def smooth_states(self, t: Times, y: Values, x: Inputs, y_variance: Values | None = None) -> States:
        return self._smooth_states(Observations.of(t, y, x, y_variance))
