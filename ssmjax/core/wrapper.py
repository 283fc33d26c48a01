"""A model around another, which maps the data on its way in and the predictions on their way out."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.states import Regimes, States
from ssmjax.core.model import FilterResult, Inputs, Model, Paths, State, Times, Values
from ssmjax.core.observations import Observations
from ssmjax.core.padding import may_be_padded
from ssmjax.core.record_model import RecordModel


class Wrapper(RecordModel):
    """Forwards every method to `model`, whose state it shares. A subclass says what changes on the way."""

    model: eqx.AbstractVar[Model]

    def _inward(self, data: Observations) -> Observations:
        """The record, of a series or of one row, as `model` takes it."""
        return data

    @property
    def _units(self) -> tuple[Array, Array] | None:
        """The shift and the scale that turn `model`'s values into this one's, if they differ."""
        return None

    def _outward(self, prediction: Prediction, shifted: bool = True) -> Prediction:
        return (
            prediction if self._units is None else prediction.affine(shifted * self._units[0], self._units[1])
        )

    def _paths_outward(self, paths: Paths) -> Paths:
        return paths if self._units is None else self._units[0] + self._units[1] * paths

    def _log_jacobian(self, y: Array) -> Float[Array, ""] | float:
        return 0.0 if self._units is None else -jnp.where(jnp.isnan(y), 0, jnp.log(self._units[1])).sum()

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.model.output_shape

    @property
    def input_size(self) -> int:
        return self.model.input_size

    @property
    def takes_error_bars(self) -> bool:
        return self.model.takes_error_bars

    @property
    def num_regimes(self) -> int:
        return self.model.num_regimes

    @property
    def ignores_padding(self) -> bool:
        return may_be_padded(self.model)

    @property
    def runs_alone(self) -> bool:  # type: ignore[override]
        return self.model.runs_alone

    def check(self, t: Times, y: Values | None, x: Inputs) -> None:
        with jax.ensure_compile_time_eval():
            self.model.check(*self._inward(Observations(t, y, x))[:3])

    def check_new(self, t_new: Times) -> None:
        self.model.check_new(t_new)

    def check_reach(self, t: np.ndarray, t_new: np.ndarray) -> None:
        self.model.check_reach(t, t_new)

    def initial_state(self) -> State:
        return self.model.initial_state()

    def advance(self, state: State, t: Times, y: Values, x: Inputs, length: Array) -> State:
        return self._inward(Observations.of(t, y, x)).passed_to(self.model.advance, state, after=(length,))

    def _step(self, state: State, row: Observations) -> tuple[State, Prediction, Array]:
        state, prediction, log_density = self._inward(row).passed_to(self.model.step, state)
        return state, self._outward(prediction), log_density + self._log_jacobian(row.y)

    def _filter(self, state: State, data: Observations) -> FilterResult:
        predictions, state, log_likelihood = self._inward(data).passed_to(self.model.filter, state)
        return FilterResult(self._outward(predictions), state, log_likelihood + self._log_jacobian(data.y))

    def _log_likelihood(self, data: Observations) -> Array:
        return self._inward(data).passed_to(self.model.log_likelihood) + self._log_jacobian(data.y)

    def _forecast(self, state: State, new: Observations) -> Prediction:
        return self._outward(self._inward(new).passed_to(self.model.forecast, state))

    def _sample(self, state: State, new: Observations, key: PRNGKeyArray, count: int) -> Paths:
        return self._paths_outward(self._inward(new).passed_to(self.model.sample, state, after=(key, count)))

    def _predict(self, data: Observations, new: Observations, latent: bool) -> Prediction:
        after = new.t, self._inward(new).x, latent
        return self._outward(self._inward(data).passed_to(self.model.predict, after=after))

    def _sample_posterior(
        self, data: Observations, new: Observations, latent: bool, key: PRNGKeyArray, count: int
    ) -> Paths:
        after = new.t, self._inward(new).x, latent, key, count
        return self._paths_outward(self._inward(data).passed_to(self.model.sample_posterior, after=after))

    def _components(self, data: Observations, new: Observations) -> dict[str, Prediction]:
        """The components, of which the first takes any shift."""
        found = self._inward(data).passed_to(self.model.components, after=(new.t, self._inward(new).x))
        return type(found)(
            (name, self._outward(each, i == 0)) for i, (name, each) in enumerate(found.items())
        )

    def _smooth_states(self, data: Observations) -> States:
        """The states, which stay in `model`'s units."""
        return self._inward(data).passed_to(self.model.smooth_states)

    def filter_states(self, data: Observations) -> States:
        return self.model.filter_states(self._inward(data))

    def sample_states(self, data: Observations, key: PRNGKeyArray, count: int) -> Array:
        return self.model.sample_states(self._inward(data), key, count)

    def infer_regimes(self, data: Observations) -> Regimes:
        return self.model.infer_regimes(self._inward(data))

    def expectation(self, data: Observations, groups: tuple | None) -> Callable:
        return jax.tree_util.Partial(_of_inner_model, self.model.expectation(self._inward(data), groups))


def _of_inner_model(function: Callable, wrapper: Wrapper) -> Array:
    return function(wrapper.model)
