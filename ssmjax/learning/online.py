"""Update rules for one observation at a time, as optax transformations."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from ssmjax.core.checks import is_concrete
from ssmjax.core.linalg import matmul, safe_sqrt, solve


class OnlineRule(optax.GradientTransformationExtraArgs):
    """An optax transformation made of modules, not closures, so that it can be compared and saved."""

    __slots__ = ()


class NoState(eqx.Module):
    def __call__(self, params: PyTree) -> optax.EmptyState:
        return optax.EmptyState()


class PassiveAggressive(eqx.Module):
    aggressiveness: float
    tolerance: float
    normalized: bool

    def __call__(
        self, gradient: PyTree, state: Any, params: PyTree = None, *, value: Array, **_: Any
    ) -> tuple[PyTree, Any]:
        if params is None and is_concrete(self.normalized) and self.normalized:
            raise ValueError("The normalised rule needs params: pass them to update.")
        excess = jnp.maximum(value - self.tolerance, 0)
        # Multiplied through by excess^2, which removes the singularity of the normalised c.
        weight = self.aggressiveness * jnp.where(self.normalized, optax.tree.norm(params, squared=True), 1)
        denominator = jnp.where(self.normalized, excess**2, 1) + weight * optax.tree.norm(
            gradient, squared=True
        )
        return optax.tree.scale(
            -weight * excess / jnp.where(denominator > 0, denominator, 1), gradient
        ), state


def _setting(value: Any) -> Any:
    """A plain float, which can be hashed, unless optax has injected a traced one."""
    return float(value) if is_concrete(value) else value


def passive_aggressive(
    aggressiveness: float = 100.0, tolerance: float = 0.0, *, normalized: bool = True
) -> optax.GradientTransformationExtraArgs:
    r"""The passive-aggressive rule of Kom Samo and Roberts (2015, eq 13).

    With the gradient $g$ and the excess $e = \max(\text{loss} - \text{tolerance}, 0)$, the update is

    $$-\frac{c\,e\,g}{1 + c\,\lVert g \rVert^2}.$$

    Args:
        aggressiveness: How far one observation may move the parameters.
        tolerance: The loss below which nothing moves.
        normalized: Whether $c$ is `aggressiveness * |params|^2 / e^2`, as in the paper, or `aggressiveness`.

    Returns:
        An optax transformation. Call it as `update(gradient, state, params, value=loss)`.
    """
    if is_concrete(aggressiveness) and not aggressiveness > 0:
        raise ValueError(f"aggressiveness must be positive, got {aggressiveness}.")
    return OnlineRule(NoState(), PassiveAggressive(_setting(aggressiveness), _setting(tolerance), normalized))


class GaussNewtonState(NamedTuple):
    information: Float[Array, "free free"]


class NoInformation(eqx.Module):
    def __call__(self, params: PyTree) -> GaussNewtonState:
        flat = ravel_pytree(params)[0]
        return GaussNewtonState(jnp.zeros((flat.size, flat.size), flat.dtype))


class GaussNewton(eqx.Module):
    decay: float
    damping: float
    max_norm: float

    def __call__(
        self, gradient: PyTree, state: Any, params: PyTree = None, *, jacobian: PyTree = None, **_: Any
    ) -> tuple[PyTree, Any]:
        if jacobian is None:
            raise ValueError(
                "gauss_newton needs jacobian= at each update, which OnlineGP gives. In fit, use another rule."
            )
        flat, restore = ravel_pytree(gradient)
        rows = jax.vmap(lambda row: ravel_pytree(row)[0])(jacobian)
        information = self.decay * state.information + matmul(rows.T, rows)
        step = solve(information + self.damping * jnp.eye(flat.size, dtype=flat.dtype), -flat[:, None])[:, 0]
        step *= self.max_norm / jnp.maximum(safe_sqrt((step**2).sum()), self.max_norm)
        return restore(step), GaussNewtonState(information)


def gauss_newton(
    decay: float = 0.95, damping: float = 1.0, max_norm: float = 0.5
) -> optax.GradientTransformationExtraArgs:
    r"""A recursive Gauss-Newton step, which needs no learning rate. It is `OnlineGP`'s default.

    With the gradient $g$ and the Jacobian $R$ of the standardised residuals,

    $$J \leftarrow \text{decay} \cdot J + R^\top R,$$

    and the update is $-(J + \text{damping} \cdot I)^{-1} g$.

    Args:
        decay: How much of the running Fisher information $J$ each step keeps.
        damping: Keeps the first steps short, before $J$ has grown.
        max_norm: The length that a longer update is cut to.

    Returns:
        An optax transformation. Call it as `update(gradient, state, jacobian=R)`, where R is the
            parameters' tree with a leading axis of rows.
    """
    if is_concrete(decay) and not 0 <= decay <= 1:
        raise ValueError(f"decay must be between 0 and 1, got {decay}.")
    for name, value in {"damping": damping, "max_norm": max_norm}.items():
        if is_concrete(value) and not value > 0:
            raise ValueError(f"{name} must be positive, got {value}.")
    return OnlineRule(NoInformation(), GaussNewton(*map(_setting, (decay, damping, max_norm))))
