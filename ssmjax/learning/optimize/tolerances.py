"""What counts as a small change in a loss."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ssmjax.learning.optimize.arrays import namespace


class Tolerances(NamedTuple):
    """Thresholds for changes in a loss, in proportion to its scale, `absolute + relative * |loss|`.

    The scale is about how much a wrong parameter would cost. A log likelihood shifts with the data's units,
    so its scale is the number of observations. An `absolute` of zero means that there is no data.
    """

    tolerance: Float[Array, ""]
    absolute: Float[Array, ""]
    relative: Float[Array, ""]

    def scale(self, value: Float[Array, ""]) -> Float[Array, ""]:
        return self.absolute + self.relative * abs(value)

    def negligible(self, value: Float[Array, ""]) -> Float[Array, ""]:
        """The largest gain that counts as not moving the loss."""
        return self.tolerance * self.scale(value) + 4 * np.finfo(value.dtype).eps * abs(value)

    def significant(self, value: Float[Array, ""]) -> Float[Array, ""]:
        """The largest gain that a converged fit may leave."""
        xp = namespace(value)
        return xp.maximum(xp.minimum(1e-5 * self.scale(value), 0.01), 2 * self.negligible(value))

    def large(self, value: Float[Array, ""]) -> Float[Array, ""]:
        """A change that no plateau or rounding would give: a nat or two, in a log likelihood."""
        xp = namespace(value)
        scale = xp.minimum(self.absolute, 200) + self.relative * abs(value)
        return xp.maximum(scale / 100, 10 * self.negligible(value))
