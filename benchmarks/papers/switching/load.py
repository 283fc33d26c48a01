"""French load by the protocol of the paper's section 4.2."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

import ssmjax as sj
from benchmarks.data.france_load import load_france_daily, load_france_halfhourly
from benchmarks.papers import Row, Settings
from benchmarks.papers.switching.effects import frozen_effects
from ssmjax.learning.optimize.minimize import minimize
from ssmjax.models.aggregation import aggregate
from ssmjax.models.switching import SwitchingRegression, switching_history
from ssmjax.plot.switching import plot_switching
from ssmjax.recipes import find_recipe
from ssmjax.recipes.base import Context
from ssmjax.tables.series import Series

TABLE_2 = pd.DataFrame(
    [
        (1005.572, 805.620, 796.485, 848.549, 788.284),
        (888.951, 808.081, 797.431, 790.475, 786.788),
        (896.954, 838.322, 827.544, 810.124, 812.846),
        (820.090, 876.641, 827.933, 812.816, 813.703),
        (842.068, 848.340, 844.974, 849.140, 838.871),
        (842.665, 846.738, 845.461, 842.816, 840.530),
        (854.612, 908.600, 858.957, 895.452, 849.253),
        (853.396, 926.782, 860.292, 843.292, 847.000),
        (863.809, 935.049, 871.084, 855.107, 859.937),
        (958.609, 922.263, 912.158, 937.550, 901.185),
    ],
    index=[f"{instant // 2:02}:{30 * (instant % 2):02}" for instant in range(10)],
    columns=["KF slow", "KF fast", "KF mean", "KF-agg", "KFMH"],
)
"""The paper's RMSEs at "the first ten instants of the day", which we take to start at midnight."""
GRID = tuple(itertools.product((0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0), (1e-4, 1e-3, 1e-2, 1e-1)))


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
    table: pd.DataFrame,
    calm_end: str,
    training_end: str,
    recipes: Sequence[str] = (),
    plot: Path | None = None,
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

    for name in recipes:
        learned = find_recipe(name).fit(Series(t[known], load[known], x[known]), Context()).model
        history = switching_history(learned, t, load, x)
        errors[name] = load - history.predictions.mean
        if plot:
            plot_switching(history, table.index, load).savefig(plot / f"{name}_france.png")
    return pd.DataFrame({name: np.asarray(each) for name, each in errors.items()}, table.index)[~known]


def _rmse(errors: pd.DataFrame) -> pd.Series:
    return (errors**2).mean() ** 0.5


def table_2(settings: Settings) -> Iterator[Row]:
    """Each half-hour has its own model, as in the paper. Unlike there, the weather is the day's mean."""
    # The load of the last 26 days comes from a later revision, about 900 MW higher.
    daily, load = (
        load_france_daily().loc["2019" if settings.quick else None : "2022-12-05"],
        load_france_halfhourly(),
    )
    found = {}
    for instant in TABLE_2.index[: 1 if settings.quick else None]:
        values = load.at_time(instant)
        values.index = values.index.normalize()
        table = daily.assign(**{"Load": values, "Load.1": values.shift(1), "Load.7": values.shift(7)})
        found[instant] = _rmse(compare(table, "2019-12-31", "2020-12-31"))
    ours = pd.DataFrame(found).T
    paper = TABLE_2.loc[ours.index]
    for name, printed, row in (
        *((each, paper.loc[each], ours.loc[each]) for each in ours.index),
        ("mean", paper.mean(), ours.mean()),
    ):
        cells = (" ".join(f"{value:4.0f}" for value in each) for each in (printed, row))
        yield Row(f"{name}: {', '.join(TABLE_2)}", *cells)
    for name in TABLE_2.columns[:-1]:
        yield Row(
            f"instants where KFMH beats {name}",
            *(str((each["KFMH"] < each[name]).sum()) for each in (paper, ours)),
        )


def france_load(settings: Settings) -> Iterator[Row]:
    """The day's mean load, for which the weather is at the right step, with the two recipes beside it."""
    table = load_france_daily().loc["2019" if settings.quick else None : "2022"]
    recipes = () if settings.quick else ("switching", "switching-vb")
    errors = compare(table, "2019-12-31", "2020-12-31", recipes, settings.output)
    for name, rmse in _rmse(errors).items():
        yield Row(f"RMSE 2021-2022 (MW), {name}", "", f"{rmse:.0f}")
    for name in recipes:
        gains = (errors["KFMH"] ** 2 - errors[name] ** 2).resample("MS").mean()
        yield Row(
            f"{name}: monthly gain in MSE over KFMH, in standard errors",
            "",
            f"{gains.mean() / gains.sem():.1f}",
        )


def france_load_before_2021(settings: Settings) -> Iterator[Row]:
    """The same protocol on earlier years, on which the design of `--model switching` was chosen."""
    if settings.quick:
        return
    table = load_france_daily().loc[:"2020"]
    for year, training_end in enumerate(("2017-12-31", "2018-12-31", "2019-12-31", "2020-06-30"), 2016):
        errors = compare(table, f"{year}-12-31", training_end, ["switching"]).iloc[:365]
        rmse = _rmse(errors)
        best = rmse.drop("switching").idxmin()
        period = f"{errors.index[0]:%Y-%m} to {errors.index[-1]:%Y-%m}"
        yield Row(f"RMSE {period} (MW), switching", f"{rmse[best]:.0f} ({best})", f"{rmse['switching']:.0f}")
