"""The two series of Kom Samo and Roberts (2015)."""

import numpy as np
import pandas as pd

from benchmarks.downloads import fetch, github

_CO2 = github(
    "hyunjik11/SSDGP",
    "8b0f75d267d9a9a62c464206e24b6fcb6f18070f",
    "mauna.txt",
    "1c203db2ef5c8473a485406bb512b65f6928d36ce55e8e754dfcf78860bf3d29",
)
_AIRLINE = github(
    "jbrownlee/Datasets",
    "d20fcb6402ae34e653d4513b00f39257bb37ed7f",
    "airline-passengers.csv",
    "8cb51be753a718d9be5d76d7e238cc224792754676adc21faa59e954b0201621",
)


def co2() -> np.ndarray:
    """Monthly CO2 at Mauna Loa (Scripps and NOAA) up to its 607th observed value, with NaN in the gaps."""
    y = np.loadtxt(fetch(_CO2))[:, 1]
    y[y < 0] = np.nan
    return y[: np.flatnonzero(~np.isnan(y))[606] + 1]


def airline() -> np.ndarray:
    """Monthly airline passengers, 1949 to 1960 (Box and Jenkins)."""
    return pd.read_csv(fetch(_AIRLINE)).iloc[:, 1].to_numpy(float)
