"""Nineteen tasks of three public benchmarks, with the scores of other models in `suite.csv`.

The scores are from autogluon/fev at 1bc95fd7 (Chronos' zero-shot tasks and fev-bench) and from
SalesforceAIResearch/gift-eval at 4fd98a9f, unless `chronos2_source` says that they were run here.
docs/benchmarks.md credits the data.
"""

import io
import warnings
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.data.competitions import group
from benchmarks.data.suite_sources import SOURCES
from benchmarks.downloads import fetch

TASKS = pd.read_csv(Path(__file__).with_name("suite.csv"), index_col="task")


def panel(series: Iterable[np.ndarray], start: Any, freq: str) -> pd.DataFrame:
    """A long table of series that all start on one date."""
    series = [np.asarray(y, float) for y in series]
    lengths = [len(y) for y in series]
    dates = pd.date_range(start, periods=max(lengths), freq=freq).to_numpy()
    return pd.DataFrame(
        {
            "unique_id": np.repeat(np.arange(len(series)), lengths),
            "ds": np.concatenate([dates[:length] for length in lengths]),
            "y": np.concatenate(series),
        }
    )


def _tourism(kind: str, freq: str) -> pd.DataFrame:
    found = group("Tourism", kind)
    return panel(map(np.concatenate, zip(found.train, found.test, strict=True)), "1950", freq)


def _rda(name: str) -> Any:
    import rdata

    with warnings.catch_warnings(action="ignore"):  # of R classes that it leaves as plain arrays
        return next(iter(rdata.read_rda(fetch(SOURCES[name]), constructor_dict={}).values()))


def _tsf(name: str) -> list[np.ndarray]:
    lines = fetch(SOURCES[name]).read_text(encoding="latin-1").split("@data")[1].strip().splitlines()
    return [np.array(line.rsplit(":", 1)[1].split(","), float) for line in lines]


def _births() -> pd.DataFrame:
    return panel(_tsf("us_births_dataset.tsf"), "1969", "D")


def _m4(kind: str, start: str, freq: str) -> pd.DataFrame:
    train, test = (
        pd.read_csv(fetch(SOURCES[f"{kind}-{part}.csv"]), index_col=0).to_numpy()
        for part in ("train", "test")
    )
    return panel((np.r_[y[~np.isnan(y)], later] for y, later in zip(train, test, strict=True)), start, freq)


def _transformers() -> pd.DataFrame:
    tables = [pd.read_csv(fetch(SOURCES[f"ETTh{number}.csv"]), index_col=0) for number in (1, 2)]
    return panel(np.hstack(tables).T, tables[0].index[0], "h")


def _sales() -> pd.DataFrame:
    columns = {str(name): np.asarray(values, float) for name, values in _rda("data_set_raw.rda").items()}
    table = pd.DataFrame(columns, pd.to_datetime(columns["DATE"], unit="D")).filter(like="QTY").asfreq("D")
    return panel(table.to_numpy().T, table.index[0], "D")


def _prices(market: str) -> pd.DataFrame:
    table = pd.read_csv(fetch(SOURCES[f"{market}.csv"]), header=0, names=["ds", "first", "second", "y"])
    return table.assign(unique_id=0, ds=pd.to_datetime(table["ds"], format="%Y/%m/%d %H:%M"))


def _unzipped(archive: Any, name: str) -> io.BytesIO:
    return io.BytesIO(zipfile.ZipFile(archive).read(name))


def _walmart() -> pd.DataFrame:
    sales, features = (
        pd.read_csv(
            _unzipped(_unzipped(fetch(SOURCES["walmart.zip"]), f"{name}.zip"), name), parse_dates=["Date"]
        )
        for name in ("train.csv", "features.csv")
    )
    wide = sales.pivot(index="Date", columns=["Store", "Dept"], values="Weekly_Sales")
    wide = wide.loc[:, wide.iloc[-1].notna() & (wide.notna().cummax().sum() > 79)]
    table = wide.melt(ignore_index=False, value_name="y")[
        wide.notna().cummax().to_numpy().T.ravel()
    ].reset_index()
    table = table.merge(features.fillna(0).astype({"IsHoliday": float}), on=["Store", "Date"], how="left")
    table["unique_id"] = 100 * table.pop("Store") + table.pop("Dept")
    return table.rename(columns={"Date": "ds"}).sort_values(["unique_id", "ds"], ignore_index=True)


def _load() -> pd.DataFrame:
    rows = pd.read_csv(fetch(SOURCES["GEFCom2014-E.csv"])).tail(17_520)
    times = pd.to_datetime(rows["Date"]) + pd.to_timedelta(rows["Hour"] - 1, unit="h")
    return pd.DataFrame({"unique_id": 0, "ds": times, "y": rows["load"], "T": rows["T"]})


def _robot_shop() -> pd.DataFrame:
    table = pd.read_csv(fetch(SOURCES["robot_shop.csv"]), index_col=0)
    return panel(
        table[["Robot-Shop:calls.sum", "Robot-Shop:latency.mean"]].to_numpy().T, table.index[0], "10s"
    )


def _weather() -> pd.DataFrame:
    source = _unzipped(fetch(SOURCES["jena_weather.zip"]), "weather/weather.csv")
    table = pd.read_csv(source, index_col=0, parse_dates=True, encoding="latin-1")
    hours = table[~table.index.duplicated()].resample("h").mean().iloc[:-1]
    return panel(hours.to_numpy().T, hours.index[0], "h")


LOADERS: dict[str, Callable[[], pd.DataFrame]] = {
    "tourism_monthly": lambda: _tourism("monthly", "MS"),
    "tourism_quarterly": lambda: _tourism("quarterly", "QS"),
    "hospital": lambda: panel(np.asarray(_rda("hospital.rda")).T, "2000", "MS"),
    "car_parts": lambda: panel(np.asarray(_rda("carparts.rda")).T, "1998", "MS"),
    "covid_deaths": lambda: panel(_tsf("covid_deaths_dataset.tsf"), "2020-01-22", "D"),
    "exchange_rate": lambda: panel(
        np.loadtxt(fetch(SOURCES["exchange_rate.txt.gz"]), delimiter=",").T, "1990", "B"
    ),
    "ETTh": _transformers,
    "m4_hourly": lambda: _m4("Hourly", "2015-01-05", "h"),
    "m4_weekly": lambda: _m4("Weekly", "1970-01-04", "W"),
    "us_births_D": _births,
    "us_births_M": lambda: panel([_births().set_index("ds")["y"].resample("MS").sum()], "1969", "MS"),
    "hierarchical_sales_D": _sales,
    "epf_de": lambda: _prices("DE"),
    "epf_np": lambda: _prices("NP"),
    "walmart": _walmart,
    "gfc14": _load,
    "bizitobs_application": _robot_shop,
    "australian_tourism": lambda: panel(
        pd.read_csv(fetch(SOURCES["tourism_small.csv"]), index_col=0).to_numpy().T, "1998-03-31", "QE"
    ),
    "jena_H": _weather,
}
"""Each gives a long table. Any columns beyond `unique_id`, `ds` and `y` are known inputs."""
