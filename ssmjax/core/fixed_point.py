"""The fixed point of a function by iteration, with derivatives by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree


def _iterate(function: Callable, start: PyTree, most: int) -> PyTree:
    """The iterate at which each leaf changes only by rounding, relative to its largest entry."""
    eps = jnp.finfo(jax.tree.leaves(start)[0].dtype).eps

    def relative_change(new: Array, old: Array) -> Array:
        size = jnp.maximum(jnp.abs(new), jnp.abs(old)).max(initial=0)
        return jnp.abs(new - old).max(initial=0) / jnp.where(size > 0, size, 1)

    def goes_on(carry: tuple) -> Array:
        _, count, change, before = carry
        return (count < most) & (change > 100 * eps) & ((change < before) | (change > eps**0.5))

    def step(carry: tuple) -> tuple:
        old, count, change, _ = carry
        new = function(old)
        return (
            new,
            count + 1,
            jnp.stack(jax.tree.leaves(jax.tree.map(relative_change, new, old))).max(),
            change,
        )

    far = jnp.array(jnp.inf, eps.dtype)
    return jax.lax.while_loop(goes_on, step, (start, 0, far, far))[0]


def fixed_point(function: Callable[[PyTree], PyTree], start: PyTree, most: int) -> PyTree:
    """The tree of float arrays that `function` leaves alone, after at most `most` iterations from `start`.

    Derivatives, in all that the function closes over, come from the same iteration on its linearisation.
    """

    # JAX's solvers get one vector, since they cannot transpose a leaf that has no derivative.
    flat, unravel = ravel_pytree(start)

    def on_vectors(function: Callable) -> Callable:
        return lambda vector: ravel_pytree(function(unravel(vector)))[0]

    def solve_linear(linear: Callable, target: Array) -> Array:
        def step(tree: PyTree) -> PyTree:
            vector = ravel_pytree(tree)[0]
            return unravel(target + (vector - linear(vector)))

        return on_vectors(lambda first: _iterate(step, first, most))(target)

    found = jax.lax.custom_root(
        lambda vector: vector - on_vectors(function)(vector),
        flat,
        lambda _, flat: on_vectors(lambda first: _iterate(function, first, most))(flat),
        lambda linear, target: jax.lax.custom_linear_solve(linear, target, solve_linear, solve_linear),
    )
    return unravel(found)
