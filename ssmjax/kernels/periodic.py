"""Kernels that repeat."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import i0e
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ssmjax.core.checks import check_whole
from ssmjax.core.parameters import parameter
from ssmjax.core.trigonometry import cosine_and_sine
from ssmjax.kernels.base import Kernel, Part


def rotation(
    turns: Float[Array, " count"], variance: Array | float = 1.0, drift: Array | float = 0.0
) -> Part:
    """Pairs of states that make `turns` revolutions in the step, and gain the variance `drift`."""
    identity, quarter_turn = np.array([np.eye(2), [[0, 1], [-1, 0]]], dtype=turns.dtype)[..., None]
    (cosine, sine), ones = cosine_and_sine(turns), jnp.ones_like(turns)
    return Part.of(
        identity * cosine + quarter_turn * sine, drift * ones * identity, variance * ones * identity
    )


def harmonic_turns(
    period: Float[Array, ""], harmonics: int, step: Float[Array, ""]
) -> Float[Array, " count"]:
    return jnp.arange(1, harmonics + 1) / period * step


class Cosine(Kernel):
    """`cos(2 pi lag / period)`. Times a Matérn kernel, it is a cycle whose size and phase drift."""

    single: ClassVar[bool] = True
    period: Float[Array, ""] = parameter(constraints.positive, scalar=True)

    def parts(self, step: Array, x: Array | None) -> list[Part]:
        return [rotation(1 / self.period.ravel() * step)]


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
            rotation(harmonic_turns(self.period, self.harmonics, step), variances),
        ]
