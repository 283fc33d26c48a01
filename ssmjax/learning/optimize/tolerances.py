"""What counts as a small change in a loss."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ssmjax.learning.optimize.arrays import namespace


class Tolerances(NamedTuple):
    """The loss's size is `absolute + relative * |loss|`: about how much a wrong parameter would cost.

    A log likelihood shifts with the data's units, so its size is the number of observations instead.
    An `absolute` of zero means that there is no data.
    """

    tolerance: Float[Array, ""]
    absolute: Float[Array, ""]
    relative: Float[Array, ""]

    def size(self, value: Float[Array, ""]) -> Float[Array, ""]:
        return self.absolute + self.relative * abs(value)

    def negligible(self, value: Float[Array, ""]) -> Float[Array, ""]:
        """A step that gains no more than this has not moved the loss."""
        return self.tolerance * self.size(value) + 4 * np.finfo(value.dtype).eps * abs(value)

    def significant(self, value: Float[Array, ""]) -> Float[Array, ""]:
        """A fit that could gain more than this has not converged."""
        xp = namespace(value)
        return xp.maximum(xp.minimum(1e-5 * self.size(value), 0.01), 2 * self.negligible(value))

    def plain(self, value: Float[Array, ""]) -> Float[Array, ""]:
        """A change that no plateau or rounding would give: a nat or two, in a log likelihood."""
        xp = namespace(value)
        size = xp.minimum(self.absolute, 200) + self.relative * abs(value)
        return xp.maximum(size / 100, 10 * self.negligible(value))
