"""The likelihood of a stationary system on a regular grid, at O(d) a step.

Started from the stationary covariance, the filter's covariance changes by a matrix of rank one at each
step. Chandrasekhar's recursion carries that one vector in its place.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssmjax.core.branching import for_whole_batch
from ssmjax.core.linalg import matvec
from ssmjax.kalman.blocks import Blocks
from ssmjax.kalman.chunks import fold_chunks
from ssmjax.kalman.terms import LikelihoodTerms

# Nothing corrects the recursion's rounding errors, which are eps times the signal's variance.
_LARGEST_SIGNAL_TO_NOISE = 1e4


@jax.custom_jvp
def _is_regular(t: Float[Array, " time"]) -> Float[Array, ""]:
    """1 if the times are evenly spaced up to their own rounding, else 0."""
    step = (t[-1] - t[0]) / (len(t) - 1)
    tolerance = jnp.minimum(4 * jnp.finfo(t.dtype).eps * jnp.abs(t).max(), 1e-9 * step)
    return (jnp.abs(t - t[0] - step * jnp.arange(len(t))) <= tolerance).all().astype(t.dtype)


# A derivative with respect to the times asks what happens off the grid.
_is_regular.defjvp(lambda primals, _: (jnp.zeros((), primals[0].dtype),) * 2)


def applies(
    t: Float[Array, " time"],
    y: Float[Array, " time"],
    variance: Float[Array, ""],
    noise_variance: Float[Array, ""],
) -> Bool[Array, ""]:
    """Whether the times are regular, only the end has gaps, and the recursion keeps its digits."""
    missing = jnp.isnan(y)
    no_gaps = (missing[1:] >= missing[:-1]).all()
    return for_whole_batch(
        (_is_regular(t) > 0) & no_gaps & (variance <= _LARGEST_SIGNAL_TO_NOISE * noise_variance)
    )


def likelihood_terms(
    transition: Blocks,
    stationary_covariance: Float[Array, "state state"],
    observation: Float[Array, " state"],
    noise_variance: Float[Array, ""],
    y: Float[Array, " time"],
) -> LikelihoodTerms:
    def step(carry: tuple, y: Array) -> tuple[tuple, tuple[Array, Array]]:
        # `cross` is the state's covariance with y; the state's own changes by -change change' / variance.
        mean, change, cross, variance = carry
        error, precision = y - (observation * mean).sum(), 1 / variance
        mean, change = transition.times(mean + cross * (error * precision)), transition.times(change)
        seen_change = (observation * change).sum()
        ratio = seen_change * precision
        after = mean, change - ratio * cross, cross - ratio * change, variance - ratio * seen_change
        return after, (error, variance)

    def run(carry: tuple, y: Array, _: None) -> tuple:
        seen = ~jnp.isnan(y)
        vectors, innovations = jax.lax.scan(step, carry[0], jnp.where(seen, y, 0))
        return vectors, carry[1].plus(LikelihoodTerms.of(*innovations, seen).total())

    cross = matvec(stationary_covariance, observation)
    start = jnp.zeros_like(cross), cross, cross, (observation * cross).sum() + noise_variance
    return fold_chunks(run, (start, LikelihoodTerms.none()), y, None)[1]
