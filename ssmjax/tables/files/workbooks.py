"""The rows of an xlsx workbook's sheet of data, as text."""

import datetime
import io
import itertools
import re
import warnings
from typing import Any

from ssmjax.tables.cells.numbers import decimal_marks
from ssmjax.tables.extras import require
from ssmjax.tables.files.header import SAMPLE_ROWS, Lines, kind_of
from ssmjax.tables.wording import listing, note, warn

_MOST_ROWS = 2**20
_NOTES = re.compile(r"read ?me|notes?|metadata|contents|cover|about|legend|structure|hinweis|inhalt", re.I)
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+)(\d+):[A-Z]+(\d+)"')
_SECOND_DAY = datetime.date(1900, 1, 1)
"""The date that openpyxl gives to a clock's 24:00."""
_DRIFT = 50_000
"""Microseconds by which a formula such as =A2+1/24 may stray from whole seconds."""


def _rows(sheet: Any, most: int = _MOST_ROWS, *, values_only: bool = True) -> Any:
    sheet.reset_dimensions()
    return enumerate(itertools.islice(sheet.iter_rows(values_only=values_only), most), start=1)


def _sheet_score(sheet: Any) -> tuple[int, bool]:
    """How much a sheet looks like data, and whether its title is not that of a sheet of notes.

    The score is 3 with times and numbers, 2 with numbers, 1 with anything, and 0 if the sheet is empty.
    """
    rows = [
        [kind_of(str(cell)) for cell in row[:50] if cell is not None] for _, row in _rows(sheet, SAMPLE_ROWS)
    ]
    numeric = [row for row in rows if "number" in row or row.count("year") > 1]
    times = sum(row.count("date") + row.count("year") for row in rows)
    rank = 1 + (len(numeric) >= 2) * (1 + (times >= 3)) if any(rows) else 0
    is_notes = bool(_NOTES.match(sheet.title)) or (sheet.title == "Index" and "Data1" in sheet.parent)
    return min(rank, 2) if is_notes else rank, not is_notes


def _choose(book: Any) -> str:
    """The title of the visible sheet that looks most like data."""
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"] or book.worksheets
    if len(sheets) == 1:
        return sheets[0].title
    scores = {sheet.title: _sheet_score(sheet) for sheet in sheets}
    best = max(scores, key=scores.__getitem__)
    if others := [name for name, (rank, allowed) in scores.items() if name != best and rank >= 2 and allowed]:
        warn(
            f"Reading the sheet {best!r}, though there is also data in {listing(others)}. "
            "Choose with --sheet; in Python, read the sheet with pandas.read_excel."
        )
    else:
        note(f"Reading the sheet {best!r}, which has the data.")
    return best


def _as_text(rows: dict[int, list]) -> Lines:
    """The rows' cells as text, without blank rows. Timestamps that a formula left inexact are rounded."""
    stamps = [cell for row in rows.values() for cell in row if isinstance(cell, datetime.datetime)]
    drifted = all(min(each.microsecond, 10**6 - each.microsecond) <= _DRIFT for each in stamps)
    drifted = drifted and len({each.replace(microsecond=0) for each in stamps}) == len(set(stamps))

    head = [cell for row in itertools.islice(rows.values(), SAMPLE_ROWS) for cell in row[:50]]
    has_clock = any(isinstance(cell, datetime.time) for cell in head)
    has_commas = "," in decimal_marks([cell for cell in head if isinstance(cell, str)])

    def text(cell: Any) -> str:
        if drifted and isinstance(cell, datetime.datetime):
            cell = (cell + datetime.timedelta(microseconds=_DRIFT)).replace(microsecond=0)
        if isinstance(cell, datetime.datetime) and cell.date() == _SECOND_DAY and has_clock:
            cell = datetime.timedelta(days=1) + (cell - datetime.datetime(1900, 1, 1))
        if isinstance(cell, datetime.timedelta):
            minutes, seconds = divmod(round(cell.total_seconds()), 60)
            return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
        if has_commas and isinstance(cell, float) and re.fullmatch(r"-?\d{1,3}\.\d{3}", str(cell)):
            return f"{cell}0"  # A true fraction, which must not pass for thousands.
        return "" if cell is None else str(cell)

    lines = {line: list(map(text, row)) for line, row in rows.items()}
    lines = {line: row for line, row in lines.items() if "".join(row).strip()}
    # A row ends at its last cell, so a header is shorter than the rows if their last column has no name.
    first = list(itertools.islice(lines.values(), SAMPLE_ROWS))
    width = max((i + 1 for row in first for i, cell in enumerate(row) if cell), default=0)
    for row in first:
        row += [""] * (width - len(row))
    return lines


def _fill_merged(openpyxl: Any, sheet: Any, rows: dict[int, list]) -> None:
    """Copy the label of each merged cell into the rows of data below it. A merged value is not repeated."""
    found, tail = set(), b""
    with sheet._get_source() as stream:  # noqa: SLF001  (A sheet that is only read has no merged_cells.)
        while chunk := stream.read(2**20):
            found |= set(_MERGED.findall(tail + chunk))
            tail = chunk[-64:]
    for letters, first, last in found:
        column, top = openpyxl.utils.column_index_from_string(letters.decode()) - 1, rows.get(int(first), [])
        for line in range(int(first) + 1, min(int(last), len(rows)) + 1) if column < len(top) else ():
            later = rows[line][column + 1 :]
            is_label = not isinstance(top[column], float) and any(
                isinstance(each, int | float) for each in top[column + 1 :]
            )
            if (is_label or isinstance(top[column], str)) and any(
                cell is not None and kind_of(str(cell)) != "text" for cell in later
            ):
                rows[line][column] = top[column]


def _split(openpyxl: Any, content: bytes, name: str | None) -> Lines | list[str]:
    """The sheet's rows as text; or the workbook's sheet names, if it has no sheet called `name`."""
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    if name is not None and name not in book.sheetnames:
        return book.sheetnames
    name, rows, empty = name or _choose(book), {}, set()
    for line, row in _rows(book[name], values_only=False):
        rows[line] = [cell.value for cell in row]
        # A formula whose result is empty text has the type "str". One with no result at all has not.
        empty |= {
            (line, i)
            for i, cell in enumerate(row)
            if cell.value is None and cell.data_type == "n" and hasattr(cell, "row")
        }
    if empty:
        for line, row in _rows(openpyxl.load_workbook(io.BytesIO(content), read_only=True)[name]):
            for i, cell in enumerate(row):
                if cell is not None and (line, i) in empty:
                    rows[line][i] = cell if isinstance(cell, str) else "=formula"
    if any(cell is None for row in rows.values() for cell in row[:-1]):
        _fill_merged(openpyxl, book[name], rows)
    return _as_text(rows)


def split_workbook(content: bytes, sheet: str | None) -> Lines:
    """The rows of the named sheet, or of the one most like data.

    A formula that was never computed is kept as its text.
    """
    openpyxl = require("openpyxl", "files", "Reading xlsx")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            rows = _split(openpyxl, content, sheet)
    except Warning:
        raise
    # Damage can surface as any error, from the archive, from XML or from openpyxl.
    except Exception as error:
        raise ValueError(
            f"The workbook is damaged or cut short ({error}). Save it again from a spreadsheet, or as CSV."
        ) from error
    if isinstance(rows, list):
        raise ValueError(f"There is no sheet named {sheet!r}. The sheets are: {', '.join(rows)}.")
    return rows
