"""The commands. JAX and pandas are imported late, as --help needs neither."""

import importlib.util
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ssmjax import __version__
from ssmjax.cli import options
from ssmjax.cli.console import check_destinations, connect, draw, emit, logger, reporting
from ssmjax.forecasting.locking import locked
from ssmjax.tables.wording import option

if TYPE_CHECKING:
    import pandas as pd

    from ssmjax.forecasting.forecaster import Forecaster
    from ssmjax.tables.table import RawTable

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
_LEVELS = [80.0, 95.0]
_SETTINGS = (
    "model",
    "target",
    "inputs",
    "time",
    "id",
    "season_length",
    "date_format",
    "timezone",
    "freq",
    "aggregate",
    "missing",
    "holidays",
    "bounds",
    "pool",
    "totals",
    "past_inputs",
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ssmjax {__version__}")
        raise typer.Exit


@app.callback()
def _ssmjax(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Forecasts with intervals, from a table of time series."""


def _settings(context: typer.Context) -> dict[str, Any]:
    """The options given that `Forecaster` takes."""
    given = {name: context.params[name] for name in _SETTINGS if context.params[name]}
    if "totals" in given:
        given["totals"] = [[] if each == "all" else each.split(",") for each in given["totals"]]
    if "bounds" in given:
        try:
            given["bounds"] = tuple(
                None if each.lower() == "none" else float(each) for each in given["bounds"]
            )
        except ValueError:
            raise ValueError(
                "--bounds takes two numbers, either of which may be none: --bounds 0 none."
            ) from None
    return given


def _new(context: typer.Context, client: Any) -> "Forecaster":
    from ssmjax.forecasting.forecaster import Forecaster

    given = context.params
    return Forecaster(
        **_settings(context), horizon=given["horizon"], client=client, progress=not given["quiet"]
    )


def _load(path: str | Path, client: Any, quiet: bool) -> "Forecaster":
    from ssmjax.forecasting.forecaster import load

    forecaster = load(path)
    forecaster.client, forecaster.progress = client, not quiet
    return forecaster


def _read(path: str | Path, encoding: str | None, decimal: str | None, sheet: str | None) -> "RawTable":
    from ssmjax.tables.files.read import read_table

    return read_table(path, encoding=encoding, decimal=decimal, sheet=sheet)


def _pandas(frame: Any) -> "pd.DataFrame":
    """The frame in pandas. A saved Forecaster answers in the library that it was fitted from."""
    from ssmjax.tables.files.frames import as_table

    return as_table(frame).frame


@app.command()
def demo(
    plot: Annotated[Path, typer.Option(help="Where to save the picture.")] = Path("ssmjax-demo.png"),
    data: Annotated[
        Path | None, typer.Option(help="Also save the series here, to try other commands on.")
    ] = None,
) -> None:
    """Forecast the carbon dioxide at Mauna Loa for three years, and draw it."""
    from ssmjax.forecasting.forecaster import Forecaster

    with reporting(quiet=False), resources.as_file(resources.files("ssmjax.cli") / "co2.csv") as path:
        can_draw = importlib.util.find_spec("matplotlib") is not None
        check_destinations([path], data, pictures=[plot] if can_draw else [])
        logger.info(
            "Monthly CO2 at Mauna Loa, in ppm (Keeling and Whorf, Scripps Institution of Oceanography)."
        )
        table = _read(path, None, None, None)
        if data is not None:
            emit(table.frame, data)
        forecaster = Forecaster("gp", horizon=36).fit(table)
        forecast = forecaster.predict(36, _LEVELS)
        emit(forecast.round(dict.fromkeys(forecast.columns[2:], 2)), None)
        if can_draw:
            draw(plot, "plot_forecast", forecast, forecaster.recent())
        else:
            logger.warning("For the picture, install matplotlib: pip install 'ssmjax[plot]'")


@app.command()
def forecast(
    context: typer.Context,
    data: Annotated[
        str, typer.Argument(metavar="DATA", help="A table, - for standard input, or a saved model.")
    ],
    horizon: options.Horizon,
    model: options.Model = None,
    future: Annotated[Path | None, typer.Option(help="A table of the inputs' future values.")] = None,
    season_length: options.SeasonLength = None,
    holidays: options.Holidays = None,
    bounds: options.Bounds = None,
    pool: options.Pool = False,
    totals: options.Totals = None,
    past_inputs: options.PastInputs = None,
    cluster: options.Cluster = None,
    target: options.Target = None,
    inputs: options.Inputs = None,
    time: options.Time = None,
    id: options.Id = None,
    freq: options.Freq = None,
    aggregate: options.Aggregate = None,
    missing: options.Missing = None,
    date_format: options.DateFormat = None,
    timezone: options.Timezone = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    level: options.Level = None,
    mean: options.Mean = False,
    quantiles: options.Quantiles = None,
    ids: Annotated[
        list[str] | None, typer.Option("--series", metavar="NAME", help="Only this series; repeatable.")
    ] = None,
    output: options.Output = None,
    plot: options.Plot = None,
    plot_model: options.PlotModel = None,
    summary: options.Summary = None,
    quiet: options.Quiet = False,
) -> None:
    """Forecast the series of a table, or of a saved model."""
    from ssmjax.forecasting.archive import is_saved_forecaster
    from ssmjax.tables.output.levels import quantile_columns

    with reporting(quiet), connect(cluster) as client:
        quantile_columns(level, quantiles)
        check_destinations([data, future], output, summary, pictures=[plot, plot_model])
        future_table = None if future is None else _read(future, encoding, decimal, None)
        if data.endswith(".ssmjax") or is_saved_forecaster(data):
            if given := _settings(context):
                raise ValueError(
                    f"A saved model keeps its own {option(next(iter(given)))}. To change it, fit again."
                )
            if plot_model is not None:
                raise ValueError("--plot-model needs the table, which a saved model does not keep.")
            forecaster, history = _load(data, client, quiet), None
        elif inputs and future is None:
            raise ValueError(
                f"The forecast needs the future values of {inputs[0]!r}. Give them with --future."
            )
        else:
            forecaster, history = _new(context, client), _read(data, encoding, decimal, sheet)
            forecaster.fit(history)
        table = _pandas(
            forecaster.predict(
                horizon,
                level or _LEVELS,
                future=future_table,
                mean=mean,
                quantiles=quantiles,
                ids=ids or None,
            )
        )
        if summary is not None:
            emit(_pandas(forecaster.summary()), summary)
        if plot is not None:
            draw(plot, "plot_forecast", table, forecaster.recent())
        emit(table, output)
        draw(plot_model, "plot_model", forecaster, history)


@app.command()
def backtest(
    context: typer.Context,
    data: options.Data,
    horizon: options.Horizon,
    windows: Annotated[int, typer.Option(help="How many cutoffs to forecast from.")] = 1,
    step: Annotated[
        int | None, typer.Option(help="Steps between cutoffs.", show_default="the horizon")
    ] = None,
    refit: Annotated[bool, typer.Option("--refit", help="Fit at every cutoff, not only the first.")] = False,
    model: options.Model = None,
    season_length: options.SeasonLength = None,
    holidays: options.Holidays = None,
    bounds: options.Bounds = None,
    pool: options.Pool = False,
    totals: options.Totals = None,
    past_inputs: options.PastInputs = None,
    cluster: options.Cluster = None,
    target: options.Target = None,
    inputs: options.Inputs = None,
    time: options.Time = None,
    id: options.Id = None,
    freq: options.Freq = None,
    aggregate: options.Aggregate = None,
    missing: options.Missing = None,
    date_format: options.DateFormat = None,
    timezone: options.Timezone = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    level: options.Level = None,
    mean: options.Mean = False,
    quantiles: options.Quantiles = None,
    cutoffs: Annotated[
        list[str] | None,
        typer.Option("--cutoff", metavar="TIME", help="A time to forecast from; repeatable."),
    ] = None,
    output: options.Output = None,
    plot: options.Plot = None,
    scores: Annotated[
        Path | None, typer.Option(help="A file for each series' scores.", rich_help_panel="Output")
    ] = None,
    quiet: options.Quiet = False,
) -> None:
    """Forecast from past cutoffs, and score the forecasts beside the seasonal naive one."""
    with reporting(quiet), connect(cluster) as client:
        check_destinations([data], output, scores, pictures=[plot])
        forecaster, table = _new(context, client), _read(data, encoding, decimal, sheet)
        result = forecaster.backtest(
            table,
            horizon,
            windows,
            step,
            level or _LEVELS,
            refit=refit,
            cutoffs=cutoffs or None,
            mean=mean,
            quantiles=quantiles,
        )
        emit(result, output)
        by_series = forecaster.score(result, table)
        means = by_series.drop(columns="unique_id").groupby("model").mean().rename_axis(None)
        logger.info("Scores:" if len(by_series) == 2 else f"Mean scores of {len(by_series) // 2:,} series:")
        logger.info(means.to_string(float_format="{:.4g}".format))
        if scores is not None:
            emit(by_series, scores)
        draw(plot, "plot_forecast", result)


@app.command()
def fit(
    context: typer.Context,
    data: options.Data,
    save: Annotated[Path, typer.Option(help="The file to write, such as sales.ssmjax.", show_default=False)],
    model: options.Model = None,
    horizon: Annotated[int | None, typer.Option(help="How far ahead you will forecast, if you know.")] = None,
    season_length: options.SeasonLength = None,
    holidays: options.Holidays = None,
    bounds: options.Bounds = None,
    pool: options.Pool = False,
    totals: options.Totals = None,
    past_inputs: options.PastInputs = None,
    cluster: options.Cluster = None,
    target: options.Target = None,
    inputs: options.Inputs = None,
    time: options.Time = None,
    id: options.Id = None,
    freq: options.Freq = None,
    aggregate: options.Aggregate = None,
    missing: options.Missing = None,
    date_format: options.DateFormat = None,
    timezone: options.Timezone = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    plot_model: options.PlotModel = None,
    summary: options.Summary = None,
    quiet: options.Quiet = False,
) -> None:
    """Fit the series of a table, and save the models to forecast from and update later."""
    with reporting(quiet), connect(cluster) as client:
        check_destinations([data], summary, pictures=[plot_model], model=save)
        forecaster, history = _new(context, client), _read(data, encoding, decimal, sheet)
        forecaster.fit(history).save(save)
        logger.info(f"Saved {save}.")
        if summary is not None:
            emit(forecaster.summary(), summary)
        draw(plot_model, "plot_model", forecaster, history)


@app.command()
def update(
    saved: options.Saved,
    data: options.Data,
    save: Annotated[Path | None, typer.Option(help="The file to write.", show_default="MODEL itself")] = None,
    cluster: options.Cluster = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    quiet: options.Quiet = False,
) -> None:
    """Take new rows, new series and corrections into a saved model."""
    with reporting(quiet), connect(cluster) as client:
        check_destinations([data], model=save)
        table = _read(data, encoding, decimal, sheet)
        with locked(save or saved):
            _load(saved, client, quiet).update(table).save(save or saved)
        logger.info(f"Saved {save or saved}.")


@app.command()
def monitor(
    saved: options.Saved,
    data: options.Data,
    level: Annotated[
        list[float] | None, typer.Option(help="The interval's level in percent.", show_default="99")
    ] = None,
    output: options.Output = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    quiet: options.Quiet = False,
) -> None:
    """Compare rows with a saved model's one-step forecasts. The exit status is 1 if any is a surprise."""
    with reporting(quiet):
        check_destinations([saved, data], output)
        table = _read(data, encoding, decimal, sheet)
        found = _pandas(_load(saved, None, quiet).monitor(table, level))
        emit(found, output)
        logger.info(f"Surprises: {found['surprise'].sum():,} of {len(found):,} rows.")
    raise typer.Exit(int(found["surprise"].any()))


@app.command()
def drop(
    saved: options.Saved,
    ids: Annotated[list[str], typer.Argument(metavar="SERIES", help="The names of the series to remove.")],
    save: Annotated[Path | None, typer.Option(help="The file to write.", show_default="MODEL itself")] = None,
    quiet: options.Quiet = False,
) -> None:
    """Remove series from a saved model."""
    with reporting(quiet), locked(save or saved):
        check_destinations([], model=save)
        _load(saved, None, quiet).drop(ids).save(save or saved)
        logger.info(f"Saved {save or saved}.")


@app.command()
def effects(
    saved: options.Saved,
    level: Annotated[float, typer.Option(help="The interval's level in percent.")] = 80,
    curves: Annotated[
        bool, typer.Option("--curves", help="Give each input's effect over its range.")
    ] = False,
    output: options.Output = None,
    plot: options.Plot = None,
    quiet: options.Quiet = False,
) -> None:
    """Say what each input and each holiday does to the series of a saved model."""
    with reporting(quiet):
        check_destinations([saved], output, pictures=[plot])
        forecaster = _load(saved, None, quiet)
        emit(_pandas(forecaster.effects(level, curves=curves)), output)
        if plot is not None:
            draw(plot, "plot_effects", forecaster.effects(level, curves=True))
