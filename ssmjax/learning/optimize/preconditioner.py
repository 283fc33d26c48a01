"""The change of variables in which a descent works."""

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from ssmjax.learning.optimize.arrays import namespace, with_entries
from ssmjax.learning.optimize.linesearch import Point
from ssmjax.learning.optimize.plan import SearchPlan

# Keeps one step from throwing a log variance so far that its gradient vanishes.
_LONGEST_STEP = 3.0


class Preconditioner(NamedTuple):
    """Axes along which the loss has about the same curvature, which is its scale."""

    where: Int[Array, " real"]
    columns: Float[Array, "real real"]
    """The axes among the real parameters that all series share, which lie at `where`."""
    lengths: Float[Array, " free"]
    """The length of each other axis."""
    max_step: Float[Array, " free"]
    """How far one step may go along each axis."""

    @staticmethod
    def unmeasured(plan: SearchPlan) -> "Preconditioner":
        xp = namespace(plan.owners)
        # A series' own parameter bends only its share of the loss.
        lengths = xp.where(plan.owners >= 0, plan.series**0.5, 1).astype(float)
        return Preconditioner(
            plan.reals, xp.eye(plan.reals.size), plan.longest * lengths, _LONGEST_STEP / lengths
        )

    def step(self, components: Float[Array, " free"]) -> Float[Array, " free"]:
        """The change of position that has these components along the axes."""
        return with_entries(self.lengths * components, self.where, self.columns @ components[self.where])

    def slopes(self, gradient: Float[Array, " free"]) -> Float[Array, " free"]:
        """The slope of the loss along each axis."""
        return with_entries(self.lengths * gradient, self.where, gradient[self.where] @ self.columns)

    def clipped(self, components: Float[Array, " free"]) -> Float[Array, " free"]:
        """The components, shortened together until none exceeds `max_step`."""
        return components / namespace(components).maximum(1, (abs(components) / self.max_step).max())

    def calibrated(self, axis: Array, start: Point, found: Point, scale: Array) -> "Preconditioner":
        """The axes with one of the columns given the curvature `scale`, and later ones conjugate to it."""
        step = (found.position - start.position)[self.where]
        change = (found.gradient - start.gradient)[self.where]
        xp = namespace(step)
        bend, index = change @ step, xp.arange(len(step))
        shares = xp.where((index > axis) & (bend > 0), change @ self.columns / bend, 0)
        column = step * xp.sqrt(scale / xp.abs(bend))
        return self._replace(
            columns=xp.where(index == axis, column[:, None], self.columns - xp.outer(step, shares))
        )
