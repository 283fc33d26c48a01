"""Matérn kernels of half-integer smoothness, in closed form.

The state is a cascade: white noise drives the last entry, and each entry relaxes towards the next. In that
basis the process covariance is the stationary one times incomplete gamma functions, entry by entry, with
no subtraction to lose digits on short steps.
"""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ssmjax.core.checks import check_whole
from ssmjax.core.parameters import parameter
from ssmjax.kernels.base import Kernel, Part
from ssmjax.kernels.periodic import rotation


def _poisson_terms(z: Array, count: int) -> list[Array]:
    """`exp(-z) z^n / n!` for n from 0, built up so that a huge z gives zeros and not NaN."""
    terms = [jnp.exp(-z)]
    for n in range(1, count):
        terms.append(terms[-1] * z * (1 / n))
    return terms


def _incomplete_gammas(z: Array, top: int) -> list[Array]:
    """The regularised lower incomplete gamma function P(n, z) for n from 1 to `top`."""
    if top == 1:
        return [-jnp.expm1(-z)]
    terms, limit = _poisson_terms(z, top + 1), top / 2
    coefficients = [1.0]
    while coefficients[-1] > 1e-17:
        coefficients.append(coefficients[-1] * limit / (top + len(coefficients)))
    series, ratio = jnp.zeros_like(z), jnp.minimum(z * (1 / limit), 1)
    for coefficient in reversed(coefficients):
        series = series * ratio + coefficient
    values = [jnp.where(z < limit, terms[top] * series, 1 - sum(terms[:top]))]
    for n in range(top - 1, 0, -1):
        values.append(values[-1] + terms[n])
    return values[::-1]


def matern_rate(order: int, lengthscale: Array) -> Array:
    return math.sqrt(2 * order + 1) / lengthscale


def matern(
    order: int, variance: Float[Array, "count"], lengthscale: Float[Array, "count"], step: Float[Array, ""]
) -> Part:
    distance = matern_rate(order, lengthscale) * step
    decays, fractions = _poisson_terms(distance, order + 1), _incomplete_gammas(2 * distance, 2 * order + 1)
    indices, depths = range(order + 1), range(order, -1, -1)
    stationary = np.array([[math.comb(a + b, a) / 2 ** (a + b) for b in depths] for a in depths])
    stationary = jnp.asarray(stationary / stationary[0, 0], dtype=distance.dtype)[..., None] * variance
    return Part.of(
        jnp.array(
            [[decays[j - i] if j >= i else jnp.zeros_like(distance) for j in indices] for i in indices]
        ),
        stationary * jnp.array([[fractions[a + b] for b in depths] for a in depths]),
        stationary,
    )


class Matern(Kernel):
    """The Matérn kernel of smoothness `order + 1/2`, whose paths have `order` derivatives."""

    order: int = eqx.field(static=True)
    variance: Float[Array, ""] = parameter(constraints.positive, scalar=True, default=1.0)
    lengthscale: Float[Array, ""] = parameter(constraints.positive, scalar=True, default=1.0)

    def __check_init__(self) -> None:
        check_whole(self.order, "order (the smoothness less 1/2)", 0)

    def parts(self, step: Array, x: Array | None) -> list[Part]:
        return [matern(self.order, self.variance[None], self.lengthscale[None], step)]


class SpectralMatern(Kernel):
    """A sum of Matérn kernels, each times `cos(angular_frequency * lag)` (Kom Samo and Roberts 2015, eq 6)."""

    order: int = eqx.field(static=True)
    variance: Float[Array, "count"] = parameter(constraints.positive)
    lengthscale: Float[Array, "count"] = parameter(constraints.positive)
    angular_frequency: Float[Array, "count"] = parameter(constraints.nonnegative)

    def __check_init__(self) -> None:
        check_whole(self.order, "order (the smoothness less 1/2)", 0)
        shapes = self.variance.shape, self.lengthscale.shape, self.angular_frequency.shape
        if len(set(shapes)) > 1 or self.variance.ndim != 1 or not self.variance.size:
            raise ValueError(
                f"variance, lengthscale and angular_frequency must be vectors of one length, got shapes {shapes}."
            )

    def parts(self, step: Array, x: Array | None) -> list[Part]:
        envelope = matern(self.order, self.variance, self.lengthscale, step)
        return [rotation(self.angular_frequency * step).times(envelope)]
