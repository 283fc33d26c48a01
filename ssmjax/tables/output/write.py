"""Writing files, which take an older one's place only when they are complete."""

import contextlib
import csv
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd

from ssmjax.tables.cells.numbers import is_number
from ssmjax.tables.extras import require

_LINE_BREAK = re.compile("[\r\v\f\x1c-\x1e\x85\u2028\u2029]")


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
    """The cell with an apostrophe before it, if a spreadsheet would otherwise take it for a formula."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r\n")) and not is_number(cell)
    return f"'{cell}" if risky else cell


def to_csv(table: pd.DataFrame, delimiter: str = ",") -> str:
    text = {name: table[name].map(_as_text) for name in table if table[name].dtype.kind == "O"}
    # The writer quotes a cell for a newline, but not for the other characters that end a line.
    cells = (*table.columns, *(cell for column in text.values() for cell in column.unique()))
    quoting = (
        csv.QUOTE_NONNUMERIC if any(_LINE_BREAK.search(str(cell)) for cell in cells) else csv.QUOTE_MINIMAL
    )
    table = table.assign(**text).rename(columns=_as_text)
    return table.to_csv(index=False, sep=delimiter, lineterminator="\n", quoting=quoting)


def write_table(table: pd.DataFrame, path: str | os.PathLike) -> None:
    """Write Parquet, TSV or CSV, by the path's ending."""
    suffix = Path(path).suffix.lower()
    with replacing(path) as stream:
        if suffix == ".parquet":
            require("pyarrow", "files", "Writing Parquet")
            table.to_parquet(stream, index=False)
        else:
            stream.write(to_csv(table, "\t" if suffix == ".tsv" else ",").encode())
