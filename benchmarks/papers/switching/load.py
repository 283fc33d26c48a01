"""French daily load by the protocol of the paper's section 4.2."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

import ssmjax as sj
from benchmarks.data.france_load import load_france_daily
from benchmarks.papers import Row, Settings
from benchmarks.papers.switching.effects import frozen_effects
from ssmjax.learning.fit import minimize
from ssmjax.models.aggregation import aggregate
from ssmjax.models.switching import SwitchingRegression, switching_history
from ssmjax.plot.switching import plot_switching
from ssmjax.recipes import find_recipe
from ssmjax.recipes.base import Context
from ssmjax.tables.series import Series

PAPER = {"KF slow": 882.7, "KF fast": 871.6, "KF mean": 844.2, "KF-agg": 848.5, "KFMH": 833.8}
"""The means of Table 2 over its ten half-hours, which are not comparable with a day's mean load."""
GRID = tuple(itertools.product((0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0), (1e-4, 1e-3, 1e-2, 1e-1)))
LEARNED = "learned by gradient"


def _regression(variances: Array, noise_variance: Array, **options: float) -> SwitchingRegression:
    identity = jnp.eye(variances.shape[-1])
    return SwitchingRegression(
        variances[..., None] * identity,
        noise_variance,
        intercept=True,
        initial_covariance=100 * identity,
        **options,
    )


def _kalman(variances: Array) -> SwitchingRegression:
    """A plain Kalman filter. The last of the variances is the noise's."""
    return _regression(variances[None, :-1], variances[-1], window=0, noise_learning_rate=0)


def _deviance(log_variances: Array, t: Array, y: Array, x: Array, period: Array) -> Array:
    return -sj.filter(_kalman(jnp.exp(log_variances)), t, y, x).predictions.log_prob(y).sum(where=period)


def compare(
    table: pd.DataFrame, calm_end: str, training_end: str, plot: Path | None = None, learn: bool = True
) -> pd.DataFrame:
    """Each method's errors in MW after `training_end`. Nothing is fitted or chosen on those days."""
    t, load = np.arange(len(table), dtype=float), table["Load"].to_numpy()
    calm, known = table.index <= calm_end, table.index <= training_end
    x = frozen_effects(table, calm)
    # In units of the frozen model's error, which suit the paper's start and rate for sigma.
    center = load[calm].mean()
    scale = np.std(load[calm] - x[calm] @ np.linalg.lstsq(x[calm], load[calm] - center)[0])
    y = (load - center) / scale

    def forecasts(model: sj.Model) -> Array:
        return sj.filter(model, t, y, x).predictions.mean

    def searched(method: Callable[..., Array]) -> Array:
        """The paper's grid search for eta and alpha, on the known days after the first month."""
        runs = (method(learning_rate=eta, switch_probability=alpha) for eta, alpha in GRID)
        return min(runs, key=lambda run: np.mean((np.asarray(run) - y)[known][30:] ** 2))

    start = np.append(np.full(x.shape[1] + 1, -7.0), 0)
    slow, fast = (
        jnp.exp(minimize(_deviance, start, t, y, x, period, tolerance=1e-9).model)
        for period in (calm, known & ~calm)
    )
    experts = np.column_stack([forecasts(_kalman(slow)), forecasts(_kalman(fast))])
    means = {
        "KF slow": experts[:, 0],
        "KF fast": experts[:, 1],
        "KF mean": forecasts(_kalman((slow + fast) / 2)),
        "KF-agg": searched(lambda **rates: aggregate(experts, y, **rates).mean),
        "KFMH": searched(
            lambda **rates: forecasts(_regression(jnp.stack([slow, fast])[:, :-1], 0.64, **rates))
        ),
    }
    errors = {name: scale * (y - mean) for name, mean in means.items()}

    if learn:
        learned = find_recipe("switching").fit(Series(t[known], load[known], x[known]), Context()).model
        history = switching_history(learned, t, load, x)
        errors[LEARNED] = load - history.predictions.mean
        if plot:
            plot_switching(history, table.index, load).savefig(plot)
    return pd.DataFrame({name: np.asarray(each) for name, each in errors.items()}, table.index)[~known]


def france_load(settings: Settings) -> Iterator[Row]:
    table = load_france_daily().loc["2019" if settings.quick else None : "2022"]
    errors = compare(
        table, "2019-12-31", "2020-12-31", settings.output / "switching-france.png", not settings.quick
    )
    rmse = (errors**2).mean() ** 0.5
    for name, paper in PAPER.items():
        yield Row(f"RMSE 2021-2022 (MW), {name}", f"{paper:.0f} (half-hourly)", f"{rmse[name]:.0f}")
    if settings.quick:
        return
    best = rmse.drop(LEARNED).idxmin()
    target = f"< {rmse[best]:.0f} ({best})"
    yield Row(
        f"RMSE 2021-2022 (MW), {LEARNED}", "", f"{rmse[LEARNED]:.0f}", target, rmse[LEARNED] < rmse[best]
    )
    gains = (errors[best] ** 2 - errors[LEARNED] ** 2).resample("MS").mean()
    yield Row(
        f"its monthly gain in MSE over {best}, in standard errors", "", f"{gains.mean() / gains.sem():.1f}"
    )


def france_load_before_2021(settings: Settings) -> Iterator[Row]:
    """The same protocol on earlier years, on which the design of `--model switching` was chosen."""
    if settings.quick:
        return
    table = load_france_daily().loc[:"2020"]
    for year, training_end in enumerate(("2017-12-31", "2018-12-31", "2019-12-31", "2020-06-30"), 2016):
        errors = compare(table, f"{year}-12-31", training_end).iloc[:365]
        rmse = (errors**2).mean() ** 0.5
        best = rmse.drop(LEARNED).idxmin()
        period = f"{errors.index[0]:%Y-%m} to {errors.index[-1]:%Y-%m}"
        yield Row(f"RMSE {period} (MW), {LEARNED}", f"{rmse[best]:.0f} ({best})", f"{rmse[LEARNED]:.0f}")
