"""`totals=` on Australian tourism, beside hierarchicalforecast's MinT on statsforecast's AutoETS."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import ssmjax as sj
from benchmarks.data import tourism
from benchmarks.downloads import cache_folder

IDS = ["State", "Region", "Purpose"]
LEVELS = {
    "total": [],
    "purpose": ["Purpose"],
    "state": ["State"],
    "state by purpose": ["State", "Purpose"],
    "region": ["State", "Region"],
    "region by purpose": IDS,
}
HORIZON = 8
CUTOFFS = ["2012-10-01", "2013-10-01", "2014-10-01", "2015-10-01"]


def all_levels(table: pd.DataFrame) -> pd.DataFrame:
    """Every level's series, under the names that `totals=` gives them."""
    parts = []
    for level, columns in LEVELS.items():
        sums = table.groupby([*columns, "ds"], as_index=False)["y"].sum()
        names = sums[columns].agg("/".join, axis=1) if columns else "total"
        parts.append(sums[["ds", "y"]].assign(unique_id=names, level=level))
    return pd.concat(parts, ignore_index=True)


def mint_on_ets(table: pd.DataFrame, cutoff: str) -> pd.DataFrame:
    """The peer's forecasts from one cutoff: shrinkage MinT, with its normal intervals."""
    from hierarchicalforecast.core import HierarchicalReconciliation
    from hierarchicalforecast.methods import MinTrace
    from hierarchicalforecast.utils import aggregate
    from statsforecast import StatsForecast
    from statsforecast.models import AutoETS

    past = table[table["ds"] <= cutoff].assign(total="total")
    series, summing, tags = aggregate(past, [["total", *columns] for columns in LEVELS.values()])
    ets = StatsForecast([AutoETS(season_length=4)], freq="QS")
    base = ets.forecast(df=series, h=HORIZON, level=[80], fitted=True)
    found = HierarchicalReconciliation([MinTrace("mint_shrink")]).reconcile(
        Y_hat_df=base, Y_df=ets.forecast_fitted_values(), S_df=summing, tags=tags, level=[80]
    )
    name = "AutoETS/MinTrace_method-mint_shrink"
    columns = {name: "forecast-mean", f"{name}-lo-80": "forecast-lo-80", f"{name}-hi-80": "forecast-hi-80"}
    found["unique_id"] = found["unique_id"].str.removeprefix("total/")
    return found.rename(columns=columns)[["unique_id", "ds", *columns.values()]].assign(cutoff=cutoff)


def peer(table: pd.DataFrame) -> pd.DataFrame:
    """The peer's forecasts from every cutoff. They take minutes, so they are kept beside the data."""
    path = cache_folder() / "tourism-mint-on-ets.csv"
    if not path.exists():
        start = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            pd.concat(mint_on_ets(table, cutoff) for cutoff in CUTOFFS).to_csv(path, index=False)
        print(f"The peer took {time.process_time() - start:.0f} s of CPU.")
    return pd.read_csv(path, parse_dates=["ds", "cutoff"])


def scores(forecasts: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    """For each level, the mean's RMSE and MASE, averaged over series and cutoffs, and the 80% coverage."""
    rows = forecasts.drop(columns="y", errors="ignore").merge(truth, on=["unique_id", "ds"], validate="m:1")
    changes = truth.groupby("unique_id")["y"].diff(4).abs()
    scales = truth.assign(scale=changes.groupby(truth["unique_id"]).transform(lambda s: s.expanding().mean()))
    scales = scales.rename(columns={"ds": "cutoff"})[["unique_id", "cutoff", "scale"]]
    rows = rows.merge(scales, on=["unique_id", "cutoff"])
    error = rows["y"] - rows["forecast-mean"]
    inside = rows["y"].between(rows["forecast-lo-80"], rows["forecast-hi-80"])
    rows = rows.assign(rmse=error**2, mase=error.abs() / rows["scale"], coverage=inside)
    each = rows.groupby(["level", "unique_id", "cutoff"])[["rmse", "mase", "coverage"]].mean()
    found = each.assign(rmse=np.sqrt(each["rmse"])).groupby("level").mean().loc[list(LEVELS)]
    return pd.concat([found, found.mean().to_frame("mean of the levels").T])


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    table = tourism.load()
    truth, start = all_levels(table), time.process_time()
    forecaster = sj.Forecaster(id=IDS, totals=list(LEVELS.values())[:-1], progress=False)
    ours = forecaster.backtest(table, HORIZON, level=80, cutoffs=CUTOFFS, refit=True, mean=True)
    print(f"ssmjax took {time.process_time() - start:.0f} s of CPU.")
    found = {"ssmjax": scores(ours, truth), "MinT on AutoETS": scores(peer(table), truth)}
    print(pd.concat(found, axis=1).to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
