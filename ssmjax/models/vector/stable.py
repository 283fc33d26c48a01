"""Stationary vector autoregressions, and their map from unconstrained matrices (Ansley and Kohn 1986)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform, biject_to

from ssmjax.core.checks import is_concrete
from ssmjax.core.linalg import inverse, square_root
from ssmjax.kalman.powers import Move

Lags = Float[Array, "lag series series"]


def companion(lags: Lags, blocks: int) -> Float[Array, "state state"]:
    """The transition of a state that holds a series' last `blocks` values, the latest first."""
    xp, (order, size, _) = np if isinstance(lags, np.ndarray) else jnp, lags.shape
    top = xp.pad(lags.swapaxes(0, 1).reshape(size, order * size), ((0, 0), (0, (blocks - order) * size)))
    return xp.vstack([top, np.eye((blocks - 1) * size, blocks * size, dtype=top.dtype)])


def _whittle(order: int, size: int, partial_at: Any) -> tuple[Lags, Array]:
    """The coefficients and the root of the errors' covariance, for a process of unit covariance.

    `partial_at(lag, coefficients, left, right)` gives each lag's partial autocorrelation, and the roots of
    what that leaves of the forward and the backward errors.
    """
    forward = backward = jnp.zeros((0, size, size))
    left = right = jnp.eye(size)
    for lag in range(order):
        partial, left_rest, right_rest = partial_at(lag, forward, left, right)
        ahead, behind = left @ partial @ inverse(right), right @ partial.T @ inverse(left)
        forward, backward = (
            jnp.concatenate([forward - ahead @ backward[::-1], ahead[None]]),
            jnp.concatenate([backward - behind @ forward[::-1], behind[None]]),
        )
        left, right = left @ left_rest, right @ right_rest
    return forward, left


def _from_free(free: Lags) -> Lags:
    identity = jnp.eye(free.shape[-1])

    def partial_at(lag: int, *_: Array) -> tuple[Array, Array, Array]:
        rest = inverse(square_root(identity + free[lag] @ free[lag].T))
        return rest @ free[lag], rest, square_root(inverse(identity + free[lag].T @ free[lag]))

    coefficients, root = _whittle(len(free), len(identity), partial_at)
    return inverse(root) @ coefficients @ root


def _to_free(lags: Lags) -> Lags:
    (order, size, _), found = lags.shape, []
    identity, shocks = jnp.eye(size), jnp.diag(1.0 * (jnp.arange((order + 1) * size) < size))
    move = Move(companion(lags, order + 1), shocks)
    rough = move.stationary_covariance()
    # Doubling loses digits near a unit root, and solving once more for the residual wins them back.
    residual = move._replace(process_covariance=move.applied_to(rough) - rough)
    covariances = (rough + residual.stationary_covariance())[:size]
    whiten = inverse(square_root(covariances[:, :size]))
    correlations = whiten @ covariances.reshape(size, order + 1, size).swapaxes(0, 1) @ whiten.T

    def partial_at(lag: int, coefficients: Array, left: Array, right: Array) -> tuple[Array, Array, Array]:
        unexplained = correlations[lag + 1] - (coefficients @ correlations[lag:0:-1]).sum(0)
        partial = inverse(left) @ unexplained @ inverse(right).T
        rest = square_root(identity - partial @ partial.T)
        found.append(inverse(rest) @ partial)
        return partial, rest, square_root(identity - partial.T @ partial)

    _whittle(order, size, partial_at)
    return jnp.stack(found) if found else lags


class StableMatrices(constraints.Constraint):
    """Matrices `C` for which `det(I + sign (C[0] B + C[1] B^2 + ...))` has no root in the unit circle."""

    event_dim = 3

    def __init__(self, sign: int) -> None:
        self.sign = sign

    def __call__(self, value: Any) -> Any:
        if not value.size:
            return np.True_
        if is_concrete(value):
            return np.abs(np.linalg.eigvals(companion(-self.sign * np.asarray(value), len(value)))).max() < 1
        return jnp.isfinite(_to_free(-self.sign * value)).all()

    def __repr__(self) -> str:
        if self.sign < 0:
            return "the stationary region (take differences of a series with a unit root)"
        return "the invertible region (the roots of its polynomial lie outside the unit circle)"

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple:
        return (), ((), {"sign": self.sign})


stationary, invertible = StableMatrices(-1), StableMatrices(1)


class _FromFreeMatrices(Transform):
    domain = constraints.independent(constraints.real, 3)

    def __init__(self, lag_sign: int) -> None:
        self.lag_sign = lag_sign

    @property
    def codomain(self) -> StableMatrices:
        return StableMatrices(self.lag_sign)

    def __call__(self, x: Any) -> Array:
        return -self.lag_sign * jnp.vectorize(_from_free, signature="(l,n,n)->(l,n,n)")(x)

    def _inverse(self, y: Any) -> Array:
        return jnp.vectorize(_to_free, signature="(l,n,n)->(l,n,n)")(-self.lag_sign * y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        def of_one(free: Array) -> Array:
            return jnp.linalg.slogdet(jax.jacfwd(_from_free)(free).reshape(free.size, free.size))[1]

        return jnp.vectorize(of_one, signature="(l,n,n)->()")(x)

    def tree_flatten(self) -> tuple:
        return (), ((), {"lag_sign": self.lag_sign})


biject_to.register(StableMatrices, lambda constraint: _FromFreeMatrices(constraint.sign))
