"""Tables in files. Text is split into cells here, and stays text until its column's role is known."""

import bz2
import codecs
import contextlib
import csv
import gzip
import io
import itertools
import lzma
import os
import secrets
import shutil
import sys
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, TypeAlias

import pandas as pd

from ssmjax.tables.cells import MISSING, evident_decimal_mark, is_number
from ssmjax.tables.dates import is_date
from ssmjax.tables.extras import require
from ssmjax.tables.limits import MOST_FILE_BYTES

Rows: TypeAlias = dict[int, list[str]]
"""The rows that are not blank, by their line."""

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SAMPLE_ROWS = 100


def _read_bounded(stream: IO[bytes]) -> bytes:
    content = bytearray()
    while block := stream.read(2**24):
        content += block
        if len(content) > MOST_FILE_BYTES:
            raise ValueError(f"The file is larger than the limit of {MOST_FILE_BYTES // 2**30} GiB.")
    return bytes(content)


def _decompress(content: bytes) -> bytes:
    try:
        for magic, module in _COMPRESSIONS.items():
            if content.startswith(magic):
                return _read_bounded(module.open(io.BytesIO(content)))
        if content.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            names = [
                name for name in archive.namelist() if not name.startswith("__MACOSX") and name[-1] != "/"
            ]
            if len(names) == 1:
                return _read_bounded(archive.open(names[0]))
            if "xl/workbook.xml" not in names:
                raise ValueError("The file is an archive of several files, not a table.")
    except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise ValueError(f"The compressed file is damaged or cut short ({error}).") from error
    return content


def _decode(content: bytes, encoding: str | None) -> str:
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
        if encoding or marked:
            raise ValueError(f"Line {line} is not valid {encoding or marked}. Give --encoding.") from error
        warnings.warn(
            f"Line {line} is not UTF-8, so the file is read as Windows-1252. If names look wrong, give --encoding.",
            stacklevel=2,
        )
        text = content.decode("cp1252", errors="backslashreplace")
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise ValueError("The file is not a table that can be read. Save it as CSV, TSV, Parquet or xlsx.")
    return text


def _split_text(text: str, delimiter: str, limit: int | None = None) -> Rows:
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


def _find_delimiter(text: str) -> str:
    """The one that splits most rows alike. The comma comes last, as it may be a decimal mark."""

    def agreement(delimiter: str) -> int:
        widths = Counter(map(len, _split_text(text[: 2**20], delimiter, _SAMPLE_ROWS).values()))
        return sum(count for width, count in widths.items() if width > 1) * 4 // max(widths.total(), 1)

    agreements = {delimiter: min(agreement(delimiter), 2) for delimiter in "\t;|,"}
    best = max(agreements, key=agreements.__getitem__)
    # In a file of one column, the header has no comma, and any below it belong to the numbers.
    header, *body = [*filter(str.strip, text[: 2**12].splitlines()[:20]), ""]
    if best == "," and "," not in header and all(is_number(line) for line in body if line):
        return ";" if "," in "".join(body) and '"' not in "".join(body) else ","
    return best if agreements[best] else ","


def _split_workbook(content: bytes, sheet: str | None) -> Rows:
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


def _find_header(rows: Rows) -> int | None:
    """The line of the header: of those above the data, the last with the most words. None if data comes first."""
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


def _assemble(rows: Rows) -> pd.DataFrame:
    if not rows:
        raise ValueError("The file is empty.")
    header = _find_header(rows)
    body = {line: row for line, row in rows.items() if line > (header or 0)}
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


def read_table(
    path: str | os.PathLike,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, Parquet or xlsx, known by content and perhaps compressed. "-" is standard input."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"The decimal mark must be '.' or ',', got {decimal!r}.")
    with contextlib.nullcontext(sys.stdin.buffer) if str(path) == "-" else Path(path).open("rb") as stream:
        content = _decompress(_read_bounded(stream))
    if content.startswith(b"PAR1"):
        return (
            require("pyarrow.parquet", "files", "Reading Parquet").read_table(io.BytesIO(content)).to_pandas()
        )
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("The file is an old or password-protected Excel workbook. Save it as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        rows, delimiter = _split_workbook(content, sheet), None
    else:
        text = _decode(content, encoding)
        if text.lower().startswith("sep=") and text[5:6] in ("\r", "\n"):
            delimiter, text = text[4], text[5:]
        else:
            delimiter = _find_delimiter(text)
        rows = _split_text(text, delimiter)
    table = _assemble(rows)
    evident = evident_decimal_mark([cell.strip() for cell in table.to_numpy()[:_SAMPLE_ROWS, :50].flat])
    table.attrs = {
        "from_file": True,
        "decimal": decimal,
        "evident_decimal": evident,
        "semicolons": delimiter == ";",
    }
    return table


@contextlib.contextmanager
def replacing(path: str | os.PathLike) -> Iterator[IO[bytes]]:
    """A stream whose content takes the file's place only once all of it is on the disk."""
    if Path(path).exists() and not Path(path).is_file():
        with Path(path).open("wb") as stream:  # A pipe or a device cannot be replaced.
            yield stream
        return
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise ValueError(f"Cannot write {path}: the folder {Path(path).parent} does not exist.")
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as stream:
            if target.exists():
                shutil.copymode(target, partial)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _as_text(cell: Any) -> Any:
    """A cell that a spreadsheet will not take for a formula."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r\n")) and not is_number(cell)
    return f"'{cell}" if risky else cell


def to_csv(table: pd.DataFrame, delimiter: str = ",") -> str:
    text = {name: table[name].map(_as_text) for name in table if table[name].dtype.kind == "O"}
    return table.assign(**text).to_csv(index=False, sep=delimiter, lineterminator="\n")


def write_table(table: pd.DataFrame, path: str | os.PathLike) -> None:
    """Write Parquet, TSV or CSV, by the path's ending."""
    suffix = Path(path).suffix.lower()
    with replacing(path) as stream:
        if suffix == ".parquet":
            require("pyarrow", "files", "Writing Parquet")
            table.to_parquet(stream, index=False)
        else:
            stream.write(to_csv(table, "\t" if suffix == ".tsv" else ",").encode())
