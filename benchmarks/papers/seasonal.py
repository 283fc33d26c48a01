"""Seasonal autoregression (Busseti, 2019). The paper names no data, so these are public hourly series."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import ssmjax as sj
from benchmarks.data import beijing, electricity, ett
from benchmarks.papers import Row, Settings
from benchmarks.timing import measure, use_one_core
from ssmjax.learning.fit import fit
from ssmjax.models.seasonal import SeasonalAutoregression
from ssmjax.plot.seasonal import plot_columns, plot_kernel

DAY = 24
PERIODS = (24, 168, 8766)
Forecast = Callable[[np.ndarray], np.ndarray]


class Task(NamedTuple):
    """The rows before `split` train. Each later day is forecast from all the rows before it."""

    t: np.ndarray
    y: np.ndarray
    split: int

    @staticmethod
    def of(table: pd.DataFrame, settings: Settings) -> "Task":
        y, days = (table.to_numpy()[-20 * DAY :, :3], 2) if settings.quick else (table.to_numpy(), 60)
        return Task(np.arange(float(len(y))), y, len(y) - days * DAY)

    @property
    def origins(self) -> range:
        return range(self.split, len(self.y), DAY)

    def error(self, forecasts: np.ndarray) -> float:
        """The RMSE after dividing each column by its standard deviation in training."""
        errors = (forecasts - self.y[self.split :]) / np.nanstd(self.y[: self.split], axis=0)
        return float(np.sqrt(np.nanmean(errors**2)))


class Fit(NamedTuple):
    model: SeasonalAutoregression
    seconds: float
    gigabytes: float


def _fit(t: np.ndarray, y: np.ndarray) -> Fit:
    start = time.process_time()
    model = jax.block_until_ready(fit(SeasonalAutoregression(DAY, DAY, PERIODS), t, y).model)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Fit(model, time.process_time() - start, peak / 1e9)


def _start_worker() -> None:
    from threadpoolctl import threadpool_limits

    jax.config.update("jax_enable_x64", True)
    threadpool_limits(1)
    use_one_core()


def on_one_core(settings: Settings, function: Callable, *arguments: Any) -> Any:
    """Call the function in a new process, which has compiled nothing and has its own peak of memory."""
    if settings.quick:
        return function(*arguments)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start_worker) as pool:
        return pool.submit(function, *arguments).result()


@eqx.filter_jit
def next_day(model: SeasonalAutoregression, t: jax.Array, y: jax.Array) -> sj.Prediction:
    return sj.forecast(model, sj.filter(model, t, y).state, t[-1] + 1 + np.arange(DAY))


def _days(model: SeasonalAutoregression, task: Task) -> list[tuple]:
    return [
        (model, task.t[origin - 7 * DAY : origin], task.y[origin - 7 * DAY : origin])
        for origin in task.origins
    ]


def _peers(training: np.ndarray, settings: Settings) -> dict[str, Forecast]:
    """Each takes a history without gaps."""
    from statsmodels.tsa.api import VAR

    var = VAR(training).fit(DAY)
    peers = {
        "yesterday's values": lambda history: history[-DAY:],
        "the last value": lambda history: np.tile(history[-1], (DAY, 1)),
        "statsmodels' VAR(24)": lambda history: var.forecast(history[-DAY:], DAY),
    }
    if not settings.quick:
        from statsforecast.models import MSTL

        mstl = MSTL(season_length=[24, 168])
        peers["statsforecast's MSTL, on 4 weeks"] = lambda history: np.column_stack(
            [mstl.forecast(column, DAY)["mean"] for column in history[-28 * DAY :].T]
        )
    return peers


def _accuracy(model: SeasonalAutoregression, task: Task, reference: str = "") -> Iterator[Row]:
    days = [next_day(*each) for each in _days(model, task)]
    ahead, truth = jax.tree.map(lambda *parts: np.concatenate(parts), *days), task.y[task.split :]
    yield Row("normalised RMSE", reference, f"{task.error(ahead.mean):.3f}")
    distance = np.where(np.isnan(truth), np.nan, np.abs(ahead.cdf(truth) - 0.5))
    for level in (80, 95):
        inside = np.where(np.isnan(distance), np.nan, distance <= level / 200)
        by_lead = np.nanmean(inside.reshape(-1, DAY, truth.shape[1]), (0, 2))
        yield Row(f"coverage of {level}% intervals", f"{level}%", f"{np.nanmean(inside):.1%}")
        for name, each in ("lead", by_lead), ("column", np.nanmean(inside, 0)):
            yield Row(f"  least and most by {name}", "", f"{each.min():.0%} to {each.max():.0%}")
    yield Row("rank, regularization", "", f"{model.rank}, {float(model.regularization):.2g}")  # type: ignore[arg-type]


def _compare(task: Task, settings: Settings) -> Iterator[Row]:
    filled = pd.DataFrame(task.y).ffill().bfill().to_numpy()
    for name, forecast in _peers(filled[: task.split], settings).items():
        error = task.error(np.concatenate([forecast(filled[:origin]) for origin in task.origins]))
        yield Row(f"RMSE of {name}", f"{error:.3f}", "")


def _fit_task(task: Task, settings: Settings) -> Fit:
    return on_one_core(settings, _fit, task.t[: task.split], task.y[: task.split])


def etth1(settings: Settings) -> Iterator[Row]:
    task = Task.of(ett.etth1(), settings)
    model, seconds, _ = _fit_task(task, settings)
    yield from _accuracy(model, task, "0.585 (tsar 0.9.1, not rerun)")
    yield Row("fit, search and compilation", "45 s (tsar, not rerun)", f"{seconds:.1f} s")


def etth1_fixed(settings: Settings) -> Iterator[Row]:
    """The default settings: the full kernel, 4 daily harmonics, 1 annual, and lambda = 0.03."""
    task = Task.of(ett.etth1(), settings)
    model = SeasonalAutoregression(DAY, DAY, PERIODS, (4, 0, 1), False, "full", 0.03)
    yield from _accuracy(fit(model, task.t[: task.split], task.y[: task.split]).model, task)


def beijing_site(settings: Settings) -> Iterator[Row]:
    table = beijing.site()
    task = Task.of(table, settings)
    model, seconds, _ = _fit_task(task, settings)
    yield from _accuracy(model, task)
    yield Row("fit, search and compilation", "", f"{seconds:.1f} s")
    names = list(table.columns[: task.y.shape[1]])
    plot_kernel(model, names).savefig(settings.output / "seasonal_figure_1.png")
    plot_columns(model, task.t, task.y, names=names).savefig(settings.output / "seasonal_columns.png")


def beijing_weather(settings: Settings) -> Iterator[Row]:
    """The smooth weather columns of another site."""
    task = Task.of(beijing.site("Shunyi")[["TEMP", "PRES", "DEWP", "WSPM"]], settings)
    yield from _accuracy(_fit_task(task, settings).model, task)


def victoria(settings: Settings) -> Iterator[Row]:
    """Hourly electricity demand, on which no part of the method was developed."""
    task = Task.of(electricity.vic_elec().set_index("ds").resample("h").mean(), settings)
    yield from _accuracy(_fit_task(task, settings).model, task)


def peers(settings: Settings) -> Iterator[Row]:
    """The same days as `etth1` and `beijing_site`. Gaps are filled with the last value."""
    for name, table in (("ETTh1", ett.etth1()), ("Aotizhongxin", beijing.site())):
        for row in _compare(Task.of(table, settings), settings):
            yield row._replace(quantity=f"{name}: {row.quantity}")


def _time_forecasts(days: list[tuple]) -> tuple[float, int]:
    """The median seconds of a forecast, and how many programs were compiled after the first day's."""
    jax.block_until_ready(next_day(*days[0]))
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    seconds = [measure(lambda day=day: next_day(*day), repeats=0).first for day in days]  # type: ignore[misc]
    return float(np.median(seconds)), sum("backend_compile" in event for event in events)


def beijing_wide(settings: Settings) -> Iterator[Row]:
    task = Task.of(beijing.site() if settings.quick else beijing.wide(), settings)
    model, seconds, gigabytes = _fit_task(task, settings)
    yield Row(f"fit with search, {task.y.shape[1]} columns", "", f"{seconds:.0f} s")
    yield Row("peak memory", "", f"{gigabytes:.2f} GB")
    seconds, compiled = on_one_core(settings, _time_forecasts, _days(model, task))
    patterns = len({np.isnan(y[-DAY:]).tobytes() for _, _, y in _days(model, task)})
    yield Row("one forecast", "", f"{1e3 * seconds:.1f} ms")
    yield Row(f"new compilations over {patterns} patterns of gaps", "", str(compiled))
    yield from _accuracy(model, task)


def _cost(columns: int, rank: int) -> tuple[float, int]:
    """The seconds of a forecast and the bytes of a model, on random factors with 2% of the values missing."""
    rng, t = np.random.default_rng(0), np.arange(20.0 * DAY)
    y = rng.normal(size=(len(t), rank)).cumsum(0) @ rng.normal(size=(rank, columns))
    y = np.where(rng.random(y.shape) < 0.02, np.nan, y + rng.normal(size=y.shape))
    model = fit(SeasonalAutoregression(DAY, DAY, DAY, 2, False, rank, 0.1), t, y).model
    seconds = measure(lambda: next_day(model, t[-DAY:], y[-DAY:]), repeats=20).best
    return seconds, sum(leaf.nbytes for leaf in jax.tree.leaves(model))


def _costs(sizes: tuple[int, ...], rank: int) -> list[tuple[float, int]]:
    return [_cost(columns, rank) for columns in sizes]


def scaling(settings: Settings) -> Iterator[Row]:
    sizes, rank = ((4, 8), 1) if settings.quick else ((100, 300, 1000), 8)
    costs = on_one_core(settings, _costs, sizes, rank)
    for columns, (seconds, size) in zip(sizes, costs, strict=True):
        yield Row(f"{columns} columns, rank {rank}", "", f"{1e3 * seconds:.1f} ms, {size / 1e3:.0f} kB")
    for name, values in zip(("forecast time", "model size"), np.transpose(costs), strict=True):
        power = np.polyfit(np.log(sizes), np.log(values), 1)[0]
        yield Row(f"{name} grows as columns to the power", "1", f"{power:.2f}")


EXPERIMENTS = (etth1, etth1_fixed, beijing_site, beijing_weather, victoria, peers, beijing_wide, scaling)
