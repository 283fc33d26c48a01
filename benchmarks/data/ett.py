"""ETTh1: hourly loads and oil temperature of an electricity transformer (Zhou et al., 2021; CC BY-ND 4.0)."""

import pandas as pd

from benchmarks.downloads import fetch, github

SOURCE = github(
    "zhouhaoyi/ETDataset",
    "1d16c8f4f943005d613b5bc962e9eeb06058cf07",
    "ETT-small/ETTh1.csv",
    "f18de3ad269cef59bb07b5438d79bb3042d3be49bdeecf01c1cd6d29695ee066",
)


def etth1() -> pd.DataFrame:
    """17,420 hours of 7 columns."""
    return pd.read_csv(fetch(SOURCE), index_col="date", parse_dates=True)
