"""Files that earlier versions saved, with the forecasts they gave. Later versions must give the same.

`python -m tests.tables.saved` adds the files of any model that has none in the current format. Never replace
those of a released version: users have files like them.
"""

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parent


def table():
    random = np.random.default_rng(0)
    price = random.normal(size=44)
    y = 20 + 3 * np.sin(np.pi * np.arange(44) / 2) + price + 0.3 * random.normal(size=44).cumsum()
    return pd.DataFrame({"ds": pd.date_range("2010", periods=44, freq="QS"), "y": y, "price": price})


def forecast(forecaster):
    """A forecast after an update, which depends on everything in the file."""
    return forecaster.update(table()[40:42]).predict(2, 80, future=table()[42:])
