"""The default descent: L-BFGS (Nocedal and Wright 2006, algorithm 7.4)."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

from jaxtyping import Array, Float

from ssmjax.learning.optimize.arrays import choose, namespace, pytree_dataclass, scan
from ssmjax.learning.optimize.descent import Descent
from ssmjax.learning.optimize.linesearch import Point, WolfeSearch
from ssmjax.learning.optimize.preconditioner import Preconditioner

_MEMORY = 20


class Secants(NamedTuple):
    """The latest steps, newest last, and the change of gradient over each."""

    steps: Float[Array, "memory free"]
    changes: Float[Array, "memory free"]
    weights: Float[Array, " memory"]
    """One over each pair's product, or zero in a row that is not yet filled."""

    @staticmethod
    def none(like: Float[Array, " free"]) -> "Secants":
        zeros = namespace(like).zeros((_MEMORY, len(like)), like.dtype)
        return Secants(zeros, zeros, zeros[:, 0])

    def after(self, step: Float[Array, " free"], change: Float[Array, " free"]) -> "Secants":
        """The secants with this pair added, if its curvature is positive: directions must lead downhill."""
        xp = namespace(step)
        weight = 1 / (step @ change)
        rows = (
            xp.concatenate([old[1:], new[None]])
            for old, new in zip(self, (step, change, weight), strict=True)
        )
        return choose((weight > 0) & xp.isfinite(weight), Secants(*rows), self)

    def solve(self, gradient: Float[Array, " free"]) -> Float[Array, " free"]:
        """The estimated inverse Hessian times `gradient`, by the two-loop recursion."""

        def remove(rest: Array, row: tuple) -> tuple[Array, Array]:
            step, change, weight = row
            share = weight * (step @ rest)
            return rest - share * change, share

        def restore(found: Array, row: tuple) -> tuple[Array, None]:
            step, change, weight, share = row
            return found + (share - weight * (change @ found)) * step, None

        xp, change, weight = namespace(gradient), self.changes[-1], self.weights[-1]
        # With nothing to go by, the step is no longer than one.
        inverse_scale = xp.where(
            weight > 0, weight * (change @ change), xp.maximum(xp.linalg.norm(gradient), 1)
        )
        rest, shares = scan(remove, gradient, self, reverse=True)
        return scan(restore, rest / inverse_scale, (*self, shares))[0]


@pytree_dataclass
class LBFGS(Descent):
    """A descent along preconditioned L-BFGS directions, with a Wolfe line search."""

    is_preconditioned: ClassVar[bool] = True

    line: WolfeSearch
    secants: Secants
    direction: Float[Array, " free"]
    """The line's direction. It and the secants are in the preconditioner's axes."""
    scale: Float[Array, ""]

    @staticmethod
    def at(here: Point, scale: Float[Array, ""]) -> "LBFGS":
        xp = namespace(here.value)
        zeros = xp.zeros_like(here.position)
        line = WolfeSearch.begin(here, zeros)._replace(done=xp.array(True))
        return LBFGS(xp.zeros((), int), line, Secants.none(zeros), zeros, scale)

    @property
    def trial(self) -> Array:
        return self.line.trial

    @property
    def here(self) -> Point:
        return self.line.end

    @property
    def stepped(self) -> Array:
        return self.line.done

    @property
    def at_kink(self) -> Array:
        return self.line.turns

    def restart(self, here: Point, scale: Array) -> "LBFGS":
        return LBFGS.at(here, scale)

    def begin_step(self, preconditioner: Preconditioner, objective: Callable | None) -> "LBFGS":
        slopes, before = (
            preconditioner.slopes(each.gradient) / self.scale for each in (self.here, self.line.start)
        )
        secants = self.secants.after(self.line.low * self.direction, slopes - before)
        # Before it gives up, it forgets its curvature and tries plain descent.
        secants = choose(self.quiet_steps == 2, Secants.none(slopes), secants)
        direction = preconditioner.clipped(-secants.solve(slopes))
        line = WolfeSearch.begin(self.here, preconditioner.step(direction))
        return LBFGS(self.quiet_steps, line, secants, direction, self.scale)

    def tell(self, found: Point, negligible: Array) -> "LBFGS":
        line = self.line.tell(found)
        quiet = line.start.value - line.end.value <= negligible
        quiet_steps = choose(line.done, quiet * (self.quiet_steps + 1), self.quiet_steps)
        return LBFGS(quiet_steps, line, self.secants, self.direction, self.scale)
