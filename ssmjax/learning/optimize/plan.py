"""The line searches that preconditioning makes, in order. They follow from each parameter's role."""

import enum
from dataclasses import field

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssmjax.core.parameters import named_leaves
from ssmjax.learning.free.unconstrained import FreeParameters
from ssmjax.learning.objectives.aliasing import periods_in
from ssmjax.learning.optimize.arrays import STATIC, namespace, pytree_dataclass

# A parameter with more entries than this is rescaled as a whole.
_MOST_RESCALED = 32
# Past this many real numbers, the largest parameters (a network's weights, say) keep their own units.
_MOST_MEASURED = 64
# The likelihood has a peak every few percent along a season's period, and a fit should climb the nearest.
_PERIOD_AXIS = 0.01
ALL_VARIANCES = -2
"""The group of a line that rescales every variance at once."""


class Purpose(enum.IntEnum):
    """What a line search is for."""

    RESCALE = 0
    """To move a group of bounded parameters by powers of ten."""
    CURVATURE = 1
    """To measure the curvature along a real parameter."""
    NEWTON = 2
    """To solve for the real parameters, once they are measured."""
    RESCALE_PER_TRIAL = 3
    CURVATURE_PER_TRIAL = 4
    LOG_CURVATURE = 5
    """To measure the curvature along a positive parameter that may be sharply known, such as a period."""


@pytree_dataclass
class SearchPlan:
    """The lines to search along, and what their searches need to know of each coordinate."""

    lines: Int[Array, "line 3"]
    """A `Purpose`, the group or axis that the line follows, and a sign."""
    groups: Int[Array, " free"]
    """Which coordinates move together, or -1 for one that no line moves alone."""
    variances: Bool[Array, " free"]
    unitless: Bool[Array, " free"]
    """Correlations, probabilities and the like."""
    reals: Int[Array, " real"]
    """The real parameters that all series share."""
    linear: Bool[Array, " free"]
    """Those, and the real parameters that each series has for itself."""
    solved: Bool[Array, " free"]
    """Those of them that a Newton step solves for. It would bend the dynamics to cancel a bad start."""
    longest: Float[Array, " free"]
    """The greatest length of each axis that is not measured in the data's units."""
    owners: Int[Array, " free"]
    """The series that has each coordinate for itself, or -1."""
    series: int = field(metadata=STATIC)
    """How many series have parameters of their own."""
    purposes: frozenset[Purpose] = field(metadata=STATIC)
    solving: tuple[int, int] = field(metadata=STATIC)
    """The first and last of the lines that solve for the real parameters and then shrink the variances."""

    @staticmethod
    def of(free: FreeParameters, measure: bool) -> "SearchPlan":
        """The plan for these parameters. It measures curvatures only if told to `measure`."""
        transforms, periods = free.transforms(), periods_in(free.model)
        roles = {leaf.name: leaf.role for leaf in named_leaves(free.model) if leaf.name in transforms}
        ends = np.cumsum([each.logarithmic.size for each in transforms.values()])
        places = dict(zip(transforms, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        groups, owners = np.full((2, ends[-1]), -1)
        variances, unitless, linear, solved = np.zeros((4, ends[-1]), bool)
        longest = np.ones(ends[-1])
        rescalings: list[tuple] = []
        curvatures: list[tuple] = []
        log_curvatures: list[tuple] = []
        reals: list[int] = []

        def order(name: str) -> tuple:
            # Variances go first: a lengthscale shows only once its term is large enough to matter.
            return roles[name] != "variance", roles[name] == "dynamics", len(places[name])

        for name in sorted(transforms, key=order):
            transform, own, is_variance = transforms[name], name in free.per_trial, roles[name] == "variance"
            rows = places[name].reshape(len(transform.logarithmic) if own else 1, -1)
            if own:
                owners[rows] = np.arange(len(rows))[:, None]
            if name in periods:
                longest[rows] = _PERIOD_AXIS
            if not transform.linear:
                logarithmic = transform.logarithmic.reshape(rows.shape)[0]
                logs, others = rows[:, logarithmic], rows[:, ~logarithmic]
                variances[logs], unitless[others] = is_variance, True
                members = [*logs.T] if logs.shape[1] <= _MOST_RESCALED else [logs]
                may_be_sharp = len(members) * (measure and not own and not is_variance)
                # A correlation or a probability has plateaus too, where it nears a bound.
                for i, member in enumerate(members + [*others.T] * (others.shape[1] <= _MOST_RESCALED)):
                    groups[member] = group = groups.max() + 1
                    # Ten times a season's period is another model, whose diffuse likelihood does not compare.
                    if name not in periods:
                        rescalings += [(Purpose.RESCALE, group, 1), (Purpose.RESCALE, group, -1)]
                        rescalings += [(Purpose.RESCALE_PER_TRIAL, group, 1)] * own
                    log_curvatures += [(Purpose.LOG_CURVATURE, group, 1)] * (i < may_be_sharp)
            elif measure and len(curvatures) + rows.shape[1] <= _MOST_MEASURED:
                linear[rows], solved[rows] = True, roles[name] != "dynamics"
                for column in rows.T:
                    groups[column] = group = groups.max() + 1
                    shared = Purpose.CURVATURE, len(reals), 1
                    curvatures.append((Purpose.CURVATURE_PER_TRIAL, group, 1) if own else shared)
                    reals += [] if own else [*column]

        together = [(Purpose.RESCALE, ALL_VARIANCES, 1), (Purpose.RESCALE, ALL_VARIANCES, -1)]
        together += [(Purpose.RESCALE_PER_TRIAL, ALL_VARIANCES, 1)] * int((variances & (owners >= 0)).any())
        solve = [*curvatures, (Purpose.NEWTON, 0, 1), *together[1:]] if curvatures else []
        lines, moves = together + solve + rescalings + log_curvatures, free.moves()
        return SearchPlan(
            jnp.array(np.array(lines)),
            jnp.where(moves, groups, -1),
            moves & variances,
            moves & unitless,
            jnp.array(reals, int),
            moves & linear,
            moves & solved,
            jnp.array(longest),
            jnp.array(owners),
            int(owners.max()) + 1,
            frozenset(purpose for purpose, _, _ in lines),
            (len(together), len(together + solve) - 1),
        )

    def moved(self, lines: Int[Array, "*line 3"]) -> Bool[Array, "*line free"]:
        """Which coordinates each of these lines moves."""
        xp, purpose, group = namespace(lines), lines[..., :1], lines[..., 1:2]
        moved = xp.where(group == ALL_VARIANCES, self.variances, self.groups == group)
        if Purpose.NEWTON in self.purposes:
            moved = xp.where(purpose == Purpose.NEWTON, self.solved, moved)
        if Purpose.CURVATURE in self.purposes:
            is_axis = xp.arange(len(self.groups)) == self.reals[xp.clip(group, 0, len(self.reals) - 1)]
            moved = xp.where(purpose == Purpose.CURVATURE, self.linear & is_axis, moved)
        return moved & ((purpose != Purpose.RESCALE_PER_TRIAL) | (self.owners >= 0))
