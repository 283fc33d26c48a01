"""Section 5.1: one-dimensional systems whose truth is known."""

import warnings
from collections.abc import Callable, Iterator
from operator import attrgetter

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from benchmarks.papers import Row, Settings
from benchmarks.papers.gpssm import plain
from benchmarks.timing import measure, race
from ssmjax.core import verbs
from ssmjax.core.trigonometry import sine
from ssmjax.learning.fit import fit
from ssmjax.models.gpssm import CovariancePrior, GPStateSpace, HilbertBasis, LinearBasis
from ssmjax.models.gpssm.learning import Schedule, run_chains
from ssmjax.plot.figure import new_figure
from ssmjax.plot.gpssm import plot_transition
from ssmjax.recipes import find_recipe
from ssmjax.recipes.base import Context
from ssmjax.tables.series import Series

Map = Callable[[np.ndarray], np.ndarray]


def simulate(f: Map, length: int, process: float, noise: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """States and observations, given the standard deviations of the two noises."""
    random = np.random.default_rng(seed)
    states = process * random.normal(size=length)
    for i in range(1, length):
        states[i] += f(states[i - 1])
    return states, states + noise * random.normal(size=length)


def rmse(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def tanh_map(states: np.ndarray) -> np.ndarray:
    return np.tanh(2 * states)


def kink_map(states: np.ndarray) -> np.ndarray:
    return np.where(states < 4, states + 1, 21 - 4 * states)


def tanh(settings: Settings) -> Iterator[Row]:
    """Over ten data sets. The plot shows the first."""
    if settings.quick:
        return
    t, grid, scores = np.arange(500), np.linspace(-3, 3, 121), []
    start = GPStateSpace(
        HilbertBasis(4, 16), process_covariance=CovariancePrior(1, df=10), noise_variance=0.1
    )
    for seed in range(10):
        states, y = simulate(tanh_map, len(t), 0.1**0.5, 0.1**0.5, seed)
        model = fit(start, t, y, key=jax.random.key(seed), num_draws=400).model
        f = model.predict_transition(grid, latent=True)
        low, high = np.asarray(f.quantile(np.array([0.025, 0.975])))[..., 0]
        inside = (low < tanh_map(grid)) & (tanh_map(grid) < high)
        near, away = np.abs(grid) < np.quantile(np.abs(states), 0.95), np.abs(grid) > 2.5
        scores.append((inside.mean(), (high - low)[near].mean(), (high - low)[away].mean()))
        if seed == 0:
            plot_transition(model, t, y, truth=tanh_map).savefig(settings.output / "gpssm_figure_1.png")
    share, narrow, wide = np.mean(scores, 0)
    ours = f"{share:.1%} (least {np.min(scores, 0)[0]:.0%})"
    yield Row("true f in the 95% band, on [-3, 3]", "Figure 1", ours)
    yield Row(
        "band's width at the data, and away", "widens", f"{narrow:.2f}, {wide:.2f}", "widens", wide > narrow
    )


def _kink_model(y: np.ndarray, *, line: bool) -> GPStateSpace:
    center, half_width = (y.max() + y.min()) / 2, np.ptp(y)
    bases = [HilbertBasis(half_width, 20, order=1, center=center), LinearBasis(half_width, center=center)]
    return GPStateSpace(bases[: 1 + line], process_covariance=CovariancePrior(1, df=2), noise_variance=1)


def _fit_kink(y: np.ndarray, seed: int, *, line: bool, num_sweeps: int = 200) -> GPStateSpace:
    model = _kink_model(y, line=line)
    options = {
        "num_warmup": num_sweeps // 4,
        "num_samples": 3 * num_sweeps // 4,
        "num_chains": 1,
        "num_draws": 150,
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains have not mixed")
        return fit(model, np.arange(len(y)), y, key=jax.random.key(seed), **options).model


def kink(settings: Settings) -> Iterator[Row]:
    """Each state is predicted from the true one before it, as the paper's figures imply."""
    runs, length = (1, 1000) if settings.quick else (10, 100_000)
    states, _ = simulate(kink_map, length + 1, 1, 1, seed=10)
    for line in (True,) if settings.quick else (True, False):
        scores = []
        for seed in range(runs):
            model = _fit_kink(simulate(kink_map, 500, 1, 1, seed)[1], seed, line=line)
            prediction = model.predict_transition(states[:-1])
            scores.append(
                (rmse(prediction.mean[:, 0] - states[1:]), prediction.log_prob(states[1:, None]).mean())
            )
        (error, density), spread = np.mean(scores, 0), np.std(scores, 0)
        name = "20 sines and a line" if line else "20 sines alone"
        yield Row(
            f"RMSE, {name}",
            "1.10",
            f"{error:.3f} (sd {spread[0]:.3f})",
            "within 0.02",
            abs(error - 1.1) <= 0.02,
        )
        yield Row(
            f"log likelihood, {name}",
            "-1.52",
            f"{density:.3f} (sd {spread[1]:.3f})",
            "within 0.02, or higher",
            density >= -1.54,
        )


def _scores_by_length(seed: int, lengths: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The RMSE and the negative log likelihood, from the last three quarters of each number of sweeps."""
    y = simulate(kink_map, 500, 1, 1, seed)[1]
    model, schedule = _kink_model(y, line=False), Schedule(0, int(lengths[-1]), num_chains=1)
    samples = run_chains(model, np.arange(len(y)), y, None, jax.random.key(seed), None, schedule).samples
    # Reading the prediction off a fine grid is far cheaper than making it at every test point.
    grid, scores = np.linspace(states.min(), states.max(), 2000), []
    for length in lengths:
        rows = np.linspace(length // 4, length - 1, 200).round().astype(int)
        fitted = model.with_draws({name: value[rows] for name, value in samples.items()}, len(rows))
        mean, variance = (
            np.interp(states[:-1], grid, moment[:, 0])
            for moment in attrgetter("mean", "variance")(fitted.predict_transition(grid))
        )
        scores.append(
            (rmse(mean - states[1:]), -stats.norm.logpdf(states[1:], mean, np.sqrt(variance)).mean())
        )
    return np.array(scores)


def figure_2(settings: Settings) -> Iterator[Row]:
    """The scores of `kink` by the number of sweeps, in ten runs with no warm-up."""
    if settings.quick:
        return
    lengths = np.array([5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10_000])
    states, _ = simulate(kink_map, 100_001, 1, 1, seed=10)
    scores = np.array([_scores_by_length(seed, lengths, states) for seed in range(10)])
    figure, panels = new_figure(1, 2, size=(9, 3))
    for axes, values, label in zip(panels, scores.T, ("RMSE", "negative log likelihood"), strict=True):
        axes.semilogx(lengths, values, ":", color="0.5", linewidth=0.8)
        axes.semilogx(lengths, values.mean(1), color="tab:blue")
        axes.set(xlabel="sweeps", ylabel=label)
    figure.savefig(settings.output / "gpssm_figure_2.png")
    for length, (error, loss) in zip(lengths, scores.mean(0), strict=True):
        if length in (20, 200, 10_000):
            yield Row(f"{length:,} sweeps: RMSE, log likelihood", "Figure 2", f"{error:.3f}, {-loss:.3f}")


def sines(settings: Settings) -> Iterator[Row]:
    """Whether the polynomial sine, which the bases and the periodic kernels share, beats JAX's own."""
    turns, library = jnp.linspace(-3, 3, 100_000), jax.jit(lambda turns: jnp.sin(2 * jnp.pi * turns))
    ours, peer = race([lambda: sine(turns), lambda: library(turns)], 1 if settings.quick else 20)
    yield Row("100,000 sines", f"{1e3 * peer.best:.2f} ms (jnp.sin)", f"{1e3 * ours.best:.2f} ms")


def speed(settings: Settings) -> Iterator[Row]:
    y = simulate(kink_map, 4000, 1, 1, seed=0)[1]
    sweeps = 8 if settings.quick else 200
    ours, peer = race(
        [
            lambda: _fit_kink(y[:500], 0, line=True),
            lambda: plain.sample_posterior(y[:500], np.ptp(y[:500]), 20, 20, sweeps, 0),
        ],
        1 if settings.quick else 5,
    )
    yield Row("200 sweeps, T = 500", "42 s", f"{ours.best:.2f} s (first call {ours.first:.1f} s)")
    seconds = peer.best * 200 / sweeps
    yield Row("against plain NumPy", f"{seconds:.2f} s", f"{seconds / ours.best:.1f} times")
    yield Row(
        "posterior mean of Q",
        f"{peer.result[1][sweeps // 4 :].mean():.2f}",
        f"{ours.result.draws.process_covariance.mean():.2f}",
    )
    if not settings.quick:
        ratio = measure(lambda: _fit_kink(y, 0, line=True), 2).best / ours.best
        yield Row("time at T = 4,000 over T = 500", "8 if linear", f"{ratio:.1f}")


def _best_predictions(f: Map, process: float, noise: float, y: np.ndarray) -> np.ndarray:
    """One-step means under the true model, from a filter on a grid."""
    grid = np.linspace(y.min() - np.ptp(y) / 4, y.max() + np.ptp(y) / 4, 800)
    moves, belief, means = stats.norm.pdf(grid, f(grid)[:, None], process), np.ones(len(grid)), []
    for value in y:
        belief = belief @ moves
        means.append(belief @ grid / belief.sum())
        belief *= stats.norm.pdf(value, grid, noise) / belief.sum()
    return np.array(means)


def defaults(settings: Settings) -> Iterator[Row]:
    """`--model gpssm` learns from 400 raw points, then predicts 2,000 more one step ahead."""
    systems = {
        "sine": (lambda s: 2.5 * np.sin(1.3 * s), 0.2, 0.1),
        "tanh": (tanh_map, 0.3, 0.3),
        "kink": (kink_map, 1, 1),
    }
    for name, (f, process, noise) in () if settings.quick else systems.items():
        t, y = np.arange(2400.0), simulate(f, 2400, process, noise, seed=0)[1]
        model = find_recipe("gpssm").fit(Series(t[:400], y[:400], None), Context()).model
        predictions = verbs.filter(model, t, y).predictions
        ours, best = (
            rmse((means - y)[400:]) for means in (predictions.mean, _best_predictions(f, process, noise, y))
        )
        yield Row(f"{name}: RMSE", f"{best:.3f} (true map)", f"{ours:.3f}")
        low, high = predictions.quantile(np.array([0.1, 0.9]))
        coverage = float(((low < y) & (y < high))[400:].mean())
        yield Row(f"{name}: 80% coverage", "80%", f"{coverage:.1%}")
