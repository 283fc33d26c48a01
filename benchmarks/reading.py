"""`python -m benchmarks.reading`: a long CSV to series on their grids, beside pandas' parsing alone.

pandas runs `read_csv` and `to_datetime`. ssmjax also finds the columns and the calendar, and checks the rows.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from ssmjax.tables.files.frames import as_table
from ssmjax.tables.layout import Layout
from ssmjax.tables.panel.read import read_panel


def panel(rows: int, length: int) -> pd.DataFrame:
    count = max(rows // length, 1)
    days = pd.date_range("2015", periods=length).strftime("%Y-%m-%d")
    values = np.random.default_rng(0).normal(100, 10, count * length).round(3)
    return pd.DataFrame(
        {
            "shop": np.repeat([f"s{i}" for i in range(count)], length),
            "date": np.tile(days, count),
            "sales": values,
        }
    )


def one_series(rows: int) -> pd.DataFrame:
    minutes = np.datetime64("2010-01-01T00:00:00") + 60 * np.arange(rows).astype("m8[s]")
    return pd.DataFrame({"date": minutes.astype(str), "load": np.random.default_rng(0).normal(100, 10, rows)})


TABLES: dict[str, Callable[[int], pd.DataFrame]] = {
    "series of 1,000 days": lambda rows: panel(rows, 1000),
    "the same, shuffled, with a tenth absent": lambda rows: panel(rows * 10 // 9, 1000).sample(
        frac=0.9, random_state=0
    ),
    "series of 100 days": lambda rows: panel(rows, 100),
    "one series of minutes": one_series,
}


def cpu_seconds(function: Callable[[Path], object], path: Path) -> float:
    start = time.process_time()
    function(path)
    return time.process_time() - start


def with_pandas(path: Path) -> pd.Series:
    return pd.to_datetime(pd.read_csv(path)["date"])


def with_ssmjax(path: Path) -> object:
    return read_panel(as_table(path), Layout())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print(f"| Table of {options.rows:,} rows | pandas, CPU s | ssmjax, CPU s | Ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, make in TABLES.items():
            make(options.rows).to_csv(path := Path(folder) / "table.csv", index=False)
            # In turns, so that both meet the same load on the machine.
            turns = [cpu_seconds(each, path) for each in (with_pandas, with_ssmjax) * options.repeats]
            theirs, ours = min(turns[::2]), min(turns[1::2])
            print(f"| {name} | {theirs:.2f} | {ours:.2f} | {ours / theirs:.1f} |", flush=True)


if __name__ == "__main__":
    main()
