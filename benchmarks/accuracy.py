"""`python -m benchmarks.accuracy [PART]`: the default forecaster beside pretrained models and statsforecast.

The peers' forecasts are slow, so they are kept in `benchmark-output/peers/`. Delete it to remake them.
"""

import argparse
import multiprocessing
import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

import ssmjax as sj
from benchmarks.data import electricity
from benchmarks.data.competitions import DECILES, FREQUENCIES, Group, group, naive_error
from benchmarks.data.suite import LOADERS, panel
from benchmarks.downloads import UnavailableError
from benchmarks.suite import METHODS, suite
from benchmarks.timing import peak_gigabytes, use_one_core

LEVELS = [20, 40, 60, 80]
QUANTILES = [f"lo-{level}" for level in LEVELS[::-1]] + ["mean"] + [f"hi-{level}" for level in LEVELS]
# AutoARIMA takes up to seconds on a seasonal series, so there it runs on every nth one.
ARIMA_STEP = {"yearly": 1, "quarterly": 4, "monthly": 20}
DAY = 48


def groups() -> list[Group]:
    return [
        group(name, kind, part) for name, part in (("M3", "even"), ("Tourism", "all")) for kind in FREQUENCIES
    ]


def cached(name: str, make: Callable[[], np.ndarray]) -> np.ndarray:
    path = Path("benchmark-output/peers") / f"{name} {version('statsforecast')}.npy"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, make())
    return np.load(path)


def deciles_of(forecast: dict[str, np.ndarray]) -> np.ndarray:
    return np.column_stack([forecast[name] for name in QUANTILES])


def peer(name: str, series: Group) -> np.ndarray:
    """Deciles, as series by horizon by nine."""
    from statsforecast import models

    model = getattr(models, name)(season_length=series.period)
    return np.array([deciles_of(model.forecast(y, series.test.shape[1], level=LEVELS)) for y in series.train])


def peers(series: Group) -> dict[str, np.ndarray]:
    steps = {"AutoETS": 1, "AutoTheta": 1, "AutoARIMA": ARIMA_STEP[series.kind]}
    return {
        name: cached(f"{series.name} {name}", lambda name=name, step=step: peer(name, series.every(step)))
        for name, step in steps.items()
    }


def our_deciles(table: pd.DataFrame, horizon: int) -> np.ndarray:
    columns = ["forecast" if name == "mean" else f"forecast-{name}" for name in QUANTILES]
    return table[columns].to_numpy().reshape(-1, horizon, len(columns))


def ours(series: Group) -> np.ndarray:
    horizon = series.test.shape[1]
    return our_deciles(sj.Forecaster().fit(series.table()).predict(horizon, level=LEVELS), horizon)


def scores(deciles: np.ndarray, actual: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """MASE, twice the mean pinball loss over the deciles on the same scale, and the 80% coverage."""
    error = (actual[..., None] - deciles) / scale[:, None, None]
    pinball = np.maximum(DECILES * error, (DECILES - 1) * error)
    return np.array(
        [
            np.abs(error[..., 4]).mean(),
            2 * pinball.mean(),
            ((error[..., 0] >= 0) & (error[..., 8] <= 0)).mean(),
        ]
    )


def competitions() -> None:
    ratios, coverages = [], []
    print(
        f"{'':28}{'series':>7}{'MASE':>8}{'quantile':>9}{'80% covers':>11}   ours over it, on the same series"
    )
    for series in groups():
        mine, scale = ours(series), np.array([naive_error(y, series.period) for y in series.train])
        own, against = scores(mine, series.test, scale), []
        print(f"{series.name:18}{'ssmjax':10}{len(mine):7}{own[0]:8.3f}{own[1]:9.3f}{own[2]:11.2f}")
        for name, theirs in peers(series).items():
            rows = slice(None, None, ARIMA_STEP[series.kind] if name == "AutoARIMA" else 1)
            other = scores(theirs, series.test[rows], scale[rows])
            against.append(scores(mine[rows], series.test[rows], scale[rows])[:2] / other[:2])
            print(
                f"{'':18}{name:10}{len(theirs):7}{other[0]:8.3f}{other[1]:9.3f}{other[2]:11.2f}"
                f"   {against[-1].round(3)}"
            )
        ratios.append(np.max(against, axis=0))
        coverages.append(own[2])
    means, worst = np.exp(np.log(ratios).mean(axis=0)), np.max(ratios, axis=0)
    for name, mean, most in zip(("MASE", "Quantile loss"), means, worst, strict=True):
        print(f"{name} over the best peer's: {mean:.3f}; in the worst group {most:.3f}")
    print(f"Mean coverage: {np.mean(coverages):.3f}")


def mstl(y: np.ndarray, days: int, weeks: int) -> np.ndarray:
    """MSTL refitted each day on the latest `weeks`."""
    from statsforecast.models import MSTL

    histories = (y[: len(y) - DAY * day][-7 * DAY * weeks :] for day in range(days, 0, -1))
    return np.array(
        [deciles_of(MSTL([DAY, 7 * DAY]).forecast(each, DAY, level=LEVELS)) for each in histories]
    )


def day_ahead() -> None:
    print(f"{'':36}{'MASE':>8}{'quantile':>9}{'80% covers':>11}")
    for load, days in (electricity.taylor, 28), (electricity.vic_elec, 56):
        try:
            table = load()
        except UnavailableError as error:
            print(f"{load.__name__}: skipped, {error}")
            continue
        y = table["y"].to_numpy()
        backtest = sj.Forecaster().backtest(table, horizon=DAY, windows=days, step=DAY, level=LEVELS)
        forecasts = {"ssmjax": our_deciles(backtest, DAY)}
        for weeks in 4, 12:
            name = f"MSTL on {weeks} weeks"
            forecasts[name] = cached(
                f"{load.__name__} {name}", lambda y=y, days=days, weeks=weeks: mstl(y, days, weeks)
            )
        scale = np.full(days, naive_error(y[: -DAY * days], DAY))
        for name, deciles in forecasts.items():
            mase, loss, coverage = scores(deciles, y[-DAY * days :].reshape(days, DAY), scale)
            print(f"{load.__name__:9}{days} days  {name:18}{mase:8.3f}{loss:9.3f}{coverage:11.2f}")


def timed(data: str, library: str, copies: int, turns: int) -> tuple[float, float]:
    """Seconds from table to forecast, with compilation and without imports, and the process's peak memory.

    The table has `copies` times as many series as the data, each `turns` times as long.
    """
    from statsforecast import StatsForecast, models

    if data == "M3 monthly":
        series, freq, horizon, model = group("M3", "monthly").train, "MS", 18, models.AutoETS(12)
    else:
        series = [y.to_numpy()[:-48] for _, y in LOADERS[data]().groupby("unique_id")["y"]]
        freq, horizon, model = "h", 48, models.MSTL([24, 168])
    rng, longer = np.random.default_rng(0), [np.tile(y, turns) for y in series]
    more = [y * rng.uniform(0.99, 1.01, len(y)) for _ in range(copies - 1) for y in longer]
    table, forecaster = (
        panel(longer + more, "2000", freq),
        sj.Forecaster(progress=False, pool=library == "pooled"),
    )
    start = time.process_time()
    if library in ("ssmjax", "pooled"):
        forecaster.fit(table).predict(horizon, level=[80, 95])
    else:
        StatsForecast([model], freq=freq).forecast(horizon, table, level=[80, 95])
    return time.process_time() - start, peak_gigabytes()


def speed() -> None:
    use_one_core()
    os.environ["SSMJAX_NO_CACHE"] = "1"
    for data, rival in ("M3 monthly", "AutoETS"), ("m4_hourly", "MSTL"):
        jobs = {
            "ssmjax": ("ssmjax", 1, 1),
            rival: (rival, 1, 1),
            "ten times the series": ("ssmjax", 10, 1),
            "ten times the length": ("ssmjax", 1, 10),
            "pooled": ("pooled", 1, 1),
            "pooled, ten times": ("pooled", 10, 1),
        }
        seconds = {}
        for label, job in jobs.items():
            try:
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    seconds[label], peak = pool.submit(timed, data, *job).result()
            except UnavailableError as error:
                print(f"{data}: skipped, {error}")
                break
            times = seconds[label] / seconds["ssmjax"]
            print(f"{data:12}{label:22}{seconds[label]:7.1f} s on one core{times:6.1f} times{peak:6.2f} GB")


def main() -> None:
    parts = {
        "suite": lambda: suite(options.method, options.tasks),
        "competitions": competitions,
        "day-ahead": day_ahead,
        "speed": speed,
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="one part (default: all)")
    parser.add_argument("--method", choices=METHODS, default="pooled", help="how to forecast the suite")
    parser.add_argument("--tasks", nargs="+", choices=LOADERS, help="only these tasks of the suite")
    options = parser.parse_args()
    chosen = options.part
    for name in [chosen] if chosen else parts:
        parts[name]()


if __name__ == "__main__":
    main()
