"""Kernels that are given by a linear stochastic differential equation."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ssmjax.core.checks import as_floats, check_whole, is_concrete
from ssmjax.core.linalg import matmul
from ssmjax.core.parameters import parameter
from ssmjax.kalman.powers import Move
from ssmjax.kernels.base import Kernel
from ssmjax.kernels.parts import Part

_TERMS = 24
_BASE = 256
_HIGHEST_ORDER = 12


def _fastest_rate(drift: Float[Array, "state state"]) -> Float[Array, ""]:
    """About the largest size of an eigenvalue, from the size of a high power, whatever the states' units."""

    def square(power: Array, _: None) -> tuple[Array, Array]:
        size = jnp.abs(power).max()
        return matmul(power / size, power / size), jnp.log(size)

    return jnp.exp(jax.lax.scan(square, jax.lax.stop_gradient(drift), length=7)[1] @ 0.5 ** jnp.arange(7))


def discretize(drift: Array, diffusion: Array, step: Float[Array, ""], digits: int) -> tuple[Move, Array]:
    """The move of the equation's state over a step, and its stationary covariance.

    The step is a fraction of a short unit, taken by a power series, and a whole number of units, whose
    `digits` pick from tables. All but the picking is shared by a series' steps, and nothing is subtracted.
    """
    unit = 0.5 / _fastest_rate(drift)

    def next_term(term: Move, power: Array) -> tuple[Move, Move]:
        moved = matmul(unit * drift, term.process_covariance)
        return Move(matmul(unit * drift, term.transition) / power, (moved + moved.T) / (power + 1)), term

    terms = jax.lax.scan(next_term, Move(jnp.eye(len(drift)), unit * diffusion), jnp.arange(1.0, _TERMS + 1))[
        1
    ]

    def over(fraction: Array) -> Move:
        powers = jnp.stack([fraction**power for power in range(_TERMS + 1)])
        return Move(
            jnp.tensordot(powers[:-1], terms.transition, 1),
            jnp.tensordot(powers[1:], terms.process_covariance, 1),
        )

    def table(one: Move, _: None) -> tuple[Move, Move]:
        return jax.lax.scan(lambda total, _: (total.then(one), total), Move.stay(len(drift)), length=_BASE)

    one = Move(*(each.sum(0) for each in terms))
    # By the longest step that the tables hold, the state has forgotten its start.
    units, tables = (
        jnp.minimum(step / unit, _BASE**digits * (1 - 1e-6)),
        jax.lax.scan(table, one, length=digits)[1],
    )
    whole = jax.lax.stop_gradient(jnp.floor(units))
    move = over(units - whole)
    for place in range(digits):
        digit = (whole // _BASE**place % _BASE).astype(int)
        move = move.then(Move(*(each[place].at[digit].get(mode="clip") for each in tables)))
    return move, one.stationary_covariance()


def _part(move: Move, covariance: Array, observation: Array) -> Part:
    return Part(  # type: ignore[call-arg]
        *(each[..., None] for each in (*move, covariance, observation.T)),  # type: ignore[arg-type]
        np.zeros((len(covariance), 1), bool),
    )


class LinearSDE(Kernel):
    r"""The stationary solution of a linear stochastic differential equation, such as a CARMA process.

    $$
    \mathrm d z = F z \, \mathrm d t + \mathcal N(0, Q \, \mathrm d t), \qquad f = H z
    $$

    Its slowest decay may take up to a hundred million times as long as its fastest.

    Args:
        drift: $F$, whose eigenvalues must have negative real parts.
        diffusion: $Q$, which may be singular.
        observation: $H$: a vector, or for several outputs, outputs by states.

    Example:
        ```python
        # CARMA(2, 1). To learn its four numbers and no others, build it in a ParametricModel.
        kernel = sj.LinearSDE([[0.0, 1.0], [-0.5, -0.3]], [[0.0, 0.0], [0.0, 1.0]], [1.0, 0.4])
        ```
    """

    drift: Float[Array, "state state"] = parameter(role="dynamics", ndim=2)
    diffusion: Float[Array, "state state"] = parameter(constraints.positive_semidefinite, role="variance")
    observation: Float[Array, "*output state"] = parameter(role="dynamics")

    def __post_init__(self) -> None:
        drift, diffusion, observation = (
            as_floats(getattr(self, name), name) for name in ("drift", "diffusion", "observation")
        )
        if drift.ndim != 2 or drift.shape[0] != drift.shape[1]:
            raise ValueError(f"drift must be a square matrix, got shape {drift.shape}.")
        if diffusion.shape != drift.shape:
            raise ValueError(f"diffusion has shape {diffusion.shape}, but the drift needs {drift.shape}.")
        if observation.ndim not in (1, 2) or observation.shape[-1] != len(drift):
            raise ValueError(
                f"observation has shape {observation.shape}, but needs ({len(drift)},) or (outputs, "
                f"{len(drift)})."
            )

    def __check_init__(self) -> None:
        if (
            is_concrete(self.drift)
            and not (slowest := np.linalg.eigvals(np.asarray(self.drift, float)).real.max()) < 0
        ):
            raise ValueError(
                f"drift is not stable: an eigenvalue has the real part {slowest:.3g}, "
                f"and all must be negative. "
                "For a part that wanders, add a LocalLevel or a LocalTrend."
            )

    @property
    def label(self) -> str:
        return "linear_sde"

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.observation.shape[:-1]

    def parts(self, step: Array, x: Array | None) -> list[Part]:
        return [_part(*discretize(self.drift, self.diffusion, step, 4), self.observation)]


@functools.cache
def _squared_exponential(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The drift and the diffusion at a lengthscale of one, for states that are independent and standard."""
    # The reciprocal of the spectrum is exp(-s^2 / 2), whose series is cut, and its stable half kept.
    squares = np.roots([(-0.5) ** n / math.factorial(n) for n in range(order, -1, -1)]).astype(complex)
    drift = np.eye(order, k=1)
    drift[-1] = -np.poly(-np.sqrt(squares)).real[:0:-1]
    diffusion = np.diag(np.eye(order)[-1])
    root = np.linalg.cholesky(scipy.linalg.solve_continuous_lyapunov(drift, -diffusion))
    return np.linalg.solve(root, drift @ root), diffusion / root[-1, -1] ** 2


class SquaredExponential(Kernel):
    r"""The squared exponential kernel, by a state-space approximation (Hartikainen and Särkkä 2010).

    $$
    k(\tau) \approx \sigma^2 \exp(-\tau^2 / 2 \ell^2)
    $$

    The variance is exact. At any other lag, the error over the variance is at most 0.022 for order 4, 0.0043
    for order 6, 0.001 for order 8 and 0.00005 for order 12.

    Args:
        variance: $\sigma^2$.
        lengthscale: $\ell$, in the units of time.
        order: The size of the state, up to 12.
    """

    variance: Float[Array, ""] = parameter(constraints.positive, role="variance", scalar=True, default=1.0)
    lengthscale: Float[Array, ""] = parameter(constraints.positive, scalar=True, default=1.0)
    order: int = eqx.field(static=True, default=8)

    def __check_init__(self) -> None:
        check_whole(self.order, "order", 1)
        if self.order > _HIGHEST_ORDER:
            raise ValueError(
                f"order must be at most {_HIGHEST_ORDER}, past which rounding takes over; got {self.order}."
            )

    def parts(self, step: Array, x: Array | None) -> list[Part]:
        drift, diffusion = (jnp.asarray(each, float) for each in _squared_exponential(self.order))
        (transition, gained), _ = discretize(drift, diffusion, step / self.lengthscale, 2)
        identity = jnp.eye(self.order)
        return [_part(Move(transition, self.variance * gained), self.variance * identity, identity[0])]
