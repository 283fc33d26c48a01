"""The default forecaster on the fourteen tasks of `data/suite.py`, beside the published scores of others."""

import time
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
    return {
        "mase": np.nanmean(np.abs(errors[..., 4]) / scale),
        "wql": np.mean(np.nansum(pinball, over) / np.nansum(np.abs(actual), over)),
        "coverage": coverage(deciles, actual),
        "naive_mase": np.nanmean(np.abs(actual - naive) / scale),
    }


def run(task: Any, label: str, **options: Any) -> dict[str, float]:
    table = LOADERS[task.Index]()
    start = time.process_time()
    deciles = backtest(table, task, **options)
    own = scores(deciles, table, task) | {"seconds": time.process_time() - start}
    # The published score of the naive forecast shows that the data, the windows and the scale are the same.
    np.testing.assert_allclose(own["naive_mase"], task.naive_mase, rtol=1e-3, err_msg=label)
    print(
        f"{label:26}{own['mase']:8.3f}{own['wql']:8.4f}{own['mase'] / task.bolt_mase:10.3f}"
        f"{own['wql'] / task.bolt_wql:7.3f}{own['coverage']:10.1%}{own['seconds']:9.1f}",
        flush=True,
    )
    return own


def suite() -> None:
    print(f"{'':26}{'MASE':>8}{'WQL':>8}{'over Bolt-base':>17}{'80% holds':>10}{'CPU s':>9}")
    found = {}
    for task in TASKS.itertuples():
        try:
            found[task.Index] = run(task, task.Index)
            if task.Index == "us_births_D":
                run(task, '  with holidays="US"', holidays="US")
        except UnavailableError as error:
            print(f"{task.Index}: skipped, {error}")
    ours = pd.DataFrame(found).T
    peers = TASKS.loc[ours.index]
    print(f"Geometric means over {len(ours)} tasks, as MASE and WQL over Chronos-Bolt-base's")
    rows = {"ssmjax": ours[["mase", "wql"]]} | {
        label: peers[[f"{name}_mase", f"{name}_wql"]]
        for name, label in (
            ("statistical", "best statistical"),
            ("tirex", "TiRex"),
            ("best", "best published"),
        )
    }
    for label, row in rows.items():
        mase, wql = np.exp(np.log(row.to_numpy() / peers[["bolt_mase", "bolt_wql"]].to_numpy()).mean(0))
        print(f"{label:42}{mase:10.3f}{wql:7.3f}")
    print(f"The 80% intervals hold 75% to 86% on {ours['coverage'].between(0.75, 0.86).sum()} tasks.")
    print(f"{ours['seconds'].sum():.0f} s of CPU, with compilation; peak memory {peak_gigabytes():.2f} GB")
