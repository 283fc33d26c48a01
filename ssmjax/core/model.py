"""The protocol that every model follows."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.mixture import equal_mixture
from ssmjax.core.distributions.states import Regimes, States
from ssmjax.core.observations import Observations
from ssmjax.core.parameters import Parameterized

State: TypeAlias = Any
Times: TypeAlias = Float[Array, " time"]
Values: TypeAlias = Float[Array, " time *output"]
Inputs: TypeAlias = Float[Array, "time input"] | None
Paths: TypeAlias = Float[Array, "sample time *output"]

_SIMULATED_PATHS = 1024


class FilterResult(NamedTuple):
    """A pass over a series: each one-step-ahead prediction, the last state, and the log likelihood."""

    predictions: Prediction
    """The distribution of each observation, given those before it."""
    state: State
    """What `forecast`, `sample` and a later `filter` go on from."""
    log_likelihood: Float[Array, ""]
    """The log density of these observations, given the state that the pass began with."""

    @property
    def ok(self) -> Bool[Array, ""]:
        """False if the pass failed, as it does under jit on times that are out of order."""
        return jnp.isfinite(self.log_likelihood)


class Model(Parameterized):
    """A forecasting model. Its leaves are its parameters.

    A subclass writes `initial_state` and `step`, and the rest follows from them. It may override any
    other method with a faster or fuller version that gives the same answers. Users call the functions of
    the same names, such as `ssmjax.filter`, which check their arguments and compile these methods.
    """

    takes_shape_from_data: ClassVar[bool] = False
    """Whether fitting settles `output_shape`, so that `fit` passes the model its data unchecked."""
    runs_alone: ClassVar[bool] = False
    """Whether one series already fills the processor's vectors, so that a table's series run in turn."""
    forecasts_by_simulation: ClassVar[bool] = False
    """Whether `forecast` averages over simulated paths. Set it if `step` on a missing value does not widen
    the later predictions, as in exponential smoothing."""

    @property
    def learns_by_gradient(self) -> bool:
        """Whether `fit` maximises the likelihood, as it does unless the model has a `learn` of its own."""
        return type(self).learn is Model.learn

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of one observation: `()` for a number, `(n,)` for a vector."""
        return ()

    @property
    def input_size(self) -> int:
        """The number of columns of `x`. With none, `x` is None."""
        return 0

    @property
    def takes_error_bars(self) -> bool:
        """Whether the verbs accept `y_variance`. A method with no such argument gets `x=(x, y_variance)`."""
        return False

    @property
    def num_regimes(self) -> int:
        """How many regimes its hidden Markov chain has, if it has one."""
        return 0

    @abc.abstractmethod
    def initial_state(self) -> State:
        """The state before any data: a pytree of arrays whose shapes never change.

        If it has a field `time` (minus infinity at first), the verbs refuse times before it.
        """

    @abc.abstractmethod
    def step(
        self, state: State, t: Float[Array, ""], y: Float[Array, "*output"], x: Float[Array, " input"] | None
    ) -> tuple[State, Prediction, Float[Array, ""]]:
        """Predict `y`, then update on it. Returns the new state, the prediction and the log density of `y`.

        A NaN in `y` is a missing value, and adds nothing to the log density.
        """

    def check(self, t: Times, y: Values | None, x: Inputs) -> None:
        """Raise on data that this model cannot take. The values may be traced; `y` is None in a forecast."""

    def check_new(self, t_new: Times) -> None:
        """Raise on times, in any order and perhaps traced, that `predict` cannot take."""

    def check_reach(self, t: np.ndarray, t_new: np.ndarray) -> None:
        """Raise on times `t_new` that cannot be reached from data at the times `t`. All is concrete."""

    def learn(self, t: Any, y: Any, x: Any = None, **options: Any) -> Any:
        """What `fit` calls, with its options, for a model that is not learned by gradient."""
        raise NotImplementedError(f"{type(self).__name__} is learned by gradient. Call ssmjax.fit.")

    def filter(self, state: State, t: Times, y: Values, x: Inputs) -> FilterResult:
        def step(state: State, row: tuple) -> tuple[State, tuple]:
            state, prediction, log_density = self.step(state, *row)
            return state, (prediction, log_density)

        state, (predictions, log_densities) = jax.lax.scan(step, state, (t, y, x))
        return FilterResult(predictions, state, log_densities.sum())

    def advance(self, state: State, t: Times, y: Values, x: Inputs, length: Array) -> State:
        """The state after the first `length` rows. The rest are padding, so that series share a program."""

        def step(i: Array, state: State) -> State:
            return self.step(state, *jax.tree.map(lambda column: column[i], (t, y, x)))[0]

        # Under vmap this loop holds each finished series still, and stops with the longest.
        return jax.lax.fori_loop(0, length, step, state)

    def log_likelihood(self, t: Times, y: Values, x: Inputs) -> Float[Array, ""]:
        return self.filter(self.initial_state(), t, y, x).log_likelihood

    def forecast(self, state: State, t: Times, x: Inputs) -> Prediction:
        if self.forecasts_by_simulation:
            return equal_mixture(_simulate(self, state, t, x, jax.random.key(0), _SIMULATED_PATHS)[1])
        return self.filter(state, t, jnp.full((len(t), *self.output_shape), jnp.nan), x).predictions

    def sample(self, state: State, t: Times, x: Inputs, key: PRNGKeyArray, num_samples: int) -> Paths:
        """Joint paths by the chain rule: draw from each prediction, then update on the draw."""
        return _simulate(self, state, t, x, key, num_samples)[0]

    def predict(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs, latent: bool
    ) -> Prediction:
        """Condition on all of `y`, at times `t_new` in any order."""
        raise NotImplementedError(self._no_smoother("predict", "forecast"))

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
        raise NotImplementedError(self._no_smoother("sample_posterior", "sample"))

    def components(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs
    ) -> dict[str, Prediction]:
        """The named parts that the signal is the sum of, given all of `y`."""
        raise NotImplementedError(f"{type(self).__name__} is not a sum of components. GaussianProcess is.")

    def smooth_states(self, t: Times, y: Values, x: Inputs) -> States:
        """What `ssmjax.smooth` calls: the hidden states, given all of `y`."""
        raise NotImplementedError(
            f"{type(self).__name__} has no states to smooth. GaussianProcess and LinearGaussian have."
        )

    def started(self, t: Any, y: Any, x: Any) -> Self:
        """The model with any shape and start that it takes from the data, which is unchecked."""
        return self

    def filter_states(self, data: Observations) -> States:
        """What the verb of this name calls. It and the next two take the data as one record."""
        raise NotImplementedError(self._lacks("filter_states", "LinearGaussian and GaussianProcess"))

    def sample_states(self, data: Observations, key: PRNGKeyArray, count: int) -> Array:
        raise NotImplementedError(self._lacks("sample_states", "LinearGaussian and GaussianProcess"))

    def infer_regimes(self, data: Observations) -> Regimes:
        raise NotImplementedError(self._lacks("regimes", "HiddenMarkov and SwitchingLinearGaussian"))

    def expectation(self, data: Observations, groups: tuple | None) -> Callable[[Any], Float[Array, ""]]:
        """The expectation step of EM, as a pytree.

        It is a function of another model: that model's log density of the data and all that is hidden,
        averaged under this model. `groups` may say which rows have one length of step and the same gaps.
        """
        raise NotImplementedError(self._lacks('fit(method="em")', "LinearGaussian and HiddenMarkov"))

    def _lacks(self, verb: str, others: str) -> str:
        return f"{type(self).__name__} has no `{verb}`. {others} have, and so have models built on them."

    def _no_smoother(self, verb: str, instead: str) -> str:
        return (
            f"{type(self).__name__} only looks forward in time, so it has no `{verb}`. "
            f"Run ssmjax.filter, and give its state to ssmjax.{instead}."
        )


def _simulate(
    model: Model, state: State, t: Times, x: Inputs, key: PRNGKeyArray, count: int
) -> tuple[Paths, Prediction]:
    """Paths by the chain rule, and the one-step predictions that their values were drawn from."""

    def step(state: State, row: tuple) -> tuple[State, tuple]:
        t, x, key = row
        prediction = model.step(state, t, jnp.full(model.output_shape, jnp.nan), x)[1]
        y = prediction.sample(key)
        return model.step(state, t, y, x)[0], (y, prediction)

    keys = jax.random.split(key, (count, len(t)))
    return jax.vmap(lambda keys: jax.lax.scan(step, state, (t, x, keys))[1])(keys)
