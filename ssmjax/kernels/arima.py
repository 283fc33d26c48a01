"""Seasonal ARIMA processes, with the smallest state that holds them.

The state is made of forecasts (Akaike 1974): entry j is what the shocks so far imply for j steps ahead. With
d lags in the differences, the first d entries are of the series itself, and have a flat prior. The others are
of the differenced series, and are stationary.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import constraints

from ssmjax.core.checks import as_floats, check_whole
from ssmjax.core.linalg import matmul, matvec, outer, solve_unit_upper
from ssmjax.core.parameters import parameter
from ssmjax.core.steps import check_whole_steps, whole_steps
from ssmjax.kalman.powers import Move, repeated
from ssmjax.kernels.base import Kernel
from ssmjax.kernels.lag_polynomials import (
    forecast_covariance,
    invertible,
    lag_polynomial,
    product,
    product_matrix,
    stationary,
)
from ssmjax.kernels.parts import Part


class _Orders(NamedTuple):
    """All that fixes the shape of the system. The coefficients come as one vector, in this order."""

    ar: int
    ma: int
    seasonal_ar: int
    seasonal_ma: int
    period: int
    differencing: tuple[int, ...]
    """The polynomial of all the differences."""

    def polynomials(self, coefficients: Float[Array, " coefficient"]) -> tuple[Array, Array, int]:
        """The whole autoregressive and moving-average polynomials, and the size of the state."""
        ar, ma, seasonal_ar, seasonal_ma = jnp.split(coefficients, np.cumsum(self[:3]))
        left = product(lag_polynomial(-ar), lag_polynomial(-seasonal_ar, self.period))
        right = product(lag_polynomial(ma), lag_polynomial(seasonal_ma, self.period))
        return left, right, max(len(left) + len(self.differencing) - 2, len(right))

    def differenced(self, coefficients: Float[Array, " coefficient"]) -> tuple[Array, Array]:
        """The transition of the differenced series' forecasts, and what a unit shock adds to them."""
        left, right, size = self.polynomials(coefficients)
        response = solve_unit_upper(
            jnp.pad(right, (0, size - len(right)))[None], product_matrix(left, size).T
        )
        recursion = jnp.pad(-left[:0:-1], (size + 1 - len(left), 0))
        return jnp.vstack([jnp.eye(size - 1, size, 1), recursion]), response[0]

    def summation(self, size: int) -> Float[Array, "state state"]:
        """From the differenced series' forecasts to the state, if the series was zero before."""
        lags, matrix = len(self.differencing) - 1, np.eye(size)
        for row in range(1, lags):
            matrix[row] -= np.array(self.differencing[row:0:-1]) @ matrix[:row]
        return jnp.asarray(matrix, dtype=float)

    def one_step(self, coefficients: Float[Array, " coefficient"]) -> Move:
        transition, response = self.differenced(coefficients)
        if lags := len(self.differencing) - 1:
            undone = np.zeros(transition.shape, transition.dtype)
            undone[lags - 1, :lags] = self.differencing[:0:-1]
            transition -= undone
        response = matvec(self.summation(len(response)), response)
        return Move(transition, outer(response, response))


@partial(jax.jit, static_argnums=0)
def _matrices(orders: _Orders, coefficients: Array, step: Array) -> tuple[Array, Array, Array]:
    """The transition, the process covariance and the first covariance, for shocks of unit variance."""
    count = whole_steps(jax.lax.stop_gradient(step))
    valid = jnp.where(jnp.isnan(count), jnp.nan, 1)
    move = repeated(orders.one_step, coefficients, count)
    settled = forecast_covariance(*orders.polynomials(coefficients))
    summation = orders.summation(len(settled))
    initial = matmul(matmul(summation, settled), summation.T)
    return valid * move.transition, valid * move.process_covariance, initial


def _as_vector(coefficients: ArrayLike, name: str) -> Array:
    if isinstance(coefficients, int | np.integer):
        raise ValueError(
            f"{name}={coefficients} looks like an order, but ARIMA takes a list of coefficients, one for "
            "each lag. Write the order (2, 1, 1) as ARIMA(ar=[0, 0], differences=1, ma=[0])."
        )
    array = as_floats(coefficients, name)
    if array.ndim > 1:
        raise ValueError(f"{name} must be a list of coefficients, one for each lag; got shape {array.shape}.")
    return array.reshape(array.size)  # type: ignore[return-value]


class ARIMA(Kernel):
    r"""A seasonal autoregressive integrated moving average (Box and Jenkins 1970), at whole steps of time.

    With $B$ the step back, and the same signs as statsmodels,

    $$
    \Big(1 - \sum_i \phi_i B^i\Big) \Big(1 - \sum_i \Phi_i B^{is}\Big) (1 - B)^d (1 - B^s)^D f_t
    = \Big(1 + \sum_i \theta_i B^i\Big) \Big(1 + \sum_i \Theta_i B^{is}\Big) \varepsilon_t.
    $$

    The lengths of the lists are the orders, and their values are where `fit` starts. It keeps the model
    stationary and invertible. Differences have an exact diffuse start, and times may skip steps.

    Args:
        variance: The variance of the shocks $\varepsilon_t$.
        ar: The $\phi_i$.
        ma: The $\theta_i$.
        differences: $d$.
        period: $s$, a whole number of steps.
        seasonal_ar: The $\Phi_i$.
        seasonal_ma: The $\Theta_i$.
        seasonal_differences: $D$.

    Example:
        ```python
        airline = sj.ARIMA(1.0, ma=[0.0], differences=1, period=12, seasonal_ma=[0.0], seasonal_differences=1)
        fitted = sj.fit(sj.GaussianProcess(airline, noise_variance=0.0), t, y)
        ```
    """

    variance: Float[Array, ""] = parameter(constraints.positive, role="variance", scalar=True)
    ar: Float[Array, " p"] = parameter(stationary)
    ma: Float[Array, " q"] = parameter(invertible)
    differences: int = eqx.field(static=True)
    period: int | None = eqx.field(static=True)
    seasonal_ar: Float[Array, " P"] = parameter(stationary)
    seasonal_ma: Float[Array, " Q"] = parameter(invertible)
    seasonal_differences: int = eqx.field(static=True)

    def __init__(
        self,
        variance: ArrayLike = 1.0,
        ar: Any = (),
        ma: Any = (),
        differences: int = 0,
        period: int | None = None,
        seasonal_ar: Any = (),
        seasonal_ma: Any = (),
        seasonal_differences: int = 0,
    ) -> None:
        check_whole(differences, "differences", 0)
        check_whole(seasonal_differences, "seasonal_differences", 0)
        self.variance = variance  # type: ignore[assignment]
        self.ar, self.ma = _as_vector(ar, "ar"), _as_vector(ma, "ma")
        self.seasonal_ar = _as_vector(seasonal_ar, "seasonal_ar")
        self.seasonal_ma = _as_vector(seasonal_ma, "seasonal_ma")
        if isinstance(period, float) and period.is_integer():
            period = int(period)
        if period is not None or self.seasonal_ar.size or self.seasonal_ma.size or seasonal_differences:
            check_whole(period, "period (the steps in a season)", 2)
        self.period = None if period is None else int(period)
        self.differences, self.seasonal_differences = int(differences), int(seasonal_differences)

    @property
    def stationary(self) -> bool:  # type: ignore[override]
        return not (self.differences or self.seasonal_differences)

    @property
    def label(self) -> str:
        return "arima"

    def check(self, t: ArrayLike) -> None:
        check_whole_steps(t, "ARIMA", "For irregular times, use Matern or Oscillator.")

    def parts(self, step: Array, x: Array | None) -> list[Part]:
        period, differencing = self.period or 1, np.ones(1, int)
        for lag in [1] * self.differences + [period] * self.seasonal_differences:
            differencing = np.pad(differencing, (0, lag)) - np.pad(differencing, (lag, 0))
        lists = self.ar, self.ma, self.seasonal_ar, self.seasonal_ma
        orders = _Orders._make((*map(len, lists), period, tuple(differencing.tolist())))
        transition, gained, initial = _matrices(orders, jnp.concatenate(lists), step)
        part = Part.of(
            *(each[..., None] for each in (transition, self.variance * gained, self.variance * initial))
        )
        diffuse = np.arange(len(transition))[:, None] < len(differencing) - 1
        return [part._replace(diffuse=diffuse, stationary=~diffuse, level=diffuse)]
