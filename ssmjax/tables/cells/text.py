"""A column's cells as text: the distinct ones, a sample of them, and where one stands."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

MISSING = frozenset(
    ["", "na", "n/a", "#n/a", "n.a.", "<na>", "nan", "nat", "null", "none", "-", "--", ".", "..", "?", "\\n"]
) | {"\N{EN DASH}", "\N{EM DASH}"}
_TOTAL = (
    r"(grand |sub-?)?totals?|totale|totaal|sum|summe|gesamt|gesamtergebnis|insgesamt|average|mean|合计|合計"
)


class Notation(NamedTuple):
    """What a table's source says about how its cells are written."""

    from_file: bool = False
    decimal: str | None = None
    """The decimal mark, if the user gave it."""
    evident_decimal: str | None = None
    """The decimal mark that some of the file's numbers show, for the columns that do not; or both marks."""
    semicolons: bool = False
    date_columns: tuple[str, ...] = ()
    """The columns that held dates with no time of day, a type that pandas lacks."""


def locate(column: pd.Series, position: int, notation: Notation) -> str:
    """The cell's place for a message: its column, and its line in the file or its row's label."""
    kind = "line" if notation.from_file else "row"
    return f"column {column.name!r}, {kind} {column.index[position]}"


def _own_codes(column: pd.Series) -> tuple[np.ndarray, pd.Index] | None:
    """A categorical column's own codes and categories, or None unless they are in order of first appearance.

    Checking that order is quicker than factorising again.
    """
    if not isinstance(column.dtype, pd.CategoricalDtype) or column.empty:
        return None
    codes = column.array.codes
    highest = np.maximum.accumulate(codes)
    if codes[0] != 0 or codes.min() < 0 or (np.diff(highest) > 1).any():
        return None
    return codes.astype(np.intp), column.dtype.categories[: int(highest[-1]) + 1]


def factorize(column: pd.Series) -> tuple[np.ndarray, list]:
    """An integer code for each cell, and the distinct cells that the codes index. A null is None."""
    try:
        codes, cells = _own_codes(column) or pd.factorize(column, use_na_sentinel=False)
    except (TypeError, NotImplementedError):  # Lists and the like have no hash.
        codes, cells = pd.factorize(np.array([str(cell) for cell in column], dtype=object))
    cells = np.array(pd.Series(cells).astype(object))
    cells[pd.isna(cells)] = None
    return codes, cells.tolist()


def distinct_text(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """An integer code for each cell, and the distinct cells as trimmed text. A missing one is ""."""
    codes, cells = factorize(column)
    texts = ["" if (text := str(cell).strip()).lower() in MISSING else text for cell in cells]
    if texts.count("") > 1:
        places, distinct = pd.factorize(np.array(texts, dtype=object))
        return places[codes], distinct.tolist()
    return codes, texts


def nearest_filled(blank: np.ndarray) -> np.ndarray:
    """For each row, the nearest row at or above it that is not `blank`; row 0 if there is none."""
    return np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))


def is_text(column: pd.Series) -> bool:
    """Whether the column holds one string or object for each cell, which is slow to search."""
    return column.dtype == object or isinstance(column.dtype, pd.StringDtype)


def is_total(cell: str, *, alone: bool = False) -> bool:
    """Whether the cell labels a total. Unless the word must be `alone`, "2023 Total" does too."""
    if alone:
        return bool(re.fullmatch(rf"({_TOTAL}):?", cell.strip(), re.I))
    return bool(re.search(rf"\b({_TOTAL})\b", cell, re.I))


def sample_text(column: pd.Series, size: int = 200) -> list[str]:
    """About `size` cells that are not missing, as text, from all along the column."""
    spread = [cell for cell in distinct_text(column.iloc[:: max(1, len(column) // size)])[1] if cell]
    return spread or [cell for cell in distinct_text(column)[1] if cell][:size]
