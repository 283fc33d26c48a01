"""Columns that are set apart by spaces, as weather and climate agencies write them."""

import re
from collections import Counter

from ssmjax.tables.cells.dates import is_date
from ssmjax.tables.cells.numbers import is_number
from ssmjax.tables.files.header import SAMPLE_ROWS, Lines

_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?")
_FLAG = re.compile(r"[*#†]{1,2}")


def _is_data(row: list[str]) -> bool:
    return not row[0].startswith("#") and sum(cell[:1].isdigit() or is_number(cell) for cell in row[:4]) >= 2


def _by_place(row: list[str], text: str, ends: list[int], line: int) -> list[str]:
    """A row that lacks some cells, with each of its own under the column that ends nearest to it."""
    places = [
        min(range(len(ends)), key=lambda i: abs(ends[i] - word.end())) for word in re.finditer(r"\S+", text)
    ]
    if len(set(places)) != len(row):
        raise ValueError(
            f"Line {line} has {len(row)} cells where the others have {len(ends)}, and they are not in line "
            "with the columns. Write NA for each value that is missing."
        )
    return [dict(zip(places, row, strict=True)).get(i, "") for i in range(len(ends))]


def aligned(rows: Lines, text: str) -> Lines:
    """The rows without remarks after their values, with blanks in place, and with each note as one cell."""
    data = {line: row for line, row in rows.items() if _is_data(row)}
    if not data:
        return rows
    sample = list(data.values())[:SAMPLE_ROWS]
    widths = Counter(map(len, sample))
    start = next((line for line, row in data.items() if widths[len(row)] > 1), min(data))
    above = [line for line in rows if line < start]
    headed = [
        width for width, _ in widths.most_common() if any(len(rows[line]) == width for line in above[-3:])
    ]
    width, rows, texts = (
        (headed or [widths.most_common(1)[0][0]])[0],
        dict(rows),
        re.split(r"\r\n|\r|\n", text),
    )
    whole = next(line for line, row in data.items() if len(row) == width)
    ends = [word.end() for word in re.finditer(r"\S+", texts[whole - 1])]
    for line, row in data.items():
        if line in above:
            continue
        if len(row) > width:
            row = [cell for cell in row if not _FLAG.fullmatch(cell)]
        if len(row) > width and not any(map(is_number, row[width:])):
            row = row[:width]
        rows[line] = _by_place(row, texts[line - 1], ends, line) if len(row) < width == len(ends) else row
    names = [line for line in above if len(rows[line]) == width and not rows[line][-1].endswith((".", ":"))]
    has_clock = all(is_date(row[0]) and _CLOCK.fullmatch(row[1]) for row in sample[-3:])
    if has_clock and not headed and any(len(rows[line]) == width - 1 for line in above[-3:]):
        # One name stands over a date and its time of day.
        return rows | {line: [" ".join(rows[line][:2]), *rows[line][2:]] for line in data}
    notes = [line for line in above if names and (line not in names or line < names[-1] - 1)]
    return rows | {line: [" ".join(rows[line])] for line in notes}
