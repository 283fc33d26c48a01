"""Which lines a survey follows, in order, and the basis that it measures on the way."""

import enum
from dataclasses import field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssmjax.core.parameters import named_leaves
from ssmjax.learning.free.unconstrained import FreeParameters
from ssmjax.learning.objectives.aliasing import periods_in
from ssmjax.learning.optimize.arrays import STATIC, namespace, record, with_entries
from ssmjax.learning.optimize.linesearch import Point

# A parameter with more entries than this is rescaled as a whole.
_MOST_SCANNED = 32
# Past this many real numbers, the largest parameters (a network's weights, say) keep their own units.
_MOST_MEASURED = 64
# Keeps one step from throwing a log variance so far that its gradient vanishes.
_LONGEST_STEP = 3.0
# The likelihood has a peak every few percent along a season's period, and a fit should climb the nearest.
_PERIOD_AXIS = 0.01
ALL_VARIANCES = -2
"""The group of a leg that rescales every variance at once."""


class Kind(enum.IntEnum):
    SCAN = 0
    CURVATURE = 1
    NEWTON = 2
    OWN_SCANS = 3
    OWN_CURVATURES = 4
    STIFFNESS = 5


@record
class Route:
    """The legs of a survey, and what they need to know of each coordinate."""

    legs: Int[Array, "leg 3"]
    """A kind, the group or axis that it follows, and a sign."""
    groups: Int[Array, " free"]
    """Which coordinates move together, or -1 for one that no leg moves alone."""
    variances: Bool[Array, " free"]
    shares: Bool[Array, " free"]
    """Correlations, probabilities and the like, which have no units."""
    reals: Int[Array, " real"]
    """The real parameters that all series share."""
    linear: Bool[Array, " free"]
    """Those, and the real parameters that each series has for itself."""
    solved: Bool[Array, " free"]
    """Those of them that a Newton step solves for."""
    longest: Float[Array, " free"]
    """The greatest length of each axis that a survey does not measure in the data's units."""
    owners: Int[Array, " free"]
    """The series that has each coordinate for itself, or -1."""
    series: int = field(metadata=STATIC)
    """How many series have parameters of their own."""
    kinds: frozenset[Kind] = field(metadata=STATIC)
    solving: tuple[int, int] = field(metadata=STATIC)
    """The first and last of the legs that solve for the real parameters and then shrink the variances."""

    @staticmethod
    def of(free: FreeParameters, measure: bool) -> "Route":
        transforms, per_trial, periods = free.transforms(), free.per_trial, periods_in(free.model)
        ends = np.cumsum([each.logarithmic.size for each in transforms.values()])
        places = dict(zip(transforms, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        groups, owners = np.full((2, ends[-1]), -1)
        variances, unitless, linear, solved = np.zeros((4, ends[-1]), bool)
        longest = np.ones(ends[-1])
        scans: list[tuple] = []
        probes: list[tuple] = []
        stiff: list[tuple] = []
        reals: list[int] = []
        # Variances go first: a lengthscale shows only once its term is large enough to matter.
        roles = {leaf.name: leaf.role for leaf in named_leaves(free.model) if leaf.name in transforms}
        is_variance = {name: role == "variance" for name, role in roles.items()}
        is_dynamics = {name: role == "dynamics" for name, role in roles.items()}
        order = {name: (not is_variance[name], is_dynamics[name], len(places[name])) for name in transforms}
        for name in sorted(transforms, key=order.__getitem__):
            transform, own = transforms[name], name in per_trial
            rows = places[name].reshape(len(transform.logarithmic) if own else 1, -1)
            if own:
                owners[rows] = np.arange(len(rows))[:, None]
            if name in periods:
                longest[rows] = _PERIOD_AXIS
            if not transform.linear:
                logarithmic = transform.logarithmic.reshape(rows.shape)[0]
                scales, shares = rows[:, logarithmic], rows[:, ~logarithmic]
                variances[scales], unitless[shares] = is_variance[name], True
                lines = [*scales.T] if scales.shape[1] <= _MOST_SCANNED else [scales]
                may_be_stiff = len(lines) * (measure and not own and not is_variance[name])
                # A correlation or a share has plateaus too, where it nears a bound.
                for i, line in enumerate(lines + [*shares.T] * (shares.shape[1] <= _MOST_SCANNED)):
                    groups[line] = group = groups.max() + 1
                    # Ten times a season's period is another model, whose diffuse likelihood does not compare.
                    if name not in periods:
                        scans += [(Kind.SCAN, group, 1), (Kind.SCAN, group, -1)]
                        scans += [(Kind.OWN_SCANS, group, 1)] * own
                    stiff += [(Kind.STIFFNESS, group, 1)] * (i < may_be_stiff)
            elif measure and len(probes) + rows.shape[1] <= _MOST_MEASURED:
                linear[rows], solved[rows] = True, not is_dynamics[name]
                for column in rows.T:
                    groups[column] = group = groups.max() + 1
                    probes.append((Kind.OWN_CURVATURES, group, 1) if own else (Kind.CURVATURE, len(reals), 1))
                    reals += [] if own else [*column]

        own_scale = [(Kind.OWN_SCANS, ALL_VARIANCES, 1)] * int((variances & (owners >= 0)).any())
        scale = [(Kind.SCAN, ALL_VARIANCES, 1), (Kind.SCAN, ALL_VARIANCES, -1), *own_scale]
        solve = [*probes, (Kind.NEWTON, 0, 1), *scale[1:]] if probes else []
        legs = scale + solve + scans + stiff
        moves = jnp.concatenate([each.moves.ravel() for each in transforms.values()])
        return Route(
            jnp.array(np.array(legs)),
            jnp.where(moves, groups, -1),
            moves & variances,
            moves & unitless,
            jnp.array(reals, int),
            moves & linear,
            moves & solved,
            jnp.array(longest),
            jnp.array(owners),
            int(owners.max()) + 1,
            frozenset(kind for kind, _, _ in legs),
            (len(scale), len(scale + solve) - 1),
        )

    def moved(self, legs: Int[Array, "*leg 3"]) -> Bool[Array, "*leg free"]:
        """The coordinates that a leg is for."""
        xp, kind, group = namespace(legs), legs[..., :1], legs[..., 1:2]
        moved = xp.where(group == ALL_VARIANCES, self.variances, self.groups == group)
        if Kind.NEWTON in self.kinds:
            moved = xp.where(kind == Kind.NEWTON, self.solved, moved)
        if Kind.CURVATURE in self.kinds:
            is_axis = xp.arange(len(self.groups)) == self.reals[xp.clip(group, 0, len(self.reals) - 1)]
            moved = xp.where(kind == Kind.CURVATURE, self.linear & is_axis, moved)
        return moved & ((kind != Kind.OWN_SCANS) | (self.owners >= 0))


class Basis(NamedTuple):
    """Axes along which the loss has about the same curvature, which is its size."""

    where: Int[Array, " real"]
    columns: Float[Array, "real real"]
    """The axes among the real parameters that all series share, which lie at `where`."""
    lengths: Float[Array, " free"]
    """The length of each other axis."""
    reach: Float[Array, " free"]
    """How far one step may go along each."""

    @staticmethod
    def first(route: Route) -> "Basis":
        xp = namespace(route.owners)
        # A series' own parameter bends only its share of the loss.
        lengths = xp.where(route.owners >= 0, route.series**0.5, 1).astype(float)
        return Basis(route.reals, xp.eye(route.reals.size), route.longest * lengths, _LONGEST_STEP / lengths)

    def step(self, components: Float[Array, " free"]) -> Float[Array, " free"]:
        return with_entries(self.lengths * components, self.where, self.columns @ components[self.where])

    def slopes(self, gradient: Float[Array, " free"]) -> Float[Array, " free"]:
        return with_entries(self.lengths * gradient, self.where, gradient[self.where] @ self.columns)

    def within_reach(self, components: Float[Array, " free"]) -> Float[Array, " free"]:
        return components / namespace(components).maximum(1, (abs(components) / self.reach).max())

    def calibrated(self, axis: Int[Array, ""], start: Point, found: Point, size: Float[Array, ""]) -> "Basis":
        """Give one of the columns the curvature `size`, and make the later ones conjugate to it."""
        step, change = (
            (found.position - start.position)[self.where],
            (found.gradient - start.gradient)[self.where],
        )
        xp = namespace(step)
        bend, index = change @ step, xp.arange(len(step))
        shares = xp.where((index > axis) & (bend > 0), change @ self.columns / bend, 0)
        column = step * xp.sqrt(size / xp.abs(bend))
        return self._replace(
            columns=xp.where(index == axis, column[:, None], self.columns - xp.outer(step, shares))
        )
