"""Terms that wander without limit: a level, a trend, a season and regression coefficients."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ssmjax.core.checks import check_whole
from ssmjax.core.parameters import parameter
from ssmjax.core.trigonometry import cosine_and_sine
from ssmjax.kernels.base import Kernel, Regressors
from ssmjax.kernels.parts import Part
from ssmjax.kernels.periodic import harmonic_turns, rotation


def _or_zero(variance: Array | None) -> Array:
    return jnp.zeros(()) if variance is None else variance


def _check_one_or_each(kernel: "LocalSeason | Regression", count: int, what: str) -> None:
    for name in ("variance", "initial_variance"):
        shape = _or_zero(getattr(kernel, name)).shape
        if shape not in ((), (count,)):
            raise ValueError(
                f"{name} must be one number, or one for each of the {count} {what}; got shape {shape}."
            )


def _random_walks(observation: Float[Array, " count"], gained: Array, initial_variance: Array | None) -> Part:
    one = jnp.ones((1, 1, len(observation)))
    diffuse = np.full((1, len(observation)), initial_variance is None)
    return Part(one, gained * one, _or_zero(initial_variance) * one, observation[None], diffuse)


class LocalLevel(Kernel):
    r"""A level that follows a random walk: $f(t + \Delta) = f(t) + \mathcal N(0, q \Delta)$.

    Args:
        variance: $q$, what the walk gains per unit of time. None keeps the level fixed.
        initial_variance: The variance at the first time. None is a diffuse start, which the data decides.
    """

    stationary: ClassVar[bool] = False
    variance: Float[Array, ""] | None = parameter(
        constraints.nonnegative, role="variance", scalar=True, default=None
    )
    initial_variance: Float[Array, ""] | None = parameter(
        constraints.nonnegative, role="variance", scalar=True, default=None
    )

    def parts(self, step: Array, x: Array | None) -> list[Part]:
        part = _random_walks(jnp.ones(1), _or_zero(self.variance) * step, self.initial_variance)
        return [part._replace(level=part.diffuse)]

    def diffuse_regressors(self) -> Regressors:
        return [(None, lambda t: jnp.ones_like(t)[:, None])] if self.initial_variance is None else []


class LocalTrend(Kernel):
    r"""The integral of a slope that follows a random walk. It starts at zero, so add a `LocalLevel` to it.

    $$
    df = b \, dt, \qquad db = -b / T \, dt + \sqrt q \, dW
    $$

    Args:
        variance: $q$, what the slope gains per unit of time. None keeps the slope fixed.
        damping_time: $T$, about how long the slope takes to decay to zero. With None it does not decay.
        initial_variance: The slope's variance at the first time. None is a diffuse start, or for a damped
            slope that drifts, its stationary distribution.
    """

    stationary: ClassVar[bool] = False
    variance: Float[Array, ""] | None = parameter(
        constraints.nonnegative, role="variance", scalar=True, default=None
    )
    damping_time: Float[Array, ""] | None = parameter(constraints.positive, scalar=True, default=None)
    initial_variance: Float[Array, ""] | None = parameter(
        constraints.nonnegative, role="variance", scalar=True, default=None
    )

    def parts(self, step: Array, x: Array | None) -> list[Part]:
        initial, time = self.initial_variance, self.damping_time
        if time is None:
            reach, kept, of_value, of_slope = step, jnp.ones(()), step**3 / 3, step
        else:
            lost = -jnp.expm1(-step / time)
            reach, kept, of_slope = time * lost, 1 - lost, time * lost * (1 - lost / 2)
            # The closed form cancels on short steps, where it equals the sum of lost^n / n from n = 3.
            series = reach**3 * jnp.polyval(1 / jnp.arange(18.0, 2, -1), lost, unroll=16)
            of_value = jnp.where(lost < 0.1, series, time**3 * (step / time - lost - lost**2 / 2))
            if initial is None and self.variance is not None:
                initial = self.variance * time / 2
        part = Part.of(
            jnp.array([[1, reach], [0, kept]])[..., None],
            _or_zero(self.variance)
            * jnp.array([[of_value, reach**2 / 2], [reach**2 / 2, of_slope]])[..., None],
            _or_zero(initial) * jnp.array([[0.0, 0.0], [0.0, 1.0]])[..., None],
        )
        settled = initial is not None and self.initial_variance is None
        diffuse, stationary = (np.array([[False], [each]]) for each in (initial is None, settled))
        return [part._replace(diffuse=diffuse, stationary=stationary)]

    def diffuse_regressors(self) -> Regressors:
        def line(t: Array) -> Array:
            return t[:, None] / jnp.where(t[-1] > 0, t[-1], 1)

        return [(None, line)] if self.initial_variance is None and self.damping_time is None else []


class LocalSeason(Kernel):
    r"""A seasonal pattern with mean zero: `harmonics` waves whose coefficients follow random walks.

    $$
    f(t) = \sum_j a_j(t) \cos(2 \pi j t / P) + b_j(t) \sin(2 \pi j t / P)
    $$

    Args:
        period: $P$, in the units of time. It need not be a whole number.
        harmonics: How many waves. Half the period in steps can follow any pattern.
        variance: What each coefficient gains per unit of time: one number, or one for each harmonic. None
            keeps the pattern fixed.
        initial_variance: The coefficients' variance at the first time, likewise. None is a diffuse start.
    """

    stationary: ClassVar[bool] = False
    period: Float[Array, ""] = parameter(constraints.positive, scalar=True)
    harmonics: int = eqx.field(static=True)
    variance: Float[Array, "#harmonics"] | None = parameter(
        constraints.nonnegative, role="variance", default=None
    )
    initial_variance: Float[Array, "#harmonics"] | None = parameter(
        constraints.nonnegative, role="variance", default=None
    )

    def __check_init__(self) -> None:
        check_whole(self.harmonics, "harmonics", 1)
        _check_one_or_each(self, self.harmonics, "harmonics")

    def parts(self, step: Array, x: Array | None) -> list[Part]:
        turns = harmonic_turns(self.period, self.harmonics, step)
        part = rotation(turns, _or_zero(self.initial_variance), _or_zero(self.variance) * step)
        diffuse = np.full((2, self.harmonics), self.initial_variance is None)
        frequency = 2 * jnp.pi * harmonic_turns(self.period, self.harmonics, jnp.ones((2, 1)))
        return [part._replace(diffuse=diffuse, angular_frequency=frequency)]

    def diffuse_regressors(self) -> Regressors:
        def waves(t: Array) -> Array:
            return 2**0.5 * jnp.hstack(
                cosine_and_sine(harmonic_turns(self.period, self.harmonics, t[:, None]))
            )

        return [("period", waves)] if self.initial_variance is None else []


def _as_columns(columns: int | Sequence[int]) -> tuple[int, ...]:
    if np.ndim(columns) == 0:
        check_whole(columns, "columns", 1)
        return tuple(range(columns))  # type: ignore[arg-type]
    if not np.size(columns):
        raise ValueError("columns is empty. Give the number of inputs, or their positions in x.")
    for column in np.ravel(columns):
        check_whole(column, "Each of columns", 0)
    return tuple(np.ravel(columns).tolist())


class Regression(Kernel):
    r"""A linear effect of the inputs (exogenous variables, or covariates): $f(t) = \beta(t)^\top x(t)$.

    Args:
        columns: The number of inputs, or the positions in `x` of those to use.
        variance: What each coefficient gains per unit of time: one number, or one for each column. None
            keeps the coefficients fixed.
        initial_variance: The coefficients' variance at the first time, likewise. None is a diffuse start.
    """

    stationary: ClassVar[bool] = False
    columns: tuple[int, ...] = eqx.field(static=True, converter=_as_columns)
    variance: Float[Array, "#input"] | None = parameter(
        constraints.nonnegative, role="variance", default=None
    )
    initial_variance: Float[Array, "#input"] | None = parameter(
        constraints.nonnegative, role="variance", default=None
    )

    def __check_init__(self) -> None:
        _check_one_or_each(self, len(self.columns), "columns")

    @property
    def input_size(self) -> int:
        return max(self.columns) + 1

    def parts(self, step: Array, x: Array | None) -> list[Part]:
        assert x is not None
        return [
            _random_walks(x[np.array(self.columns)], _or_zero(self.variance) * step, self.initial_variance)
        ]
