"""The stage that gives a descent its start and its preconditioner, whatever the units of the data.

A gradient is blind to a variance that is a million times too small, and misjudges a coefficient whose units
are large. So this stage rescales the variances together and each positive parameter alone, by powers of ten,
and measures the loss's curvature along the real parameters and along any as sharply known as a period.
"""

import math
from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ssmjax.learning.optimize.arrays import choose, namespace, switch
from ssmjax.learning.optimize.linesearch import BracketSearch, CurvatureSearch, Point, WolfeSearch
from ssmjax.learning.optimize.plan import ALL_VARIANCES, Purpose, SearchPlan
from ssmjax.learning.optimize.preconditioner import Preconditioner
from ssmjax.learning.optimize.separable import SeparableBracketSearch, SeparableCurvatureSearch
from ssmjax.learning.optimize.tolerances import Tolerances

# The finite difference that measures a curvature, along an axis whose length is already right.
_DIFFERENCE = 0.1


class Preconditioning(NamedTuple):
    """One pass through the plan's lines. Once it is `done`, `here` and `preconditioner` are its result."""

    plan: SearchPlan
    here: Point
    preconditioner: Preconditioner
    initial: Bool[Array, ""]
    """Whether this pass comes before any descent."""
    first_value: Float[Array, ""]
    """The loss when the pass began."""
    index: Int[Array, ""]  # type: ignore[assignment]
    searching: Bool[Array, ""]
    """Whether the line at `index` has begun. If not, it is the earliest that may come next."""
    shrunk: Bool[Array, ""]
    """Whether the variances have shrunk since the real parameters were solved for."""
    searches: dict[Purpose, Any]
    """One for each purpose, so that a traced loop keeps its shape. Only the current line's means anything."""

    @staticmethod
    def of(plan: SearchPlan, here: Point) -> "Preconditioning":
        xp = namespace(here.value)
        no, zero = xp.array(False), xp.zeros((), int)
        idle = Preconditioning(plan, here, Preconditioner.unmeasured(plan), no, here.value, zero, no, no, {})
        return idle._replace(searches={each: idle.new_search(each, here.value) for each in plan.purposes})

    def restart(self, here: Point, initial: Bool[Array, ""]) -> "Preconditioning":
        """A new pass from `here`, which keeps the preconditioner of the last."""
        no = namespace(initial).array(False)
        return self._replace(
            here=here, initial=initial, first_value=here.value, index=0 * self.index, searching=no
        )

    @property
    def done(self) -> Bool[Array, ""]:
        return self.index >= len(self.plan.lines)

    @property
    def line(self) -> Int[Array, "3"]:
        return self.plan.lines[self.index - self.done]

    @property
    def trial(self) -> Float[Array, " free"]:
        return switch(self.line[0], self.searches, lambda purpose: self.searches[purpose].trial)

    def _worth_searching(self, large: Float[Array, ""]) -> Bool[Array, " line"]:
        """Which lines to search. The initial pass leaves to the descent whatever the gradient can see."""
        xp = namespace(large)
        moved, (purposes, groups, signs) = self.plan.moved(self.plan.lines), self.plan.lines.T
        slopes, together = signs * xp.where(moved, self.here.gradient, 0).sum(-1), groups == ALL_VARIANCES
        unseen = xp.where(together, slopes, xp.abs(slopes)) < large
        # Shrinking one variance could switch a term off while its lengthscale is still wrong.
        unseen &= together | (signs > 0) | ~(moved & self.plan.variances).any(-1)
        # A correlation would run to its bound, to make up for variances that are still wrong.
        unseen &= ~(moved & self.plan.unitless).any(-1)
        early = xp.where(
            purposes == Purpose.RESCALE, unseen, (purposes != Purpose.RESCALE_PER_TRIAL) | together
        )
        return moved.any(-1) & (early | ~self.initial)

    def new_search(self, purpose: Purpose, scale: Float[Array, ""]) -> Any:
        """A new search along the current line, for a loss of this `scale`."""
        plan, here, axes = self.plan, self.here, self.preconditioner
        moved = plan.moved(self.line).astype(scale.dtype)
        match purpose:
            case Purpose.RESCALE:
                return BracketSearch.begin(here, moved * self.line[2] * math.log(10))
            case Purpose.CURVATURE:
                return CurvatureSearch.begin(here, axes.step(moved * _DIFFERENCE))
            case Purpose.LOG_CURVATURE:
                return CurvatureSearch.begin(here, moved * plan.longest * _DIFFERENCE)
            case Purpose.NEWTON:
                return WolfeSearch.begin(
                    here, axes.step(axes.clipped(-moved * axes.slopes(here.gradient) / scale))
                )
            case Purpose.RESCALE_PER_TRIAL:
                return SeparableBracketSearch.begin(here, moved * math.log(10), plan.owners, plan.series)
            case Purpose.CURVATURE_PER_TRIAL:
                return SeparableCurvatureSearch.begin(here, axes.step(moved * _DIFFERENCE / plan.series**0.5))

    def begin_line(self, tolerances: Tolerances) -> "Preconditioning":
        """The pass at the start of the next line that is worth searching, or `done` if there is none."""
        xp, value = namespace(self.here.value), self.here.value
        wanted, index = self._worth_searching(tolerances.large(value)), xp.arange(len(self.plan.lines))
        first, last = self.plan.solving
        # Where better coefficients have shrunk the variances, they are measured and solved for again.
        again = self.shrunk & ~(wanted & (index >= self.index) & (index <= last)).any()
        chosen = xp.where(wanted & (index >= xp.where(again, first, self.index)), index, len(index)).min()
        begun = self._replace(index=chosen, searching=xp.array(True), shrunk=self.shrunk & ~again)

        def with_search(purpose: Purpose) -> dict[Purpose, Any]:
            return self.searches | {purpose: begun.new_search(purpose, tolerances.scale(value))}

        return begun._replace(searches=switch(begun.line[0], self.searches, with_search))

    def _tell_rescaling(self, found: Point, tolerances: Tolerances) -> tuple[BracketSearch, Point]:
        """The search after this trial, and the point to go on from if it has ended."""
        xp = namespace(found.value)
        search, large = self.searches[Purpose.RESCALE], tolerances.large(self.here.value)
        alone = self.initial & (self.line[1] != ALL_VARIANCES)
        is_variance = (self.plan.variances & (search.direction != 0)).any()
        least_gain = xp.where(alone, large, tolerances.negligible(search.best.value))
        search = search.tell(found, least_gain, xp.where(is_variance, large, 3 * large), is_variance)
        # The initial pass brings a variance to the edge of its plateau, where the gradient can see it.
        flat = (xp.abs(self.here.gradient @ search.direction) < large / 100) & (search.low > 1)
        to_edge = alone & is_variance & flat & search.rises & (search.best.value == self.here.value)
        return search, choose(to_edge, search.edge, search.best)

    def _tell_log_curvature(self, found: Point, scale: Array) -> tuple[CurvatureSearch, Preconditioner]:
        """The search after this trial, and the axes with this one shortened if the loss bends sharply."""
        xp, search, wanted = namespace(scale), self.searches[Purpose.LOG_CURVATURE], _DIFFERENCE**2 * scale
        rise = found.value - self.here.value - self.here.gradient @ search.direction
        gentle = (search.trials == 0) & (xp.abs(rise) < wanted)
        after = search.tell(found, wanted)
        measured = self.plan.longest * xp.where(after.measured, search.size, 1)
        lengths = xp.where(search.direction != 0, measured, self.preconditioner.lengths)
        return after._replace(done=after.done | gentle), self.preconditioner._replace(lengths=lengths)

    def _tell(self, purpose: Purpose, found: Point, tolerances: Tolerances) -> tuple:
        """Whether the search has ended, the searches, and the point and the axes that follow if it has."""
        search, here, axes, series = self.searches[purpose], self.here, self.preconditioner, self.plan.series
        scale, negligible = tolerances.scale(here.value), tolerances.negligible(here.value)
        match purpose:
            case Purpose.RESCALE:
                search, here = self._tell_rescaling(found, tolerances)
            case Purpose.CURVATURE:
                search = search.tell(found, _DIFFERENCE**2 * scale)
                axes = choose(search.measured, axes.calibrated(self.line[1], here, found, scale), axes)
            case Purpose.LOG_CURVATURE:
                search, axes = self._tell_log_curvature(found, scale)
            case Purpose.NEWTON:
                search = search.tell(found)
                here = search.end
            case Purpose.RESCALE_PER_TRIAL:
                search = search.tell(found, negligible / series)
                here = choose(found.finite & (found.value < here.value - negligible), found, here)
            case Purpose.CURVATURE_PER_TRIAL:
                search = search.tell(found, _DIFFERENCE**2 * scale / series)
                lengths = search.steps * series**0.5 / _DIFFERENCE
                axes = axes._replace(lengths=namespace(lengths).where(search.measured, lengths, axes.lengths))
        return search.done, self.searches | {purpose: search}, here, axes

    def tell(self, found: Point, tolerances: Tolerances) -> "Preconditioning":
        """The pass after what was `found` at the trial. If the line has ended, call `begin_line` next."""
        ended, searches, here, axes = switch(
            self.line[0], self.searches, lambda purpose: self._tell(purpose, found, tolerances)
        )
        here, axes = choose(ended, (here, axes), (self.here, self.preconditioner))
        first, last = self.plan.solving
        rescales = (self.line[1] == ALL_VARIANCES) & (self.index >= first) & (self.index <= last)
        shrunk = self.shrunk | (rescales & (here.value < self.here.value - tolerances.large(here.value)))
        after = self._replace(here=here, preconditioner=axes, shrunk=shrunk, searches=searches)
        return after._replace(index=self.index + ended, searching=~ended)
