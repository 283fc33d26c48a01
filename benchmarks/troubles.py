"""`python -m benchmarks.troubles`: the default model on random series that mix ordinary troubles.

Each is fitted on a part, updated with the rest, and judged by its pinball loss over that of a plain seasonal
median with the quantiles of its own past errors.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import ssmjax as sj
from benchmarks.suite import COLUMNS, LEVELS

DECILES = np.arange(1, 10) / 10
FREQUENCIES = {
    "h": (24, 24, 72, 900),
    "D": (7, 14, 21, 900),
    "W": (52, 8, 12, 260),
    "MS": (12, 12, 10, 150),
    "QS": (4, 8, 8, 60),
    "YS": (1, 4, 8, 40),
}
"""Each frequency's season and horizon, and its shortest and longest history."""
INPUTS = ("useful", "useless", "rare", "late", "drifting", "far", "gapped")


class Case(NamedTuple):
    table: pd.DataFrame
    freq: str
    fitted: int
    """How many rows the fit gets."""
    bounds: tuple | None
    troubles: list[str]


def _signal(rng: np.random.Generator, length: int, season: int, troubles: list[str]) -> np.ndarray:
    t = np.arange(length)
    trends = {
        "flat": 0 * t,
        "line": rng.normal(0, 0.5) * t / length,
        "walk": rng.normal(0, 0.3 / length**0.5, length).cumsum(),
        "levelling": 2.5 / (1 + np.exp(-(t / length - rng.uniform(0.1, 0.5)) * 12)) - 2.5,
    }
    shapes = {
        "no season": np.zeros(season),
        "smooth season": rng.uniform(0.1, 0.6)
        * np.sin(2 * np.pi * (np.arange(season) / season + rng.random())),
        "sharp season": rng.uniform(0.4, 1.2) * (np.arange(season) == rng.integers(season)),
    }
    troubles += [trend := str(rng.choice([*trends])), shape := str(rng.choice([*shapes]))]
    return trends[trend] + shapes[shape][t % season]


def _input(rng: np.random.Generator, kind: str, length: int, history: int) -> tuple[np.ndarray, np.ndarray]:
    """An input, and its effect on the log scale."""
    t, x = np.arange(length), rng.normal(size=length)
    if kind == "rare":
        x = 1.0 * (rng.random(length) < 0.06)
        return x, rng.uniform(0.2, 1.2) * x
    effect = rng.normal(0, 0.2) * x * (kind in ("useful", "gapped"))
    if kind == "late":
        x = np.where(t > history * rng.uniform(0.7, 0.97), rng.lognormal(0, 1.5, length), 0)
    elif kind == "drifting":
        x = rng.normal(0.3, 1, length).cumsum()
    elif kind == "far":
        x = np.where(t >= history, 10 ** rng.uniform(1, 4), 1) * np.abs(x)
    elif kind == "gapped":
        x = np.where((rng.random(length) < 0.05) & (t != history), np.nan, x)
    return x * 10 ** rng.uniform(-2, 3), effect


def draw(seed: int, frequencies: tuple[str, ...] = tuple(FREQUENCIES)) -> Case:
    rng, troubles = np.random.default_rng(seed), list[str]()
    season, horizon, shortest, longest = FREQUENCIES[freq := str(rng.choice(frequencies))]
    history = int(shortest * (longest / shortest) ** rng.random() ** 0.6)
    length, bounds, inputs = history + horizon, None, {}

    def has(trouble: str, chance: float) -> bool:
        troubles.extend([trouble] * bool(happens := rng.random() < chance))
        return happens

    signal = _signal(rng, length, season, troubles)
    for name in ("a", "b") if rng.random() < 0.4 else ():
        troubles.append(f"{(kind := str(rng.choice(INPUTS)))} input")
        inputs[name], effect = _input(rng, kind, length, history)
        signal = signal + effect
    if has("step", 0.2):
        signal[rng.integers(2, history - 3) :] += rng.normal(0, 0.7)
    if has("counts", 0.25):
        y = 1.0 * rng.poisson(10 ** rng.uniform(-0.5, 2) * np.exp(signal))
    else:
        y = 10 ** rng.uniform(-3, 6) * np.exp(signal + rng.normal(0, 10 ** rng.uniform(-1.7, -0.5), length))
        y -= np.median(y) * has("negative", 0.12)
    if has("zeros", 0.15):
        y[rng.random(length) < rng.uniform(0.02, 0.5)] = 0
    if y.min() >= 0 and (top := np.quantile(y, 0.8)) > 0 and has("bounds", 0.1):
        bounds = 0, float(np.ceil(top) if "counts" in troubles else top) * rng.choice([1, 2, 1e4])
        y = np.minimum(y, bounds[1])
    elif has("typo", 0.3):
        y[rng.integers(history, size=rng.integers(1, 3))] *= rng.choice([-1, 0.001, 10, 100, 1e4, 1e9])
    if has("gaps", 0.25):
        y[1 : history - 1][rng.random(history - 2) < rng.uniform(0.02, 0.25)] = np.nan
    table = pd.DataFrame({"ds": pd.date_range("1980-01-06", periods=length, freq=freq), "y": y, **inputs})
    return Case(
        table, freq, history if rng.random() < 0.4 else int(history * rng.uniform(0.6, 1)), bounds, troubles
    )


def seasonal_median(y: np.ndarray, season: int, horizon: int) -> np.ndarray:
    """Deciles: the median of the last three values of each position, plus those of that rule's past
    errors."""
    season = season if len(y) >= 2 * season else 1
    values = pd.Series(np.r_[y, np.full(horizon, np.nan)])
    positions = values.index % season
    medians = values.dropna().groupby(lambda i: i % season).transform(lambda own: own.rolling(3, 1).median())
    forecast = medians.reindex(values.index).groupby(positions).ffill().shift(season).fillna(np.nanmedian(y))
    return forecast.to_numpy()[len(y) :, None] + np.nanquantile((values - forecast)[season:], DECILES)


def ratio(case: Case, use_inputs: bool = True) -> float:
    """Our pinball loss over the seasonal median's. A loss is at least a hundredth of the values' size."""
    season, horizon = FREQUENCIES[case.freq][:2]
    past, coming = case.table[:-horizon], case.table[-horizon:]
    inputs = [name for name in case.table if name not in ("ds", "y") and use_inputs]
    with warnings.catch_warnings(action="ignore"):
        fitted = sj.Forecaster(target="y", inputs=inputs, bounds=case.bounds, progress=False).fit(
            past[: case.fitted]
        )
        if case.fitted < len(past):
            fitted.update(past[case.fitted :])
        ours = fitted.predict(horizon, LEVELS, future=coming if inputs else None)[COLUMNS].to_numpy()
    actual, losses = coming["y"].to_numpy()[:, None], []
    for deciles in ours, seasonal_median(past["y"].to_numpy(), season, horizon):
        losses.append(np.maximum(DECILES * (actual - deciles), (DECILES - 1) * (actual - deciles)).mean())
    least = 0.01 * max(np.abs(actual).mean(), np.nanmedian(np.abs(past["y"])), "counts" in case.troubles)
    return (losses[0] + least) / (losses[1] + least)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.troubles", description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 600), metavar=("FIRST", "STOP"))
    parser.add_argument("--quick", action="store_true", help="40 monthly series")
    options, found = parser.parse_args(), []
    for seed in range(40) if options.quick else range(*options.seeds):
        case = draw(seed, ("MS",)) if options.quick else draw(seed)
        found.append(ratio(case))
        if not found[-1] <= 3:
            print(
                f"seed {seed}: {found[-1]:.3g} times; {case.freq}, {case.fitted} of {len(case.table)} rows;",
                ", ".join(case.troubles),
                flush=True,
            )
    over_3, over_10 = (int(np.sum(~(np.array(found) <= limit))) for limit in (3, 10))
    print(
        f"{len(found)} series: median {np.median(found):.2f}; {over_3} over 3 times; {over_10} over 10 times"
    )
    if over_10 or (options.quick and over_3 > 1):
        raise SystemExit("Some forecasts are absurd.")


if __name__ == "__main__":
    main()
