"""Sections 5.2 and 5.3, and five more systems. Every setting was chosen on the training parts alone."""

import time
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import optimize, signal, stats

from benchmarks.data import sweden as sweden_data
from benchmarks.data import sysid
from benchmarks.papers import Row, Settings
from benchmarks.papers.gpssm.synthetic import rmse
from ssmjax.core import verbs
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.model import Model
from ssmjax.learning.diagnostics import diagnose
from ssmjax.models.gpssm import CovariancePrior, GPStateSpace, HilbertBasis
from ssmjax.models.gpssm.defaults import default_model, embed
from ssmjax.models.gpssm.learning import Chains, Schedule, run_chains
from ssmjax.models.scaled import Scaled
from ssmjax.plot.figure import new_figure
from ssmjax.recipes import find_recipe
from ssmjax.recipes.base import Context
from ssmjax.tables.series import Series


def _standard(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(0)) / values.std(0)


def _free_simulation(model: Model, y: np.ndarray, x: np.ndarray, split: int) -> Prediction:
    """Predictions after `split` that see the inputs, and no more of `y`."""
    t = np.arange(len(y))
    predictions = verbs.filter(model, t, np.where(t < split, y, np.nan), x).predictions
    return jax.tree.map(lambda leaf: leaf[split:], predictions)


def _largest_r_hat(run: Chains) -> str:
    return f"{max(value.max() for value in diagnose(run.monitors).r_hat.values()):.2f}"


def _plot(prediction: Prediction, y: np.ndarray, label: str, settings: Settings, name: str) -> None:
    figure, [axes] = new_figure(size=(12, 4))
    band = prediction.quantile(np.array([0.025, 0.975]))
    axes.fill_between(np.arange(len(y)), *band, alpha=0.3, linewidth=0, label="95% band")
    axes.plot(prediction.mean, linewidth=1, label="mean")
    axes.plot(y, "k", linewidth=0.7, label="measured")
    axes.set(xlabel="step of the test part", ylabel=label)
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    figure.savefig(settings.output / f"gpssm-{name}.png")


def damper(settings: Settings) -> Iterator[Row]:
    """Eq 16: three states with 7 sines each, 8 sines of the input, and a noise variance of 5."""
    (x, y), split = sysid.load_damper(), 2000
    if settings.quick:
        return
    began, train, inputs = time.process_time(), y[:split], x[:split, None]
    series = np.arange(split), _standard(train), _standard(inputs)
    embedding = embed(*series[1:], size=3, window=10)
    model = GPStateSpace(
        [HilbertBasis(1.3 * np.abs(embedding.states).max(0), 7), HilbertBasis(3.5, 8, columns=[3])],
        state_size=3,
        input_size=1,
        process_covariance=default_model(embedding, series[2]).process_covariance,
        noise_variance=5 / train.var(),
    )
    run = run_chains(model, *series, jax.random.key(0), embedding.states, Schedule(300, 300, num_draws=50))
    scaled = Scaled(
        model.with_draws(run.samples, 50), train.mean(), train.std(), inputs.mean(0), inputs.std(0)
    )
    prediction = _free_simulation(scaled, y, x, split)
    error, seconds = rmse(prediction.mean - y[split:]), time.process_time() - began
    yield Row("RMSE of free simulation", "8.17", f"{error:.2f}", "<= 8.17", error <= 8.17)
    density = Gaussian(prediction.mean, prediction.variance).log_prob(y[split:]).mean()
    yield Row("log likelihood (eq 14)", "-3.71", f"{density:.2f}")
    yield Row("CPU time, with compilation", "2 hours", f"{seconds:.0f} s", "< 600 s", seconds < 600)
    yield Row("largest R-hat", "", _largest_r_hat(run))
    _plot(prediction, y[split:], "force", settings, "damper")


def _static_gp(x: np.ndarray, y: np.ndarray, x_new: np.ndarray) -> np.ndarray:
    """The mean of an exact GP whose squared-exponential kernel maximises the likelihood."""

    def kernel(logs: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.exp(logs[0] - ((points[:, None] - x) / np.exp(logs[1])) ** 2 / 2)

    def covariance(logs: np.ndarray) -> np.ndarray:
        return kernel(logs, x) + np.exp(logs[2]) * np.eye(len(x))

    def loss(logs: np.ndarray) -> float:
        root = stats.Covariance.from_cholesky(np.linalg.cholesky(covariance(logs)))
        return -stats.multivariate_normal(cov=root).logpdf(y)

    logs = optimize.minimize(loss, np.zeros(3), bounds=[(-5, 5)] * 3).x
    return kernel(logs, x_new) @ np.linalg.solve(covariance(logs), y)


@eqx.filter_jit
def _four_ahead(model: Model, t: Array, y: Array) -> Prediction:
    def step(state: object, row: tuple) -> tuple[object, Prediction]:
        state = model.step(state, *row, None)[0]
        return state, jax.tree.map(lambda leaf: leaf[0], model.forecast(state, row[0] + jnp.array([4]), None))

    return jax.lax.scan(step, model.initial_state(), (t, y))[1]


def _everything_unknown(y: np.ndarray) -> tuple[GPStateSpace, Chains]:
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
    schedule = Schedule(500, 500, num_particles=40, num_draws=50)
    run = run_chains(model, np.arange(len(y)), y, None, jax.random.key(0), embedding.states, schedule)
    return model.with_draws(run.samples, 50), run


def sweden(settings: Settings) -> Iterator[Row]:
    """Learn from 2013, and forecast each day of 2014 from four days before."""
    train, test = sweden_data.load(2013), sweden_data.load(2014)
    y, split, center, scale = np.r_[train, test], len(train), train.mean(), train.std()
    t, z = np.arange(len(y), dtype=float), (y - center) / scale
    static = rmse(center + scale * _static_gp(z[: split - 4], z[4:split], z[split - 4 : -4]) - test)
    yield Row("static GP: RMSE in GWh", "27.7 (other units)", f"{static:.1f}")
    if settings.quick:
        return
    fitted, run = _everything_unknown(z[:split])
    default = find_recipe("gpssm").fit(Series(t[:split], train, None), Context()).model
    for name, model in (("everything unknown", Scaled(fitted, center, scale)), ("--model gpssm", default)):
        prediction = jax.tree.map(lambda leaf: leaf[split - 4 : -4], _four_ahead(model, t, y))
        error = rmse(prediction.mean - test)
        ours = f"{error / static:.2f} (RMSE {error:.1f})"
        yield Row(f"{name}: over the static GP", "0.79", ours, "<= 0.79", error <= 0.79 * static)
        if model is not default:
            yield Row(f"{name}: largest R-hat", "", _largest_r_hat(run))
            _plot(prediction, test, "GWh", settings, "sweden")


def _arx_simulation(y: np.ndarray, x: np.ndarray, split: int) -> np.ndarray:
    """Free simulation by the least-squares ARX model whose order, up to 10, has the least BIC."""
    rows, fits = np.arange(10, split)[:, None], []
    for order in range(1, 11):
        lags = np.arange(order + 1)
        design = np.hstack([y[rows - lags[1:]], x[rows - lags], np.ones_like(rows)])
        weights, [squares], *_ = np.linalg.lstsq(design, y[rows[:, 0]])
        fits.append((len(rows) * np.log(squares) + len(weights) * np.log(len(rows)), order, weights))
    _, order, weights = min(fits, key=lambda each: each[0])
    feedback, drive = (
        np.r_[1, -weights[:order]],
        np.convolve(x, weights[order:-1])[split : len(x)] + weights[-1],
    )
    return signal.lfilter([1], feedback, drive, zi=signal.lfiltic([1], feedback, y[:split][::-1]))[0]


def system_identification(settings: Settings) -> Iterator[Row]:
    """`--model gpssm` and ARX learn from the first half, and simulate the second from its inputs."""
    for name in sysid.NAMES:
        x, y = sysid.load(name)
        split = len(y) // 2
        linear, ours = rmse(_arx_simulation(y, x, split) - y[split:]), "not run"
        if not settings.quick:
            series = Series(np.arange(split, dtype=float), y[:split], x[:split, None])
            choice = find_recipe("gpssm").fit(series, Context())
            error = rmse(_free_simulation(choice.model, y, x, split).mean - y[split:])
            ours = f"{error:.3g} ({choice.model.model.state_size} states{', warned' * bool(choice.warning)})"
        yield Row(f"{name}: RMSE", f"{linear:.3g} (ARX)", ours)
