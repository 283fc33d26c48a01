"""Reading bytes up to a limit on their size, and unpacking those that are compressed."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from typing import IO, Any

from ssmjax.tables.limits import MOST_FILE_BYTES
from ssmjax.tables.wording import listing, note

_COMPRESSIONS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip,
    **{b"BZh%d1AY" % level: bz2 for level in range(1, 10)},
    b"\xfd7zXZ": lzma,
}
_ABOUT_THE_DATA = re.compile(r"metadata|read_?me|licen[cs]e|\.(pdf|json|md|html?)$", re.I)


class _Unsuitable(ValueError):
    """The file is whole, but it is not one table."""


def _check_size(size: int) -> None:
    """Refuse a file whose unpacked size is above the limit."""
    if size > MOST_FILE_BYTES:
        raise _Unsuitable(f"The file is larger than the limit of {MOST_FILE_BYTES // 2**30} GiB. Split it.")


def read_bounded(stream: IO[bytes]) -> bytes:
    blocks, size = [], 0
    while block := stream.read(2**24):
        blocks.append(block)
        _check_size(size := size + len(block))
    return b"".join(blocks)


def _from_zip(content: bytes) -> bytes:
    """The content of the one table in a zip archive, ignoring files such as a README.

    A workbook is returned unchanged.
    """
    archive = zipfile.ZipFile(io.BytesIO(content))
    members = [each for each in archive.infolist() if not each.is_dir() and "__MACOSX" not in each.filename]
    names = [each.filename for each in members]
    if any(each.flag_bits & 1 for each in members):
        raise _Unsuitable("The archive has a password, or is damaged. Unpack it first.")
    if "xl/workbook.xml" in names:
        _check_size(sum(each.file_size for each in members))
        if name := archive.testzip():  # openpyxl passes over some parts that it cannot read.
            raise zipfile.BadZipFile(f"in {name}")
        return content
    if "content.xml" in names or "xl/workbook.bin" in names:
        raise _Unsuitable("The workbook is of a kind that cannot be read. Save it as xlsx or CSV.")
    tables = [name for name in names if not _ABOUT_THE_DATA.search(name)] if len(names) > 1 else names
    if len(tables) != 1:
        raise _Unsuitable(
            f"The file is an archive of several files, {listing(names)}. Unpack the one to read."
        )
    if len(names) > 1:
        note(f"Reading {tables[0]!r} from the archive.")
    return read_bounded(archive.open(tables[0]))


def decompress(content: bytes) -> bytes:
    """The content unpacked from gzip, bzip2, xz or zip, or unchanged if it is not compressed."""
    try:
        for magic, module in _COMPRESSIONS.items():
            if content.startswith(magic):
                return read_bounded(module.open(io.BytesIO(content)))
        return _from_zip(content) if content.startswith(b"PK\x03\x04") else content
    except _Unsuitable:
        raise
    # Damage can surface as almost any error.
    except Exception as error:
        raise ValueError(
            f"The compressed file is damaged, cut short or packed in an unusual way ({error}). "
            "Unpack it with another program, or fetch it again."
        ) from error
