"""The members of `auto` for long series with several seasons, fitted to the series by gradient.

Their states run to hundreds of entries, which the filter takes in its stride but its gradient does not. So
the fit uses Whittle's likelihood, which compares the model's spectrum with the periodogram.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.kernels.base import Sum
from ssmjax.kernels.base import terms as terms_of
from ssmjax.kernels.matern import Matern, SpectralMatern
from ssmjax.kernels.structural import LocalLevel, LocalSeason, LocalTrend, Regression
from ssmjax.learning.minimize import minimize
from ssmjax.learning.result import Status
from ssmjax.models.process.ensemble import Ensemble
from ssmjax.models.process.student import StudentTProcess
from ssmjax.recipes.auto.members import DF, stack
from ssmjax.tables.series import Series, bucket

_MOST_ROWS = 8192
_PRIOR_SPREAD = 3.0
_FOCUS = 0.5
_LASTING_SHARE = 0.35
_FLOOR = 1e-6


def _harmonics(periods: tuple[float, ...]) -> list[int]:
    """The first season is followed closely. A week reshapes half of the day's waves; a year is smooth."""
    wanted = [24] + [round(12 * each / periods[0]) if each <= 10 * periods[0] else 8 for each in periods[1:]]
    return [max(1, min(count, int(period / 2))) for count, period in zip(wanted, periods, strict=True)]


def _start(periods: tuple[float, ...]) -> dict[str, Any]:
    """Logarithms of the values. The harmonics of a season share theirs, so that few steps are needed."""
    first, each = periods[0], np.array(periods)
    values = {
        "noise": 0.05,
        "level": 0.1 / first,
        "slope": 1e-3 / first**3,
        "damping_time": 10 * first,
        "short_term": 1.0,
        "lengthscale": 3.0,
        "medium_term": 3.0,
        "medium_lengthscale": 2 * first,
        "shape": 1.0,
        "shape_decay": 2.0,
        "shape_lengthscale": 2 * first,
        "season_drift": 0.02 / each,
        "season_drift_decay": np.full(len(each), 1.5),
    }
    return {name: np.log(value) for name, value in values.items()}


def _member(
    logs: dict[str, Array], periods: tuple[float, ...], variance: Array, inputs: int
) -> StudentTProcess:
    values = jax.tree.map(jnp.exp, logs)
    terms = [
        LocalLevel(values["level"]).named("trend"),
        LocalTrend(values["slope"], values["damping_time"]).named("trend"),
    ]
    for i, (period, count) in enumerate(zip(periods, _harmonics(periods), strict=True)):
        harmonics = np.arange(1.0, count + 1)
        drift = values["season_drift"][i] / harmonics ** values["season_drift_decay"][i]
        terms.append(LocalSeason(period, count, drift, variance / harmonics**2).named(f"season_{period:.4g}"))
    if inputs:
        terms.append(Regression(inputs, initial_variance=1.0).named("inputs"))
    # Passing changes in the first season's shape, such as a hot afternoon makes.
    waves = np.arange(1.0, min(_harmonics(periods)[0], 8) + 1)
    lengthscales = values["shape_lengthscale"] * np.ones_like(waves)
    passing = SpectralMatern(
        0, values["shape"] / waves ** values["shape_decay"], lengthscales, 2 * np.pi * waves / periods[0]
    )
    short, medium = (
        Matern(1, values["short_term"], values["lengthscale"]),
        Matern(0, values["medium_term"], values["medium_lengthscale"]),
    )
    return StudentTProcess(Sum((*terms, (passing + short + medium).named("short_term"))), values["noise"], DF)


def _spectrum(model: StudentTProcess, frequencies: Float[Array, " frequency"]) -> Float[Array, " frequency"]:
    """The expected periodogram of the model's increments, at angular frequencies."""
    lag, total = jnp.exp(-1j * frequencies)[:, None], model.noise_variance
    for term in terms_of(model.kernel):
        for part in term.parts(jnp.ones(()), None):
            # The first row of (I - transition lag)^-1. No state here has more than two entries.
            f = part.transition
            if len(f) == 1:
                row = (1 / (1 - f[0, 0] * lag))[None]
            else:
                determinant = (1 - f[0, 0] * lag) * (1 - f[1, 1] * lag) - f[0, 1] * f[1, 0] * lag**2
                row = jnp.stack([1 - f[1, 1] * lag, f[0, 1] * lag]) / determinant
            power = ((row[:, None] * row.conj()).real * part.process_covariance[:, :, None]).sum((0, 1, 3))
            # A wandering wave ends far from where it began, and the jump doubles what a finite window shows.
            total += power * (2 if term.label.startswith("season") else 1)
    return total * jnp.abs(1 - lag[:, 0]) ** 2


def _periodogram(series: Series, periods: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and powers of the latest increments, once fixed seasons and inputs are regressed out."""
    seen = np.flatnonzero(~np.isnan(series.y))[-_MOST_ROWS:]
    t, y = series.t[seen], series.y[seen]
    waves = np.concatenate(
        [
            2 * np.pi / period * np.arange(1, count + 1)
            for period, count in zip(periods, _harmonics(periods), strict=True)
        ]
    )
    design = np.diff(
        np.hstack(
            [
                np.cos(np.outer(t, waves)),
                np.sin(np.outer(t, waves)),
                *([] if series.x is None else [series.x[seen]]),
            ]
        ),
        axis=0,
    )
    gram = design.T @ design
    errors = np.diff(y) - design @ np.linalg.solve(
        gram + np.diag(1e-6 * np.diag(gram) + 1e-12), design.T @ np.diff(y)
    )
    grid = np.arange(max(t[0], t[-1] - _MOST_ROWS), t[-1] + 0.5)
    increments = np.diff(np.interp(grid, t, np.cumsum(np.r_[0, errors])))
    frequencies = 2 * np.pi * np.fft.rfftfreq(len(increments))
    # The regression has emptied the frequencies next to each wave.
    usable = np.abs(frequencies[:, None] - np.r_[0, waves]).min(1) > 0.75 * frequencies[1]
    return frequencies[usable], (np.abs(np.fft.rfft(increments)) ** 2 / len(increments))[usable]


def _loss(
    logs: dict[str, Array], periods: tuple[float, ...], frequencies: Array, powers: Array, weights: Array
) -> Array:
    distances = jax.tree.map(lambda value, start: ((value - start) ** 2).sum(), logs, _start(periods))
    spectrum = _spectrum(_member(logs, periods, jnp.ones(()), 0), frequencies) + _FLOOR
    return (
        sum(distances.values()) / (2 * _PRIOR_SPREAD**2)
        + (weights * (jnp.log(spectrum) + powers / spectrum)).sum()
    )


def fitted(series: Series, periods: tuple[float, ...]) -> tuple[Ensemble, str | None]:
    """One fitted model on each scale, for a series in units of its typical step; and a warning."""
    frequencies, powers = _periodogram(series, periods)
    # Slow changes decide a forecast, and the many fast frequencies would outvote them.
    weights = 1 / (1 + frequencies * periods[0] / (_FOCUS * 2 * np.pi))
    weights *= len(weights) / max(weights.sum(), 1e-9)
    # Padded with weightless entries, so that series of like length share one compilation.
    extra = bucket(len(powers), 64) - len(powers)
    padded = (
        np.pad(each, (0, extra), constant_values=filling)
        for each, filling in ((frequencies, 1e-3), (powers, 0), (weights, 0))
    )
    result = minimize(_loss, _start(periods), periods, *padded, max_steps=100, tolerance=1e-6)

    # Some weeks of data cannot show that changes from day to day always die away, so let some of them last.
    logs = jax.tree.map(np.asarray, result.model)
    passing = np.exp(logs["medium_term"]) + np.exp(logs["shape"])
    logs["level"] = np.log(np.exp(logs["level"]) + _LASTING_SHARE * passing / periods[0])
    variance, inputs = max(np.nanvar(series.y), 1.0), 0 if series.x is None else series.x.shape[1]
    model = jax.jit(_member, static_argnums=(1, 3))(logs, periods, np.array(variance), inputs)
    # The weights and the scale remember about ten turns of the first season, and no less than 100 steps.
    discount = 1 - 1 / max(10 * periods[0], 100)
    ensemble = Ensemble(stack([model, model]), np.zeros(2), np.arange(2), np.ones(2), 0.1, discount, discount)
    failed = result.status in (Status.DIVERGED, Status.NOT_FINITE_AT_START)
    return ensemble, "the fit diverged, and its best step was kept" if failed else None
