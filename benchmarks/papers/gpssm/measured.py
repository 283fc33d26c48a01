"""Sections 5.2 and 5.3, and five more systems."""

import time
from collections.abc import Iterator
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import stats

from benchmarks.data import sweden as sweden_data
from benchmarks.data import sysid
from benchmarks.papers import Row, Settings
from benchmarks.papers.gpssm import baselines
from benchmarks.papers.gpssm.synthetic import rmse
from ssmjax.core import verbs
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.model import Model
from ssmjax.learning.bayes.diagnostics import diagnose
from ssmjax.models.gpssm import CovariancePrior, GPStateSpace, HilbertBasis
from ssmjax.models.gpssm.defaults import default_model, embed
from ssmjax.models.gpssm.learning import Chains, Schedule, run_chains
from ssmjax.models.scaled import Scaled
from ssmjax.plot.figure import new_figure
from ssmjax.recipes.base import Context
from ssmjax.recipes.gpssm import Run, choose, simulate
from ssmjax.recipes.units import Units
from ssmjax.tables.series import Series

_DAMPER_SPLIT = 2000
_SEEDS, _GIBBS_SEEDS = 5, 3


def _standard(values: np.ndarray, split: int) -> np.ndarray:
    return (values - values[:split].mean()) / values[:split].std()


def _delayed(values: np.ndarray) -> np.ndarray:
    return np.r_[values[:1], values[:-1]]


def _free_simulation(model: Model, y: np.ndarray, x: np.ndarray, split: int) -> Prediction:
    """Predictions after `split` that see the inputs, and no more of `y`."""
    t = np.arange(len(y))
    predictions = verbs.filter(model, t, np.where(t < split, y, np.nan), x).predictions
    return jax.tree.map(lambda leaf: leaf[split:], predictions)


def _log_likelihood(y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> float:
    """Eq 14."""
    return stats.norm.logpdf(y, mean, np.sqrt(variance)).mean()


def _coverage(name: str, prediction: Prediction, y: np.ndarray) -> Row:
    distances = np.abs(2 * np.asarray(prediction.cdf(y)) - 1)
    return Row(
        f"{name}: 80% and 95% cover", "", f"{(distances < 0.8).mean():.0%}, {(distances < 0.95).mean():.0%}"
    )


def _spread(values: list, form: str) -> str:
    return f"{np.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def _over_seeds(
    name: str, predictions: list[Prediction], y: np.ndarray, paper: tuple[str, str]
) -> Iterator[Row]:
    """Each score's median and range."""
    yield Row(f"{name}: RMSE", paper[0], _spread([rmse(each.mean - y) for each in predictions], ".3g"))
    densities = [_log_likelihood(y, each.mean, each.variance) for each in predictions]
    yield Row(f"{name}: log likelihood", paper[1], _spread(densities, ".2f"))
    covered = [np.mean(np.abs(np.asarray(each.cdf(y)) - 0.5) < 0.4) for each in predictions]
    yield Row(f"{name}: 80% cover", "", _spread(covered, ".0%"))


def _mixing(name: str, chains: Chains, began: float) -> Row:
    """The worst of the monitored quantities, and the CPU time since `began`, which includes compiling."""
    diagnostics, seconds = diagnose(chains.monitors), time.process_time() - began
    r_hat = max(value.max() for value in diagnostics.r_hat.values())
    size = min(value.min() for value in diagnostics.effective_sample_size.values())
    ours = f"{r_hat:.3f}; {size:.0f} in {seconds:.0f} s, {size / seconds:.2g} a second"
    return Row(f"{name}: R-hat; effective samples", "", ours)


def _plot(prediction: Prediction, y: np.ndarray, labels: tuple[str, str], path: Path) -> None:
    figure, [axes] = new_figure(size=(9, 3))
    band = prediction.quantile(np.array([0.025, 0.975]))
    axes.fill_between(np.arange(len(y)), *band, color="0.78", linewidth=0, label="95% interval")
    axes.plot(prediction.mean, color="0.25", linewidth=0.7, label="predicted mean")
    axes.plot(y, color="tab:red", linewidth=0.7, label="measured")
    axes.set(xlabel=labels[0], ylabel=labels[1], xlim=(0, len(y)))
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    figure.savefig(path)


def _damper_start(force: np.ndarray, velocity: np.ndarray) -> tuple[np.ndarray, list[HilbertBasis]]:
    """The first states of the training rows, and eq 16's bases: 7 sines a state, and 8 of the input."""
    start = np.c_[force, velocity, _delayed(velocity)][:_DAMPER_SPLIT]
    return start, [HilbertBasis(1.3 * np.abs(start).max(0), 7), HilbertBasis(3.5, 8, columns=[3])]


def _damper(x: np.ndarray, y: np.ndarray, paper: tuple[str, str], seeds: int, path: Path) -> Iterator[Row]:
    """Eq 16, with its noise variance of 5.

    The start and the prior of Q were chosen by learning from 1,500 rows and simulating the next 500.
    """
    split = _DAMPER_SPLIT
    force, velocity = _standard(y, split)[:split], _standard(x, split)[:split]
    start, bases = _damper_start(force, velocity)
    model = GPStateSpace(
        bases,
        state_size=3,
        input_size=1,
        process_covariance=CovariancePrior(10, df=10_000),
        noise_variance=5 / y[:split].var(),
    )
    units = y[:split].mean(), y[:split].std(), x[:split, None].mean(0), x[:split, None].std(0)
    schedule, predictions = Schedule(110, 120, num_particles=5), []
    for seed in range(seeds):
        began = time.process_time()
        chains = run_chains(model, np.arange(split), force, velocity, jax.random.key(seed), start, schedule)
        yield _mixing(f"GP-SSM, seed {seed}", chains, began)
        predictions.append(
            _free_simulation(Scaled(model.with_draws(chains.samples, 50), *units), y, x, split)
        )
    yield from _over_seeds("GP-SSM", predictions, y[split:], paper)
    _plot(predictions[0], y[split:], ("step of the test part", "force"), path)


def damper(settings: Settings) -> Iterator[Row]:
    """Table 1 and Figure 3a. As in eq 16a, an input first reaches the output one step later."""
    (x, y), split = sysid.load_damper(), _DAMPER_SPLIT
    x = _delayed(x)
    series = _standard(y, split), _standard(x, split), split

    def score(simulation: np.ndarray) -> str:
        return f"{y[:split].std() * rmse(simulation - series[0][split:]):.2f}"

    yield Row("linear output-error model: RMSE", "27.1", score(baselines.output_error(*series)))
    if settings.quick:
        return
    for loss, simulation in zip(("one-step", "simulation"), baselines.narx(*series), strict=True):
        yield Row(f"NARX network, fitted to {loss} errors: RMSE", "8.24", score(simulation))
    yield from _damper(x, y, ("8.17", "-3.71"), _GIBBS_SEEDS, settings.output / "gpssm_figure_3a.png")


def damper_by_simulation(settings: Settings) -> Iterator[Row]:
    """Not the paper's method: `--model gpssm-simulation`, under the paper's timing."""
    x, y = sysid.load_damper()
    if not settings.quick:
        yield from _by_simulation("damper", _delayed(x), y, _DAMPER_SPLIT)


def _by_simulation(name: str, x: np.ndarray, y: np.ndarray, split: int) -> Iterator[Row]:
    series, predictions, seconds = Series(np.arange(split, dtype=float), y[:split], x[:split, None]), [], []
    for seed in range(_SEEDS):
        began, model = time.process_time(), simulate(series, Context(), seed).model
        seconds.append(time.process_time() - began)
        predictions.append(_free_simulation(model, y, x, split))
    yield from _over_seeds(f"{name}, by simulation", predictions, y[split:], ("", ""))
    yield Row(f"{name}, by simulation: CPU seconds", "", _spread(seconds, ".0f"))


def damper_without_delay(settings: Settings) -> Iterator[Row]:
    """The same settings with ssmjax's timing, in which an input reaches the output of its own row."""
    if not settings.quick:
        yield from _damper(
            *sysid.load_damper(), ("", ""), 1, settings.output / "gpssm_damper_without_delay.png"
        )


@eqx.filter_jit
def _four_ahead(model: Model, t: Array, y: Array) -> Prediction:
    def step(state: object, row: tuple) -> tuple[object, Prediction]:
        state = model.step(state, *row, None)[0]
        return state, jax.tree.map(lambda leaf: leaf[0], model.forecast(state, row[0] + jnp.array([4]), None))

    return jax.lax.scan(step, model.initial_state(), (t, y))[1]


def _everything_unknown(y: np.ndarray) -> Run:
    """Three states, with f, g, Q, R and the hyperparameters all learned."""
    embedding = embed(y, None, size=3, window=10)
    default = default_model(embedding, None)
    line, sines = default.transition
    model = GPStateSpace(
        default.transition,
        state_size=3,
        observation=[line, HilbertBasis(sines.half_width, 3, center=sines.center, variance=1)],
        process_covariance=default.process_covariance,
        noise_variance=CovariancePrior(2 * embedding.error, df=4),
        num_particles=128,
    )
    schedule = Schedule(400, 800, num_particles=10)
    chains = run_chains(model, np.arange(len(y)), y, None, jax.random.key(0), embedding.states, schedule)
    return Run(model.with_draws(chains.samples, 50), chains)


def sweden(settings: Settings) -> Iterator[Row]:
    """Table 1 and Figure 3b: learn from 2013, and forecast each day of 2014 from four days before."""
    train, test = sweden_data.load(2013), sweden_data.load(2014)
    y, split, scale = np.r_[train, test], len(train), train.std()
    t, z = np.arange(len(y), dtype=float), _standard(y, split)
    mean, variance = baselines.static_gp(z[: split - 4], z[4:split], z[split - 4 : -4])
    static = scale * rmse(mean - z[split:])
    static_density = _log_likelihood(z[split:], mean, variance) - np.log(scale)
    yield Row("static GP: RMSE, log likelihood", "27.7, -2.54", f"{static:.1f}, {static_density:.2f}")
    if settings.quick:
        return
    began, run = time.process_time(), _everything_unknown(z[:split])
    yield _mixing("GP-SSM", run.chains, began)
    forecasts = _four_ahead(Scaled(run.model, train.mean(), scale), t, y)
    prediction = jax.tree.map(lambda leaf: leaf[split - 4 : -4], forecasts)
    error, density = rmse(prediction.mean - test), _log_likelihood(test, prediction.mean, prediction.variance)
    yield Row("GP-SSM: RMSE, log likelihood", "21.8, -2.41", f"{error:.1f}, {density:.2f}")
    gains = f"{error / static:.2f}, {density - static_density:+.2f}"
    yield Row("against the static GP: ratio, difference", "0.79, +0.13", gains)
    yield _coverage("GP-SSM", prediction, test)
    _plot(prediction, test, ("day of 2014", "GWh"), settings.output / "gpssm_figure_3b.png")


def system_identification(settings: Settings) -> Iterator[Row]:
    """`--model gpssm` and ARX learn from the first half, and simulate the second from its inputs."""
    for name in sysid.NAMES:
        x, y = sysid.load(name)
        split = len(y) // 2
        linear = f"{rmse(baselines.arx(y, x, split) - y[split:]):.3g} (ARX)"
        if settings.quick:
            yield Row(f"{name}: RMSE", linear, "not run")
            continue
        series = Series(np.arange(split, dtype=float), y[:split], x[:split, None])
        began, units = time.process_time(), Units.of(series)
        run = choose(units.standardize(series), Context())
        yield _mixing(name, run.chains, began)
        prediction = _free_simulation(units.restore(run.model), y, x, split)
        notes = f"{run.model.state_size} states{', warned' * bool(run.chains.complaints())}"
        yield Row(f"{name}: RMSE", linear, f"{rmse(prediction.mean - y[split:]):.3g} ({notes})")
        yield _coverage(name, prediction, y[split:])


def systems_by_simulation(settings: Settings) -> Iterator[Row]:
    """The same systems and halves under `--model gpssm-simulation`."""
    for name in sysid.NAMES:
        x, y = sysid.load(name)
        if not settings.quick:
            yield from _by_simulation(name, x, y, len(y) // 2)
