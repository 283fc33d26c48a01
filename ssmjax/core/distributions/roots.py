"""Inverses of increasing functions: quantiles from a cdf, and a cdf from quantiles."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_MOST_ITERATIONS = 200
_BISECTIONS = 32


def invert_cdf(
    cdf: Callable[[Array], Array],
    density: Callable[[Array], Array],
    probability: Float[Array, ""],
    start: Float[Array, "*shape"],
    width: Float[Array, "*shape"],
) -> Float[Array, "*shape"]:
    """Solve `cdf(y) = probability` by Newton's method inside a shrinking bracket.

    `width` is the distribution's rough spread. Where it is zero or infinite, `start` is the answer.
    """
    solvable = jnp.isfinite(start) & jnp.isfinite(width) & (width > 0)
    # Newton's error squares, so a last step this small leaves about the precision's own error.
    tolerance = jnp.finfo(start.dtype).eps ** 0.5

    def iterate(carry: tuple) -> tuple:
        y, low, high, reach, done, count = carry
        excess = cdf(y) - probability
        low, high = jnp.where(excess < 0, y, low), jnp.where(excess > 0, y, high)
        newton = y - jnp.clip(jnp.where(excess == 0, 0, excess / density(y)), -reach, reach)
        inside = ((newton > low) & (newton < high)) | (newton == y)
        moved = jnp.where(done, y, jnp.where(inside, newton, (low + high) / 2))
        close = inside & (jnp.abs(excess) <= tolerance * jnp.minimum(probability, 1 - probability))
        return moved, low, high, 2 * reach, done | close | ~(jnp.abs(moved - y) > 0), count + 1

    def search(_: Callable, y: Array) -> Array:
        carry = (y, jnp.full_like(y, -jnp.inf), jnp.full_like(y, jnp.inf), width, ~solvable, jnp.array(0))
        return jax.lax.while_loop(lambda c: ~c[4].all() & (c[5] < _MOST_ITERATIONS), iterate, carry)[0]

    # The gradient comes from the implicit function theorem, not from the iterations.
    root = jax.lax.custom_root(
        lambda y: cdf(y) - probability,
        start,
        search,
        lambda linear, right: right / linear(jnp.ones_like(right)),
    )
    return jnp.where(solvable, root, start)


def invert_within(
    function: Callable[[Array], Array], target: Float[Array, "*shape"], reach: float
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Where an increasing function equals `target`, and its slope there. The search stops at `±reach`."""

    def halve(i: Array, root: Array) -> Array:
        return root + jnp.where(function(root) < target, reach, -reach) * 0.5 ** (i + 1)

    def with_slope(root: Array) -> tuple[Array, Array]:
        value, slope = jax.jvp(function, (root,), (jnp.ones_like(root),))
        return value, jnp.maximum(slope, 1e-30)

    root = jax.lax.stop_gradient(jax.lax.fori_loop(0, _BISECTIONS, halve, jnp.zeros_like(target)))
    # One step of Newton's gives the remaining digits, and the implicit gradient.
    value, slope = with_slope(root)
    inside = jnp.abs(target - value) < 1e-3 * slope
    root = root + jnp.where(inside, target - value, 0) / jnp.where(inside, slope, 1)
    return root, with_slope(root)[1]


def invert_discrete_cdf(
    cdf: Callable[[Array], Array],
    probability: Float[Array, ""],
    start: Float[Array, "*shape"],
    width: Float[Array, "*shape"],
) -> Float[Array, "*shape"]:
    """The least whole number whose cdf reaches `probability`: strides that double, and then bisection."""

    def middle(low: Array, high: Array, stride: Array) -> Array:
        halfway = jnp.where(jnp.isinf(high), low + stride, jnp.floor((low + high) / 2))
        return jnp.where(jnp.isinf(low), high - stride, halfway)

    def iterate(carry: tuple) -> tuple:
        y, low, high, stride, count = carry
        enough = jax.lax.stop_gradient(cdf(y)) >= probability
        low, high = jnp.where(enough, low, y), jnp.where(enough, y, high)
        return middle(low, high, stride), low, high, 2 * stride, count + 1

    def unfinished(carry: tuple) -> Array:
        y, low, high, _, count = carry
        return ((y > low) & (y < high)).any() & (count < _MOST_ITERATIONS)

    start, width = jax.lax.stop_gradient((start, width))
    y = jnp.floor(jnp.clip(start, -1e15, 1e15))
    stride = jnp.ceil(jnp.clip(jnp.nan_to_num(width) / 2, 1 + 1e-6 * jnp.abs(y), 1e15))
    carry = y, jnp.full_like(y, -jnp.inf), jnp.full_like(y, jnp.inf), stride, jnp.array(0)
    return jnp.where(jnp.isnan(start), jnp.nan, jax.lax.while_loop(unfinished, iterate, carry)[2])
