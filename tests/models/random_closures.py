"""Derivatives in a number that a user's function closes over, against a dense oracle, in random settings.

`python -m tests.models.random_closures 0 100` runs a hundred seeds, and prints the error of each.
"""

import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.infer.util import log_density

import ssmjax as sj
from tests.oracles import dense

PLACES = ("trend", "kernel", "likelihood", "transition", "loss")
SOLVERS = {"sequential": sj.Sequential(), "settled": sj.SettledGain(), "parallel": sj.Parallel()}
TOLERANCES = {True: 1e-5, False: 5e-3}
DECAY, NOISE, AMPLITUDE = 0.8, 0.3, 1.5


class Setting(NamedTuple):
    place: str
    solver: str
    forward: bool
    x64: bool
    in_numpyro: bool

    @staticmethod
    def of(seed):
        rng = np.random.default_rng(seed)
        return Setting(str(rng.choice(PLACES)), str(rng.choice([*SOLVERS])), *(rng.random(3) < 0.5).tolist())


def model_of(place, a, solver):
    """An autoregression with noise around a wave, of which `a` multiplies one part."""

    class OwnKernel(sj.StateSpaceKernel):
        def transition(self, step):
            return [[jnp.exp(step * jnp.log(a * DECAY))]]

        def initial_covariance(self):
            return [[1.0]]

    class OwnNoise(sj.Likelihood):
        def log_density(self, y, signal):
            return jax.scipy.stats.norm.logpdf(y, signal, jnp.sqrt(a * NOISE))

    if place == "transition":
        move, see = (lambda state, x: a * DECAY * state), (lambda state, x: state[0])
        return sj.NonlinearGaussian(move, 1 - (a * DECAY) ** 2, see, NOISE, 0.0, 1.0, solver=solver)
    kernel = OwnKernel() if place == "kernel" else sj.Matern(0, 1.0, -1 / np.log(DECAY))
    noise = {"likelihood": OwnNoise()} if place == "likelihood" else {"noise_variance": NOISE}
    trend = (lambda t: a * AMPLITUDE * jnp.sin(t / 3)) if place == "trend" else None
    return sj.GaussianProcess(kernel, **noise, trend=trend, solver=solver)


def covariance(place, a, t):
    decay = DECAY * (a if place in ("kernel", "transition") else 1)
    return decay ** np.abs(t[:, None] - t) + NOISE * (a if place == "likelihood" else 1) * np.eye(len(t))


def exact(place, a, t, y):
    t, y = t[~np.isnan(y)], y[~np.isnan(y)]
    if place == "loss":
        # The mean that minimises the negative log likelihood plus a ridge.
        weights = np.linalg.solve(covariance(place, a, t), np.ones(len(t)))
        return weights @ y / (weights.sum() + 100 * a)
    wave = a * AMPLITUDE * np.sin(t / 3) * (place == "trend")
    return dense.log_likelihood(covariance(place, a, t), y - wave)


def found(setting, a, t, y):
    model = model_of(setting.place, a, SOLVERS[setting.solver])
    if setting.place == "loss":

        def loss(model, t, y, x):
            return 50 * a * model.trend.coefficients[0] ** 2 - sj.log_likelihood(model, t, y)

        start = sj.GaussianProcess(model.kernel, NOISE, trend=sj.Polynomial([0.0]), solver=model.solver)
        return sj.fit(start, t, y, loss=loss, fixed=["kernel", "noise_variance"]).model.trend.coefficients[0]
    if setting.in_numpyro:
        return log_density(lambda: numpyro.sample("y", sj.SeriesDistribution(model, t), obs=y), (), {}, {})[0]
    return sj.log_likelihood(model, t, y)


def error(setting, seed=0):
    """The relative error of the derivative under jit."""
    rng = np.random.default_rng(seed)
    t = np.arange(1700.0 if setting.solver == "settled" else 150.0)
    y = 1 + np.sin(t / 3) + rng.normal(size=len(t))
    y[rng.integers(100, size=rng.choice([0, 10]))] = np.nan
    expected = np.diff([exact(setting.place, 1 + h, t, y) for h in (-1e-5, 1e-5)])[0] / 2e-5
    with jax.enable_x64(setting.x64):
        slope = (jax.jacfwd if setting.forward else jax.grad)(lambda a: found(setting, a, t, y))
        return abs(float(jax.jit(slope)(1.0)) / expected - 1)


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:3])):
        setting = Setting.of(seed)
        off = error(setting, seed)
        print(seed, *setting, f"{off:.1e}", "" if off < TOLERANCES[setting.x64] else "FAILED", flush=True)
        jax.clear_caches()
