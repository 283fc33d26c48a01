"""Numbers as people and spreadsheets write them."""

import contextlib
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssmjax.tables.wording import warn

MISSING = frozenset(
    ["", "na", "n/a", "#n/a", "n.a.", "<na>", "nan", "nat", "null", "none", "-", "--", ".", "..", "?", "\\n"]
) | {"\N{EN DASH}", "\N{EM DASH}"}
_MARK = re.compile(
    r":( ?[a-z]{1,3})?|\*+|\.{2,}|…|-{2,}|x|/|n[./]?d\.?|n\.a|\[[a-z]{1,3}\]"
    r"|-?\((na|[a-z])\)|#n/a n/a|#nv|missing|no data|not (available|applicable)",
    re.I,
)
"""What statistical agencies write for a value that is unknown, confidential or not applicable."""
_LETTER_MARK = re.compile(r"[CDFSWc]|NM|NR|n[./]?[cpsv]\.?|s\.o\.|k\. ?[Aa]\.")
"""The same, but only among numbers: elsewhere these are names."""
_FLAG = re.compile(
    r"(?<=\d)( [bcdefiprsuz]{1,3}| n|(?-i:[Epr])| ?\([pre]\)| ?\[[a-z]{1,2}\]| ?\*{1,2})$", re.I
)
"""What they add to one that is provisional, revised or estimated."""
_ERROR = re.compile(r"#[¡¿]?[A-Z/0]+[!?]|#{3,}|Err:\d+|=[^\"].*", re.DOTALL)
"""A spreadsheet's error, or a formula that it never computed."""
_TOTAL = (
    r"(grand |sub-?)?totals?|totale|totaal|sum|summe|gesamt|gesamtergebnis|insgesamt|average|mean|合计|合計"
)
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


def _own_codes(column: pd.Series) -> tuple[np.ndarray, pd.Index] | None:
    """A categorical's, if they are numbered as they first appear. That is quicker to check than to redo."""
    if not isinstance(column.dtype, pd.CategoricalDtype) or column.empty:
        return None
    codes = column.array.codes
    highest = np.maximum.accumulate(codes)
    if codes[0] != 0 or codes.min() < 0 or (np.diff(highest) > 1).any():
        return None
    return codes.astype(np.intp), column.dtype.categories[: int(highest[-1]) + 1]


def factorize(column: pd.Series) -> tuple[np.ndarray, list]:
    """Each cell's place in a list of the column's distinct cells, where None stands for any that is null."""
    try:
        codes, cells = _own_codes(column) or pd.factorize(column, use_na_sentinel=False)
    except (TypeError, NotImplementedError):  # Lists and the like have no hash.
        codes, cells = pd.factorize(np.array([str(cell) for cell in column], dtype=object))
    cells = np.array(pd.Series(cells).astype(object))
    cells[pd.isna(cells)] = None
    return codes, cells.tolist()


def distinct_text(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each cell's place in a list of the column's distinct cells, which are trimmed, and empty if missing."""
    codes, cells = factorize(column)
    texts = ["" if (text := str(cell).strip()).lower() in MISSING else text for cell in cells]
    if texts.count("") > 1:
        places, distinct = pd.factorize(np.array(texts, dtype=object))
        return places[codes], distinct.tolist()
    return codes, texts


def is_text(column: pd.Series) -> bool:
    """Whether each cell is held on its own, so that going through them is slow."""
    return column.dtype == object or isinstance(column.dtype, pd.StringDtype)


def is_missing(cell: str) -> bool:
    """Whether the cell stands for a number that is not there."""
    return cell.lower() in MISSING or bool(_MARK.fullmatch(cell) or _ERROR.fullmatch(cell))


def is_total(cell: str, *, alone: bool = False) -> bool:
    """Whether the cell labels a total. Unless the word must be `alone`, "2023 Total" does too."""
    if alone:
        return bool(re.fullmatch(rf"({_TOTAL}):?", cell.strip(), re.I))
    return bool(re.search(rf"\b({_TOTAL})\b", cell, re.I))


def _bare(cell: str) -> str:
    """A number without its flag, currency, percent sign, digit spacing or accountant's brackets."""
    cell = _ORNAMENT.sub("", _FLAG.sub("", cell.translate(_PLAIN))).strip()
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
    filled = [cell for cell in cells if not is_missing(cell)]
    if cells and not filled:
        return any(map(_ERROR.fullmatch, cells)) or all(cell[0] in ":.*" for cell in cells)
    return 2 * sum(map(is_number, filled)) >= len(filled)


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
    fits = [
        [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        for cell in map(_bare, set(cells))
    ]
    marks = {each[0] for each in fits if len(each) == 1}
    return marks.pop() if len(marks) == 1 else None


def _from_text(column: pd.Series, notation: Notation) -> np.ndarray:
    codes, written = distinct_text(column)
    marks = "" if notation.decimal == "," or notation.semicolons else "."
    if re.fullmatch(rf"[-+0-9eE{marks}]*", "".join(written)):
        with contextlib.suppress(ValueError):
            return np.array([float(cell or "nan") for cell in written])[codes]
    cells = [
        cell
        if cell.replace(".", "", 1).isdigit()
        else ""
        if is_missing(cell) or _LETTER_MARK.fullmatch(cell)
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
