"""Searches that move every series' own parameters at once, each by its own amount.

The loss is a sum over the series, so one gradient tells each of them what its own step did.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ssmjax.learning.linesearch import MOST_PROBES, WIDEST_LEAP, Point


class SeparateScans(NamedTuple):
    """For each series, the last whole step along its part of a line at which the loss is still falling."""

    start: Point
    direction: Float[Array, " free"]
    """Downhill, for each series."""
    owners: Int[Array, " free"]
    sizes: Float[Array, " series"]
    low: Float[Array, " series"]
    high: Float[Array, " series"]
    done: Bool[Array, ""]
    """Whether the last trial was at every series' answer."""

    @staticmethod
    def begin(start: Point, direction: Array, owners: Int[Array, " free"], count: int) -> "SeparateScans":
        signs = -jnp.sign(jax.ops.segment_sum(start.gradient * direction, owners, count))
        zeros = jnp.zeros_like(signs)
        return SeparateScans(
            start, direction * signs[owners], owners, zeros + 1, zeros, zeros + jnp.inf, jnp.array(False)
        )

    @property
    def trial(self) -> Float[Array, " free"]:
        return self.start.position + self.sizes[self.owners] * self.direction

    def tell(self, found: Point, least_gain: Float[Array, ""]) -> "SeparateScans":
        falls = jnp.where(self.direction == 0, 0, -found.gradient * self.direction)
        fall, way = (
            jax.ops.segment_sum(each, self.owners, len(self.low)) for each in (falls, self.direction)
        )
        # The faintest slope leads up off a plateau, but there is no use in going further down onto one.
        onward = (fall > jnp.where(way < 0, least_gain, 0)) & jnp.isfinite(fall)
        searching = self.sizes > self.low
        low = jnp.where(searching & onward, self.sizes, self.low)
        high = jnp.where(searching & ~onward, self.sizes, self.high)
        sizes = jnp.where(jnp.isinf(high), jnp.minimum(2 * low, WIDEST_LEAP), jnp.floor((low + high) / 2))
        return self._replace(sizes=sizes, low=low, high=high, done=~searching.any())


class SeparateProbes(NamedTuple):
    """For one entry of each series, the step over which the loss bends by a given amount."""

    start: Point
    steps: Float[Array, " free"]
    trials: Int[Array, ""]
    measured: Bool[Array, " free"]
    done: Bool[Array, ""]

    @staticmethod
    def begin(start: Point, steps: Float[Array, " free"]) -> "SeparateProbes":
        return SeparateProbes(start, steps, jnp.zeros((), int), jnp.zeros_like(steps, bool), jnp.array(False))

    @property
    def trial(self) -> Float[Array, " free"]:
        return self.start.position + self.steps

    def tell(self, found: Point, wanted: Float[Array, ""]) -> "SeparateProbes":
        bends = (found.gradient - self.start.gradient) * (found.position - self.start.position)
        ratios = jnp.where(jnp.isfinite(bends), jnp.abs(bends) / wanted, 1e4)
        measured = (ratios > 0.1) & (ratios < 10)
        done = (measured | (self.steps == 0)).all() | (self.trials + 1 >= MOST_PROBES)
        steps = self.steps * jnp.clip(ratios**-0.5, 1e-3, 1e3)
        return SeparateProbes(self.start, steps, self.trials + 1, measured, done)
