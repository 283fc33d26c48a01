"""The series and the models that are timed."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import ssmjax as sj
from benchmarks.timing import Timing

NOISE_VARIANCE = 0.3


class Effort(NamedTuple):
    length: int
    rounds: int
    quick: bool
    """Whether only to check that the code runs, on the first row of each table."""

    def rows(self, rows: list) -> list:
        return rows[:1] if self.quick else rows

    def cell(self, timings: list[Timing]) -> str:
        return " / ".join(f"{each.best / self.length * 1e9:,.0f}" for each in timings)


def series(length: int, regular: bool) -> tuple[jax.Array, jax.Array]:
    rng = np.random.default_rng(0)
    t = np.arange(float(length)) if regular else np.cumsum(rng.uniform(0.5, 1.5, length))
    return jax.device_put((t, np.sin(t / 3) + rng.normal(size=length)))


def cosines(count: int) -> np.ndarray:
    """The variance, lengthscale and period of each damped cosine, as rows."""
    return np.array([[1 / j, 20.0 + 10 * j, 50 / j] for j in range(1, count + 1)])


def damped_cosines(values: np.ndarray) -> sj.Kernel:
    return sum(
        sj.Matern(0, variance, lengthscale) * sj.Cosine(period) for variance, lengthscale, period in values
    )


def likelihood(values: np.ndarray, t: np.ndarray, y: np.ndarray, solver: object = None) -> jax.Array:
    model = sj.GaussianProcess(damped_cosines(values), NOISE_VARIANCE, solver=solver)
    return sj.log_likelihood(model, t, y)


def solver_for(regular: bool) -> object:
    """The solver that concrete times would get. Here they are traced, so it must be asked for."""
    return sj.SettledGain() if regular else sj.Sequential()


def title(count: int, regular: bool) -> str:
    return f"{2 * count} states, {'regular' if regular else 'irregular'} times"


def both(function: Callable, *arguments: object) -> list[Callable]:
    """The value, and the value with its gradient, as calls to time."""
    return [partial(jax.jit(each), *arguments) for each in (function, jax.value_and_grad(function))]


def ratios(slow: list[Timing], fast: list[Timing]) -> str:
    return " / ".join(f"{one.best / other.best:.1f}" for one, other in zip(slow, fast, strict=True))
