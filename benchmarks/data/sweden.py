"""Swedish electricity consumption, from Svenska kraftnät's hourly statistics."""

import numpy as np
import pandas as pd

from benchmarks.downloads import fetch, github

_SHA256 = {
    2013: "09a7994295c35b887945e0ab836c649280b551925319e52dec22b0a4e20c291e",
    2014: "2c4a22f94799da9d4f600e3a4c29b9c260721fef032a9b456a3540b5df6e2100",
}
# Metered, unspecified and interruptible consumption, then profiled consumption and losses, in four areas.
_CONSUMPTION = [*range(1, 13), *range(33, 41)]


def load(year: int) -> np.ndarray:
    """The national consumption in GWh on each day of 2013 or 2014."""
    commit, name = "f662cbda1780ec3c03c6779c00d8bae29767a709", f"SVK-Data/timvarden-{year}-01-12.csv"
    path = fetch(github("alicekjansson/CIMTimeSeriesGenerator", commit, name, _SHA256[year]))
    table = pd.read_csv(path, sep=";", skiprows=5, header=None, usecols=_CONSUMPTION, dtype=str)
    hourly = table.replace(r"\s", "", regex=True).astype(float).to_numpy().sum(1)
    return -hourly.reshape(365, 24).sum(1) / 1000
