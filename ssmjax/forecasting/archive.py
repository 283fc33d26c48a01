"""The zip archive that holds a saved Forecaster. It needs no JAX, so that damage is refused at once."""

import contextlib
import json
import math
import os
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ssmjax.forecasting.migrations import FORMAT, Change, changes_since
from ssmjax.forecasting.packing import packed, unpacked
from ssmjax.tables.limits import MOST_FILE_BYTES
from ssmjax.tables.output.write import replacing

_HEADER, _ARRAYS = "forecaster.json", "arrays.bin"


class IncompatibleError(ValueError):
    """The file is whole, but it needs another version of ssmjax or of the user's classes."""


class Contents(NamedTuple):
    header: dict[str, Any]
    """In today's format."""
    arrays: list[np.ndarray]
    changes: list[Change]
    """Those of the format since the file was written."""


def write(path: str | os.PathLike, header: dict[str, Any], arrays: Iterable[np.ndarray]) -> None:
    with (
        replacing(path) as stream,
        zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=3) as archive,
    ):
        # A member opened so carries no date, so equal models give equal files.
        with archive.open(_HEADER, "w", force_zip64=True) as member:
            member.write(json.dumps(header | {"packed": True}, allow_nan=False).encode())
        with archive.open(_ARRAYS, "w", force_zip64=True) as member:
            for array in arrays:
                member.write(packed(array))


def is_saved_forecaster(path: str | os.PathLike) -> bool:
    """Whether the file starts as a saved Forecaster does, even if its end is lost."""
    if not os.path.isfile(path):  # noqa: PTH113
        return False
    with open(path, "rb") as stream:  # noqa: PTH123
        start = stream.read(64)
    return start.startswith(b"PK") and _HEADER.encode() in start


def _unpack(archive: zipfile.ZipFile, name: str, most: int) -> bytes:
    """A member's content, of which no more is unpacked than the archive's directory says that it has."""
    size = archive.getinfo(name).file_size
    if size > most:
        raise ValueError(f"{name} has {size} bytes, where at most {most} are expected")
    with archive.open(name) as member:
        return member.read(size + 1)


def _read_arrays(archive: zipfile.ZipFile, listed: list[dict[str, Any]], is_packed: bool) -> list[np.ndarray]:
    kinds = [(np.dtype(str(entry["dtype"])), tuple(map(int, entry["shape"]))) for entry in listed]
    if any(dtype.kind not in "biufc" or min(shape, default=0) < 0 for dtype, shape in kinds):
        raise ValueError("an array is not of numbers")
    content = _unpack(archive, _ARRAYS, sum(dtype.itemsize * math.prod(shape) for dtype, shape in kinds))
    arrays, offset = [], 0
    for dtype, shape in kinds:
        own = memoryview(content)[offset : offset + dtype.itemsize * math.prod(shape)]
        arrays.append(unpacked(own, dtype, shape) if is_packed else np.frombuffer(own, dtype).reshape(shape))
        offset += arrays[-1].nbytes
    return arrays


def read(path: str | os.PathLike) -> Contents:
    with zipfile.ZipFile(path) as archive:
        header = json.loads(_unpack(archive, _HEADER, MOST_FILE_BYTES))
        if header["format"] > FORMAT:
            raise IncompatibleError(
                f"The file has format {header['format']}; this ssmjax reads up to {FORMAT}. Upgrade it."
            )
        changes = changes_since(header["format"])
        for change in changes:
            header = change.header(header)
        return Contents(header, _read_arrays(archive, header["arrays"], header.get("packed", False)), changes)


@contextlib.contextmanager
def refusing_damage(path: str | os.PathLike) -> Iterator[None]:
    """Damage can surface as any error: from the archive, from JSON or from a model's own code."""
    try:
        yield
    except (IncompatibleError, FileNotFoundError, IsADirectoryError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(
            f"{path} is damaged, cut short, or not a saved Forecaster ({error}). "
            "Restore a copy, or fit again."
        ) from error
