"""A batch of models, such as posterior draws, used as one."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.mixture import Mixture, equal_mixture
from ssmjax.core.distributions.states import Regimes, States
from ssmjax.core.model import Inputs, Model, Paths, State, Times, Values
from ssmjax.core.observations import Observations
from ssmjax.core.padding import may_be_padded
from ssmjax.core.parameters import with_parameters
from ssmjax.core.record_model import RecordModel


class AveragedState(NamedTuple):
    draws: State
    time: Float[Array, ""]


class Averaged(RecordModel):
    """`model` with each of the `draws` in turn for its named parameters. Predictions are equal mixtures.

    The weights stay equal whatever is filtered, since posterior draws have already seen the data.
    """

    model: Model
    draws: dict[str, Float[Array, "draw ..."]]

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
    def ignores_padding(self) -> bool:
        return may_be_padded(self.model)

    def check(self, t: Times, y: Values | None, x: Inputs) -> None:
        self.model.check(t, y, x)

    def check_new(self, t_new: Times) -> None:
        self.model.check_new(t_new)

    def check_reach(self, t: np.ndarray, t_new: np.ndarray) -> None:
        self.model.check_reach(t, t_new)

    def each(self, function: Callable, *arguments: PyTree) -> PyTree:
        """`function(model, *arguments)` for each draw's model, with the draws on the first axis."""
        return jax.vmap(lambda draw, *own: function(with_parameters(self.model, draw), *own))(
            self.draws, *arguments
        )

    def initial_state(self) -> AveragedState:
        return AveragedState(self.each(lambda model: model.initial_state()), jnp.array(-jnp.inf, dtype=float))

    def _step(self, state: AveragedState, row: Observations) -> tuple[AveragedState, Mixture, Array]:
        states, predictions, densities = self.each(
            lambda model, own: row.passed_to(model.step, own), state.draws
        )
        log_density = jax.nn.logsumexp(densities) - jnp.log(len(densities))
        return AveragedState(states, jnp.asarray(row.t, dtype=float)), equal_mixture(predictions), log_density

    def _forecast(self, state: AveragedState, new: Observations) -> Prediction:
        return equal_mixture(self.each(lambda model, own: new.passed_to(model.forecast, own), state.draws))

    def _predict(self, data: Observations, new: Observations, latent: bool) -> Prediction:
        return equal_mixture(
            self.each(lambda model: data.passed_to(model.predict, after=(new.t, new.x, latent)))
        )

    def _components(self, data: Observations, new: Observations) -> dict[str, Prediction]:
        found = self.each(lambda model: data.passed_to(model.components, after=(new.t, new.x)))
        return type(found)((name, equal_mixture(each)) for name, each in found.items())

    def _smooth_states(self, data: Observations) -> States:
        return self.each(lambda model: data.passed_to(model.smooth_states)).mixed()

    def filter_states(self, data: Observations) -> States:
        return self.each(lambda model: model.filter_states(data)).mixed()

    def sample_states(self, data: Observations, key: PRNGKeyArray, count: int) -> Array:
        return self._paths(lambda model, _, key: model.sample_states(data, key, 1), None, key, count)

    def infer_regimes(self, data: Observations) -> Regimes:
        """The draws' mean probabilities, and at each time the regime that most of their paths are in."""
        filtered, smoothed, paths = self.each(lambda model: model.infer_regimes(data))
        votes = jax.nn.one_hot(paths, filtered.shape[-1]).sum(0)
        return Regimes(filtered.mean(0), smoothed.mean(0), votes.argmax(1))

    def _paths(self, path: Callable, states: State, key: PRNGKeyArray, count: int) -> Paths:
        pick_key, path_key = jax.random.split(key)
        picked = jax.random.randint(pick_key, (count,), 0, len(next(iter(self.draws.values()))))
        draws, states = jax.tree.map(lambda leaf: leaf[picked], (self.draws, states))
        return Averaged(self.model, draws).each(path, states, jax.random.split(path_key, count))[:, 0]

    def _sample(self, state: AveragedState, new: Observations, key: PRNGKeyArray, count: int) -> Paths:
        def path(model: Model, own: State, key: PRNGKeyArray) -> Paths:
            return new.passed_to(model.sample, own, after=(key, 1))

        return self._paths(path, state.draws, key, count)

    def _sample_posterior(
        self, data: Observations, new: Observations, latent: bool, key: PRNGKeyArray, count: int
    ) -> Paths:
        def path(model: Model, _: None, key: PRNGKeyArray) -> Paths:
            return data.passed_to(model.sample_posterior, after=(new.t, new.x, latent, key, 1))

        return self._paths(path, None, key, count)
