"""How one series is put to the members of a combination."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssmjax.core.distributions.blend import Blend, Support
from ssmjax.core.distributions.transforms import Transforms
from ssmjax.models.combination.zeros import ZeroInputs, outside


class Breaches(NamedTuple):
    """Which rules that the fitted values kept to have since been broken, and so do not hold."""

    below: Bool[Array, ""]
    """A value was below the lower bound. Only the first scale can take that."""
    fractional: Bool[Array, ""]


class Frame(NamedTuple):
    """The members see `(transforms.from_data(y) - center) / unit`."""

    transforms: Transforms
    center: Float[Array, " scale"]
    unit: Float[Array, " scale"]
    support: Support
    launch: Float[Array, ""]
    """Values before this time are left out: zeros, or those before a step that came too soon to be told."""
    left_out: Float[Array, "spell 2"]
    """The first and last times of more to leave out: outliers and dips that only hindsight can tell."""
    warm_up: Float[Array, ""]
    """How many values the members need before they can judge one."""
    input_center: Float[Array, " input"] | None = None
    input_scale: Float[Array, " input"] | None = None
    zero_inputs: ZeroInputs | None = None

    @property
    def has_log(self) -> bool:
        return self.transforms.names[-1] == "log"

    @property
    def relative_step(self) -> Float[Array, ""]:
        """A typical step over the distance to the lower bound, or zero if there is none."""
        return self.unit[-1] * self.has_log

    def standard_inputs(self, x: Array | None) -> Array | None:
        """Those that the members take, which are the first."""
        if x is None or self.input_center is None or self.input_scale is None:
            return None
        return (x[..., : len(self.input_center)] - self.input_center) / self.input_scale

    def settled(self, x: Array | None) -> tuple[Bool[Array, "..."], Bool[Array, "..."]]:
        """Whether the inputs say that the value is on the lower bound, and whether they say it is above."""
        if x is None or self.zero_inputs is None:
            return jnp.array(False), jnp.array(False)
        return outside(x, self.zero_inputs.zero), outside(x, self.zero_inputs.nonzero)

    def leaves_out(self, t: Array) -> Bool[Array, "*time spell"]:
        return (self.left_out[:, 0] <= t[..., None]) & (t[..., None] <= self.left_out[:, 1])

    def breaches(self, before: Breaches, y: Float[Array, ""]) -> Breaches:
        return Breaches(before.below | (y < self.support.lower), before.fractional | (y % 1 > 0))

    def blend(
        self,
        breaches: Breaches,
        weights: Float[Array, " scale"],
        mean: Float[Array, "time scale"],
        spread: Float[Array, "time scale"],
        df: Float[Array, " time"],
        at_lower: Float[Array, " time"],
    ) -> Blend:
        """A distribution in the members' units, as one of the data."""
        (lower, upper, grain), (below, fractional) = self.support, breaches
        support = Support(jnp.where(below, -jnp.inf, lower), upper, jnp.where(below | fractional, 0, grain))
        transforms, weights, support = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (len(df), *leaf.shape)), (self.transforms, weights, support)
        )
        location, at_lower = self.center + self.unit * mean, jnp.where(below, 0, at_lower)
        return Blend(transforms, weights, location, self.unit * spread, df, at_lower, support)
