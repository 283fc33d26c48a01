"""L-BFGS's estimate of the inverse Hessian (Nocedal and Wright 2006, algorithm 7.4)."""

from typing import NamedTuple

from jaxtyping import Array, Float

from ssmjax.learning.optimize.arrays import choose, namespace, scan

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
        """A pair that shows no upward bend is left out, so that every direction leads downhill."""
        xp = namespace(step)
        weight = 1 / (step @ change)
        rows = (
            xp.concatenate([old[1:], new[None]])
            for old, new in zip(self, (step, change, weight), strict=True)
        )
        return choose((weight > 0) & xp.isfinite(weight), Secants(*rows), self)

    def solve(self, gradient: Float[Array, " free"]) -> Float[Array, " free"]:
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
