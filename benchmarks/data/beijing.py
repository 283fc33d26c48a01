"""Hourly air quality and weather at 12 sites in Beijing, with real gaps (Zhang et al., 2017; UCI)."""

import pandas as pd

from benchmarks.downloads import fetch, github

REPOSITORY = "Peiris94-dev/Beijing-Multi-Site-Air-Quality-Analysis"
COMMIT = "0aa46c055fcca7da49ebac9329435ffe674b74c3"
SITES = {
    "Aotizhongxin": "a94fbcfc71708b6ffdc033360163d91efb7f675e496f6b5860929aa96b96351b",
    "Changping": "a2e21402a6d95fb7043f87959e6e3dcbecb957aac356a6f8028a85b047c772e7",
    "Dingling": "3d8dff81f18a80d9f455876a785642bffe1e9b9924ec1e6b7ce8cca790432eeb",
    "Dongsi": "9c0020214425e5ee2a64d42f97a1f632e1d8f6b53ad50edd85a686cc7999f27e",
    "Guanyuan": "59390fee3b032597b387491f5230e7edb90a8558e30217ebd6d9befbe669fbf9",
    "Gucheng": "10ae48801ea55869fee56a48b885fb1127859c130551888d71673f34216ba951",
    "Huairou": "812dcbe848b3ba2c2d25731064797bff803c46eb0c602156a1fa044df136dc26",
    "Nongzhanguan": "572cf87b65ef543cd55d3a711b28474def224a46b0ec3fc8add8aaf13b67a487",
    "Shunyi": "520b59e4ead3b0cfe7f1ed673e30275de8441e999db6f413d5172d2277b8c15a",
    "Tiantan": "0743e34799cf1ee36195b73321b91baa5625276532e7263c588f68cdef3b4daa",
    "Wanliu": "0b1a6d754a07f0def2f55434ddfa3870dcd0063b7f766a6f66b6c11bb05a377a",
    "Wanshouxigong": "ab1d6a356d6997a45f6d657ad47de1e05a4a08d4a7015b38a329a90665ab74d0",
}
VARIABLES = ["PM2.5", "PM10", "SO2", "NO2", "CO", "O3", "TEMP", "PRES", "DEWP", "RAIN", "WSPM"]


def site(name: str = "Aotizhongxin") -> pd.DataFrame:
    """35,064 hours of 11 columns."""
    table = pd.read_csv(
        fetch(github(REPOSITORY, COMMIT, f"PRSA_Data_{name}_20130301-20170228.csv", SITES[name]))
    )
    return table[VARIABLES].astype(float).set_index(pd.to_datetime(table[["year", "month", "day", "hour"]]))


def wide() -> pd.DataFrame:
    """The last three years of all sites, without rain or duplicates: 26,304 hours of 106 columns."""
    sites = [site(name).drop(columns="RAIN").add_prefix(f"{name}_") for name in SITES]
    table = pd.concat(sites, axis=1).loc["2014-03-01":]
    # Some copies differ in their tenth decimal, and adding zero turns -0.0 into 0.0.
    contents = pd.Series([(table[name].to_numpy().round(6) + 0.0).tobytes() for name in table], table.columns)
    return table.loc[:, ~contents.duplicated()]
