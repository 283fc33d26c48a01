"""A batch of models, such as posterior draws, used as one."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian, MultivariateGaussian
from ssmjax.core.distributions.mixture import Mixture
from ssmjax.core.distributions.states import States
from ssmjax.core.model import Inputs, Model, Paths, State, Times, Values
from ssmjax.core.parameters import with_parameters


class AveragedState(NamedTuple):
    draws: State
    time: Float[Array, ""]


def _mix(predictions: Prediction) -> Mixture:
    """An equal mixture over the first axis. Of a vector's distribution, it keeps the marginals."""
    if isinstance(predictions, MultivariateGaussian):
        predictions = Gaussian(predictions.mean, predictions.variance)
    last = predictions.mean.ndim - 1
    predictions = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, last), predictions)
    return Mixture(predictions, jnp.full_like(predictions.mean, -jnp.log(predictions.mean.shape[-1])))


class Averaged(Model):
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

    def step(
        self, state: AveragedState, t: Array, y: Array, x: Array | None
    ) -> tuple[AveragedState, Mixture, Array]:
        states, predictions, densities = self.each(lambda model, own: model.step(own, t, y, x), state.draws)
        log_density = jax.nn.logsumexp(densities) - jnp.log(len(densities))
        return AveragedState(states, jnp.asarray(t, dtype=float)), _mix(predictions), log_density

    def forecast(self, state: AveragedState, t: Times, x: Inputs) -> Prediction:
        return _mix(self.each(lambda model, own: model.forecast(own, t, x), state.draws))

    def predict(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs, latent: bool
    ) -> Prediction:
        return _mix(self.each(lambda model: model.predict(t, y, x, t_new, x_new, latent)))

    def components(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs
    ) -> dict[str, Prediction]:
        found = self.each(lambda model: model.components(t, y, x, t_new, x_new))
        return type(found)((name, _mix(each)) for name, each in found.items())

    def smooth_states(self, t: Times, y: Values, x: Inputs) -> States:
        means, covariances, terms = self.each(lambda model: model.smooth_states(t, y, x))
        return States.pooled(means, covariances.mean(0), terms)

    def _paths(self, path: Callable, states: State, key: PRNGKeyArray, count: int) -> Paths:
        pick_key, path_key = jax.random.split(key)
        picked = jax.random.randint(pick_key, (count,), 0, len(next(iter(self.draws.values()))))
        draws, states = jax.tree.map(lambda leaf: leaf[picked], (self.draws, states))
        return Averaged(self.model, draws).each(path, states, jax.random.split(path_key, count))[:, 0]

    def sample(self, state: AveragedState, t: Times, x: Inputs, key: PRNGKeyArray, num_samples: int) -> Paths:
        return self._paths(
            lambda model, own, key: model.sample(own, t, x, key, 1), state.draws, key, num_samples
        )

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
    ) -> Paths:
        def path(model: Model, _: None, key: PRNGKeyArray) -> Paths:
            return model.sample_posterior(t, y, x, t_new, x_new, latent, key, 1)

        return self._paths(path, None, key, num_samples)
