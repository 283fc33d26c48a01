"""Numbers as people and spreadsheets write them."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

MISSING = frozenset(
    ["", "na", "n/a", "#n/a", "n.a.", "<na>", "nan", "nat", "null", "none", "-", "--", ".", "..", "?", "\\n"]
) | {"\N{EN DASH}", "\N{EM DASH}"}
_PLAIN = {0x2212: "-"} | {0xFEE0 + code: chr(code) for code in range(33, 127)}
"""The minus sign and the full-width forms of East Asian keyboards."""
_ORNAMENT = re.compile(r"[$€£¥]|%$|(?<=\d)['\N{RIGHT SINGLE QUOTATION MARK}\s](?=\d{3}(?!\d))")
_NUMBER = {
    ".": re.compile(r"[+-]?(([1-9]\d{0,2}(,\d{2,3})*,\d{3}|\d+)(\.\d*)?|\.\d+)([eE][+-]?\d+)?"),
    ",": re.compile(r"[+-]?(([1-9]\d{0,2}(\.\d{3})+|\d+)(,\d*)?|,\d+)([eE][+-]?\d+)?"),
}


class Notation(NamedTuple):
    """What a table's source says about how its cells are written."""

    from_file: bool = False
    decimal: str | None = None
    """The decimal mark, if the user gave it."""
    evident_decimal: str | None = None
    """The decimal mark that some of the file's numbers show, for the columns that do not."""
    semicolons: bool = False
    date_columns: tuple[str, ...] = ()
    """The columns that held dates with no time of day, a type that pandas lacks."""


def locate(column: pd.Series, position: int, notation: Notation) -> str:
    """Where a cell is: by its line if the table came from a file, and by its row's label if not."""
    kind = "line" if notation.from_file else "row"
    return f"column {column.name!r}, {kind} {column.index[position]}"


def distinct_text(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each cell's place in a list of the column's distinct cells, which are trimmed, and empty if missing."""
    codes, cells = pd.factorize(column.to_numpy(dtype=object), use_na_sentinel=False)
    trimmed = (str(cell).strip() for cell in cells)
    return codes, ["" if cell.lower() in MISSING else cell for cell in trimmed]


def _bare(cell: str) -> str:
    """A number without its currency, percent sign, digit spacing or accountant's brackets."""
    cell = _ORNAMENT.sub("", cell.translate(_PLAIN)).strip()
    if cell.endswith("-"):
        return f"-{cell[:-1]}"
    if cell.startswith("(") and cell.endswith(")"):
        return f"-{cell[1:-1].strip()}"
    return {"true": "1", "false": "0"}.get(cell.lower(), cell)


def is_number(cell: str) -> bool:
    bare = _bare(cell)
    return any(pattern.fullmatch(bare) for pattern in _NUMBER.values())


def sample_text(column: pd.Series, size: int = 200) -> list[str]:
    """Some of the cells that are not missing, from all along the column."""
    spread = [cell for cell in distinct_text(column.iloc[:: max(1, len(column) // size)])[1] if cell]
    return spread or [cell for cell in distinct_text(column)[1] if cell][:size]


def holds_numbers(column: pd.Series) -> bool:
    """Whether the column is meant as numbers. One with a few typing errors is, so that they get reported."""
    if column.dtype.kind != "O" and column.dtype.kind not in "UT":
        return column.dtype.kind in "biuf"
    cells = sample_text(column)
    return 2 * sum(map(is_number, cells)) >= len(cells)


def _decimal_mark(column: pd.Series, codes: np.ndarray, cells: list[str], notation: Notation) -> str:
    if notation.decimal:
        return notation.decimal
    marked = [cell for cell in cells if "," in cell or "." in cell]
    if not notation.semicolons and not any("," in cell for cell in marked):
        return "."
    fits = {mark: sum(bool(_NUMBER[mark].fullmatch(cell)) for cell in marked) for mark in _NUMBER}
    if marked and fits["."] == fits[","] == len(marked):
        if notation.evident_decimal:
            return notation.evident_decimal
        where = locate(column, int(np.argmax(codes == cells.index(marked[0]))), notation)
        raise ValueError(
            f"In {where}, the mark in {marked[0]!r} may set off decimals or thousands. "
            "On the command line, give the decimal mark with --decimal; in Python, convert the column first."
        )
    return max(fits, key=fits.__getitem__)


def evident_decimal_mark(cells: list[str]) -> str | None:
    """The decimal mark, if some of these cells allow only one and none allows only the other."""
    fits = [[mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(_bare(cell))] for cell in cells]
    marks = {each[0] for each in fits if len(each) == 1}
    return marks.pop() if len(marks) == 1 else None


def _from_text(column: pd.Series, notation: Notation) -> np.ndarray:
    codes, written = distinct_text(column)
    cells = [cell if cell.replace(".", "", 1).isdigit() else _bare(cell) for cell in written]
    mark = _decimal_mark(column, codes, cells, notation)
    thousands = "," if mark == "." else "."
    numbers = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        if _NUMBER[mark].fullmatch(cell):
            numbers[i] = float(cell.replace(thousands, "").replace(mark, "."))
        elif cell:
            hint = f" with the decimal mark {mark!r}" if is_number(cell) else ""
            raise ValueError(
                f"In {locate(column, int(np.argmax(codes == i)), notation)}, {written[i]!r} is not a "
                f"number{hint}. "
                "Correct it, or leave the cell empty if the value is missing."
            )
    return numbers[codes]


def read_numbers(column: pd.Series, notation: Notation) -> np.ndarray:
    """The column as float64, with NaN for what is missing."""
    if column.dtype.kind in "biuf":
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        numbers = _from_text(column, notation)
    if np.isinf(numbers).any():
        where = locate(column, int(np.argmax(np.isinf(numbers))), notation)
        raise ValueError(f"In {where}, the value is infinite. Leave the cell empty if the value is missing.")
    return numbers
