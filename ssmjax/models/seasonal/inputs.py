"""Columns that are known in advance, offered as the inputs `x` of the model protocol."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import MultivariateGaussian
from ssmjax.core.linalg import solve
from ssmjax.core.model import Inputs, Model, Paths, Times, Values
from ssmjax.models.seasonal.model import SeasonalAutoregression
from ssmjax.models.seasonal.state import SeasonalState, adjustment_after, joint_forecast, update
from ssmjax.models.seasonal.windows import MaskedRows, marginals, nan_unless_on_grid, posterior_paths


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
        process, ours, given = self.model.process, slice(len(y)), slice(len(y), None)
        joint = joint_forecast(process, state, t)
        gain = solve(joint.covariance[given, given], joint.covariance[given, ours]).T
        normal = MultivariateGaussian(
            joint.mean[ours] + gain @ (x - joint.mean[given]),
            joint.covariance[ours, ours] - gain @ joint.covariance[given, ours],
        )
        prediction = self._outputs(adjustment_after(process, state, t)).apply(normal)
        return update(process, state, t, jnp.concatenate([y, x])), prediction, prediction.log_prob(y)

    def _merge(self, t: Times, rows: Array, t_new: Times, x_new: Any) -> tuple[Times, Array]:
        """The rows of the joint model, with a row of inputs alone at each new time."""
        new = jnp.hstack([jnp.full((len(t_new), *self.output_shape), jnp.nan), x_new])
        t, rows = jnp.concatenate([t, t_new]), jnp.vstack([rows, new])
        order = jnp.argsort(t, stable=True)
        repeated = jnp.diff(t[order], prepend=-np.inf) == 0
        return t[order], jnp.where(repeated[:, None], jnp.nan, rows[order])

    def _ahead(self, state: SeasonalState, t: Times, x: Inputs) -> MaskedRows:
        """The state's window, followed by the inputs at the times `t`."""
        times, values, seen = state.window(t[0] - 1)
        return MaskedRows.of(*self._merge(times, jnp.where(seen, values, jnp.nan), t, x))

    def _outputs(self, result: Any) -> Any:
        """The result without the inputs' columns."""
        return jax.tree.map(lambda leaf: leaf[..., : -self.inputs], result)

    def forecast(self, state: SeasonalState, t: Times, x: Inputs) -> Prediction:
        process, known = self.model.process, self._ahead(state, t, x)
        prediction = adjustment_after(process, state, t).apply(marginals(process, known, t))
        return self._outputs(nan_unless_on_grid(prediction, t, known))

    def sample(self, state: SeasonalState, t: Times, x: Inputs, key: PRNGKeyArray, num_samples: int) -> Paths:
        process, known = self.model.process, self._ahead(state, t, x)
        drawn = posterior_paths(process, known, adjustment_after(process, state, t), t, key, num_samples)
        return self._outputs(nan_unless_on_grid(drawn, t, known))

    def predict(self, t: Times, y: Values, x: Any, t_new: Times, x_new: Inputs, latent: bool) -> Prediction:
        merged = self._merge(t, jnp.hstack([y, x]), t_new, x_new)
        return self._outputs(self.model.predict(*merged, None, t_new, None, latent))
