"""Models as JSON and plain arrays, and back. Reading builds only classes that are already known by name."""

import dataclasses
import pkgutil
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ssmjax.forecasting.archive import IncompatibleError
from ssmjax.forecasting.migrations import Change
from ssmjax.forecasting.saved_classes import SAVED_CLASSES

_SAVED_NAMES = {f"ssmjax.{place}": name for name, place in SAVED_CLASSES.items()}


def _field_names(cls: type) -> tuple[str, ...] | None:
    """The fields of a class that may be saved, and None for any other."""
    if issubclass(cls, eqx.Module):
        return tuple(field.name for field in dataclasses.fields(cls))
    return getattr(cls, "_fields", None) if issubclass(cls, tuple) else None


def saved_name(cls: type) -> str:
    """The class's name in a file. For a user's class, that is its own."""
    if name := _SAVED_NAMES.get(f"{cls.__module__}:{cls.__qualname__}"):
        return name
    if cls.__module__.startswith("ssmjax.") and issubclass(cls, eqx.Module):
        raise ValueError(f"A {cls.__name__} cannot be saved: it is not in the table of saved classes.")
    return cls.__name__


class Writer:
    """Encodes values, and gathers their arrays, each distinct one once."""

    def __init__(self) -> None:
        self.places: dict[tuple[str, tuple[int, ...], bytes], int] = {}

    def array(self, value: Any) -> int:
        array = np.asarray(value)
        array = array.astype(array.dtype.newbyteorder("<"), copy=False)
        return self.places.setdefault((array.dtype.str, array.shape, array.tobytes()), len(self.places))

    def encode(self, value: Any, path: str) -> Any:
        if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype.kind in "biufc":
            return {"array": self.array(value)}
        if isinstance(value, float) and not np.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if (names := _field_names(type(value))) is not None:
            fields = {name: self.encode(getattr(value, name), f"{path}.{name}") for name in names}
            return {"class": saved_name(type(value)), "fields": fields}
        if type(value) in (tuple, list):
            return {type(value).__name__: [self.encode(each, f"{path}.{i}") for i, each in enumerate(value)]}
        if type(value) is dict and all(isinstance(key, str) for key in value):
            return {"dict": {key: self.encode(each, f"{path}.{key}") for key, each in value.items()}}
        raise ValueError(
            f"{path} is a {type(value).__name__}, which cannot be saved: a file holds no code. A model's "
            "fields may be arrays, numbers, text, None, equinox modules, and tuples, lists or dicts of these."
        )


class Reader:
    """Decodes values, and brings each class's fields up to date with `changes`."""

    def __init__(self, arrays: list[np.ndarray], classes: Iterable[type], changes: Sequence[Change]) -> None:
        self.arrays, self.changes = arrays, changes
        self._given = {cls.__name__: cls for cls in classes}
        self._own: dict[str, type] = {}

    def _find(self, name: str, fields: dict[str, Any]) -> tuple[type, dict[str, Any]]:
        """The user's class if it has these fields, or else ssmjax's; and the fields as it has them today."""
        cls = self._given.get(name)
        if name in SAVED_CLASSES and not (cls and set(fields) <= set(_field_names(cls) or ())):
            if name not in self._own:
                self._own[name] = pkgutil.resolve_name(f"ssmjax.{SAVED_CLASSES[name]}")
            cls = self._own[name]
        if cls is None:
            raise IncompatibleError(
                f"The file holds a {name}, which this version of ssmjax does not have. "
                f"If it is your own class, pass it: ssmjax.load(path, classes=[{name}])."
            )
        for change in self.changes if cls.__module__.startswith("ssmjax.") else ():
            fields = change.fields(name, fields)
        if not set(fields) <= set(_field_names(cls) or ()):
            raise IncompatibleError(
                f"The file's {name} has the fields {', '.join(fields)}; this {name} has not. "
                "Load it with the version that saved it, or fit again."
            )
        return cls, fields

    def _build(self, name: str, fields: dict[str, Any]) -> Any:
        cls, fields = self._find(name, fields)
        if not issubclass(cls, eqx.Module):
            return cls(**fields)
        # A constructor's arguments need not be its fields, and its converters would round to float32.
        module = object.__new__(cls)
        for field in dataclasses.fields(cls):
            value = fields.get(field.name, field.default)
            if value is dataclasses.MISSING and callable(field.default_factory):
                value = field.default_factory()
            if value is dataclasses.MISSING:
                raise IncompatibleError(
                    f"The file's {name} lacks the field {field.name}. Give it a default, or fit again."
                )
            object.__setattr__(module, field.name, value)
        return module

    def decode(self, value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        if "array" in value:
            return self.arrays[value["array"]]
        if "class" in value:
            return self._build(
                value["class"], {name: self.decode(each) for name, each in value["fields"].items()}
            )
        if "float" in value:
            return float(value["float"])
        if "dict" in value:
            return {key: self.decode(each) for key, each in value["dict"].items()}
        return (
            list(map(self.decode, value["list"]))
            if "list" in value
            else tuple(map(self.decode, value["tuple"]))
        )
