"""Searches along one line. Each names a `trial`, and `tell` gives the search after it, until it is `done`."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ssmjax.learning.optimize.arrays import choose, namespace

_MOST_TRIALS = 20
_DECREASE, _CURVATURE = 1e-4, 0.9
# A variance has one plateau, so its steps may grow fast. A lengthscale has two, with the valley between.
MOST_DECADES, _MOST_SINGLE_DECADES = 64, 20
MOST_DIFFERENCES = 8


class Point(NamedTuple):
    """A position, with the loss and its gradient there."""

    position: Float[Array, " free"]
    value: Float[Array, ""]
    gradient: Float[Array, " free"]

    @property
    def finite(self) -> Bool[Array, ""]:
        xp = namespace(self.value)
        return xp.isfinite(self.value) & xp.isfinite(self.gradient).all()


class WolfeSearch(NamedTuple):
    """A search for a step that meets the weak Wolfe conditions. If no step descends, `end` is the start."""

    start: Point
    direction: Float[Array, " free"]
    size: Float[Array, ""]
    low: Float[Array, ""]
    """The longest step known to descend enough, which leads to `end`."""
    end: Point
    high: Float[Array, ""]
    """The shortest step known not to."""
    turns: Bool[Array, ""]
    """Whether the loss is rising at `high`, so that a minimum lies before it."""
    trials: Int[Array, ""]
    done: Bool[Array, ""]

    @property
    def trial(self) -> Float[Array, " free"]:
        return self.start.position + self.size * self.direction

    @staticmethod
    def begin(start: Point, direction: Float[Array, " free"]) -> "WolfeSearch":
        xp = namespace(direction)
        zero, no = xp.zeros_like(start.value), xp.array(False)
        return WolfeSearch(start, direction, zero + 1, zero, start, zero + xp.inf, no, xp.zeros((), int), no)

    def tell(self, found: Point) -> "WolfeSearch":
        xp = namespace(found.value)
        slope, found_slope = self.start.gradient @ self.direction, found.gradient @ self.direction
        rounding = 10 * xp.finfo(found.value.dtype).eps * xp.abs(self.start.value)
        descends = found.finite & (found.value <= self.start.value + _DECREASE * self.size * slope + rounding)
        low, end = choose(descends, (self.size, found), (self.low, self.end))
        high = xp.where(descends, self.high, self.size)
        # After an overshoot, the lowest point of the parabola through both ends of the bracket.
        fall = -(end.gradient @ self.direction) * (high - low)
        share = xp.clip(fall / (2 * (found.value - end.value + fall)), 0.1, 0.5)
        share = xp.where(descends | xp.isnan(share), 0.5, share)
        size = xp.where(xp.isinf(high), 2 * self.size, low + share * (high - low))
        flat = descends & (found_slope >= _CURVATURE * slope)
        done = flat | ~(-size * slope > rounding) | (self.trials + 1 >= _MOST_TRIALS)
        turns = xp.where(descends, self.turns, found.finite & (found_slope > 0))
        return WolfeSearch(self.start, self.direction, size, low, end, high, turns, self.trials + 1, done)


class BracketSearch(NamedTuple):
    """A search for the lowest whole step along a line, across plateaus that hide it from a gradient."""

    start: Point
    direction: Float[Array, " free"]
    size: Float[Array, ""]
    low: Float[Array, ""]
    """The longest step known to come before the loss rises, which leads to `edge`."""
    edge: Point
    high: Float[Array, ""]
    rises: Bool[Array, ""]
    """Whether the loss is finite at `high`, where it has risen."""
    best: Point
    done: Bool[Array, ""]

    @property
    def trial(self) -> Float[Array, " free"]:
        return self.start.position + self.size * self.direction

    @staticmethod
    def begin(start: Point, direction: Float[Array, " free"]) -> "BracketSearch":
        xp = namespace(direction)
        zero, no = xp.zeros_like(start.value), xp.array(False)
        return BracketSearch(start, direction, zero + 1, zero, start, zero + xp.inf, no, start, no)

    def tell(
        self,
        found: Point,
        least_gain: Float[Array, ""],
        least_rise: Float[Array, ""],
        accelerates: Bool[Array, ""],
    ) -> "BracketSearch":
        xp = namespace(found.value)
        rise = xp.maximum(found.value - self.best.value, found.gradient @ self.direction)
        onward = found.finite & (rise <= least_rise)
        low, edge = choose(onward, (self.size, found), (self.low, self.edge))
        high = xp.where(onward, self.high, self.size)
        best = choose(found.finite & (found.value < self.best.value - least_gain), found, self.best)
        further = xp.where(accelerates, 4 * self.size, self.size + 1 + (self.size >= 8))
        size = xp.where(xp.isinf(high), further, xp.floor((low + high) / 2))
        done = (high - low <= 1) | (size > xp.where(accelerates, MOST_DECADES, _MOST_SINGLE_DECADES))
        rises = xp.where(onward, self.rises, found.finite)
        return BracketSearch(self.start, self.direction, size, low, edge, high, rises, best, done)


class CurvatureSearch(NamedTuple):
    """A search for the step over which the loss bends by a given amount, whatever the units of the line."""

    start: Point
    direction: Float[Array, " free"]
    size: Float[Array, ""]
    high: Float[Array, ""]
    trials: Int[Array, ""]
    measured: Bool[Array, ""]
    """Whether the last trial was such a step, and the loss is near enough a parabola over it."""
    done: Bool[Array, ""]

    @property
    def trial(self) -> Float[Array, " free"]:
        return self.start.position + self.size * self.direction

    @staticmethod
    def begin(start: Point, direction: Float[Array, " free"]) -> "CurvatureSearch":
        xp = namespace(direction)
        one, no = xp.ones_like(start.value), xp.array(False)
        return CurvatureSearch(start, direction, one, one * xp.inf, xp.zeros((), int), no, no)

    def tell(self, found: Point, wanted: Float[Array, ""]) -> "CurvatureSearch":
        xp, step = namespace(found.value), found.position - self.start.position
        by_slopes = (found.gradient - self.start.gradient) @ step
        by_values = 2 * (found.value - self.start.value - self.start.gradient @ step)
        ratio = xp.where(found.finite, xp.maximum(xp.abs(by_slopes), xp.abs(by_values)) / wanted, 1e4)
        near = (ratio > 0.1) & (ratio < 10)
        # Along a line that the loss ignores, rounding alone bends it, and the two estimates disagree.
        measured = near & (xp.abs(by_values - by_slopes) < 0.3 * xp.abs(by_slopes))
        high = xp.where((ratio > 1) | near, self.size, self.high)
        size = xp.minimum(self.size * xp.clip(ratio**-0.5, 1e-3, 1e3), high / 2)
        done = measured | (self.trials + 1 >= MOST_DIFFERENCES)
        return CurvatureSearch(self.start, self.direction, size, high, self.trials + 1, measured, done)
