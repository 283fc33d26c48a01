"""A model whose last inputs are known for every step, such as those that follow from the dates."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.core.checks import is_concrete
from ssmjax.core.model import Inputs, Model, Times, Values
from ssmjax.core.observations import Observations
from ssmjax.core.wrapper import Wrapper


class KnownInputs(Wrapper):
    """Gives `model` the caller's inputs, followed by row `t` of `columns`."""

    model: Model
    columns: Float[Array, "step input"] = eqx.field(metadata={"learned": False})

    @property
    def input_size(self) -> int:
        return self.model.input_size - self.columns.shape[1]

    def _inward(self, data: Observations) -> Observations:
        known = (
            jnp.asarray(self.columns).at[jnp.round(data.t).astype(int)].get(mode="fill", fill_value=jnp.nan)
        )
        return data._replace(x=known if data.x is None else jnp.concatenate([data.x, known], axis=-1))

    def check_new(self, t_new: Times) -> None:
        if is_concrete(t_new) and not -0.5 <= np.min(t_new) <= np.max(t_new) < len(self.columns) - 0.5:
            raise ValueError(
                f"This model knows its calendar from step 0 to step {len(self.columns) - 1:,}. "
                "Use Forecaster.predict to go further."
            )
        super().check_new(t_new)

    def check(self, t: Times, y: Values | None, x: Inputs) -> None:
        self.check_new(t)
        super().check(t, y, x)
