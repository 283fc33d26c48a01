"""From delimited text or a workbook to a header and rows of cells."""

import csv
import io
import itertools
import warnings
from collections import Counter
from typing import TypeAlias

import pandas as pd

from ssmjax.tables.cells import MISSING, is_number
from ssmjax.tables.dates import is_date
from ssmjax.tables.extras import require

Lines: TypeAlias = dict[int, list[str]]
"""The rows that are not blank, by their line."""

_SAMPLE_ROWS = 100


def split_text(text: str, delimiter: str, limit: int | None = None) -> Lines:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows, line = {}, 1
    try:
        for row in itertools.islice(reader, limit):
            if reader.line_num > line + 20 or (reader.line_num > line and row[-1].endswith("\n")):
                raise csv.Error("a quotation mark is never closed")
            if "".join(row).strip():
                rows[line] = row
            line = reader.line_num + 1
    except csv.Error as error:
        if limit is None:
            raise ValueError(f"Line {line} cannot be split into cells: {error}.") from error
    return rows


def find_delimiter(text: str) -> str:
    """The one that splits most rows alike. The comma comes last, as it may be a decimal mark."""

    def agreement(delimiter: str) -> int:
        widths = Counter(map(len, split_text(text[: 2**20], delimiter, _SAMPLE_ROWS).values()))
        return sum(count for width, count in widths.items() if width > 1) * 4 // max(widths.total(), 1)

    agreements = {delimiter: min(agreement(delimiter), 2) for delimiter in "\t;|,"}
    best = max(agreements, key=agreements.__getitem__)
    # In a file of one column, the header has no comma, and any below it belong to the numbers.
    header, *body = [*filter(str.strip, text[: 2**12].splitlines()[:20]), ""]
    if best == "," and "," not in header and all(is_number(line) for line in body if line):
        return ";" if "," in "".join(body) and '"' not in "".join(body) else ","
    return best if agreements[best] else ","


def split_workbook(content: bytes, sheet: str | None) -> Lines:
    openpyxl = require("openpyxl", "files", "Reading xlsx")
    workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    names = [each.title for each in workbook.worksheets]
    if sheet is not None and sheet not in names:
        raise ValueError(f"There is no sheet named {sheet!r}. The sheets are: {', '.join(names)}.")
    for name in names if sheet is None else [sheet]:
        workbook[name].reset_dimensions()
        cells = enumerate(workbook[name].iter_rows(values_only=True), start=1)
        text = ((line, ["" if cell is None else str(cell) for cell in row]) for line, row in cells)
        if rows := {line: row for line, row in text if "".join(row).strip()}:
            if sheet is None and len(names) > 1:
                warnings.warn(f"Reading the sheet {name!r}. Choose another with --sheet.", stacklevel=2)
            return rows
    return {}


def _kind(cell: str) -> str:
    cell = cell.strip()
    if cell.lower() in MISSING:
        return ""
    return "number" if is_number(cell) else "date" if is_date(cell) else "text"


def _find_header(rows: Lines) -> int | None:
    """Of the lines above the data, the last with the most words. None if the data comes first."""
    lines = list(itertools.islice(rows, _SAMPLE_ROWS))
    kinds = {line: [_kind(cell) for cell in rows[line][:20]] for line in lines}
    columns = itertools.zip_longest(*(kinds[line] for line in lines[len(lines) // 2 :]), fillvalue="")
    usual = [max(("date", "number", "text", ""), key=column.count) for column in columns]
    telling = next((kind for kind in ("date", "number") if kind in usual), None)
    if telling is None:
        return lines[0]
    column = usual.index(telling)
    above = list(itertools.takewhile(lambda line: kinds[line][column : column + 1] != [telling], lines))
    fitting = [line for line in above if len(rows[line]) > column and not rows[line][0].startswith("# ")]
    return max(reversed(fitting or above), key=lambda line: kinds[line].count("text"), default=None)


def assemble(rows: Lines) -> pd.DataFrame:
    if not rows:
        raise ValueError("The file is empty.")
    header = _find_header(rows)
    body = {line: row for line, row in rows.items() if line > (header or 0)}
    if body and all(len(row) == 1 for row in rows.values()):
        # In a lone column, where the order of the rows is the time, a blank line is a missing value.
        body = {line: body.get(line, [""]) for line in range(min(body), max(body) + 1)}
    names = [name.strip() for name in rows[header]] if header else [""] * len(next(iter(body.values())))
    for line, row in body.items():
        if len(row) != len(names):
            if "".join(row[len(names) :]).strip():
                raise ValueError(
                    f"Line {line} has {len(row)} cells, but the header has {len(names)}. "
                    "Name every column, and put quotation marks around a cell that holds the delimiter."
                )
            body[line] = (row + [""] * len(names))[: len(names)]
    labels = [name or f"{'Unnamed:' if header else 'column'} {i + 1}" for i, name in enumerate(names)]
    table = pd.DataFrame(list(body.values()), index=list(body), columns=labels, dtype=object)
    return table.loc[:, [bool(name or "".join(table.iloc[:, i]).strip()) for i, name in enumerate(names)]]
