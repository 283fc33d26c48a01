"""The maps between one series and the standardised values that a combination's members see."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssmjax.core.distributions.quantile_average import QuantileAverage, Support
from ssmjax.core.distributions.transforms import Transforms
from ssmjax.models.combination.zeros import ZeroInputs, outside

_LEAST_RANGE = 4.0


class Violations(NamedTuple):
    """Which constraints of the support an update has violated. Those no longer hold."""

    below: Bool[Array, ""]
    """A value was below the lower bound. Only the first scale can take that."""
    fractional: Bool[Array, ""]


class Preprocessing(NamedTuple):
    """A series' scales, support and omitted rows. Members see `(transforms.from_data(y) - center) / unit`."""

    transforms: Transforms
    center: Float[Array, " scale"]
    unit: Float[Array, " scale"]
    support: Support
    launch: Float[Array, ""]
    """Values before this time are left out: zeros, or those before a step that came too soon to be told."""
    left_out: Float[Array, "spell 2"]
    """The first and last times of more to leave out: outliers and dips that only later values reveal."""
    warm_up: Float[Array, ""]
    """How many values the members need before they can judge one."""
    input_center: Float[Array, " input"] | None = None
    input_scale: Float[Array, " input"] | None = None
    zero_inputs: ZeroInputs | None = None
    residue: Float[Array, ""] | None = None
    """A value this near to a bound is what rounding has left of it."""
    free_growth: Float[Array, ""] | None = None
    """How many times the range seen so far a forecast may rise above that range before it is damped."""
    gross_error: Float[Array, ""] | None = None
    """A value that is this many times the range of the others away from them is a typing error."""

    def _to_data(self, values: Array) -> Array:
        return self.transforms.to_data(self.center + self.unit * values)

    def _from_data(self, y: Array) -> Array:
        return (self.transforms.from_data(y) - self.center) / self.unit

    def range_in_steps(self, seen: Float[Array, "2 scale"]) -> Float[Array, ""]:
        return jnp.maximum(seen[1, 0] - seen[0, 0], _LEAST_RANGE)

    def seen_range(self, seen: Float[Array, "2 scale"]) -> Float[Array, ""]:
        """The distance from the lowest to the highest value `seen`, in the data's units. It is some steps."""
        return self.range_in_steps(seen) * self.unit[0] * self.transforms.slope(self.center)[0]

    def damped(
        self, mean: Float[Array, "time scale"], seen: Float[Array, "2 scale"], factor: float = 1.0
    ) -> Array:
        """The means, whose growth far beyond the lowest and highest values `seen` is only logarithmic.

        Growth to `factor` times the size of those values is free in any case.
        """
        for sign, edge, bound in zip((-1, 1), self._to_data(seen)[:, 0], self.support[:2], strict=True):
            room = jnp.maximum(self.free_growth * self.seen_range(seen), (factor - 1) * jnp.abs(edge))  # type: ignore[operator]
            # A bound does the same job on its own side.
            is_open = jnp.isinf(bound)
            start, free = (
                self._from_data(jnp.where(is_open, each, edge)) for each in (edge, edge + sign * room)
            )
            width = jnp.where(is_open, sign * (free - start) / 2, 1)
            excess = is_open * jnp.maximum(sign * (mean - free), 0) / width
            mean -= sign * width * (excess - jnp.log1p(excess))
        return mean

    def capped(self, mean: Array, spread: Float[Array, "time scale"], seen: Float[Array, "2 scale"]) -> Array:
        """The spreads, of which none reaches much further than the range `seen` or the identity scale's."""
        identity = spread[:, :1] * self.unit[0] * self.transforms.slope(self.center)[0]
        reach, center = jnp.maximum(self.seen_range(seen), identity), self._to_data(mean)
        widths = []
        for sign, bound in zip((-1, 1), self.support[:2], strict=True):
            end = jnp.diagonal(self._from_data(center + sign * reach * jnp.isinf(bound)), axis1=1, axis2=2)
            widths.append(jnp.where(jnp.isinf(bound), sign * (end - mean), jnp.inf))
        return jnp.minimum(spread, jnp.maximum(jnp.minimum(*widths), 1e-3 * spread))

    def snapped(self, y: Array) -> Array:
        for bound in () if self.residue is None else self.support[:2]:
            y = jnp.where(jnp.abs(y - bound) <= self.residue, bound, y)  # type: ignore[operator]
        return y

    @property
    def has_log(self) -> bool:
        return self.transforms.names[-1] == "log"

    @property
    def relative_step(self) -> Float[Array, ""]:
        """A typical step over the distance to the lower bound, or zero if there is none."""
        return self.unit[-1] * self.has_log

    def standard_inputs(self, x: Array | None) -> Array | None:
        """The columns of `x` that the members take, which are the first, standardised."""
        if x is None or self.input_center is None or self.input_scale is None:
            return None
        return (x[..., : len(self.input_center)] - self.input_center) / self.input_scale

    def zero_by_inputs(self, x: Array | None) -> tuple[Bool[Array, "..."], Bool[Array, "..."]]:
        """Whether the inputs say that the value is on the lower bound, and whether they say it is above."""
        if x is None or self.zero_inputs is None:
            return jnp.array(False), jnp.array(False)
        return outside(x, self.zero_inputs.zero), outside(x, self.zero_inputs.nonzero)

    def leaves_out(self, t: Array) -> Bool[Array, "*time spell"]:
        return (self.left_out[:, 0] <= t[..., None]) & (t[..., None] <= self.left_out[:, 1])

    def violations(self, before: Violations, y: Float[Array, ""]) -> Violations:
        return Violations(before.below | (y < self.support.lower), before.fractional | (y % 1 > 0))

    def prediction(
        self,
        violations: Violations,
        weights: Float[Array, " scale"],
        mean: Float[Array, "time scale"],
        spread: Float[Array, "time scale"],
        df: Float[Array, " time"],
        at_lower: Float[Array, " time"],
        at_upper: Float[Array, " time"] | None = None,
    ) -> QuantileAverage:
        """The prediction of the data, from a mean and a spread in the members' units."""
        (lower, upper, resolution), (below, fractional) = self.support, violations
        support = Support(
            jnp.where(below, -jnp.inf, lower), upper, jnp.where(below | fractional, 0, resolution)
        )
        transforms, weights, support = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (len(df), *leaf.shape)), (self.transforms, weights, support)
        )
        location, at_lower = self.center + self.unit * mean, jnp.where(below, 0, at_lower)
        return QuantileAverage(
            transforms, weights, location, self.unit * spread, df, at_lower, support, at_upper
        )
