"""A table as it came, with what its source says about how to read its cells."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from ssmjax.tables.cells.text import Notation
from ssmjax.tables.wording import listing


@dataclass(frozen=True)
class RawTable:
    """A frame of uninterpreted cells, whose column names are distinct strings.

    If it came from a file, its index holds the line numbers.
    """

    frame: pd.DataFrame
    notation: Notation = Notation()  # noqa: RUF009
    library: str = "pandas"
    """The kind of dataframe to answer in."""
    index_levels: tuple[str, ...] = ()
    """The columns that were the levels of a MultiIndex."""
    aliases: tuple[tuple[str, str], ...] = ()
    """Other names for the columns of a header of several rows, each with the column's own."""
    types: tuple[tuple[str, tuple[str, ...]], ...] = ()
    """For a frame of another library, the types of the columns that may be names, as in `Layout.id_type`."""


def require_columns(frame: pd.DataFrame, names: Iterable[str | None], what: str = "The table") -> None:
    columns = list(frame.columns)
    for name in names:
        if name is not None and name not in columns:
            close = difflib.get_close_matches(name, columns, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Its columns are {listing(columns)}."
            raise ValueError(f"{what} has no column {name!r}. {hint}")
