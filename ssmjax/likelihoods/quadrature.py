"""Integrals over one signal, of functions with features at several scales."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_BREAKS = np.array([-20, -8, -4, -2, 0, 2, 4, 8])


def panels(centers: Float[Array, " feature"], widths: Float[Array, " feature"]) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights, on panels that are narrow wherever some feature is."""
    breaks = stop_gradient(centers[:, None] + widths[:, None] * _BREAKS.astype(widths.dtype)).ravel()
    # By rank, since a sort would stop a scan from compiling as one kernel.
    index = jnp.arange(len(breaks))
    below = (breaks < breaks[:, None]) | ((breaks == breaks[:, None]) & (index < index[:, None]))
    breaks = jnp.where(below.sum(-1) == index[:, None], breaks, 0).sum(-1)
    half = (breaks[1:] - breaks[:-1])[:, None] / 2
    nodes = breaks[:-1, None] + half * (1 + _NODES.astype(half.dtype))
    return nodes.ravel(), (half * _WEIGHTS.astype(half.dtype)).ravel()


def rises_for_ever(function: Callable[[Array], Array], like: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether a log density is still climbing, on either side, where its numbers run out."""
    points = jnp.asarray(np.outer([-1, 1], 2.0 ** np.arange(100)), dtype=like.dtype)
    values = stop_gradient(jnp.vectorize(function)(points))
    finite = jnp.isfinite(values)
    last = jnp.where(finite[:, 1:] & finite[:, :-1], jnp.arange(99), -1)
    return ((last == last.max(1, keepdims=True)) & (last >= 0) & (jnp.diff(values) > 1)).any()


def locate(function: Callable[[Array], Array], guess: Float[Array, ""]) -> tuple[Array, Array]:
    """The centre and the width of a log density of unknown scale, from its steeper side.

    They are exact for a normal's, and also defined for one that levels off, as that of a count of zero does.
    """
    offsets = jnp.asarray(np.sinh(np.linspace(-38, 38, 129)) * 1e-7, dtype=guess.dtype)

    def value(point: Array) -> Array:
        found = function(point)
        return jnp.where(jnp.isfinite(found), found, -jnp.inf)

    def around(point: Array) -> tuple[Array, Array]:
        grid = point + offsets * (1 + jnp.abs(point))
        return grid, stop_gradient(jax.vmap(value)(grid))

    def climb(point: Array, _: None) -> tuple[Array, None]:
        grid, values = around(point)
        # Of the points as good as the best, the nearest, so as not to wander along a plateau.
        return grid[jnp.argmin(jnp.where(values >= values.max() - 1e-4, jnp.abs(offsets), jnp.inf))], None

    peak = jax.lax.scan(climb, stop_gradient(guess), length=16)[0]
    (grid, values), top = around(peak), value(peak)
    outside = grid[jnp.argmin(jnp.where(values < top - 2, jnp.abs(offsets), jnp.inf))]

    def crossing(fall: Array) -> Array:
        def halve(ends: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            middle = (ends[0] + ends[1]) / 2
            high = value(middle) > top - fall
            return (jnp.where(high, middle, ends[0]), jnp.where(high, ends[1], middle)), None

        point = stop_gradient(jax.lax.scan(halve, (peak, outside), length=32)[0][0])
        # The implicit function theorem gives the point's derivative in the function's parameters.
        excess, slope = jax.jvp(function, (point,), (jnp.ones_like(point),))
        excess, slope = excess - top, stop_gradient(slope)
        return point - (excess - stop_gradient(excess)) / jnp.where(jnp.abs(slope) > 0, slope, jnp.inf)

    near, far = jax.vmap(crossing)(jnp.array([0.5, 2.0], guess.dtype))
    return 2 * near - far, jnp.maximum(jnp.abs(far - near), 1e-7 * (1e-7 + jnp.abs(near)))
