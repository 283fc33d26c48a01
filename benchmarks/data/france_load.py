"""French load (RTE) and daily national weather (Météo-France)."""

import pandas as pd

from benchmarks.downloads import UnavailableError, cache_folder, fetch, github

_REPOSITORY = ("EpsilonFO/Net-Load_Forecasting", "6d346fd491e5a408c232191f43fd228d641a75c8")
_FILES = {
    "Data/train.csv": "7f041c16f55a106e68015340eb13dafb1184281270517c9890ecfc0b29f4e174",
    "Data/test.csv": "bb58e608319571ef68d55e6e44aef0c25355bf83d1b4bd7c5591e7c1c48d972b",
}
_TEMPERATURES = ["Temp", "Temp_s95", "Temp_s99"]


def load_france_daily() -> pd.DataFrame:
    """March 2013 to September 2023, by date. Loads are in MW and temperatures in degrees Celsius."""
    paths = [fetch(github(*_REPOSITORY, path, sha256)) for path, sha256 in _FILES.items()]
    table = pd.concat(pd.read_csv(path, index_col="Date", parse_dates=True) for path in paths)
    # The second file withholds the load, which is the next row's load of the day before.
    table["Load"] = table["Load"].fillna(table["Load.1"].shift(-1))
    table[_TEMPERATURES] -= 273.15
    columns = ["Load", "Load.1", "Load.7", *_TEMPERATURES, "Wind", "toy", "WeekDays", "BH"]
    return table[columns].iloc[:-1].rename_axis("date")


def load_france_halfhourly() -> pd.Series:
    """The national load in MW by French clock time, 48 values a day, from a file that the user supplies.

    RTE publishes it as yearly workbooks and through eCO2mix, at no address that can be pinned. Our copy takes
    2012 to 2018 from the workbooks, and 2019 to 6 December 2022 from eCO2mix.
    """
    path = cache_folder() / "france_load_halfhourly_2012_2022.csv.gz"
    if not path.exists():
        raise UnavailableError(
            f"this needs RTE's half-hourly national load for 2013 to 2022. Save it as {path}, with the "
            "columns timestamp and load_mw, and run again."
        )
    return pd.read_csv(path, index_col="timestamp", parse_dates=True)["load_mw"]
