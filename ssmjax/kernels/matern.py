"""Matérn kernels of half-integer smoothness, in closed form.

The state is a cascade: white noise drives the last entry, and each entry relaxes towards the next. In that
basis the process covariance is the stationary one times incomplete gamma functions, entry by entry, with
no subtraction to lose digits on short steps.
"""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ssmjax.core.checks import check_whole
from ssmjax.core.parameters import parameter
from ssmjax.kernels.base import Kernel
from ssmjax.kernels.parts import Part
from ssmjax.kernels.periodic import rotation


def _poisson_terms(z: Array, decay: Array, count: int) -> list[Array]:
    """`decay z^n / n!` for n from 0, where decay is exp(-z), built so that a huge z gives zeros, not NaN."""
    terms = [decay]
    for n in range(1, count):
        terms.append(terms[-1] * (z * (1 / n)))
    return terms


def _incomplete_gammas(z: Array, decay: Array, top: int) -> list[Array]:
    """The regularised lower incomplete gamma function P(n, z) for n from 1 to `top`."""
    if top == 1:
        return [-jnp.expm1(-z)]
    terms, limit = _poisson_terms(z, decay, top + 1), top / 2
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


def _arrange(values: list[Float[Array, " count"]], which: np.ndarray) -> Float[Array, "size size count"]:
    """The matrices whose entries are `values[which]`, or zero where `which` is negative."""
    # Without the barrier, XLA computes each value again for every entry.
    values = jax.lax.optimization_barrier(values)
    entries = [values[i] if i >= 0 else jnp.zeros_like(values[0]) for i in which.ravel()]
    return jnp.concatenate(entries).reshape(*which.shape, -1)


def matern_rate(order: int, lengthscale: Array) -> Array:
    return math.sqrt(2 * order + 1) / lengthscale


def matern(
    order: int, variance: Float[Array, " count"], lengthscale: Float[Array, " count"], step: Float[Array, ""]
) -> Part:
    distance = matern_rate(order, lengthscale) * step
    decay = jnp.exp(-distance)
    decays = _poisson_terms(distance, decay, order + 1)
    fractions = _incomplete_gammas(2 * distance, decay**2, 2 * order + 1)
    depth = np.arange(order, -1, -1)
    shape = np.array([[math.comb(a + b, a) / 2.0 ** (a + b) for b in depth] for a in depth])
    stationary = jnp.asarray(shape / shape[0, 0], dtype=distance.dtype)[..., None] * variance
    return Part.of(
        _arrange(decays, depth[:, None] - depth),
        stationary * _arrange(fractions, depth[:, None] + depth),
        stationary,
    )


class Matern(Kernel):
    r"""The Matérn kernel of smoothness $p + 1/2$, whose paths have $p$ derivatives.

    With $z = \sqrt{2p + 1} \, |\tau| / \ell$, it is (Rasmussen and Williams 2006, eq 4.16)

    $$
    k(\tau) = \sigma^2 e^{-z} \frac{p!}{(2p)!} \sum_{i=0}^p \frac{(p + i)!}{i! \, (p - i)!} (2z)^{p - i}.
    $$

    Args:
        order: $p$. Order 0 is the exponential kernel, 1 is Matérn-3/2 and 2 is Matérn-5/2.
        variance: $\sigma^2$.
        lengthscale: $\ell$, in the units of time.
    """

    single: ClassVar[bool] = True
    order: int = eqx.field(static=True)
    variance: Float[Array, ""] = parameter(constraints.positive, role="variance", scalar=True, default=1.0)
    lengthscale: Float[Array, ""] = parameter(constraints.positive, scalar=True, default=1.0)

    def __check_init__(self) -> None:
        check_whole(self.order, "order (the smoothness less 1/2)", 0)

    def parts(self, step: Array, x: Array | None) -> list[Part]:
        return [matern(self.order, self.variance.ravel(), self.lengthscale.ravel(), step)]


class SpectralMatern(Kernel):
    r"""A sum of Matérn kernels, each times a cosine (Kom Samo and Roberts 2015, eq 6).

    $$
    k(\tau) = \sum_i \mathrm{Matern}(\tau; \sigma_i^2, \ell_i) \cos(\omega_i \tau)
    $$

    Args:
        order: The order of every `Matern`.
        variance: The vector of the $\sigma_i^2$.
        lengthscale: The vector of the $\ell_i$.
        angular_frequency: The vector of the $\omega_i$, in radians per unit of time.
    """

    order: int = eqx.field(static=True)
    variance: Float[Array, " count"] = parameter(constraints.positive, role="variance")
    lengthscale: Float[Array, " count"] = parameter(constraints.positive)
    angular_frequency: Float[Array, " count"] = parameter(constraints.nonnegative)

    def __check_init__(self) -> None:
        check_whole(self.order, "order (the smoothness less 1/2)", 0)
        shapes = self.variance.shape, self.lengthscale.shape, self.angular_frequency.shape
        if len(set(shapes)) > 1 or self.variance.ndim != 1 or not self.variance.size:
            raise ValueError(
                "variance, lengthscale and angular_frequency must be vectors of one length, "
                f"got shapes {shapes}."
            )

    def parts(self, step: Array, x: Array | None) -> list[Part]:
        envelope = matern(self.order, self.variance, self.lengthscale, step)
        return [rotation(self.angular_frequency / (2 * jnp.pi) * step).times(envelope)]
