"""Columns that are known in advance, offered as the inputs `x` of the model protocol."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian, MultivariateGaussian
from ssmjax.core.linalg import solve
from ssmjax.core.model import Inputs, Model, Paths, Times, Values
from ssmjax.models.seasonal.model import SeasonalAutoregression, SeasonalState


class SeasonalWithInputs(Model):
    """A fitted `model` whose last `inputs` columns are `x`. A forecast uses `x` at all of its times."""

    model: SeasonalAutoregression
    inputs: int = eqx.field(static=True)

    @property
    def input_size(self) -> int:
        return self.inputs

    @property
    def output_shape(self) -> tuple[int, ...]:
        return (self.model.output_shape[0] - self.inputs,)

    def check(self, t: Times, y: Values | None, x: Inputs) -> None:
        self.model.check(t, y, None)

    def initial_state(self) -> SeasonalState:
        return self.model.initial_state()

    def step(
        self, state: SeasonalState, t: Array, y: Array, x: Any
    ) -> tuple[SeasonalState, Prediction, Array]:
        state, joint, _ = self.model.step(state, t, jnp.concatenate([y, x]), None)
        assert isinstance(joint, MultivariateGaussian)
        ours, given = slice(len(y)), slice(len(y), None)
        gain = solve(joint.covariance[given, given], joint.covariance[given, ours]).T
        prediction = MultivariateGaussian(
            joint.mean[ours] + gain @ (x - joint.mean[given]),
            joint.covariance[ours, ours] - gain @ joint.covariance[given, ours],
        )
        return state, prediction, prediction.log_prob(y)

    def _merge(self, t: Times, rows: Array, t_new: Times, x_new: Any) -> tuple[Times, Array]:
        """The rows of the joint model, with a row of inputs alone at each new time."""
        new = jnp.hstack([jnp.full((len(t_new), *self.output_shape), jnp.nan), x_new])
        t, rows = jnp.concatenate([t, t_new]), jnp.vstack([rows, new])
        order = jnp.argsort(t, stable=True)
        repeated = jnp.diff(t[order], prepend=-np.inf) == 0
        return t[order], jnp.where(repeated[:, None], jnp.nan, rows[order])

    def _ahead(self, state: SeasonalState, t: Times, x: Inputs) -> tuple[Times, Array]:
        times, values, seen = state.window(t[0] - 1)
        return self._merge(times, jnp.where(seen, values, jnp.nan), t, x)

    def _outputs(self, result: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[..., : -self.inputs], result)

    def forecast(self, state: SeasonalState, t: Times, x: Inputs) -> Gaussian:
        return self._outputs(self.model.predict(*self._ahead(state, t, x), None, t, None, False))

    def sample(self, state: SeasonalState, t: Times, x: Inputs, key: PRNGKeyArray, num_samples: int) -> Paths:
        merged = self._ahead(state, t, x)
        return self._outputs(self.model.sample_posterior(*merged, None, t, None, False, key, num_samples))

    def predict(self, t: Times, y: Values, x: Any, t_new: Times, x_new: Inputs, latent: bool) -> Gaussian:
        merged = self._merge(t, jnp.hstack([y, x]), t_new, x_new)
        return self._outputs(self.model.predict(*merged, None, t_new, None, latent))
