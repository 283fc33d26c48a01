"""What counts as a small change in a loss."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float


class Tolerances(NamedTuple):
    """The loss's size is `absolute + relative * |loss|`: about how much a wrong parameter would cost.

    A log likelihood shifts with the data's units, so its size is the number of observations instead.
    An `absolute` of zero means that there is no data.
    """

    tolerance: Float[Array, ""]
    absolute: Float[Array, ""]
    relative: Float[Array, ""]

    def size(self, value: Float[Array, ""]) -> Float[Array, ""]:
        return self.absolute + self.relative * jnp.abs(value)

    def negligible(self, value: Float[Array, ""]) -> Float[Array, ""]:
        """A step that gains no more than this has not moved the loss."""
        return self.tolerance * self.size(value) + 4 * jnp.finfo(value.dtype).eps * jnp.abs(value)

    def significant(self, value: Float[Array, ""]) -> Float[Array, ""]:
        """A fit that could gain more than this has not converged."""
        return jnp.maximum(jnp.minimum(1e-5 * self.size(value), 0.01), 2 * self.negligible(value))

    def plain(self, value: Float[Array, ""]) -> Float[Array, ""]:
        """A change that no plateau or rounding would give: a nat or two, in a log likelihood."""
        size = jnp.minimum(self.absolute, 200) + self.relative * jnp.abs(value)
        return jnp.maximum(size / 100, 10 * self.negligible(value))
