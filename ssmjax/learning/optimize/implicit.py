"""The derivative of a minimum, by the implicit function theorem."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float, PyTree

# Up to this many coordinates the Hessian is formed. Past it, conjugate gradients only multiply by it.
_MOST_DENSE = 256


def hessian_from_products(product: Callable[[Array], Array], size: int) -> Float[Array, "free free"]:
    """One column at a time, so that memory stays that of one gradient."""
    hessian = jax.lax.map(product, jnp.eye(size))
    return (hessian + hessian.T) / 2


def equilibrated(
    hessian: Float[Array, "free free"],
) -> tuple[Float[Array, "free free"], Float[Array, " free"]]:
    """The Hessian with a unit diagonal, and the factors that make it so: zero where the loss is flat."""
    diagonal = jnp.abs(jnp.diagonal(hessian))
    bends = diagonal > jnp.finfo(hessian.dtype).tiny ** 0.9
    factors = jnp.where(bends, jnp.where(bends, diagonal, 1) ** -0.5, 0)
    return factors[:, None] * hessian * factors, factors


def _solve(product: Callable[[Array], Array], right: Float[Array, " free"]) -> Float[Array, " free"]:
    """`Hessian^-1 right`, with nothing along directions that the loss ignores."""
    eps = float(jnp.finfo(right.dtype).eps)
    if len(right) > _MOST_DENSE:
        return jax.lax.custom_linear_solve(
            product, right, lambda times, right: cg(times, right, tol=eps**0.6)[0], symmetric=True
        )
    hessian, factors = equilibrated(hessian_from_products(product, len(right)))
    return factors * (jnp.linalg.pinv(hessian, rtol=eps**0.75, hermitian=True) @ (factors * right))


@eqx.filter_custom_jvp
def at_minimum(
    objective: Callable[[Array], Array], position: Float[Array, " free"], converged: Bool[Array, ""]
) -> tuple[Float[Array, " free"], Float[Array, ""]]:
    """`position` and zero, with the derivatives of the minimum's place and value in the objective's leaves.

    The gradient is zero at a minimum however the leaves move, so the position moves by `-H^-1` times the
    gradient's own change. That says nothing of a point that is no minimum, whose derivatives are NaN.
    """
    return position, jnp.zeros((), position.dtype)


@at_minimum.def_jvp
def _at_minimum_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    objective, _, converged = primals
    position, zero = at_minimum(*primals)
    _, (value_change, gradient_change) = eqx.filter_jvp(
        lambda objective: jax.value_and_grad(objective)(position), (objective,), tangents[:1]
    )

    def product(direction: Array) -> Array:
        return jax.jvp(jax.grad(objective), (position,), (direction,))[1]

    # Either change is None if nothing that is being differentiated reaches it.
    shift = jnp.zeros_like(position) if gradient_change is None else -_solve(product, gradient_change)
    factor = jnp.where(converged, 1, jnp.nan).astype(position.dtype)
    return (position, zero), (factor * shift, zero if value_change is None else factor * value_change)


@eqx.filter_custom_jvp
def not_differentiable(value: PyTree, inputs: PyTree, *, reason: str) -> PyTree:
    """`value`, which raises with the `reason` if it or the `inputs` are differentiated."""
    return value


@not_differentiable.def_jvp
def _refuse(primals: tuple, tangents: tuple, *, reason: str) -> tuple:
    raise ValueError(reason)
