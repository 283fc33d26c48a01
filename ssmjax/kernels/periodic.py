"""Kernels that repeat."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import i0e
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ssmjax.core.checks import check_whole
from ssmjax.core.parameters import parameter
from ssmjax.kernels.base import Kernel, Part


def rotation(angle: Float[Array, "count"], variance: Array | float = 1.0, drift: Array | float = 0.0) -> Part:
    """Pairs of states that turn by `angle` in the step, and gain the variance `drift`."""
    cosine, sine = jnp.cos(angle), jnp.sin(angle)
    identity = jnp.eye(2)[..., None] * jnp.ones_like(angle)
    return Part.of(jnp.array([[cosine, sine], [-sine, cosine]]), drift * identity, variance * identity)


def harmonic_angles(
    period: Float[Array, ""], harmonics: int, step: Float[Array, ""]
) -> Float[Array, "count"]:
    return 2 * jnp.pi / period * jnp.arange(1, harmonics + 1) * step


class Cosine(Kernel):
    """`cos(2 pi lag / period)`. Times a Matérn kernel, it is a cycle whose size and phase drift."""

    period: Float[Array, ""] = parameter(constraints.positive, scalar=True)

    def parts(self, step: Array, x: Array | None) -> list[Part]:
        return [rotation(harmonic_angles(self.period, 1, step))]


class Periodic(Kernel):
    """`variance * exp(-2 sin(pi lag / period)^2 / lengthscale^2)`, cut to its first `harmonics`.

    Six harmonics hold all but 1e-6 of the variance at lengthscale 1, and all but 0.3% at 0.5.
    """

    period: Float[Array, ""] = parameter(constraints.positive, scalar=True)
    variance: Float[Array, ""] = parameter(constraints.positive, scalar=True, default=1.0)
    lengthscale: Float[Array, ""] = parameter(constraints.positive, scalar=True, default=1.0)
    harmonics: int = eqx.field(static=True, default=6)

    def __check_init__(self) -> None:
        check_whole(self.harmonics, "harmonics", 1)

    def parts(self, step: Array, x: Array | None) -> list[Part]:
        # Harmonic j has weight 2 exp(-z) I_j(z). The ratios I_j / I_(j-1) are stable going down from a guess.
        z, top = self.lengthscale**-2, self.harmonics + 64

        def down(ratio: Array, j: Array) -> tuple[Array, Array]:
            ratio = z / (2 * j + z * ratio)
            return ratio, ratio

        _, ratios = jax.lax.scan(down, z / (top + jnp.hypot(top, z)), jnp.arange(1, top), reverse=True)
        constant = self.variance * i0e(z) * jnp.ones((1, 1, 1))
        variances = 2 * constant[0, 0] * jnp.cumprod(ratios[: self.harmonics])
        return [
            Part.of(jnp.ones_like(constant), jnp.zeros_like(constant), constant),
            rotation(harmonic_angles(self.period, self.harmonics, step), variances),
        ]
