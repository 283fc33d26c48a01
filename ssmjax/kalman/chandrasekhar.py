"""The likelihood of a stationary system on a regular grid, at O(d) a step.

Started from the stationary covariance, the filter's covariance changes by a matrix of rank one at each
step. Chandrasekhar's recursion carries that one vector in its place. Once the vector has died away, the
gain is constant, and the rest of a long series takes a few matrix products.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ssmjax.core.branching import either, for_whole_batch, unless_differentiated
from ssmjax.core.linalg import matvec, outer
from ssmjax.core.spacing import SHORTEST
from ssmjax.kalman.blocks import Blocks
from ssmjax.kalman.chunks import LONGEST_WHOLE, fold_chunks
from ssmjax.kalman.grid import slack
from ssmjax.kalman.recurrence import Recurrence
from ssmjax.kalman.terms import LikelihoodTerms

# Nothing corrects the recursion's rounding errors, which are eps times the signal's variance.
_LARGEST_SIGNAL_TO_NOISE = 1e4
# The covariance moves by the square of this.
_SETTLED = 1e-9
_BLOCK = 32


def _is_regular(t: Float[Array, " time"]) -> Bool[Array, ""]:
    step = (t[-1] - t[0]) / (len(t) - 1)
    # A derivative in the times asks what happens off the grid.
    return (jnp.abs(t - t[0] - step * jnp.arange(len(t))) <= slack(t, step)).all() & unless_differentiated(t)


def applies(
    t: Float[Array, " time"],
    y: Float[Array, " time"],
    variance: Float[Array, ""],
    noise_variance: Float[Array, ""],
) -> Bool[Array, ""]:
    """Whether the times are regular, only the end has gaps, and the recursion keeps its digits."""
    missing = jnp.isnan(y)
    no_gaps = (missing[1:] >= missing[:-1]).all()
    return for_whole_batch(_is_regular(t) & no_gaps & (variance <= _LARGEST_SIGNAL_TO_NOISE * noise_variance))


class _Carry(NamedTuple):
    mean: Float[Array, " state"]
    change: Float[Array, " state"]
    """The state's covariance changes by `-change change' / variance`."""
    cross: Float[Array, " state"]
    """The state's covariance with the next value."""
    variance: Float[Array, ""]


def _recur(carry: _Carry, transition: Blocks, observation: Array, y: Array) -> tuple[_Carry, LikelihoodTerms]:
    def step(carry: _Carry, y: Array) -> tuple[_Carry, tuple[Array, Array]]:
        mean, change, cross, variance = carry
        error, precision = y - (observation * mean).sum(), 1 / variance
        mean, change = transition.times(mean + cross * (error * precision)), transition.times(change)
        seen_change = (observation * change).sum()
        ratio = seen_change * precision
        after = _Carry(mean, change - ratio * cross, cross - ratio * change, variance - ratio * seen_change)
        return after, (error, variance)

    def run(carry: tuple, y: Array, _: None) -> tuple:
        seen = ~jnp.isnan(y)
        vectors, innovations = jax.lax.scan(step, carry[0], jnp.where(seen, y, 0))
        return vectors, carry[1].plus(LikelihoodTerms.of(*innovations, seen).total())

    return fold_chunks(run, (carry, LikelihoodTerms.none()), y, None)


def _settled(carry: _Carry, transition: Blocks, observation: Array, y: Array) -> LikelihoodTerms:
    drive, seen = transition.times(carry.cross / carry.variance), ~jnp.isnan(y)
    recurrence = Recurrence.of(transition.dense() - outer(drive, observation), drive, observation, _BLOCK)
    errors = jnp.where(seen, y - recurrence.run(carry.mean, jnp.where(seen, y, 0))[1], 0)
    count = seen.sum().astype(y.dtype)
    return LikelihoodTerms(count * jnp.log(carry.variance), (errors**2).sum() / carry.variance, count)


def log_density(
    transition: Blocks,
    stationary_covariance: Float[Array, "state state"],
    observation: Float[Array, " state"],
    noise_variance: Float[Array, ""],
    y: Float[Array, " time"],
    density: Callable[[PyTree, LikelihoodTerms], Float[Array, ""]],
    parameters: PyTree,
) -> Float[Array, ""]:
    """`density(parameters, terms)`, with the terms of `y`."""
    cross = matvec(stationary_covariance, observation)
    start = _Carry(jnp.zeros_like(cross), cross, cross, (observation * cross).sum() + noise_variance)
    if len(y) < SHORTEST:
        return density(parameters, _recur(start, transition, observation, y)[1])

    # A whole number of chunks, so that no padding moves the mean on.
    length = max(2, len(y) // (48 * LONGEST_WHOLE)) * LONGEST_WHOLE
    carry, head = _recur(start, transition, observation, y[:length])
    sizes = jnp.abs(cross) + jnp.diagonal(stationary_covariance) * jnp.abs(observation).max()
    settled = for_whole_batch((jnp.abs(carry.change) < _SETTLED * sizes).all())
    rest = jnp.pad(y[length:], (0, -len(y) % _BLOCK), constant_values=jnp.nan)
    return either(
        (parameters, head, carry, transition, observation, rest),
        settled,
        lambda parameters, head, *given: density(parameters, head.plus(_settled(*given))),
        lambda parameters, head, *given: density(parameters, head.plus(_recur(*given)[1])),
    )
