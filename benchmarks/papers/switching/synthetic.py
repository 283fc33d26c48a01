"""Table 1 of the paper, and the cost of a step."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import ssmjax as sj
from benchmarks.papers import Row, Settings
from benchmarks.timing import measure
from ssmjax.kalman.step import GaussianState
from ssmjax.models.aggregation import aggregate
from ssmjax.models.switching import SwitchingRegression
from ssmjax.models.switching.regimes import drift_and_update
from tests.oracles import switching as oracle

VARIANCES = np.array([[1e-4, 1e-1, 1e-2], [1e-1, 1e-4, 1e-2]])
COVARIANCES = VARIANCES[:, None] * np.eye(3)
METHODS = ("oracle", "Q1", "Q2", "Qmean", "KF-agg", "KFMH")
REFERENCE_SEQUENCES = 300


class Design(NamedTuple):
    inputs: str
    markov: bool
    """Whether the regimes follow the Markov chain (WS) or equation 6 (MS)."""
    varying_noise: bool
    """Equation 7. The paper's fourth and fifth rows cannot use it: they lie below its mean variance."""
    paper: tuple[float, ...]
    reference: tuple[float, ...]
    """An independent implementation with the covariances that the paper states."""


DESIGNS = (
    Design(
        "gauss",
        True,
        False,
        (1.802, 5.091, 5.523, 1.990, 2.519, 1.916),
        (1.629, 4.386, 4.478, 1.772, 2.380, 1.734),
    ),
    Design(
        "uniform",
        True,
        False,
        (1.796, 4.021, 4.393, 1.931, 2.301, 1.891),
        (1.282, 1.990, 1.931, 1.320, 1.509, 1.317),
    ),
    Design(
        "non-iid",
        True,
        False,
        (1.251, 1.471, 1.415, 1.267, 1.301, 1.266),
        (1.211, 1.312, 1.317, 1.225, 1.244, 1.225),
    ),
    Design(
        "gauss",
        False,
        False,
        (1.908, 5.192, 5.526, 1.988, 2.799, 1.986),
        (1.700, 4.757, 4.360, 1.757, 2.672, 1.743),
    ),
    Design(
        "uniform",
        False,
        False,
        (1.370, 2.367, 2.343, 1.393, 1.653, 1.402),
        (1.302, 1.972, 1.930, 1.319, 1.548, 1.318),
    ),
    Design(
        "non-iid",
        False,
        True,
        (2.758, 3.040, 2.964, 2.768, 2.823, 2.777),
        (2.689, 2.849, 2.832, 2.698, 2.753, 2.714),
    ),
)


def _inputs(rng: np.random.Generator, kind: str, shape: tuple[int, int, int]) -> np.ndarray:
    if kind == "gauss":
        return rng.normal(size=shape)
    x = rng.uniform(size=shape)
    if kind == "non-iid":
        for s in range(1, shape[1]):
            moved = x[:, s - 1] + rng.normal(scale=1e-3**0.5, size=x[:, s].shape)
            x[:, s] = np.where((moved >= 0) & (moved <= 1), moved, np.ceil(moved) - moved)
    return x


def simulate(rng: np.random.Generator, design: Design, count: int, length: int) -> tuple[np.ndarray, ...]:
    """Each sequence's x, y, share of the second regime in the step into each row, and noise variance."""
    phase = np.tile(np.pi * np.arange(length) / length, (count, 1))
    switches = rng.integers(2, size=(count, 1)) + (rng.uniform(size=phase.shape) < 0.01).cumsum(1)
    share = switches % 2.0 if design.markov else np.sin(3 * phase) ** 2
    sigma = 1 + design.varying_noise * np.sin(5 * phase) ** 2
    variances = VARIANCES[0] + share[..., None] * (VARIANCES[1] - VARIANCES[0])
    variances[:, 0] = 1
    x = _inputs(rng, design.inputs, variances.shape)
    coefficients = rng.normal(scale=np.sqrt(variances)).cumsum(1)
    return x, (coefficients * x).sum(-1) + rng.normal(scale=sigma), share, sigma**2


def kalman_means(
    shares: Array | np.ndarray, x: Array, y: Array, noise_variance: Array
) -> Float[Array, "filter time"]:
    """The forecasts of Kalman filters that are each told a share of the second regime at every step."""
    model = SwitchingRegression(COVARIANCES)

    def step(coefficients: GaussianState, row: tuple) -> tuple[GaussianState, Array]:
        coefficients, prediction = drift_and_update(coefficients, model.blend(row[0]), *row[1:])
        return coefficients, prediction.mean

    def kalman(share: Array) -> Array:
        weights = jnp.stack([1 - share, share], axis=-1).at[0].set(0)
        return jax.lax.scan(step, model.prior(), (weights, x, y, noise_variance))[1]

    return jax.lax.map(kalman, shares)


@jax.jit
def mean_squared_errors(sequences: tuple) -> Float[Array, "sequence method"]:
    """Each of the `METHODS` on the result of `simulate`. All but KFMH are told the noise variance."""

    def errors(x: Array, y: Array, share: Array, noise_variance: Array) -> Array:
        shares = jnp.stack([share, *(jnp.full_like(share, each) for each in (0, 1, 0.5))])
        known = kalman_means(shares, x, y, noise_variance)
        kfmh = sj.filter(SwitchingRegression(COVARIANCES), jnp.arange(len(y)), y, x).predictions.mean
        return ((jnp.vstack([known, aggregate(known[1:3].T, y).mean, kfmh]) - y) ** 2).mean(1)

    return jax.lax.map(lambda sequence: errors(*sequence), sequences)


def table_1(settings: Settings) -> Iterator[Row]:
    count, length = (10, 200) if settings.quick else (1000, 1000)
    start, rng = time.perf_counter(), np.random.default_rng(0)
    for design in DESIGNS:
        errors = np.asarray(mean_squared_errors(simulate(rng, design, count, length)))
        margins = 3 * errors.std(0, ddof=1) * np.sqrt(1 / count + 1 / REFERENCE_SEQUENCES)
        for method, paper, reference, ours, margin in zip(
            METHODS, design.paper, design.reference, errors.mean(0), margins, strict=True
        ):
            name = f"MSE, {design.inputs} {'WS' if design.markov else 'MS'}, {method}"
            criterion = f"{reference:.3f} ± {margin:.3f} (stated Q, 3 standard errors)"
            yield Row(name, f"{paper:.3f}", f"{ours:.3f}", criterion, abs(ours - reference) <= margin)
    seconds = time.perf_counter() - start
    yield Row("seconds, with simulation and compilation", "", f"{seconds:.1f}")


def speed(settings: Settings) -> Iterator[Row]:
    """One sequence, with no batching, against the loop that the tests use as their oracle."""
    length = 200 if settings.quick else 10_000
    transition = oracle.fixed_share(2, 0.01)
    _, x, y = oracle.simulate(np.random.default_rng(0), length, COVARIANCES, 1.0, transition)
    model, t = SwitchingRegression(COVARIANCES), np.arange(length)
    loop = measure(lambda: oracle.kfmh(COVARIANCES, x, y)[0], repeats=2)
    ours = measure(lambda: sj.filter(model, t, y, x).predictions.mean)
    difference, ratio = np.abs(ours.result - loop.result).max(), loop.best / ours.best
    yield Row("largest difference in a forecast", "", f"{difference:.0e}", "< 1e-9", difference < 1e-9)
    yield Row("microseconds a step", *(f"{each.best / length * 1e6:.2f}" for each in (loop, ours)))
    yield Row("times faster than the NumPy loop", "", f"{ratio:.0f}")
    yield Row("seconds to compile", "", f"{ours.first - ours.best:.1f}")
