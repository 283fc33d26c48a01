"""The damped harmonic oscillator that white noise drives, in closed form.

The state is the position, and the velocity over the natural frequency, so that its stationary covariance is
a multiple of the identity. Time is counted in radians of the undamped swing.
"""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ssmjax.core.linalg import stored
from ssmjax.core.parameters import parameter
from ssmjax.core.trigonometry import cosine_and_sine
from ssmjax.kernels.base import Kernel
from ssmjax.kernels.parts import Part


def _taylor(squared_angle: Array, first: int) -> Array:
    """The cosine (`first` = 0), or the sine over the angle (1). A negative square makes them hyperbolic."""
    total = jnp.zeros_like(squared_angle)
    for n in range(10, -1, -2):
        total = 1 / math.factorial(n + first) - squared_angle * total
    return total


def _lost(exponent: Array, kept: Array) -> Array:
    """`1 - kept` to all its digits, where `kept` is `exp(-exponent)`. XLA's own expm1 is not vectorised."""
    small, total = jnp.minimum(exponent, 0.125), jnp.zeros_like(exponent)
    for n in range(10, 0, -1):
        total = small * (1 / math.factorial(n) - total)
    return jnp.where(exponent < 0.125, total, 1 - kept)


def _short_step_variance(damping: Array, time: Array) -> Array:
    """What the position's variance gains, by a series. It is of third order, so the closed form cancels."""
    a, u = damping * time, time**2 - (damping * time) ** 2
    in_a = 1 / 3 + a * (-1 / 2 + a * (2 / 5 + a * (-2 / 9 + a * (2 / 21))))
    return 4 * a * time**2 * (in_a + u * (-1 / 15 + a * (1 / 9 - a * (2 / 21)) + u * (2 / 315)))


@jax.jit
def _moves(damping: Float[Array, " count"], time: Float[Array, " count"]) -> tuple[Array, Array]:
    """The transition and the process covariance at unit variance. The damping ratio is 1 where critical."""
    square = (1 - damping) * (1 + damping)
    frequency = jnp.sqrt(jnp.where(square == 0, 1, jnp.abs(square)))
    # That root has no derivative at critical damping, so nearby only its square is used.
    near = (jnp.abs(square) * time * time < 0.1) & (damping < 2)
    creeps = (square < 0) & ~near
    rate = jnp.where(creeps, 1 / (damping + frequency), damping)
    decay = jnp.exp(-rate * time)

    cosine, sine = cosine_and_sine(frequency * (1 / (2 * jnp.pi)) * time)
    # Overdamped, they are hyperbolic, and their growth is already in the slower `rate`.
    half_lost = _lost(2 * frequency * time, jnp.exp(-2 * frequency * time)) / 2
    squared_angle = jnp.where(near, square * time * time, 0)
    even = jnp.where(near, _taylor(squared_angle, 0), jnp.where(creeps, 1 - half_lost, cosine))
    odd = jnp.where(
        near, time * _taylor(squared_angle, 1), jnp.where(creeps, half_lost, sine) * (1 / frequency)
    )
    even, odd = decay * even, decay * odd

    # The identity less the transition times its transpose, with the terms that cancel taken out.
    position = _lost(2 * rate * time, decay**2) - 2 * rate * odd * (
        jnp.where(creeps, decay, even) + damping * odd
    )
    short = jnp.maximum(1, 2 * damping) * time < jnp.finfo(time.dtype).eps ** (1 / 7)
    position = jnp.where(short, _short_step_variance(damping, jnp.where(short, time, 0)), position)
    even, odd, position = stored(even), stored(odd), stored(position)
    cross, velocity = 2 * damping * odd**2, position + 4 * damping * even * odd
    return (
        jnp.concatenate([even + damping * odd, odd, -odd, even - damping * odd]).reshape(2, 2, -1),
        jnp.concatenate([position, cross, cross, velocity]).reshape(2, 2, -1),
    )


class Oscillator(Kernel):
    r"""A damped harmonic oscillator that white noise drives (Foreman-Mackey and others 2017).

    With $\omega = 2 \pi / P$, the function obeys $f'' + (\omega / Q) f' + \omega^2 f = \text{noise}$, and

    $$
    k(\tau) = \sigma^2 e^{-\omega |\tau| / 2Q}
    \left(\cos \eta \omega \tau + \frac{\sin \eta \omega |\tau|}{2 \eta Q}\right),
    \qquad \eta^2 = 1 - \frac{1}{4 Q^2}.
    $$

    It is celerite2's `SHOTerm(sigma=variance**0.5, rho=period, Q=quality)`.

    Args:
        variance: $\sigma^2$.
        period: $P$, the period that it would have with no damping, in the units of time.
        quality: $Q$. Above 1/2 it rings, for about $Q / \pi$ periods, and below 1/2 it does not. At 1/2 it is
            critically damped, and equals a Matérn-3/2 kernel. `fit` passes smoothly from one to the other.

    Example:
        ```python
        star = sj.GaussianProcess(sj.Oscillator(variance=1.0, period=4.0, quality=6.0), 0.0)
        sj.log_likelihood(star, t, flux, y_variance=errors**2)
        ```
    """

    single: ClassVar[bool] = True
    variance: Float[Array, ""] = parameter(constraints.positive, role="variance", scalar=True)
    period: Float[Array, ""] = parameter(constraints.positive, scalar=True)
    quality: Float[Array, ""] = parameter(constraints.positive, scalar=True)

    def parts(self, step: Array, x: Array | None) -> list[Part]:
        variance = self.variance.ravel()
        transition, gained = _moves(0.5 / self.quality.ravel(), 2 * jnp.pi / self.period.ravel() * step)
        return [Part.of(transition, variance * gained, variance * np.eye(2, dtype=variance.dtype)[..., None])]
