"""A model that works on standardised data, seen in the data's own units."""

import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ssmjax.core.model import Model
from ssmjax.core.observations import Observations
from ssmjax.core.parameters import parameter
from ssmjax.core.wrapper import Wrapper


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


class Scaled(Wrapper):
    """Gives `model` the data `(y - center) / scale` and `(x - input_center) / input_scale`."""

    model: Model
    center: Float[Array, "*output"] = parameter(learned=False)
    scale: Float[Array, "*output"] = parameter(constraints.positive, learned=False)
    input_center: Float[Array, " input"] | None = parameter(learned=False, default=None)
    input_scale: Float[Array, " input"] | None = parameter(constraints.positive, learned=False, default=None)

    @property
    def _units(self) -> tuple[Array, Array]:
        return self.center, self.scale

    def standard_values(self, y: Array) -> Array:
        return (y - self.center) / self.scale

    def standard_inputs(self, x: Array | None) -> Array | None:
        if x is None or self.input_center is None or self.input_scale is None:
            return x
        return (x - self.input_center) / self.input_scale

    def _inward(self, data: Observations) -> Observations:
        return Observations(
            data.t,
            None if data.y is None else self.standard_values(data.y),
            self.standard_inputs(data.x),
            None if data.y_variance is None else data.y_variance / self.scale**2,
        )


def unscaled(model: Model) -> Model:
    """The model inside a `Scaled`, which works in standard units; or the model itself. They share a state."""
    return model.model if isinstance(model, Scaled) else model
