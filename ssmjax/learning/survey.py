"""A look around a point, along lines that no choice of units can hide.

A gradient is blind to a variance that is a million times too small, and misjudges a coefficient whose units
are large. So a survey rescales the variances together and each positive parameter alone, by powers of ten,
and measures the loss's curvature along the real parameters. A fit opens with one, and ends only when one
finds nothing.
"""

import math
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ssmjax.learning.linesearch import CurvatureProbe, Point, Scan, WolfeSearch
from ssmjax.learning.route import ALL_VARIANCES, Basis, Kind, Route
from ssmjax.learning.separable import SeparateProbes, SeparateScans
from ssmjax.learning.tolerances import Tolerances

# The length of a probe of the curvature, in a basis that is already right.
_PROBE = 0.1


def _begin(kind: Kind, route: Route, leg: Int[Array, "3"], here: Point, basis: Basis, size: Array) -> Any:
    moved = route.moved(leg).astype(size.dtype)
    match kind:
        case Kind.SCAN:
            return Scan.begin(here, moved * leg[2] * math.log(10))
        case Kind.CURVATURE:
            return CurvatureProbe.begin(here, basis.step(moved * _PROBE))
        case Kind.NEWTON:
            components = basis.within_reach(-moved * basis.slopes(here.gradient) / size)
            return WolfeSearch.begin(here, basis.step(components))
        case Kind.OWN_SCANS:
            return SeparateScans.begin(here, moved * math.log(10), route.owners, route.series)
        case Kind.OWN_CURVATURES:
            return SeparateProbes.begin(here, basis.step(moved * _PROBE / route.series**0.5))


class Survey(eqx.Module):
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
        basis, no = Basis.first(route), jnp.array(False)
        searches = {kind: _begin(kind, route, route.legs[0], here, basis, here.value) for kind in route.kinds}
        return Survey(route, no, here, basis, jnp.zeros((), int), no, no, searches)

    def restart(self, here: Point, opening: Bool[Array, ""]) -> "Survey":
        return replace(self, here=here, opening=opening, leg=jnp.zeros((), int), under_way=jnp.array(False))

    @property
    def done(self) -> Bool[Array, ""]:
        return self.leg >= len(self.route.legs)

    def _present(self, by_kind: dict[Kind, PyTree]) -> PyTree:
        (_, chosen), *others = sorted(by_kind.items())
        for kind, other in others:
            chosen = optax.tree.where(self.route.legs[self.leg, 0] == kind, other, chosen)
        return chosen

    @property
    def trial(self) -> Float[Array, " free"]:
        return self._present({kind: search.trial for kind, search in self.searches.items()})

    def _worth_trying(self, plain: Float[Array, ""]) -> Bool[Array, " leg"]:
        """An opening leaves each parameter that the gradient can see where the user put it."""
        moved, (kinds, groups, signs) = self.route.moved(self.route.legs), self.route.legs.T
        slopes, together = signs * jnp.where(moved, self.here.gradient, 0).sum(-1), groups == ALL_VARIANCES
        unseen = jnp.where(together, slopes, jnp.abs(slopes)) < plain
        # Nor does it switch a term off, before that term's lengthscale has had its turn.
        unseen &= together | (signs > 0) | ~(moved & self.route.variances).any(-1)
        opens = jnp.where(kinds == Kind.SCAN, unseen, (kinds != Kind.OWN_SCANS) | together)
        return moved.any(-1) & (opens | ~self.opening)

    def aim(self, tolerances: Tolerances) -> "Survey":
        """Begin the next leg, if the last has ended."""
        route, here, index = self.route, self.here, jnp.arange(len(self.route.legs))
        wanted = self._worth_trying(tolerances.plain(here.value))
        first, last = route.solving
        # Where better coefficients have shrunk the variances, they are measured and solved for again.
        again = self.shrunk & ~(wanted & (index >= self.leg) & (index <= last)).any()
        leg = jnp.where(wanted & (index >= jnp.where(again, first, self.leg)), index, len(index)).min()
        size = tolerances.size(here.value)
        searches = {
            kind: _begin(kind, route, route.legs[leg], here, self.basis, size) for kind in route.kinds
        }
        begun = replace(
            self, leg=leg, under_way=jnp.array(True), shrunk=self.shrunk & ~again, searches=searches
        )
        return optax.tree.where(self.under_way, self, begun)

    def _tell_scan(self, found: Point, tolerances: Tolerances) -> tuple[Scan, Point]:
        scan, plain = self.searches[Kind.SCAN], tolerances.plain(self.here.value)
        alone = self.opening & (self.route.legs[self.leg, 1] != ALL_VARIANCES)
        is_variance = (self.route.variances & (scan.direction != 0)).any()
        least_gain = jnp.where(alone, plain, tolerances.negligible(scan.best.value))
        scan = scan.tell(found, least_gain, jnp.where(is_variance, plain, 3 * plain), is_variance)
        # An opening brings a variance to the edge of its plateau, where the gradient can see it.
        flat = (jnp.abs(self.here.gradient @ scan.direction) < plain / 100) & (scan.low > 1)
        to_edge = alone & is_variance & flat & scan.rises & (scan.best.value == self.here.value)
        return scan, optax.tree.where(to_edge, scan.edge, scan.best)

    def _tell(self, kind: Kind, found: Point, tolerances: Tolerances) -> tuple[Any, Point, Basis]:
        """One search's next state, with the point and the basis that follow if that is its last."""
        search, here, basis = self.searches[kind], self.here, self.basis
        size, negligible = tolerances.size(here.value), tolerances.negligible(here.value)
        match kind:
            case Kind.SCAN:
                search, here = self._tell_scan(found, tolerances)
            case Kind.CURVATURE:
                search = search.tell(found, _PROBE**2 * size)
                calibrated = basis.calibrated(self.route.legs[self.leg, 1], here, found, size)
                basis = optax.tree.where(search.measured, calibrated, basis)
            case Kind.NEWTON:
                search = search.tell(found)
                here = search.end
            case Kind.OWN_SCANS:
                search = search.tell(found, negligible / self.route.series)
                here = optax.tree.where(found.finite & (found.value < here.value - negligible), found, here)
            case Kind.OWN_CURVATURES:
                search = search.tell(found, _PROBE**2 * size / self.route.series)
                lengths = search.steps * self.route.series**0.5 / _PROBE
                basis = replace(basis, lengths=jnp.where(search.measured, lengths, basis.lengths))
        return search, here, basis

    def tell(self, found: Point, tolerances: Tolerances) -> "Survey":
        told = {kind: self._tell(kind, found, tolerances) for kind in self.searches}
        ended, *outcome = self._present({kind: (each[0].done, *each[1:]) for kind, each in told.items()})
        here, basis = optax.tree.where(ended, outcome, [self.here, self.basis])
        first, last = self.route.solving
        rescales = (self.route.legs[self.leg, 1] == ALL_VARIANCES) & (self.leg >= first) & (self.leg <= last)
        shrunk = self.shrunk | (rescales & (here.value < self.here.value - tolerances.plain(here.value)))
        searches = {kind: each[0] for kind, each in told.items()}
        return Survey(self.route, self.opening, here, basis, self.leg + ended, ~ended, shrunk, searches)
