"""Reading and writing tables. Text stays text until its column's role is known, so that 007 can be a name."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import os
import secrets
import shutil
import sys
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd

from ssmjax.tables.cells import Notation, evident_decimal_mark, is_number
from ssmjax.tables.extras import require
from ssmjax.tables.limits import MOST_FILE_BYTES
from ssmjax.tables.sheets import assemble, find_delimiter, split_text, split_workbook
from ssmjax.tables.table import Table

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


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
        readable = content.decode(errors="replace")
        beyond_ascii = len(readable) - len(readable.encode("ascii", errors="ignore"))
        if encoding or marked or 2 * readable.count("\ufffd") < beyond_ascii:
            raise ValueError(
                f"Line {line} is not valid {encoding or marked or 'UTF-8'}. Correct it, or give --encoding."
            ) from error
        warnings.warn(
            f"Line {line} is not UTF-8, so the file is read as Windows-1252. "
            "If names look wrong, give --encoding.",
            stacklevel=2,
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
) -> Table:
    """Read CSV, TSV, Parquet or xlsx, known by content and perhaps compressed. "-" is standard input."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"The decimal mark must be '.' or ',', got {decimal!r}.")
    with contextlib.nullcontext(sys.stdin.buffer) if str(path) == "-" else Path(path).open("rb") as stream:
        content = _decompress(_read_bounded(stream))
    if content.startswith(b"PAR1"):
        return Table(
            require("pyarrow.parquet", "files", "Reading Parquet").read_table(io.BytesIO(content)).to_pandas()
        )
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("The file is an old or password-protected Excel workbook. Save it as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        rows, delimiter = split_workbook(content, sheet), None
    else:
        text = _decode(content, encoding)
        if text.lower().startswith("sep=") and text[5:6] in ("\r", "\n"):
            delimiter, text = text[4], text[5:]
        else:
            delimiter = find_delimiter(text)
        rows = split_text(text, delimiter)
    table = assemble(rows)
    evident = evident_decimal_mark([cell.strip() for cell in table.to_numpy()[:100, :50].flat])
    return Table(table, Notation(True, decimal, evident, delimiter == ";"))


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
