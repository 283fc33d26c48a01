"""A model whose last inputs are known for every step, such as those that follow from the dates."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ssmjax.core.checks import is_concrete
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.model import Inputs, Model, Paths, State, Times, Values


class KnownInputs(Model):
    """Gives `model` the caller's inputs, followed by row `t` of `columns`. The two share a state."""

    model: Model
    columns: Float[Array, "step input"] = eqx.field(metadata={"learned": False})

    @property
    def input_size(self) -> int:
        return self.model.input_size - self.columns.shape[1]

    def _inputs(self, t: Array, x: Array | None) -> Array:
        known = jnp.asarray(self.columns).at[jnp.round(t).astype(int)].get(mode="fill", fill_value=jnp.nan)
        return known if x is None else jnp.concatenate([x, known], axis=-1)

    def check_new(self, t_new: Times) -> None:
        if is_concrete(t_new) and not -0.5 <= np.min(t_new) <= np.max(t_new) < len(self.columns) - 0.5:
            raise ValueError(
                f"This model knows its calendar from step 0 to step {len(self.columns) - 1:,}. "
                "Use Forecaster.predict to go further."
            )

    def check(self, t: Times, y: Values | None, x: Inputs) -> None:
        self.check_new(t)

    def initial_state(self) -> State:
        return self.model.initial_state()

    def step(self, state: State, t: Array, y: Array, x: Array | None) -> tuple[State, Prediction, Array]:
        return self.model.step(state, t, y, self._inputs(t, x))

    def forecast(self, state: State, t: Times, x: Inputs) -> Prediction:
        return self.model.forecast(state, t, self._inputs(t, x))

    def sample(self, state: State, t: Times, x: Inputs, key: PRNGKeyArray, num_samples: int) -> Paths:
        return self.model.sample(state, t, self._inputs(t, x), key, num_samples)

    def predict(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs, latent: bool
    ) -> Prediction:
        return self.model.predict(t, y, self._inputs(t, x), t_new, self._inputs(t_new, x_new), latent)

    def sample_posterior(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs, *rest: Any
    ) -> Paths:  # type: ignore[override]
        return self.model.sample_posterior(t, y, self._inputs(t, x), t_new, self._inputs(t_new, x_new), *rest)

    def components(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs
    ) -> dict[str, Prediction]:
        return self.model.components(t, y, self._inputs(t, x), t_new, self._inputs(t_new, x_new))
