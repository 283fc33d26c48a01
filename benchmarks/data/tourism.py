"""Quarterly overnight trips in Australia, 1998 to 2017, by state, region and purpose, in thousands.

The data is Tourism Research Australia's, as the R package tsibble has it.
"""

import warnings

import pandas as pd

from benchmarks.downloads import fetch, github

SOURCE = github(
    "cran/tsibble",
    "f430a30d3bddf9d0f3c06ae7e543a73163ad972e",
    "data/tourism.rda",
    "79262e8ee3beae8c7e91dac59ea9857314ae1c0102121571b4b75ff33847f9cb",
)


def load() -> pd.DataFrame:
    """The columns `State`, `Region`, `Purpose`, `ds` and `y`, for 304 series."""
    import rdata

    with warnings.catch_warnings(action="ignore"):  # of R classes that it leaves as plain arrays
        table = rdata.read_rda(fetch(SOURCE))["tourism"].reset_index(drop=True)
    names = table[["State", "Region", "Purpose"]].astype(str).rename(columns=str)
    return names.assign(ds=pd.to_datetime(table["Quarter"].astype(int), unit="D"), y=table["Trips"])
