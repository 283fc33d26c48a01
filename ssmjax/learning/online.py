"""Update rules for one observation at a time, as optax transformations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from ssmjax.core.checks import is_concrete
from ssmjax.core.linalg import matmul, safe_sqrt, solve


def _require(holds: Any, message: str) -> None:
    if is_concrete(holds) and not holds:
        raise ValueError(message)


def passive_aggressive(
    aggressiveness: float = 100.0, tolerance: float = 0.0, *, normalized: bool = True
) -> optax.GradientTransformationExtraArgs:
    """The passive-aggressive rule of Kom Samo and Roberts (2015, eq 13).

    With `excess = max(loss - tolerance, 0)`, the update is `-c excess gradient / (1 + c |gradient|^2)`.
    Here c is `aggressiveness |params|^2 / excess^2` if `normalized`, and `aggressiveness` if not. Call it
    as `update(gradient, state, params, value=loss)`.
    """
    _require(aggressiveness > 0, f"aggressiveness must be positive, got {aggressiveness}.")

    def update(
        gradient: PyTree, state: Any, params: PyTree = None, *, value: Array, **_: Any
    ) -> tuple[PyTree, Any]:
        _require(
            params is not None or not normalized, "The normalised rule needs params: pass them to update."
        )
        excess = jnp.maximum(value - tolerance, 0)
        # Multiplied through by excess^2, which removes the singularity of the normalised c.
        weight = aggressiveness * (optax.tree.norm(params, squared=True) if normalized else 1)
        denominator = (excess**2 if normalized else 1) + weight * optax.tree.norm(gradient, squared=True)
        return optax.tree.scale(
            -weight * excess / jnp.where(denominator > 0, denominator, 1), gradient
        ), state

    return optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), update)


class GaussNewtonState(NamedTuple):
    information: Float[Array, "free free"]


def gauss_newton(
    decay: float = 0.95, damping: float = 1.0, max_norm: float = 0.5
) -> optax.GradientTransformationExtraArgs:
    """A recursive Gauss-Newton step: `-(J + damping I)^-1 gradient`, shortened to `max_norm`.

    J is a running Fisher information, `J <- decay J + R' R`. Call `update(gradient, state, jacobian=R)`,
    where R is the Jacobian of the standardised residuals: the parameters' tree with a leading axis of rows.
    """
    _require(0 <= decay <= 1, f"decay must be between 0 and 1, got {decay}.")
    _require(
        min(damping, max_norm) > 0, f"damping and max_norm must be positive, got {damping} and {max_norm}."
    )

    def init(params: PyTree) -> GaussNewtonState:
        flat = ravel_pytree(params)[0]
        return GaussNewtonState(jnp.zeros((flat.size, flat.size), flat.dtype))

    def update(
        gradient: PyTree, state: Any, params: PyTree = None, *, jacobian: PyTree = None, **_: Any
    ) -> tuple[PyTree, Any]:
        _require(
            jacobian is not None,
            "gauss_newton needs jacobian= at each update, which OnlineGP gives. In fit, use another rule.",
        )
        flat, restore = ravel_pytree(gradient)
        rows = jax.vmap(lambda row: ravel_pytree(row)[0])(jacobian)
        information = decay * state.information + matmul(rows.T, rows)
        step = solve(information + damping * jnp.eye(flat.size, dtype=flat.dtype), -flat[:, None])[:, 0]
        step *= max_norm / jnp.maximum(safe_sqrt((step**2).sum()), max_norm)
        return restore(step), GaussNewtonState(information)

    return optax.GradientTransformationExtraArgs(init, update)
