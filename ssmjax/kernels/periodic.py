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
from ssmjax.kernels.base import Kernel
from ssmjax.kernels.parts import Part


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
    r"""$k(\tau) = \cos(2 \pi \tau / P)$. Times a `Matern`, it is a cycle whose size and phase drift.

    Args:
        period: $P$, in the units of time.
    """

    single: ClassVar[bool] = True
    period: Float[Array, ""] = parameter(constraints.positive, scalar=True)

    def parts(self, step: Array, x: Array | None) -> list[Part]:
        return [rotation(1 / self.period.ravel() * step)]


class Periodic(Kernel):
    r"""A pattern that repeats exactly, as a sum of waves (Solin and Särkkä 2014).

    $$
    k(\tau) = \sigma^2 \exp\left(-2 \sin^2(\pi \tau / P) / \ell^2\right)
    $$

    Args:
        period: $P$, in the units of time.
        variance: $\sigma^2$.
        lengthscale: $\ell$, which has no unit. The smaller it is, the sharper the pattern.
        harmonics: How many waves to keep. Six hold all but 1e-6 of the variance at lengthscale 1, and all
            but 0.3% at 0.5.
    """

    period: Float[Array, ""] = parameter(constraints.positive, scalar=True)
    variance: Float[Array, ""] = parameter(constraints.positive, role="variance", scalar=True, default=1.0)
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
