"""Interval levels, the quantiles that they need, and the columns that hold those."""

import numbers
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import pandas as pd

Level: TypeAlias = float | Iterable[float] | None


def quantile_columns(level: Level, quantiles: Level = None) -> dict[str, float]:
    """The probability of each column of a forecast: the median, then the bounds from lowest to highest."""
    given = [] if level is None else [level] if isinstance(level, numbers.Real | str) else list(level)  # type: ignore[arg-type]
    for each in given:
        if not isinstance(each, numbers.Real) or not 0 < float(each) < 100:
            raise ValueError(f"A level must be a number between 0 and 100, such as 80; got {each!r}.")
        if float(each) < 1:
            raise ValueError(f"Levels are percentages: for {each}, write {100 * float(each):g}.")
    levels = sorted({float(each) for each in given})
    shares = [] if quantiles is None else np.atleast_1d(np.array(quantiles, dtype=object)).tolist()
    for each in shares:
        if not isinstance(each, numbers.Real) or not 0 < float(each) < 1:
            raise ValueError(f"A quantile must be a number between 0 and 1, such as 0.95; got {each!r}.")
    return {
        "forecast": 0.5,
        **{f"forecast-lo-{each:.10g}": 0.5 - each / 200 for each in reversed(levels)},
        **{f"forecast-hi-{each:.10g}": 0.5 + each / 200 for each in levels},
        **{f"forecast-q-{100 * each:.10g}": float(each) for each in sorted(shares)},
    }


def levels_in(forecast: pd.DataFrame, model: str = "forecast") -> list[str]:
    """The levels of a forecast's intervals as its columns spell them, narrowest first."""
    prefix = f"{model}-lo-"
    return sorted((name.removeprefix(prefix) for name in forecast if name.startswith(prefix)), key=float)


def probabilities_of(columns: dict[str, float]) -> np.ndarray:
    return np.array(list(columns.values()))
