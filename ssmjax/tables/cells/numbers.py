"""Numbers as people and spreadsheets write them."""

import contextlib
import re

import numpy as np
import pandas as pd

from ssmjax.tables.cells.text import MISSING, Notation, distinct_text, locate, sample_text
from ssmjax.tables.wording import warn

_MISSING_MARK = re.compile(
    r":( ?[a-z]{1,3})?|\*+|\.{2,}|…|-{2,}|x|/|n[./]?d\.?|n\.a|\[[a-z]{1,3}\]"
    r"|-?\((na|[a-z])\)|#n/a n/a|#nv|missing|no data|not (available|applicable)",
    re.I,
)
"""What statistical agencies write for a value that is unknown, confidential or not applicable."""
_MISSING_LETTER = re.compile(r"[CDFSWc]|NM|NR|n[./]?[cpsv]\.?|s\.o\.|k\. ?[Aa]\.")
"""Marks of a missing value that count only in a column of numbers, since elsewhere they are names."""
_FLAG = re.compile(
    r"(?<=\d)( [bcdefiprsuz]{1,3}| n|(?-i:[Epr])| ?\([pre]\)| ?\[[a-z]{1,2}\]| ?\*{1,2}| ?[#†‡]|\|\|)$", re.I
)
"""What agencies add to a value that is provisional, revised or estimated."""
_CENSORED = re.compile(r"([<≤]|[>≥])=? ?(?=[-\d.,])")
"""What stands before a value that is only known to be below or above a limit."""
_ERROR = re.compile(r"#[¡¿]?[A-Z/0]+[!?]|#{3,}|Err:\d+|=[^\"].*", re.DOTALL)
"""A spreadsheet's error, or a formula that it never computed."""
_PLAIN = {0x2212: "-"} | {0xFEE0 + code: chr(code) for code in range(33, 127)}
"""The minus sign and the full-width forms of East Asian keyboards."""
_SYMBOLS = re.compile(r"[$€£¥]|%$|(?<=\d)['\N{RIGHT SINGLE QUOTATION MARK}\s](?=\d{3}(?!\d))")
_NUMBER = {
    ".": re.compile(r"[+-]?(([1-9]\d{0,2}(,\d{2,3})*,\d{3}|\d+)(\.\d*)?|\.\d+)([eE][+-]?\d+)?"),
    ",": re.compile(r"[+-]?(([1-9]\d{0,2}(\.\d{3})+|\d+)(,\d*)?|,\d+)([eE][+-]?\d+)?"),
}


def is_missing(cell: str) -> bool:
    """Whether the cell stands for a number that is not there."""
    return cell.lower() in MISSING or bool(_MISSING_MARK.fullmatch(cell) or _ERROR.fullmatch(cell))


def _bare(cell: str) -> str:
    """The cell's number without its flag, currency, percent sign, digit spacing or accountant's brackets."""
    cell = _SYMBOLS.sub("", _FLAG.sub("", cell.translate(_PLAIN))).strip()
    if censored := _CENSORED.match(cell):
        return cell[censored.end() :]
    if cell.endswith("-"):
        return f"-{cell[:-1]}"
    if cell.startswith("(") and cell.endswith(")"):
        return f"-{cell[1:-1].strip()}"
    return {"true": "1", "false": "0"}.get(cell.lower(), cell)


def is_number(cell: str) -> bool:
    bare = _bare(cell)
    return any(pattern.fullmatch(bare) for pattern in _NUMBER.values())


def holds_numbers(column: pd.Series) -> bool:
    """Whether at least half of the column's cells are numbers.

    A few typing errors do not disqualify it, so that they are reported when it is read.
    """
    if column.dtype.kind != "O" and column.dtype.kind not in "UT":
        return column.dtype.kind in "biuf"
    cells = sample_text(column)
    filled = [cell for cell in cells if not is_missing(cell)]
    if cells and not filled:
        return any(map(_ERROR.fullmatch, cells)) or all(cell[0] in ":.*" for cell in cells)
    return 2 * sum(map(is_number, filled)) >= len(filled)


def _may_have_commas(notation: Notation) -> bool:
    """Whether the file's decimal mark may be a comma, so that a point may set off thousands."""
    return notation.semicolons or "," in (notation.decimal or notation.evident_decimal or "")


def _decimal_mark(column: pd.Series, codes: np.ndarray, cells: list[str], notation: Notation) -> str:
    """The column's decimal mark, "." or ",". It refuses a column that fits both, such as one of 1,234."""
    if notation.decimal:
        return notation.decimal
    marked = [cell for cell in cells if "," in cell or "." in cell]
    if not _may_have_commas(notation) and not any("," in cell for cell in marked):
        return "."
    fits = {mark: sum(bool(_NUMBER[mark].fullmatch(cell)) for cell in marked) for mark in _NUMBER}
    if marked and fits["."] == fits[","] == len(marked):
        if notation.evident_decimal in _NUMBER:
            return notation.evident_decimal
        where = locate(column, int(np.argmax(codes == cells.index(marked[0]))), notation)
        raise ValueError(
            f"In {where}, the mark in {marked[0]!r} may set off decimals or thousands. "
            "On the command line, give the decimal mark with --decimal; in Python, convert the column first."
        )
    return max(fits, key=fits.__getitem__)


def decimal_marks(cells: list[str]) -> set[str]:
    """The decimal marks of those cells that allow only one."""
    fits = [
        [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        for cell in map(_bare, set(cells))
    ]
    return {each[0] for each in fits if len(each) == 1}


def evident_decimal_mark(cells: list[str]) -> str | None:
    """The decimal mark, if some of these cells allow only one and none allows only the other."""
    marks = decimal_marks(cells)
    return marks.pop() if len(marks) == 1 else None


def _from_text(column: pd.Series, notation: Notation) -> np.ndarray:
    """A column of text as float64. It refuses a cell that is neither a number nor missing."""
    codes, written = distinct_text(column)
    marks = "" if _may_have_commas(notation) else "."
    if re.fullmatch(rf"[-+0-9eE{marks}]*", "".join(written)):
        with contextlib.suppress(ValueError):
            return np.array([float(cell or "nan") for cell in written])[codes]
    cells = [
        cell
        if cell.replace(".", "", 1).isdigit()
        else ""
        if is_missing(cell) or _MISSING_LETTER.fullmatch(cell)
        else _bare(cell)
        for cell in written
    ]
    if errors := [i for i, cell in enumerate(written) if not cells[i] and _ERROR.fullmatch(cell)]:
        rows = np.flatnonzero(np.isin(codes, errors))
        first = written[codes[rows[0]]]
        fault = "a formula that was never computed" if first[0] == "=" else "a spreadsheet's error"
        others = f", as are {len(rows) - 1:,} more such cells" if len(rows) > 1 else ""
        warn(
            f"In {locate(column, rows[0], notation)}, {first!r} is {fault}, so it is a gap{others}. "
            "Open the file in a spreadsheet, correct any errors, and save it again."
        )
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
    if censored := [i for i, cell in enumerate(written) if _CENSORED.match(cell)]:
        below = [i for i in censored if written[i][0] in "<≤" and numbers[i] > 0]
        numbers[below] /= 2
        warn(
            f"In {locate(column, int(np.argmax(codes == censored[0])), notation)}, {written[censored[0]]!r} "
            f"is only a limit, and is read as {numbers[censored[0]]:g}: "
            f"a value below a limit is taken as half "
            "of it, and one above as the limit. To leave such values out, empty their cells."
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
