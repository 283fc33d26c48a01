"""The papers' experiments. Each paper's module lists them in `EXPERIMENTS`."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeAlias


class Row(NamedTuple):
    """One figure of ours beside the paper's (or a peer's), and any criterion for their agreement."""

    quantity: str
    reference: str
    ours: str
    criterion: str = ""
    holds: bool | None = None


class Settings(NamedTuple):
    quick: bool
    """Small sizes that check only that the code runs: a few seconds for each experiment."""
    output: Path
    """The folder for plots."""


Experiment: TypeAlias = Callable[[Settings], Iterator[Row]]
