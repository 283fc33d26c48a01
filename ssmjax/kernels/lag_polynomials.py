"""Polynomials in the lag operator, and the constraints that keep their roots outside the unit circle.

Such a polynomial is one-to-one with partial autocorrelations between -1 and 1 (Barndorff-Nielsen and Schou
1973), by the Durbin-Levinson recursion. That gives `fit` and `infer` their unconstrained coordinates.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform, biject_to

from ssmjax.core.linalg import matmul, solve_unit_upper


def lag_polynomial(coefficients: Float[Array, " lag"], period: int = 1) -> Float[Array, " power"]:
    """`1 + c[0] B^period + c[1] B^(2 period) + ...`, from the constant up."""
    return jnp.concatenate([jnp.ones(1), jnp.pad(coefficients[:, None], ((0, 0), (period - 1, 0))).ravel()])


def product_matrix(polynomial: Float[Array, " power"], size: int) -> Float[Array, "size size"]:
    """The lower triangle that multiplies a power series of `size` terms by the polynomial."""
    lags = np.arange(size)[:, None] - np.arange(size)
    return jnp.append(polynomial, 0)[np.where((lags >= 0) & (lags < len(polynomial)), lags, -1)]


def product(left: Float[Array, " i"], right: Float[Array, " j"]) -> Float[Array, " i+j-1"]:
    return (product_matrix(left, len(left) + len(right) - 1)[:, : len(right)] * right).sum(-1)


def _coefficients(partials: Float[Array, "*batch lag"]) -> Float[Array, "*batch lag"]:
    values = partials[..., :0]
    for order in range(partials.shape[-1]):
        last = partials[..., order, None]
        values = jnp.concatenate([values - last * values[..., ::-1], last], axis=-1)
    return values


def _step_down(values: Any, reversed_values: Any, partial: Any) -> Any:
    """The coefficients of one order less, by the Durbin-Levinson recursion run backwards.

    The symmetric and antisymmetric halves are divided apart: their sum cancels near a `partial` of 1 or -1.
    """
    return ((values + reversed_values) / (1 - partial) + (values - reversed_values) / (1 + partial)) / 2


def _partials(values: Any) -> Any:
    """The inverse of `_coefficients`. It keeps to NumPy if it is given that, so a check compiles nothing."""
    library, found = np if isinstance(values, np.ndarray) else jnp, []
    while values.shape[-1]:
        values, last = values[..., :-1], values[..., -1:]
        values = _step_down(values, values[..., ::-1], last)
        found.append(last)
    return library.concatenate([values, *found[::-1]], axis=-1)


def _predictors(ar: Float[Array, " power"]) -> tuple[Float[Array, "order power"], Float[Array, " order"]]:
    """An autoregression's best predictors of each order up to its own: their polynomials and error variances.

    The shocks have unit variance. The variances are NaN unless the autoregression is stationary.
    """
    powers = jnp.arange(len(ar))

    def lower(carry: tuple[Array, Array], order: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (polynomial, variance), partial = carry, -carry[0][order]
        polynomial = jnp.where(powers < order, _step_down(polynomial, polynomial[order - powers], partial), 0)
        variance /= jnp.where(abs(partial) < 1, (1 - partial) * (1 + partial), jnp.nan)
        return (polynomial, variance), (polynomial, variance)

    polynomials, variances = jax.lax.scan(lower, (ar, jnp.ones((), ar.dtype)), powers[1:], reverse=True)[1]
    return jnp.vstack([polynomials, ar]), jnp.append(variances, 1)


def forecast_covariance(
    ar: Float[Array, " i"], ma: Float[Array, " j"], size: int
) -> Float[Array, "size size"]:
    """The stationary covariance of the forecasts 0 to `size - 1` steps ahead, for `ar(B) y = ma(B) shock`.

    Here `y = ma(B) u`, and the past of `u` is written in its independent prediction errors. So the result is
    a sum of squares, which keeps its digits near a unit root, where powers of the transition lose them.
    """
    polynomials, variances = _predictors(ar)
    length = size - 1 + max(len(ar) - 1, len(ma))
    # Each row is a time, newest first, and its value is predicted from as many rows as follow it.
    orders, lags = np.minimum(np.arange(length)[::-1], len(ar) - 1), np.arange(length) - np.c_[:length]
    errors = jnp.pad(polynomials, ((0, 0), (0, 1)))[
        orders[:, None], np.where((lags >= 0) & (lags < len(ar)), lags, -1)
    ]
    weights = solve_unit_upper(product_matrix(ma, length).T[:size], errors)[::-1, size - 1 :]
    weights *= jnp.sqrt(variances[orders[size - 1 :]])
    return matmul(weights, weights.T)


class StableRoots(constraints.Constraint):
    """Vectors `c` for which `1 + sign (c[0] B + c[1] B^2 + ...)` has every root outside the unit circle."""

    event_dim = 1

    def __init__(self, sign: int) -> None:
        self.sign = sign

    def __call__(self, value: Any) -> Any:
        with np.errstate(all="ignore"):
            return (abs(_partials(-self.sign * value)) < 1).all(-1)

    def __repr__(self) -> str:
        if self.sign < 0:
            return "the stationary region (write a unit root as a difference)"
        return "the invertible region (the roots of its polynomial lie outside the unit circle)"

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple:
        return (), ((), {"sign": self.sign})


stationary, invertible = StableRoots(-1), StableRoots(1)


class _FromPartials(Transform):
    """From numbers `x` that give the partial autocorrelations `x / sqrt(1 + x^2)` (Monahan 1984).

    A hyperbolic tangent would round to one within a few long steps of an optimiser, and leave it no slope.
    """

    domain = constraints.real_vector

    def __init__(self, lag_sign: int) -> None:
        self.lag_sign = lag_sign

    @property
    def codomain(self) -> StableRoots:
        return StableRoots(self.lag_sign)

    def __call__(self, x: Any) -> Array:
        return -self.lag_sign * _coefficients(x * jax.lax.rsqrt(1 + x**2))

    def _inverse(self, y: Any) -> Array:
        partials = _partials(-self.lag_sign * y)
        return partials * jax.lax.rsqrt((1 - partials) * (1 + partials))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        # Order k scales the earlier coefficients by 1 - r in floor(k / 2) directions, and by 1 + r in the
        # rest (Jones 1987). The map to r adds one and a half of each.
        orders, x = np.arange(1, jnp.shape(x)[-1] + 1), jnp.arcsinh(x)
        log_less, log_more = (np.log(2) - jax.nn.softplus(2 * each) for each in (x, -x))
        return ((orders // 2 + 1.5) * log_less + ((orders - 1) // 2 + 1.5) * log_more).sum(-1)

    def tree_flatten(self) -> tuple:
        return (), ((), {"lag_sign": self.lag_sign})


biject_to.register(StableRoots, lambda constraint: _FromPartials(constraint.sign))
