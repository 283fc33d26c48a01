"""The default forecaster on the nineteen tasks of `data/suite.py`, beside pretrained models."""

import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

import ssmjax as sj
from benchmarks.data.competitions import DECILES
from benchmarks.data.suite import LOADERS, TASKS
from benchmarks.downloads import UnavailableError
from benchmarks.timing import peak_gigabytes

LEVELS = [20, 40, 60, 80]
COLUMNS = [f"forecast-lo-{n}" for n in LEVELS[::-1]] + ["forecast"] + [f"forecast-hi-{n}" for n in LEVELS]


def backtest(table: pd.DataFrame, task: Any, **options: Any) -> np.ndarray:
    """Deciles, as series by windows by horizon by nine."""
    inputs = [name for name in table if name not in ("unique_id", "ds", "y")]
    forecaster = sj.Forecaster(inputs=inputs, progress=False, **options)
    with warnings.catch_warnings(action="ignore"):
        found = forecaster.backtest(table, horizon=task.horizon, windows=task.windows, level=LEVELS)
    return found[COLUMNS].to_numpy().reshape(-1, task.windows, task.horizon, len(COLUMNS))


def outcomes(table: pd.DataFrame, task: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What happened, the seasonal naive forecast of it, and the scale of MASE at each cutoff."""
    actual, naive, scales, ahead = [], [], [], np.arange(task.horizon)
    for _, values in table.groupby("unique_id")["y"]:
        y, filled = values.to_numpy(), values.ffill().to_numpy()
        starts = len(y) - task.horizon * np.arange(task.windows, 0, -1)
        changes = np.abs(y[task.season :] - y[: -task.season])
        totals, counts = np.nancumsum(changes), np.cumsum(~np.isnan(changes))
        actual.append(y[starts[:, None] + ahead])
        naive.append(filled[starts[:, None] - task.season + ahead % task.season])
        scales.append((totals / np.maximum(counts, 1))[starts - task.season - 1])
    return np.array(actual), np.array(naive), np.where(np.array(scales) > 0, scales, np.nan)[..., None]


def coverage(deciles: np.ndarray, actual: np.ndarray) -> float:
    """The share of values whose randomised probability transform lies between 0.1 and 0.9.

    A count can equal several deciles at once. It is then spread evenly over the probabilities that they span.
    """
    below, up_to = (deciles < actual[..., None]).sum(-1), (deciles <= actual[..., None]).sum(-1)
    low, high = np.where(below > 0, below + 0.5, 0), np.where(up_to < 9, up_to + 0.5, 10)
    tied = (np.minimum(high, 9) - np.maximum(low, 1)) / np.maximum(high - low, 1e-9)
    return np.where(up_to > below, tied, (below > 0) & (below < 9))[~np.isnan(actual)].mean()


def scores(deciles: np.ndarray, table: pd.DataFrame, task: Any) -> dict[str, float]:
    actual, naive, scale = outcomes(table, task)
    errors = actual[..., None] - deciles
    pinball = 2 * np.maximum(DECILES * errors, (DECILES - 1) * errors).mean(-1)
    over = (0, 2) if task.benchmark == "fev" else None  # fev scores each window, then takes the mean
    wql = np.mean(np.nansum(pinball, over) / np.nansum(np.abs(actual), over))
    if task.Index == "jena_H":  # and there, each column
        wql = np.mean(np.nanmean(pinball, 2) / np.maximum(np.nanmean(np.abs(actual), 2), 1))
    return {
        "mase": np.nanmean(np.abs(errors[..., 4]) / scale),
        "wql": wql,
        "coverage": coverage(deciles, actual),
        "naive_mase": np.nanmean(np.abs(actual - naive) / scale),
    }


def chronos(table: pd.DataFrame, task: Any) -> np.ndarray:
    """Chronos-2's deciles, with the inputs and with learning across batches of 100 series."""
    from chronos import Chronos2Pipeline

    pipeline, found = Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu"), []
    left = table.groupby("unique_id").cumcount(ascending=False)
    for rest in task.horizon * np.arange(task.windows, 0, -1):
        coming = table[(left < rest) & (left >= rest - task.horizon)].drop(columns="y")
        forecast = pipeline.predict_df(
            table[left >= rest],
            coming if coming.shape[1] > 2 else None,
            id_column="unique_id",
            timestamp_column="ds",
            target="y",
            prediction_length=task.horizon,
            quantile_levels=DECILES.round(1).tolist(),
            batch_size=100,
            cross_learning=True,
        )
        found.append(forecast.iloc[:, -len(DECILES) :].to_numpy().reshape(-1, task.horizon, len(DECILES)))
    return np.stack(found, axis=1)


def run(task: Any, method: Callable[[pd.DataFrame, Any], np.ndarray]) -> dict[str, float]:
    table = LOADERS[task.Index]()
    start = time.process_time()
    own = scores(method(table, task), table, task) | {"seconds": time.process_time() - start}
    # The published score of the naive forecast shows that the data, the windows and the scale are the same.
    np.testing.assert_allclose(own["naive_mase"], task.naive_mase, rtol=1e-3, err_msg=task.Index)
    print(
        f"{task.Index:26}{own['mase']:8.3f}{own['wql']:8.4f}{own['mase'] / task.chronos2_mase:10.3f}"
        f"{own['wql'] / task.chronos2_wql:7.3f}{own['coverage']:10.1%}{own['seconds']:9.1f}",
        flush=True,
    )
    return own


METHODS: dict[str, Callable] = {
    "pooled": lambda table, task: backtest(table, task, pool=True),
    "alone": backtest,
    "chronos": chronos,
}


def suite(method: str = "pooled", tasks: Sequence[str] | None = None) -> None:
    print(f"{method:26}{'MASE':>8}{'WQL':>8}{'over Chronos-2':>17}{'80% holds':>10}{'CPU s':>9}")
    found = {}
    for task in TASKS.loc[tasks or slice(None)].itertuples():
        try:
            found[task.Index] = run(task, METHODS[method])
        except UnavailableError as error:
            print(f"{task.Index}: skipped, {error}")
    ours = pd.DataFrame(found).T
    peers = TASKS.loc[ours.index]
    print(f"Geometric means over {len(ours)} tasks, as MASE and WQL over Chronos-2's")
    rows = {method: ours[["mase", "wql"]]} | {
        label: peers[[f"{name}_mase", f"{name}_wql"]]
        for name, label in (("bolt", "Chronos-Bolt-base"), ("tirex", "TiRex"))
    }
    for label, row in rows.items():
        mase, wql = np.exp(
            np.log(row.to_numpy() / peers[["chronos2_mase", "chronos2_wql"]].to_numpy()).mean(0)
        )
        print(f"{label:42}{mase:10.3f}{wql:7.3f}")
    print(f"The 80% intervals hold 75% to 86% on {ours['coverage'].between(0.75, 0.86).sum()} tasks.")
    print(f"{ours['seconds'].sum():.0f} s of CPU, with compilation; peak memory {peak_gigabytes():.2f} GB")
