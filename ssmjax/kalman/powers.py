"""Many equal steps of a linear system as one, by repeated squaring."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ssmjax.core.branching import for_whole_batch
from ssmjax.core.linalg import broadcasting, matmul

_DOUBLINGS = 40


class Move(NamedTuple):
    transition: Float[Array, "state state"]
    process_covariance: Float[Array, "state state"]

    @staticmethod
    def stay(size: int) -> "Move":
        return Move(jnp.eye(size), jnp.zeros((size, size)))

    def applied_to(self, covariance: Float[Array, "state state"]) -> Float[Array, "state state"]:
        return matmul(matmul(self.transition, covariance), self.transition.T) + self.process_covariance

    def then(self, other: "Move", wanted: Bool[Array, ""] | bool = True) -> "Move":
        """Both moves in a row, or this one alone if the other is not wanted."""
        both = Move(matmul(other.transition, self.transition), other.applied_to(self.process_covariance))
        return both if wanted is True else self.unless(wanted, both)

    def unless(self, condition: Bool[Array, ""] | bool, other: "Move") -> "Move":
        return Move(*(jnp.where(condition, theirs, mine) for mine, theirs in zip(self, other, strict=True)))

    @jax.jit
    def stationary_covariance(self) -> Float[Array, "state state"]:
        """The covariance that the move keeps as it is, by doubling. It is NaN unless the state forgets."""
        rest, found = jax.lax.scan(lambda move, _: (move.then(move), None), self, length=_DOUBLINGS)[0]
        return jnp.where(jnp.abs(rest).max() < 1e-6, (found + found.T) / 2, jnp.nan)

    def repeated(self, count: Array | int, bits: int) -> "Move":
        """`count` times over, which must be under `2**bits`."""

        def double(carry: tuple[Move, Move], bit: Array) -> tuple[tuple[Move, Move], None]:
            (total, power), left = carry, jnp.asarray(count).astype(jnp.int32) >> bit
            return (total.then(power, left % 2 == 1), power.then(power, left > 1)), None

        return jax.lax.scan(double, (Move.stay(len(self.transition)), self), jnp.arange(bits))[0][0]


def spanned(steps: Move, first: Float[Array, " row"], count: Float[Array, " row"], bits: int) -> Move:
    """For each row, `count` of the `steps` from the one at `first` on, as one move. The last step repeats.

    Each round doubles the length of the steps, and there is one for each binary digit of the largest count.
    """
    first, count, last = first.astype(jnp.int32), count.astype(jnp.int32), len(steps.transition) - 1

    def double(carry: tuple, bit: Array) -> tuple:
        (totals, powers, at), left = carry, count >> bit

        def power_from(index: Array) -> Move:
            return jax.tree.map(lambda leaf: leaf[jnp.clip(index, 0, last)], powers)

        later = power_from(jnp.arange(last + 1) + jnp.minimum(1 << bit, last))
        return (
            jax.vmap(Move.then)(totals, power_from(at), left % 2 == 1),
            jax.vmap(Move.then, (0, 0, None))(powers, later, left.max() > 1),
            at + ((left % 2) << bit),
        )

    def unless_done(carry: tuple, bit: Array) -> tuple[tuple, None]:
        return jax.lax.cond(
            for_whole_batch(count.max() >> bit <= 0), lambda: carry, lambda: double(carry, bit)
        ), None

    stay = jax.vmap(lambda _: Move.stay(steps.transition.shape[-1]))(count)
    return jax.lax.scan(unless_done, (stay, steps, first), jnp.arange(bits, dtype=jnp.int32))[0][0]


def _by_jacobian(function: Callable[[Array, Array], PyTree]) -> Callable[[Array, Array], PyTree]:
    """The function, with derivatives of any order in its first argument found in forward mode."""

    @jax.custom_jvp
    def wrapped(vector: Array, fixed: Array) -> PyTree:
        return function(vector, fixed)

    @wrapped.defjvp
    @broadcasting
    def _jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[PyTree, PyTree]:
        twice = jax.jacfwd(lambda *given: (function(*given),) * 2, has_aux=True)
        jacobian, value = _by_jacobian(twice)(*primals)
        return value, jax.tree.map(lambda slopes: (slopes * tangents[0]).sum(-1), jacobian)

    return wrapped


def repeated(
    one_step: Callable[[Array], Move], parameters: Float[Array, " parameter"], count: Float[Array, ""]
) -> Move:
    """A whole number of steps, where `one_step` builds a step from a few parameters and no other tracer.

    The loop runs once for each further binary digit of the largest count in a batch, so not at all on
    consecutive times. Reverse mode cannot pass through a loop of unknown length, so it gets a Jacobian.
    """

    def power(parameters: Array, count: Array) -> Move:
        def double(carry: tuple[Move, Move, Array]) -> tuple[Move, Move, Array]:
            total, square, left = carry
            square, left = square.then(square), left // 2
            return total.then(square, left % 2 == 1), square, left

        step = one_step(parameters)
        first = Move.stay(len(step.transition)).unless(count % 2 == 1, step), step, count
        return jax.lax.while_loop(lambda carry: ~for_whole_batch(~(carry[2] > 1)), double, first)[0]

    return _by_jacobian(power)(parameters, count)
