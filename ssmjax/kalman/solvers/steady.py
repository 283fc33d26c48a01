"""The gain that a filter settles to when its system repeats, and how long that takes."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from ssmjax.core.linalg import broadcasting, matmul, outer, vecmat
from ssmjax.kalman.powers import Move
from ssmjax.kalman.span import Span
from ssmjax.kalman.step import GaussianState, Innovation
from ssmjax.kalman.system import System


def tolerance(like: Array) -> float:
    """The relative change that counts as settled: about the rounding error that the filter itself gathers."""
    return min(4096 * float(jnp.finfo(like.dtype).eps), 1e-4)


def _step(covariance: Array, system: System) -> tuple[Array, Innovation]:
    state = GaussianState(jnp.zeros((len(covariance), 1)), covariance)
    state, innovations = system.decorrelate(jnp.zeros(1)).update(system.predict(state))
    return state.covariance, jax.tree.map(lambda leaf: leaf[0], innovations)


def _closed_loop(system: System, gain: Float[Array, " state"]) -> Move:
    """What a step with this gain does to the filter's error."""
    kept = jnp.eye(len(gain)) - outer(gain, system.observation[0])
    added = matmul(matmul(kept, system.process_covariance.dense()), kept.T)
    return Move(matmul(kept, system.transition.dense()), added + system.noise_covariance * outer(gain, gain))


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _settle(system: System, doublings: int) -> tuple[Float[Array, "state state"], Float[Array, ""]]:
    """The filtered covariance by the doubling algorithm, and the steps that it took, or else zeros."""
    size, eps = system.observation.shape[-1], jnp.finfo(system.observation.dtype).eps
    known = GaussianState(jnp.zeros((size, 1)), jnp.zeros((size, size)))
    first = Span.empty(known, jnp.eye(size)).step(system, system.decorrelate(jnp.zeros(1)))
    # An entry that no observation sees never settles, and need not.
    unseen = eps * jnp.diagonal(first.information).max()

    def double(carry: tuple) -> tuple:
        span, count, _ = carry
        longer = span.then(span)
        before, after = jnp.diagonal(span.information), jnp.diagonal(longer.information)
        return longer, count + 1, (jnp.abs(after - before) <= tolerance(after) * after + unseen).all()

    span, count, settled = jax.lax.while_loop(
        lambda carry: ~carry[2] & (carry[1] < doublings), double, (first, jnp.zeros(()), jnp.array(False))
    )
    settled &= jnp.isfinite(span.covariance).all() & (unseen > 0)
    return jnp.where(settled, (span.covariance + span.covariance.T) / 2, 0), jnp.where(settled, 2**count, 0)


@_settle.defjvp
@broadcasting
def _settle_jvp(doublings: int, primals: tuple, tangents: tuple) -> tuple:
    """The derivative at the fixed point: each step's change passes through the later steps' closed loop."""
    covariance, steps = _settle(*primals, doublings)
    _, change, innovation = jax.jvp(partial(_step, covariance), primals, tangents, has_aux=True)
    move = Move(_closed_loop(primals[0], innovation.gain).transition, change)
    return (covariance, steps), (
        move.repeated(steps, doublings + 1).process_covariance,
        jnp.zeros_like(steps),
    )


class Steady(NamedTuple):
    """A filter of one output, once its gain has stopped changing. It is finite even if it never does."""

    covariance: Float[Array, "state state"]
    gain: Float[Array, " state"]
    variance: Float[Array, ""]
    """That of an innovation."""
    observation: Float[Array, " state"]
    ahead: Float[Array, " state"]
    """The row that predicts the next value from a filtered mean."""
    loop: Move
    memory: Float[Array, ""]
    """After this many steps, a covariance has forgotten where it began. It is infinite if too long."""

    @staticmethod
    def of(system: System, longest: int) -> "Steady":
        # The last doubling only confirms the one before.
        covariance, steps = _settle(system, longest.bit_length())
        innovation, settles = _step(covariance, system)[1], steps > 0
        return Steady(
            covariance,
            innovation.gain,
            jnp.where(settles, innovation.variance, 1),
            system.observation[0],
            vecmat(system.observation[0], system.transition.dense()),
            jax.tree.map(lambda leaf: jnp.where(settles, leaf, 0), _closed_loop(system, innovation.gain)),
            stop_gradient(jnp.where(settles, steps / 2, jnp.inf)),
        )
