"""The peers on measured data. Each learns from the rows before `split`, where data are of about unit size.

`x[t]` may act on `y[t]`. For a delay, shift it before the call.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import optimize, signal, stats

_NARX_ORDER, _NARX_UNITS, _NARX_DECAY = 3, 10, 0.03


def _arx(y: np.ndarray, x: np.ndarray, rows: np.ndarray, order: int, taps: int) -> tuple[np.ndarray, float]:
    """The weights of past outputs, of inputs and of a constant, and the residual sum of squares."""
    rows = rows[:, None]
    design = np.hstack([y[rows - 1 - np.arange(order)], x[rows - np.arange(taps)], np.ones_like(rows)])
    weights, [squares], *_ = np.linalg.lstsq(design, y[rows[:, 0]])
    return weights, squares


def arx(y: np.ndarray, x: np.ndarray, split: int) -> np.ndarray:
    """Free simulation after `split` by the least-squares ARX model of least BIC, up to order 10."""
    rows, fits = np.arange(10, split), []
    for order in range(1, 11):
        weights, squares = _arx(y, x, rows, order, order + 1)
        fits.append((len(rows) * np.log(squares) + len(weights) * np.log(len(rows)), order, weights))
    _, order, weights = min(fits, key=lambda each: each[0])
    feedback = np.r_[1, -weights[:order]]
    drive = np.convolve(x, weights[order:-1])[split : len(x)] + weights[-1]
    return signal.lfilter([1], feedback, drive, zi=signal.lfiltic([1], feedback, y[:split][::-1]))[0]


def output_error(y: np.ndarray, x: np.ndarray, split: int, order: int = 4) -> np.ndarray:
    """Free simulation after `split` by the linear model whose own simulation fits the training rows best."""

    def simulate(weights: np.ndarray) -> np.ndarray:
        return signal.lfilter(weights[order:-1], np.r_[1, -weights[:order]], x) + weights[-1]

    def errors(weights: np.ndarray) -> np.ndarray:
        return np.nan_to_num(simulate(weights) - y, nan=10)[:split].clip(-10, 10)

    start = _arx(y, x, np.arange(order, split), order, order)[0]
    return simulate(optimize.least_squares(errors, start).x)[split:]


def _network(weights: Array, regressors: Array) -> Array:
    """A linear term plus one layer of sigmoids."""
    layer = weights[_NARX_UNITS:].reshape(_NARX_UNITS + 1, -1)
    sums = (layer * jnp.append(regressors, 1)).sum(1)
    return sums[0] + (weights[:_NARX_UNITS] * jnp.tanh(sums[1:])).sum()


def narx(y: np.ndarray, x: np.ndarray, split: int) -> tuple[np.ndarray, np.ndarray]:
    """Free simulations after `split` by a small network of three past outputs and three inputs.

    The first is fitted to one-step errors. The second starts there, and is fitted to simulation errors.
    """
    lags = (np.arange(len(y))[:, None] - np.arange(_NARX_ORDER)).clip(0)
    outputs, inputs = y[(lags - 1).clip(0)], x[lags]

    def simulate(weights: Array, first: int = 0, last: int = split) -> Array:
        def step(past: Array, row: Array) -> tuple[Array, Array]:
            value = _network(weights, jnp.r_[past, row]).clip(-5, 5)
            return jnp.r_[value, past[:-1]], value

        return jax.lax.scan(step, outputs[first], inputs[first:last])[1]

    def one_step(weights: Array) -> Array:
        return jax.vmap(_network, (None, 0))(weights, np.c_[outputs, inputs][:split])

    weights = 0.3 * np.random.default_rng(0).normal(
        size=_NARX_UNITS + (_NARX_UNITS + 1) * (2 * _NARX_ORDER + 1)
    )
    simulations = []
    for predict in (one_step, simulate):

        def errors(weights: Array, predict: Callable = predict) -> Array:
            return jnp.r_[predict(weights) - y[:split], _NARX_DECAY * weights]

        weights = optimize.least_squares(
            jax.jit(errors), weights, jax.jit(jax.jacfwd(errors)), max_nfev=100
        ).x
        simulations.append(np.asarray(simulate(weights, split, len(y))))
    return simulations[0], simulations[1]


def static_gp(x: np.ndarray, y: np.ndarray, x_new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of `y` under the squared-exponential GP of greatest likelihood."""

    def kernel(logs: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.exp(logs[0] - ((points[:, None] - x) / np.exp(logs[1])) ** 2 / 2)

    def covariance(logs: np.ndarray) -> np.ndarray:
        return kernel(logs, x) + np.exp(logs[2]) * np.eye(len(x))

    def loss(logs: np.ndarray) -> float:
        root = stats.Covariance.from_cholesky(np.linalg.cholesky(covariance(logs)))
        return -stats.multivariate_normal(cov=root).logpdf(y)

    logs = optimize.minimize(loss, np.zeros(3), bounds=[(-5, 5)] * 3).x
    cross = kernel(logs, x_new)
    gains = np.linalg.solve(covariance(logs), cross.T).T
    return gains @ y, np.exp(logs[0]) + np.exp(logs[2]) - (gains * cross).sum(1)
