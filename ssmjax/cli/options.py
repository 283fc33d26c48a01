"""The arguments and options that the commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ssmjax.recipes import MODEL_NAMES

_COLUMNS, _PERIODS, _FILES, _OUTPUT = "Columns", "Periods", "Reading files", "Output"

Data = Annotated[
    str, Argument(metavar="DATA", help="A CSV, TSV, Parquet or xlsx file, or - for standard input.")
]
Horizon = Annotated[int, Option(help="How many steps ahead to forecast.", show_default=False)]
Model = Annotated[
    str | None, Option(metavar="NAME", help=f"One of {', '.join(MODEL_NAMES)}.", show_default="auto")
]
SeasonLength = Annotated[
    list[float] | None,
    Option(help="A period in steps; repeatable, 1 for none.", show_default="from the dates"),
]
Holidays = Annotated[
    str | None, Option(metavar="COUNTRY", help="Such as DE or US-CA, or a file of names and dates.")
]
Bounds = Annotated[
    tuple[str, str] | None, Option(metavar="LOW HIGH", help="The possible values; either may be none.")
]
Cluster = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to spread the series over.")]

Target = Annotated[
    list[str] | None, Option(metavar="COLUMN", help="What to forecast; repeatable.", rich_help_panel=_COLUMNS)
]
Inputs = Annotated[
    list[str] | None,
    Option(
        "--input", metavar="COLUMN", help="What helps to explain it; repeatable.", rich_help_panel=_COLUMNS
    ),
]
Time = Annotated[
    list[str] | None,
    Option(
        metavar="COLUMN",
        help="The dates or steps; repeatable, as for a year and a month.",
        rich_help_panel=_COLUMNS,
    ),
]
Id = Annotated[
    list[str] | None,
    Option(
        metavar="COLUMN", help="The series' names, in a long table; repeatable.", rich_help_panel=_COLUMNS
    ),
]

Freq = Annotated[
    str | None,
    Option(
        metavar="PERIOD",
        help="Such as h, D, W or MS.",
        show_default="from the dates",
        rich_help_panel=_PERIODS,
    ),
]
Aggregate = Annotated[
    str | None,
    Option(
        metavar="HOW", help="Make one value of a period's rows: sum, mean or last.", rich_help_panel=_PERIODS
    ),
]
Missing = Annotated[
    str | None,
    Option(metavar="WHAT", help="What a period with no row is: gap or zero.", rich_help_panel=_PERIODS),
]

DateFormat = Annotated[str | None, Option(metavar="FORMAT", help="Such as %d/%m/%Y.", rich_help_panel=_FILES)]
Timezone = Annotated[
    str | None, Option(metavar="ZONE", help="Such as Europe/Berlin.", rich_help_panel=_FILES)
]
Decimal = Annotated[
    str | None, Option(metavar="MARK", help="The decimal mark: . or ,", rich_help_panel=_FILES)
]
Encoding = Annotated[str | None, Option(metavar="NAME", help="Such as cp1251.", rich_help_panel=_FILES)]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.", rich_help_panel=_FILES)]

Level = Annotated[
    list[float] | None,
    Option(
        help="An interval's level in percent; repeatable.", show_default="80 and 95", rich_help_panel=_OUTPUT
    ),
]
Mean = Annotated[
    bool, Option("--mean", help="Add the mean, which adds up where medians do not.", rich_help_panel=_OUTPUT)
]
Output = Annotated[
    Path | None,
    Option(
        "--output",
        "-o",
        help="A .csv, .tsv or .parquet file.",
        show_default="standard output",
        rich_help_panel=_OUTPUT,
    ),
]
Plot = Annotated[Path | None, Option(help="A picture to draw: .png, .svg or .pdf.", rich_help_panel=_OUTPUT)]
PlotModel = Annotated[
    Path | None, Option(help="A picture of what the first series' model learned.", rich_help_panel=_OUTPUT)
]
Summary = Annotated[
    Path | None, Option(help="A file for each series' status and model.", rich_help_panel=_OUTPUT)
]
Quiet = Annotated[
    bool, Option("--quiet", "-q", help="Report only warnings and errors.", rich_help_panel=_OUTPUT)
]
PastInputs = Annotated[
    list[str] | None,
    Option(
        "--past-input",
        metavar="COLUMN",
        help="An input whose future is unknown; repeatable.",
        rich_help_panel=_COLUMNS,
    ),
]
Pool = Annotated[bool, Option("--pool", help="Let the series learn from each other.")]
Totals = Annotated[
    list[str] | None,
    Option(
        "--total",
        metavar="COLUMNS",
        help="A level to add up: id columns with commas between, or all; repeatable.",
        rich_help_panel=_COLUMNS,
    ),
]
Quantiles = Annotated[
    list[float] | None,
    Option("--quantile", help="A probability, such as 0.95; repeatable.", rich_help_panel=_OUTPUT),
]
Saved = Annotated[Path, Argument(metavar="MODEL", help="A file written by `ssmjax fit`.")]
