"""`python -m benchmarks.papers [NAME]`: rerun the papers' experiments, and print their figures and ours."""

import argparse
import importlib
from pathlib import Path

import jax
from rich.console import Console
from rich.table import Table
from rich.text import Text

from benchmarks.downloads import UnavailableError
from benchmarks.papers import Experiment, Settings

PAPERS = ("p-markov", "student-t", "seasonal", "switching", "gpssm")


def report(paper: str, experiment: Experiment, settings: Settings) -> None:
    title, console = f"{paper}: {experiment.__name__}", Console(width=130)
    table = Table("", "paper or peer", "ours", "criterion", "holds", title=title, title_justify="left")
    try:
        for row in experiment(settings):
            verdict = "" if row.holds is None or settings.quick else "yes" if row.holds else "no"
            table.add_row(*map(Text, (row.quantity, row.reference, row.ours, row.criterion, verdict)))
    except UnavailableError as error:
        print(f"{title}: skipped, {error}")
    if table.rows:
        console.print(table)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("name", nargs="?", choices=PAPERS, help="one paper (default: all)")
    parser.add_argument("--only", metavar="EXPERIMENT", help="one experiment of that paper")
    parser.add_argument("--quick", action="store_true", help="small sizes and no verdicts")
    parser.add_argument("--output", type=Path, default=Path("benchmark-output"), help="the folder for plots")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    options.output.mkdir(parents=True, exist_ok=True)
    experiments = [
        (paper, experiment)
        for paper in ([options.name] if options.name else PAPERS)
        for experiment in importlib.import_module(f"benchmarks.papers.{paper.replace('-', '_')}").EXPERIMENTS
    ]
    chosen = [pair for pair in experiments if options.only in (None, pair[1].__name__)]
    if not chosen:
        parser.error(f"--only takes one of: {', '.join(each.__name__ for _, each in experiments)}")
    for paper, experiment in chosen:
        report(paper, experiment, Settings(options.quick, options.output))


if __name__ == "__main__":
    main()
