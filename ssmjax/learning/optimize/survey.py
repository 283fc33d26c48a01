"""A look around a point, along lines that no choice of units can hide.

A gradient is blind to a variance that is a million times too small, and misjudges a coefficient whose units
are large. So a survey rescales the variances together and each positive parameter alone, by powers of ten,
and measures the loss's curvature along the real parameters and along any as sharply known as a period. A fit
opens with one, and ends only when one finds nothing.
"""

import math
from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ssmjax.learning.optimize.arrays import choose, namespace, switch, when
from ssmjax.learning.optimize.linesearch import CurvatureProbe, Point, Scan, WolfeSearch
from ssmjax.learning.optimize.route import ALL_VARIANCES, Basis, Kind, Route
from ssmjax.learning.optimize.separable import SeparateProbes, SeparateScans
from ssmjax.learning.optimize.tolerances import Tolerances

# The length of a probe of the curvature, in a basis that is already right.
_PROBE = 0.1


def _begin(kind: Kind, route: Route, leg: Int[Array, "3"], here: Point, basis: Basis, size: Array) -> Any:
    moved = route.moved(leg).astype(size.dtype)
    match kind:
        case Kind.SCAN:
            return Scan.begin(here, moved * leg[2] * math.log(10))
        case Kind.CURVATURE:
            return CurvatureProbe.begin(here, basis.step(moved * _PROBE))
        case Kind.STIFFNESS:
            return CurvatureProbe.begin(here, moved * route.longest * _PROBE)
        case Kind.NEWTON:
            components = basis.within_reach(-moved * basis.slopes(here.gradient) / size)
            return WolfeSearch.begin(here, basis.step(components))
        case Kind.OWN_SCANS:
            return SeparateScans.begin(here, moved * math.log(10), route.owners, route.series)
        case Kind.OWN_CURVATURES:
            return SeparateProbes.begin(here, basis.step(moved * _PROBE / route.series**0.5))


class Survey(NamedTuple):
    """A survey under way. It has a search for each kind of leg, and only the present one means anything."""

    route: Route
    opening: Bool[Array, ""]
    here: Point
    basis: Basis
    leg: Int[Array, ""]
    under_way: Bool[Array, ""]
    """Whether `leg` has begun. If not, it is the earliest that may come next."""
    shrunk: Bool[Array, ""]
    """Whether the variances have shrunk since the real parameters were solved for."""
    searches: dict[Kind, Any]

    @staticmethod
    def of(route: Route, here: Point) -> "Survey":
        xp = namespace(here.value)
        basis, no = Basis.first(route), xp.array(False)
        searches = {kind: _begin(kind, route, route.legs[0], here, basis, here.value) for kind in route.kinds}
        return Survey(route, no, here, basis, xp.zeros((), int), no, no, searches)

    def restart(self, here: Point, opening: Bool[Array, ""]) -> "Survey":
        no = namespace(opening).array(False)
        return self._replace(here=here, opening=opening, leg=0 * self.leg, under_way=no)

    @property
    def done(self) -> Bool[Array, ""]:
        return self.leg >= len(self.route.legs)

    @property
    def present(self) -> Int[Array, "3"]:
        return self.route.legs[self.leg - self.done]

    @property
    def trial(self) -> Float[Array, " free"]:
        return switch(self.present[0], self.searches, lambda kind: self.searches[kind].trial)

    def _worth_trying(self, plain: Float[Array, ""]) -> Bool[Array, " leg"]:
        """An opening leaves each parameter that the gradient can see where the user put it."""
        xp = namespace(plain)
        moved, (kinds, groups, signs) = self.route.moved(self.route.legs), self.route.legs.T
        slopes, together = signs * xp.where(moved, self.here.gradient, 0).sum(-1), groups == ALL_VARIANCES
        unseen = xp.where(together, slopes, xp.abs(slopes)) < plain
        # Nor does it switch a term off, before that term's lengthscale has had its turn.
        unseen &= together | (signs > 0) | ~(moved & self.route.variances).any(-1)
        # A correlation would run to its bound, to make up for variances that are still wrong.
        unseen &= ~(moved & self.route.shares).any(-1)
        opens = xp.where(kinds == Kind.SCAN, unseen, (kinds != Kind.OWN_SCANS) | together)
        return moved.any(-1) & (opens | ~self.opening)

    def aim(self, tolerances: Tolerances) -> "Survey":
        """Begin the next leg, if the last has ended."""
        return when(~self.under_way, lambda: self._begin_leg(tolerances), self)

    def _begin_leg(self, tolerances: Tolerances) -> "Survey":
        xp = namespace(self.here.value)
        route, here, index = self.route, self.here, xp.arange(len(self.route.legs))
        wanted = self._worth_trying(tolerances.plain(here.value))
        first, last = route.solving
        # Where better coefficients have shrunk the variances, they are measured and solved for again.
        again = self.shrunk & ~(wanted & (index >= self.leg) & (index <= last)).any()
        leg = xp.where(wanted & (index >= xp.where(again, first, self.leg)), index, len(index)).min()
        begun = self._replace(leg=leg, under_way=xp.array(True), shrunk=self.shrunk & ~again)

        def with_search(kind: Kind) -> dict[Kind, Any]:
            search = _begin(kind, route, begun.present, here, self.basis, tolerances.size(here.value))
            return self.searches | {kind: search}

        return begun._replace(searches=switch(begun.present[0], self.searches, with_search))

    def _tell_scan(self, found: Point, tolerances: Tolerances) -> tuple[Scan, Point]:
        xp = namespace(found.value)
        scan, plain = self.searches[Kind.SCAN], tolerances.plain(self.here.value)
        alone = self.opening & (self.present[1] != ALL_VARIANCES)
        is_variance = (self.route.variances & (scan.direction != 0)).any()
        least_gain = xp.where(alone, plain, tolerances.negligible(scan.best.value))
        scan = scan.tell(found, least_gain, xp.where(is_variance, plain, 3 * plain), is_variance)
        # An opening brings a variance to the edge of its plateau, where the gradient can see it.
        flat = (xp.abs(self.here.gradient @ scan.direction) < plain / 100) & (scan.low > 1)
        to_edge = alone & is_variance & flat & scan.rises & (scan.best.value == self.here.value)
        return scan, choose(to_edge, scan.edge, scan.best)

    def _tell_stiffness(self, found: Point, size: Float[Array, ""]) -> tuple[CurvatureProbe, Basis]:
        """Shorten a logarithm's axis if the loss bends sharply along it. None is made longer."""
        xp, probe, wanted = namespace(size), self.searches[Kind.STIFFNESS], _PROBE**2 * size
        rise = found.value - self.here.value - self.here.gradient @ probe.direction
        slack = (probe.trials == 0) & (xp.abs(rise) < wanted)
        after = probe.tell(found, wanted)
        found_lengths = self.route.longest * xp.where(after.measured, probe.size, 1)
        lengths = xp.where(probe.direction != 0, found_lengths, self.basis.lengths)
        return after._replace(done=after.done | slack), self.basis._replace(lengths=lengths)

    def _tell(self, kind: Kind, found: Point, tolerances: Tolerances) -> tuple[Array, dict, Point, Basis]:
        """Whether the search has ended, the searches, and the point and the basis that follow if it has."""
        search, here, basis = self.searches[kind], self.here, self.basis
        size, negligible = tolerances.size(here.value), tolerances.negligible(here.value)
        match kind:
            case Kind.SCAN:
                search, here = self._tell_scan(found, tolerances)
            case Kind.CURVATURE:
                search = search.tell(found, _PROBE**2 * size)
                calibrated = basis.calibrated(self.present[1], here, found, size)
                basis = choose(search.measured, calibrated, basis)
            case Kind.STIFFNESS:
                search, basis = self._tell_stiffness(found, size)
            case Kind.NEWTON:
                search = search.tell(found)
                here = search.end
            case Kind.OWN_SCANS:
                search = search.tell(found, negligible / self.route.series)
                here = choose(found.finite & (found.value < here.value - negligible), found, here)
            case Kind.OWN_CURVATURES:
                search = search.tell(found, _PROBE**2 * size / self.route.series)
                lengths = search.steps * self.route.series**0.5 / _PROBE
                basis = basis._replace(
                    lengths=namespace(lengths).where(search.measured, lengths, basis.lengths)
                )
        return search.done, self.searches | {kind: search}, here, basis

    def tell(self, found: Point, tolerances: Tolerances) -> "Survey":
        ended, searches, here, basis = switch(
            self.present[0], self.searches, lambda kind: self._tell(kind, found, tolerances)
        )
        here, basis = choose(ended, (here, basis), (self.here, self.basis))
        first, last = self.route.solving
        rescales = (self.present[1] == ALL_VARIANCES) & (self.leg >= first) & (self.leg <= last)
        shrunk = self.shrunk | (rescales & (here.value < self.here.value - tolerances.plain(here.value)))
        return Survey(self.route, self.opening, here, basis, self.leg + ended, ~ended, shrunk, searches)
