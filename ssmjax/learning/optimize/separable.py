"""Searches that move every series' own parameters at once, each by its own amount.

The loss is a sum over the series, so one gradient tells each of them what its own step did.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ssmjax.learning.optimize.arrays import namespace, segment_sum
from ssmjax.learning.optimize.linesearch import MOST_DECADES, MOST_DIFFERENCES, Point


class SeparableBracketSearch(NamedTuple):
    """A search, for each series, for the last whole step along a line at which its loss still falls."""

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
    def begin(
        start: Point, direction: Array, owners: Int[Array, " free"], count: int
    ) -> "SeparableBracketSearch":
        xp = namespace(direction)
        signs = -xp.sign(segment_sum(start.gradient * direction, owners, count))
        zeros = xp.zeros_like(signs)
        return SeparableBracketSearch(
            start, direction * signs[owners], owners, zeros + 1, zeros, zeros + xp.inf, xp.array(False)
        )

    @property
    def trial(self) -> Float[Array, " free"]:
        return self.start.position + self.sizes[self.owners] * self.direction

    def tell(self, found: Point, least_gain: Float[Array, ""]) -> "SeparableBracketSearch":
        xp = namespace(found.value)
        falls = xp.where(self.direction == 0, 0, -found.gradient * self.direction)
        fall, way = (segment_sum(each, self.owners, len(self.low)) for each in (falls, self.direction))
        # The faintest slope leads up off a plateau, but there is no use in going further down onto one.
        onward = (fall > xp.where(way < 0, least_gain, 0)) & xp.isfinite(fall)
        searching = self.sizes > self.low
        low = xp.where(searching & onward, self.sizes, self.low)
        high = xp.where(searching & ~onward, self.sizes, self.high)
        sizes = xp.where(xp.isinf(high), xp.minimum(2 * low, MOST_DECADES), xp.floor((low + high) / 2))
        return self._replace(sizes=sizes, low=low, high=high, done=~searching.any())


class SeparableCurvatureSearch(NamedTuple):
    """A search, along one entry of each series, for the step over which the loss bends by a given amount."""

    start: Point
    steps: Float[Array, " free"]
    trials: Int[Array, ""]
    measured: Bool[Array, " free"]
    done: Bool[Array, ""]

    @staticmethod
    def begin(start: Point, steps: Float[Array, " free"]) -> "SeparableCurvatureSearch":
        xp = namespace(steps)
        return SeparableCurvatureSearch(
            start, steps, xp.zeros((), int), xp.zeros_like(steps, bool), xp.array(False)
        )

    @property
    def trial(self) -> Float[Array, " free"]:
        return self.start.position + self.steps

    def tell(self, found: Point, wanted: Float[Array, ""]) -> "SeparableCurvatureSearch":
        xp = namespace(found.value)
        bends = (found.gradient - self.start.gradient) * (found.position - self.start.position)
        ratios = xp.where(xp.isfinite(bends), xp.abs(bends) / wanted, 1e4)
        measured = (ratios > 0.1) & (ratios < 10)
        done = (measured | (self.steps == 0)).all() | (self.trials + 1 >= MOST_DIFFERENCES)
        steps = self.steps * xp.clip(ratios**-0.5, 1e-3, 1e3)
        return SeparableCurvatureSearch(self.start, steps, self.trials + 1, measured, done)
