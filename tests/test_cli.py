import gzip
import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import ssmjax as sj
from ssmjax.cli import app
from ssmjax.forecasting import settings
from ssmjax.recipes import JOINT_NAMES, MODEL_NAMES, find_recipe
from ssmjax.recipes.base import Choice, Recipe
from tests.forecasting.toys import panel


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    panel().to_csv("sales.csv", index=False)


@pytest.fixture
def quick(monkeypatch):
    """Every model's name stands for a fixed local level, with a regression on any inputs."""

    def fit(series, context):
        kernel = sj.LocalLevel(variance=1.0)
        kernel = kernel if series.x is None else kernel + sj.Regression(1)
        return Choice(sj.GaussianProcess(kernel, noise_variance=0.5), "a local level")

    monkeypatch.setattr(settings, "find_recipe", lambda name: Recipe(fit, 3))


def run(command, stdin=None, status=0):
    result = CliRunner().invoke(app, command.split(), stdin, catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


def table(result):
    return pd.read_csv(io.StringIO(result.stdout), parse_dates=["ds"])


def test_the_demo_forecasts_what_then_happened():
    result = run("demo --data co2.csv")
    yearly = table(result).set_index("ds").resample("YS").mean(numeric_only=True)
    # NOAA's annual means at Mauna Loa for 2002 to 2004, which the demo series does not reach.
    np.testing.assert_allclose(yearly["forecast"], [373.45, 375.98, 377.70], atol=2.5)
    assert table(result).set_index("ds")["forecast"]["2002"].idxmax().month == 5
    assert "every month" in result.stderr
    assert Path("ssmjax-demo.png").read_bytes().startswith(b"\x89PNG")
    assert len(pd.read_csv("co2.csv")) == 526


def test_the_table_goes_to_standard_output_and_the_notes_do_not(quick):
    result = run("forecast sales.csv --horizon 2 --level 90")
    expected = sj.Forecaster().fit(panel()).predict(2, 90)
    pd.testing.assert_frame_equal(table(result), expected, check_dtype=False)
    assert "Seasons, in steps: 12." in result.stderr
    assert "'s01': a local level" in result.stderr
    piped = run("forecast - --horizon 2 --level 90 --quiet", Path("sales.csv").read_text())
    assert (piped.stdout, piped.stderr) == (result.stdout, "")


def test_files_are_written(quick):
    assert (
        run("forecast sales.csv --horizon 2 -o out.parquet --summary status.tsv --plot out.svg").stdout == ""
    )
    assert list(pd.read_parquet("out.parquet"))[3:5] == ["forecast-lo-95", "forecast-lo-80"]
    assert pd.read_csv("status.tsv", sep="\t")["observations"].tolist() == [30, 21, 26]
    assert "<svg" in Path("out.svg").read_text()


def test_fit_update_and_forecast_equal_one_pass(quick):
    whole = panel().round({"y": 3})
    whole.to_csv("sales.csv", index=False)
    whole[whole["ds"] < "2021"].to_csv("old.csv", index=False)
    whole[whole["ds"] >= "2021"].to_excel("new.xlsx", index=False)
    run("fit old.csv --save model")
    run("update model new.xlsx")
    saved = Path("model").read_bytes()
    run("update model new.xlsx")
    assert Path("model").read_bytes() == saved
    assert run("forecast model --horizon 2").stdout == run("forecast sales.csv --horizon 2").stdout
    assert "keeps its own --model" in run("forecast model --horizon 2 --model gp", status=2).stderr
    Path("model").write_bytes(saved[:500])
    assert "cut short" in run("forecast model --horizon 2", status=2).stderr


def test_backtest_scores_beside_the_seasonal_naive(quick):
    result = run("backtest sales.csv --horizon 2 --windows 3 --step 1 --scores scores.csv")
    errors = table(result).assign(squared=lambda rows: (rows["y"] - rows["forecast"]) ** 2)
    scores = pd.read_csv("scores.csv")
    np.testing.assert_allclose(scores["rmse"][::2], errors.groupby("unique_id")["squared"].mean() ** 0.5)
    assert "seasonal naive" in result.stderr
    assert f"{scores['rmse'][::2].mean():.4g}" in result.stderr


def test_inputs_and_awkward_names(quick):
    rows = [f"{name};{day}.03.2024;{day},5;{day % 3}" for name in ("007", "7", "=A1") for day in range(1, 9)]
    Path("data.csv").write_text("\n".join(["shop;day;sold;price", *rows]))
    Path("future.csv").write_text("day,price\n2024-03-09,1\n")
    result = run("forecast data.csv --input price --future future.csv --horizon 1")
    assert [line.split(",")[:2] for line in result.stdout.splitlines()[1:]] == [
        [name, "2024-03-09"] for name in ("007", "7", "'=A1")
    ]


def test_events_by_several_columns(quick):
    rows = [f"2024,3,{day},N,{item},{day}" for item in "ab" for day in (1, 1, 2, 4, 5)]
    Path("events.csv").write_text("\n".join(["yy,mm,dd,region,item,sold", *rows]))
    options = "--time yy --time mm --time dd --id region --id item --freq D --aggregate sum --missing zero"
    assert "A period with no row is a zero" in run(f"fit events.csv --save model {options}").stderr
    assert sj.load("model").recent()["y"].tolist() == [2, 2, 0, 4, 5] * 2
    assert table(run("forecast model --horizon 1"))["unique_id"].tolist() == ["N/a", "N/b"]
    assert (
        "--aggregate sum"
        in run("fit events.csv --save model --time dd --id item --target sold", status=2).stderr
    )


def test_a_users_text_in_a_message_stays_as_it_is():
    assert "no column '`a_b=c`'" in run("forecast sales.csv --horizon 1 --target `a_b=c`", status=2).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.csv", "absent.csv: No such file"),
        ("sales.csv --target sale", "no column 'sale'"),
        ("sales.csv --model arima", "no model named 'arima'"),
        ("sales.csv --level 0.95", "percentages"),
        ("sales.csv --horizon 1000000000", "limit of 100,000"),
        ("sales.csv --horizon 0", "--horizon must be"),
        ("sales.csv --input y", "--future"),
        ("sales.csv -o sales.csv", "would overwrite"),
        ("sales.csv -o absent/out.csv", "folder that exists"),
        ("sales.csv --plot out.doc", "must end in .png"),
        ("-", "--date-format %d/%m/%Y or --date-format %m/%d/%Y"),
    ],
)
def test_bad_input_gives_status_two_and_one_message(arguments, message):
    result = run(
        f"forecast --horizon 2 --model gp {arguments}", "date,y\n01/01/2024,1\n01/02/2024,2\n", status=2
    )
    (line,) = result.stderr.splitlines()
    assert message in line
    assert result.stdout == ""


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "ssmjax[plot]" in run("forecast sales.csv --horizon 2 --plot out.png", status=2).stderr


PROGRAM = """
import sys
from ssmjax.cli import main

for command in sys.argv[1:]:
    sys.argv = ["ssmjax", *command.split()]
    try:
        main()
    except SystemExit as end:
        print("ended", end.code, *sorted({"jax", "jaxlib", "pandas"} & sys.modules.keys()))
"""


def endings(*commands):
    """In one new process, each command's status and the heavy libraries loaded by then; and the errors."""
    environment = os.environ | {"PYTHONPATH": str(Path(sj.__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, *commands], env=environment, capture_output=True, text=True
    )
    lines = done.stdout.splitlines()
    return [line.removeprefix("ended ") for line in lines if line.startswith("ended ")], done.stderr


def test_help_and_mistyped_options_load_neither_jax_nor_pandas():
    ended, errors = endings("--help", "forecast --help", "--version", "forecast sales.csv --horizn 2", "fot")
    assert ended == ["0", "0", "0", "2", "2"]
    assert "horizn" in errors


def test_a_bad_file_is_refused_before_jax_loads():
    Path("empty.csv").touch()
    Path("cut.csv.gz").write_bytes(gzip.compress(Path("sales.csv").read_bytes())[:200])
    Path("dates.csv").write_text("date,y\n01/01/2024,1\n01/02/2024,2\n")
    Path("twice.csv").write_text("date,y\n2024-01-01,1\n2024-01-01,2\n2024-01-02,3\n")
    Path("cut.ssmjax").write_bytes(b"PK\x03\x04" + bytes(26) + b"forecaster.json")
    messages = {
        "forecast absent.csv --horizon 2": "No such file",
        "forecast empty.csv --horizon 2": "empty",
        "forecast cut.csv.gz --horizon 2": "cut short",
        "forecast dates.csv --horizon 2": "--date-format",
        "forecast sales.csv --horizon 2 --target sale": "no column 'sale'",
        "forecast sales.csv --horizon 2 --bounds 0 1": "outside the bounds",
        "forecast cut.ssmjax --horizon 2": "not a saved Forecaster",
        "backtest twice.csv --horizon 2 --model gp": "2024-01-01",
        "fit dates.csv --save model --model seasonal": "--date-format",
        "update cut.ssmjax sales.csv": "not a saved Forecaster",
    }
    ended, errors = endings(*messages)
    assert ended == ["2 pandas"] * len(messages)
    for line, message in zip(errors.splitlines(), messages.values(), strict=True):
        assert message in line


def test_a_table_is_read_jointly_for_the_recipes_that_are_joint():
    assert tuple(name for name in MODEL_NAMES if find_recipe(name).joint) == JOINT_NAMES


def test_monitor_sets_its_exit_status_and_drop_removes_a_series(quick):
    run("fit sales.csv --save model")
    usual = table(run("forecast model --horizon 1 --series s01")).rename(columns={"forecast": "y"})
    for status, shift in (0, 0.1), (1, 50):
        usual.assign(y=usual["y"] + shift)[["unique_id", "ds", "y"]].to_csv("new.csv", index=False)
        assert table(run("monitor model new.csv", status=status))["surprise"].tolist() == [bool(status)]
    run("drop model s00 s02")
    assert table(run("forecast model --horizon 1"))["unique_id"].tolist() == ["s01"]
