"""Reading a file of any kind. Text stays text until its column's role is known, so that 007 can be a name."""

import codecs
import contextlib
import io
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from ssmjax.tables.cells.numbers import decimal_marks
from ssmjax.tables.cells.text import Notation
from ssmjax.tables.extras import require
from ssmjax.tables.files.assemble import assemble, read_text
from ssmjax.tables.files.compression import decompress, read_bounded
from ssmjax.tables.files.delimited import find_delimiter, with_plain_comments
from ssmjax.tables.files.workbooks import split_workbook
from ssmjax.tables.table import RawTable
from ssmjax.tables.wording import warn

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def _read_parquet(content: bytes) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "files", "Reading Parquet")
    try:
        table = parquet.read_table(io.BytesIO(content), use_threads=False)
        table.validate(full=True)
        return table.to_pandas()
    except Exception as error:
        reason = " ".join(str(error).split())
        raise ValueError(f"The Parquet file is damaged or cut short ({reason}). Write it again.") from error


def _decode(content: bytes, encoding: str | None) -> str:
    """The content as text: in `encoding`, by its byte-order mark, as UTF-8, or else as Windows-1252."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    start = content[:1000]
    if marked is None and 4 * start.count(0) > len(start):
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or marked or "utf-8")
    except LookupError:
        raise ValueError(
            f"There is no encoding named {encoding!r}. Try cp1252, cp1251 or shift_jis."
        ) from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        readable = content.decode(errors="replace")
        beyond_ascii = len(readable) - len(readable.encode("ascii", errors="ignore"))
        if encoding or marked or 2 * readable.count("\ufffd") < beyond_ascii:
            raise ValueError(
                f"Line {line} is not valid {encoding or marked or 'UTF-8'}. Correct it, or give --encoding."
            ) from error
        warn(
            f"Line {line} is not UTF-8, so the file is read as Windows-1252. "
            "If names look wrong, give --encoding."
        )
        text = content.decode("cp1252", errors="backslashreplace")
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise ValueError(f"Line {line} holds a zero byte: the file is not CSV, TSV, Parquet or xlsx.")
    return text


def read_table(
    path: str | os.PathLike,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> RawTable:
    """Read CSV, TSV, Parquet or xlsx, known by content and perhaps compressed. "-" is standard input."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"The decimal mark must be '.' or ',', got {decimal!r}.")
    with contextlib.nullcontext(sys.stdin.buffer) if str(path) == "-" else Path(path).open("rb") as stream:
        content = decompress(read_bounded(stream))
    if content.startswith(b"PAR1"):
        return RawTable(_read_parquet(content))
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("The file is an old or password-protected Excel workbook. Save it as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        frame, delimiter = assemble(split_workbook(content, sheet)), None
    else:
        text = with_plain_comments(_decode(content, encoding))
        if text[:4].lower() == "sep=" and text[5:6] in ("\r", "\n"):
            delimiter, text = text[4], text[5:]
        else:
            delimiter = find_delimiter(text)
        frame = read_text(text, delimiter, decimal)
    spread = frame.iloc[np.unique(np.r_[:100, 0 : len(frame) : len(frame) // 100 + 1])[: len(frame)], :50]
    marks = decimal_marks([cell.strip() for cell in spread.to_numpy().flat if isinstance(cell, str)])
    # Fractions that were parsed in bulk have the mark that the delimiter leaves, or that text shows.
    marks = marks or ({"."} if delimiter != ";" and any(kind.kind == "f" for kind in frame.dtypes) else marks)
    return RawTable(frame, Notation(True, decimal, "".join(sorted(marks)) or None, delimiter == ";"))
