"""A model that works on standardised data, seen in the data's own units."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import constraints

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.states import States
from ssmjax.core.error_bars import split_error_bars, with_error_bars
from ssmjax.core.model import FilterResult, Inputs, Model, Paths, State, Times, Values
from ssmjax.core.parameters import parameter


def center_and_scale(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and standard deviation around its gaps.

    A column that does not vary takes its own size as its scale, or 1 if it is zero or empty.
    """
    count = np.maximum((~np.isnan(values)).sum(axis=0), 1)
    size = np.max(np.abs(np.nan_to_num(values)), axis=0)
    size = np.where(size > 0, size, 1.0)
    center = np.nansum(values / size, axis=0) / count
    spread = np.sqrt(np.nansum((values / size - center) ** 2, axis=0) / count)
    return center * size, np.where(spread > 1e-14, spread, 1.0) * size


class Scaled(Model):
    """Gives `model` the data `(y - center) / scale` and `(x - input_center) / input_scale`."""

    model: Model
    center: Float[Array, "*output"] = parameter(learned=False)
    scale: Float[Array, "*output"] = parameter(constraints.positive, learned=False)
    input_center: Float[Array, " input"] | None = parameter(learned=False, default=None)
    input_scale: Float[Array, " input"] | None = parameter(constraints.positive, learned=False, default=None)

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.model.output_shape

    @property
    def input_size(self) -> int:
        return self.model.input_size

    @property
    def takes_error_bars(self) -> bool:
        return self.model.takes_error_bars

    def standard_values(self, y: Array) -> Array:
        return (y - self.center) / self.scale

    def standard_inputs(self, x: Array | None) -> Array | None:
        x, variance = split_error_bars(x)
        if x is not None and self.input_center is not None and self.input_scale is not None:
            x = (x - self.input_center) / self.input_scale
        return with_error_bars(x, None if variance is None else variance / self.scale**2)

    def _log_jacobian(self, y: Array) -> Array:
        return -jnp.where(jnp.isnan(y), 0, jnp.log(self.scale)).sum()

    def _restore(self, prediction: Prediction) -> Prediction:
        return prediction.affine(self.center, self.scale)

    def check(self, t: Times, y: Values | None, x: Inputs) -> None:
        with jax.ensure_compile_time_eval():
            self.model.check(t, None if y is None else self.standard_values(y), self.standard_inputs(x))

    def check_new(self, t_new: Times) -> None:
        self.model.check_new(t_new)

    def check_reach(self, t: np.ndarray, t_new: np.ndarray) -> None:
        self.model.check_reach(t, t_new)

    def initial_state(self) -> State:
        return self.model.initial_state()

    def step(self, state: State, t: Array, y: Array, x: Array | None) -> tuple[State, Prediction, Array]:
        state, prediction, density = self.model.step(
            state, t, self.standard_values(y), self.standard_inputs(x)
        )
        return state, self._restore(prediction), density + self._log_jacobian(y)

    def filter(self, state: State, t: Times, y: Values, x: Inputs) -> FilterResult:
        run = self.model.filter(state, t, self.standard_values(y), self.standard_inputs(x))
        return FilterResult(
            self._restore(run.predictions), run.state, run.log_likelihood + self._log_jacobian(y)
        )

    def log_likelihood(self, t: Times, y: Values, x: Inputs) -> Array:
        standard = self.model.log_likelihood(t, self.standard_values(y), self.standard_inputs(x))
        return standard + self._log_jacobian(y)

    def forecast(self, state: State, t: Times, x: Inputs) -> Prediction:
        return self._restore(self.model.forecast(state, t, self.standard_inputs(x)))

    def sample(self, state: State, t: Times, x: Inputs, key: PRNGKeyArray, num_samples: int) -> Paths:
        return self.center + self.scale * self.model.sample(
            state, t, self.standard_inputs(x), key, num_samples
        )

    def predict(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs, latent: bool
    ) -> Prediction:
        x, x_new = self.standard_inputs(x), self.standard_inputs(x_new)
        return self._restore(self.model.predict(t, self.standard_values(y), x, t_new, x_new, latent))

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
        y, x, x_new = self.standard_values(y), self.standard_inputs(x), self.standard_inputs(x_new)
        paths = self.model.sample_posterior(t, y, x, t_new, x_new, latent, key, num_samples)
        return self.center + self.scale * paths

    def smooth_states(self, t: Times, y: Values, x: Inputs) -> States:
        """The states stay in standard units."""
        return self.model.smooth_states(t, self.standard_values(y), self.standard_inputs(x))

    def components(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs
    ) -> dict[str, Prediction]:
        """The center goes to the first component."""
        x, x_new = self.standard_inputs(x), self.standard_inputs(x_new)
        found = self.model.components(t, self.standard_values(y), x, t_new, x_new)
        for i, (name, component) in enumerate(found.items()):
            found[name] = component.affine(self.center * (i == 0), self.scale)
        return found


def unscaled(model: Model) -> Model:
    """The model inside a `Scaled`, which works in standard units; or the model itself. They share a state."""
    return model.model if isinstance(model, Scaled) else model
