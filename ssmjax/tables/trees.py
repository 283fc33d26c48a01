"""Models as JSON and plain arrays, and back. Reading builds only classes that are already known by name."""

import dataclasses
import functools
import importlib
import pkgutil
from collections.abc import Hashable, Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np

import ssmjax

_HOMES = ("core", "kalman", "particles", "kernels", "learning", "models", "tables.fallback")


def _field_names(cls: type) -> tuple[str, ...] | None:
    """The fields of a class that may be saved, and None for any other."""
    if issubclass(cls, eqx.Module):
        return tuple(field.name for field in dataclasses.fields(cls))
    return getattr(cls, "_fields", None) if issubclass(cls, tuple) else None


@functools.cache
def own_classes() -> tuple[type, ...]:
    """Every equinox module and named tuple of the array layer, wherever it now lives."""
    classes = []
    for home in _HOMES:
        package = importlib.import_module(f"{ssmjax.__name__}.{home}")
        below = pkgutil.walk_packages(getattr(package, "__path__", []), f"{package.__name__}.")
        for module in (package, *(importlib.import_module(found.name) for found in below)):
            defined = (each for each in vars(module).values() if isinstance(each, type))
            classes += [
                cls for cls in defined if cls.__module__ == module.__name__ and _field_names(cls) is not None
            ]
    return tuple(classes)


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
            return {"class": type(value).__name__, "fields": fields}
        if type(value) in (tuple, list):
            return {type(value).__name__: [self.encode(each, f"{path}.{i}") for i, each in enumerate(value)]}
        if type(value) is dict and all(isinstance(key, str) for key in value):
            return {"dict": {key: self.encode(each, f"{path}.{key}") for key, each in value.items()}}
        raise ValueError(
            f"{path} is a {type(value).__name__}, which cannot be saved: a file holds no code. A model's "
            "fields may be arrays, numbers, text, None, equinox modules, and tuples, lists or dicts of these."
        )


class Reader:
    def __init__(self, arrays: list[np.ndarray], classes: Iterable[type]) -> None:
        self.arrays = arrays
        self._given = tuple(classes)
        self._found: dict[Hashable, type] = {}

    def _find(self, name: str, fields: tuple[str, ...]) -> type:
        if (name, fields) not in self._found:
            named = [cls for cls in self._given if cls.__name__ == name]
            named = named or [cls for cls in own_classes() if cls.__name__ == name]
            if not named:
                raise ValueError(
                    f"The file holds a {name}, which this version of ssmjax does not have. "
                    f"If it is your own class, pass it: ssmjax.load(path, classes=[{name}])."
                )
            fitting = [cls for cls in named if set(fields) <= set(_field_names(cls) or ())]
            if not fitting:
                raise ValueError(
                    f"The file's {name} has the fields {', '.join(fields)}; this {name} has not."
                )
            self._found[name, fields] = fitting[0]
        return self._found[name, fields]

    def _build(self, name: str, fields: dict[str, Any]) -> Any:
        cls = self._find(name, tuple(fields))
        if not issubclass(cls, eqx.Module):
            return cls(**fields)
        # A constructor's arguments need not be its fields, and its converters would round to float32.
        module = object.__new__(cls)
        for field in dataclasses.fields(cls):
            if (value := fields.get(field.name, field.default)) is dataclasses.MISSING:
                raise ValueError(f"The file's {name} lacks the field {field.name}.")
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
