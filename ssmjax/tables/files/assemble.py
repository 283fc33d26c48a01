"""From rows of cells to a frame under its header, whose index is the line numbers."""

import io
import itertools
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ssmjax.tables.cells.dates import is_date
from ssmjax.tables.cells.numbers import evident_decimal_mark, is_number
from ssmjax.tables.cells.text import MISSING
from ssmjax.tables.files.delimited import HEAD, split_text
from ssmjax.tables.files.header import SAMPLE_ROWS, Header, Lines, find_header, is_footnote
from ssmjax.tables.files.spaced import aligned
from ssmjax.tables.wording import listing, note, warn


def _labelled(frame: pd.DataFrame, header: Header) -> pd.DataFrame:
    """The frame under the header's names, without the columns that have neither a name nor any cell."""
    skipped = header.start - 1 - len(header.lines)
    if header.lines and (skipped or len(header.lines) > 1):
        note(
            f"The header is in line{'s' * (len(header.lines) > 1)} {listing(header.lines)}, and the data "
            f"starts in line {header.start}."
        )
    frame.columns = [
        name or f"{'Unnamed:' if header.lines else 'column'} {i + 1}" for i, name in enumerate(header.names)
    ]
    used = [
        bool(name) or any(str(cell).strip() for cell in frame.iloc[:, i].unique())
        for i, name in enumerate(header.names)
    ]
    return frame.loc[:, used]


def _count_footnotes(last_rows: list[list[str]], header: Header) -> int:
    """How many of the last rows are notes, and no data."""
    count = len(
        list(itertools.takewhile(lambda row: is_footnote(row, header.key_column), reversed(last_rows)))
    )
    if len(header.names) < 2 or count in (0, len(last_rows)):
        return 0
    note(f"The last {f'{count} lines are notes' if count > 1 else 'line is a note'}, and left out.")
    return count


def _first_table(body: Lines, rows: Lines, header: Header) -> Lines:
    """The rows above any second table, which is known by a title followed by the same header."""
    names = rows[header.lines[-1]] if header.lines else None
    for title, line in itertools.pairwise(body):
        if body[line] == names and is_footnote(body[title], header.key_column):
            warn(f"Another table starts in line {title}, and is left out. To read it, save it on its own.")
            return {line: row for line, row in body.items() if line < title}
    return body


def _is_comment(row: list[str], width: int) -> bool:
    """Whether a line among the data is a comment. A series' name may also begin with "#"."""
    if row[0].startswith("# ") and len(row) != width:
        return True
    return (
        width > 1 and row[0].startswith("#") and not any(map(is_number, row)) and not any(map(is_date, row))
    )


def assemble(rows: Lines) -> pd.DataFrame:
    """A frame of the rows of data, as text under the header's names. Its index is the line numbers."""
    if not rows:
        raise ValueError("The file is empty.")
    header = find_header(rows)
    width = len(header.names)
    body = {line: row for line, row in rows.items() if line >= header.start and not _is_comment(row, width)}
    body = _first_table(body, rows, header)
    for _ in range(_count_footnotes(list(body.values())[-SAMPLE_ROWS:], header)):
        body.popitem()
    if body and all(len(row) == 1 for row in rows.values()):
        # In a lone column, where the order of the rows is the time, a blank line is a missing value.
        body = {line: body.get(line, [""]) for line in range(min(body), max(body) + 1)}
    for line, row in body.items():
        if len(row) != width:
            if "".join(row[width:]).strip():
                raise ValueError(
                    f"Line {line} has {len(row)} cells, but the header has {width}. "
                    "Name every column, and put quotation marks around a cell that holds the delimiter."
                )
            body[line] = (row + [""] * width)[:width]
    return _labelled(
        pd.DataFrame(list(body.values()), index=list(body), columns=range(width), dtype=object), header
    )


def _bulk_type(cells: list[str], mark: str | None) -> str:
    """The type in which pandas should read a column: "float", "category", "text" or "object".

    Only fractions are parsed at once. Anything else may be a name, so it stays text.
    """
    filled = [cell for cell in cells if cell.lower() not in MISSING]
    if 2 * len(set(filled)) <= len(filled) or not filled:
        # pandas would merge the categories 007 and 7.
        return "object" if all(map(is_number, set(filled))) else "category"
    if all(is_date(cell) or not is_number(cell) for cell in filled[:20]):
        return "text"
    if mark is None or 2 * sum(mark in cell for cell in filled) < len(filled):
        return "object"
    plain = re.compile(rf"-?\d+(\{mark}\d+)?([eE][-+]?\d+)?")
    return "float" if all(map(plain.fullmatch, filled)) else "object"


def _exact_parser(content: bytes, mark: str) -> dict[str, Any]:
    """The arguments that make pandas round numbers as Python's `float` does. From 3.1 on it needs none."""
    if tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1):
        return {}
    # Up to 15 digits and with no exponent, its quicker parser is exact too.
    digits = content.translate(bytes.maketrans(b"123456789E" + mark.encode(), b"000000000e0"))
    short = b"0" * 17 not in digits and b"0e-" not in digits and b"0e+" not in digits
    return {"float_precision": "high" if short else "round_trip"}


def _assemble_in_bulk(text: str, delimiter: str, decimal: str | None) -> pd.DataFrame | None:
    """The frame that `assemble` would give, by pandas' faster parser; or None if a line is irregular."""
    head = split_text(text[:HEAD], delimiter, 5 * SAMPLE_ROWS)
    header = find_header(head) if head else Header([], [], 0)
    width, sample = len(header.names), [row for line, row in head.items() if line >= header.start][:-1]
    if width < 2 or delimiter == " " or not sample or any(len(row) != width for row in sample):
        return None
    cut, tail = len(text), text[-(2**14) :].splitlines(keepends=True)[1:]
    rows = split_text("".join(tail), delimiter, len(tail))
    if count := _count_footnotes(list(rows.values()), header):
        cut -= sum(map(len, tail[list(rows)[-count] - 1 :]))
    content = text[:cut].rstrip("\r\n").encode()
    mark = decimal or evident_decimal_mark([cell for row in sample[:100] for cell in row[:50]])
    mark = mark or (None if delimiter == ";" else ".")
    types = {i: _bulk_type(list(cells), mark) for i, cells in enumerate(zip(*sample, strict=True))}
    start = next(itertools.islice(re.finditer(b"(?m)^", content), header.start - 1, None), None)
    if start is None:
        return None
    stream, precision = io.BytesIO(content), _exact_parser(content, mark or ".")
    for attempt in (types, {i: "category" if kind == "category" else "object" for i, kind in types.items()}):
        stream.seek(start.start())
        try:
            with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                frame = pd.read_csv(
                    stream,
                    sep=delimiter,
                    names=range(width),
                    index_col=False,
                    # pandas makes text several times faster where it is not told to.
                    dtype={i: kind for i, kind in attempt.items() if kind != "text"},
                    decimal=mark or ".",
                    keep_default_na=False,
                    na_values={
                        i: ["", "NA", "NaN", "nan", "null", "."] for i in attempt if attempt[i] == "float"
                    },
                    skip_blank_lines=False,
                    skipinitialspace=True,
                    **precision,
                )
            # It takes a long stretch of cells such as 007 for numbers.
            if all(pd.api.types.infer_dtype(frame[i]) == "string" for i in attempt if attempt[i] == "text"):
                break
        except (ValueError, pd.errors.ParserWarning):
            continue
    else:
        return None
    if len(frame) != content.count(b"\n", start.start()) + 1:
        return None
    frame.index, blank = pd.RangeIndex(header.start, header.start + len(frame)), np.arange(len(frame))
    for i in sorted(frame, key=lambda i: attempt[i] in ("object", "text")):
        cells = frame[i] if len(blank) == len(frame) else frame[i].iloc[blank]
        blank = blank[(cells.isna() | (cells == "")).to_numpy()]
        if attempt[i] in ("object", "text") and 2 * frame[i].iloc[:100_000].nunique() <= min(
            len(frame), 100_000
        ):
            frame[i] = pd.Categorical.from_codes(*pd.factorize(frame[i]))
    return _labelled(frame.drop(frame.index[blank]) if len(blank) else frame, header)


def read_text(text: str, delimiter: str, decimal: str | None) -> pd.DataFrame:
    """A frame of a delimited text's rows of data, read in bulk if the text is long."""
    frame = _assemble_in_bulk(text, delimiter, decimal) if len(text) > HEAD else None
    if frame is not None:
        return frame
    rows = split_text(text, delimiter)
    return assemble(aligned(rows, text) if delimiter == " " else rows)
