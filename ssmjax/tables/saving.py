"""The file of a fitted Forecaster, as docs/file-format.md describes it."""

import dataclasses
import json
import math
import os
import zipfile
import zlib
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ssmjax.core.model import Model, State
from ssmjax.tables.batches import signature
from ssmjax.tables.calendars import Calendar
from ssmjax.tables.files import replacing
from ssmjax.tables.layout import Layout
from ssmjax.tables.panel import Position
from ssmjax.tables.records import Record
from ssmjax.tables.series import Series
from ssmjax.tables.trees import Reader, Writer

FORMAT = 1
_HEADER, _ARRAYS = "forecaster.json", "arrays.bin"


class Fitted(NamedTuple):
    """All that fitting finds."""

    layout: Layout
    calendar: Calendar
    library: str
    records: list[Record]


def _named_leaves(state: State) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _encode_record(record: Record, writer: Writer) -> dict[str, Any]:
    origin, time, step, x = record.end
    return {
        "names": record.names,
        "status": record.status,
        "description": record.description,
        "message": record.message,
        "observations": record.observations,
        "origin": np.asarray(origin).item(),
        "last_time": np.asarray(time).item(),
        "last_step": step,
        "last_inputs": writer.encode(x, "inputs"),
        "recent_steps": writer.encode(record.recent.t, "steps"),
        "recent_values": writer.encode(record.recent.y, "values"),
        "model": writer.encode(record.model, "model"),
        "state": {name: writer.encode(leaf, name) for name, leaf in _named_leaves(record.state).items()},
    }


def write(path: str | os.PathLike, settings: dict[str, Any], fitted: Fitted) -> None:
    writer = Writer()
    header = {
        "format": FORMAT,
        "settings": {name: writer.encode(value, name) for name, value in settings.items()},
        "layout": dataclasses.asdict(fitted.layout),
        "calendar": dataclasses.asdict(fitted.calendar),
        "library": fitted.library,
        "series": [_encode_record(record, writer) for record in fitted.records],
        "arrays": [{"dtype": dtype, "shape": shape} for dtype, shape, _ in writer.places],
    }
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(_HEADER, json.dumps(header, allow_nan=False), zipfile.ZIP_DEFLATED)
        with archive.open(_ARRAYS, "w", force_zip64=True) as member:
            for _, _, content in writer.places:
                member.write(content)


def is_saved_forecaster(path: str | os.PathLike) -> bool:
    """Whether the file starts as a saved Forecaster does, even if its end is lost."""
    if not os.path.isfile(path):  # noqa: PTH113
        return False
    with open(path, "rb") as stream:  # noqa: PTH123
        start = stream.read(64)
    return start.startswith(b"PK") and _HEADER.encode() in start


def _split_arrays(content: bytes, listed: list[dict[str, Any]]) -> list[np.ndarray]:
    arrays, offset = [], 0
    for entry in listed:
        dtype, count = np.dtype(entry["dtype"]), math.prod(entry["shape"])
        if dtype.kind not in "biufc" or count < 0 or offset + count * dtype.itemsize > len(content):
            raise TypeError(f"no array can be read as {entry}")
        arrays.append(np.frombuffer(content, dtype, count, offset).reshape(entry["shape"]))
        offset += arrays[-1].nbytes
    return arrays


def _restore_state(model: Model, saved: dict[str, np.ndarray], templates: dict[Hashable, tuple]) -> State:
    """The model's own kind of state, filled by name, so that a file need not name the state's classes."""
    key = signature(model)[1]
    if key not in templates:
        with jax.enable_x64(True):
            template = eqx.filter_eval_shape(type(model).initial_state, model)
        shapes = {name: np.shape(leaf) for name, leaf in _named_leaves(template).items()}
        templates[key] = jax.tree.structure(template), shapes
    structure, shapes = templates[key]
    if shapes != {name: array.shape for name, array in saved.items()}:
        raise TypeError(f"the saved state does not fit a {type(model).__name__}")
    return structure.unflatten([saved[name] for name in shapes])


def _decode_record(saved: dict[str, Any], reader: Reader, templates: dict[Hashable, tuple]) -> Record:
    model = reader.decode(saved["model"])
    state = {name: reader.decode(leaf) for name, leaf in saved["state"].items()}
    return Record(
        tuple(saved["names"]),
        model,
        _restore_state(model, state, templates),
        Position(
            saved["origin"], saved["last_time"], saved["last_step"], reader.decode(saved["last_inputs"])
        ),
        Series(reader.decode(saved["recent_steps"]), reader.decode(saved["recent_values"]), None),
        tuple(saved["observations"]),
        *(saved[name] for name in ("status", "description", "message")),
    )


def read(path: str | os.PathLike, classes: Iterable[type]) -> tuple[dict[str, Any], Fitted]:
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read(_HEADER))
            if header["format"] > FORMAT:
                raise ValueError(
                    f"{path} has format {header['format']}; this ssmjax reads up to {FORMAT}. Upgrade it."
                )
            reader = Reader(_split_arrays(archive.read(_ARRAYS), header["arrays"]), classes)
        templates: dict[Hashable, tuple] = {}
        roles: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in header["layout"].items()
        }
        records = [_decode_record(saved, reader, templates) for saved in header["series"]]
        settings = {name: reader.decode(value) for name, value in header["settings"].items()}
        return settings, Fitted(Layout(**roles), Calendar(**header["calendar"]), header["library"], records)
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        NotImplementedError,
        json.JSONDecodeError,
        UnicodeError,
        LookupError,
        TypeError,
        AttributeError,
    ) as error:
        raise ValueError(
            f"{path} is damaged, cut short, or not a saved Forecaster ({error}). "
            "Restore a copy, or fit again."
        ) from error
