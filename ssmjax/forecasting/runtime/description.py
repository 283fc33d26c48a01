"""What a program is compiled for, and the shape of its result, as JSON that means the same in any process."""

import enum
import functools
import sys
import types
from typing import Any

import jax
from jax.tree_util import PyTreeDef
from numpyro.distributions import Distribution

LIBRARIES = ("equinox", "jax", "jaxlib", "numpy", "numpyro", "optax", "scipy")
"""The libraries whose code is identified by their version."""
_KNOWN = {"ssmjax", "builtins", "collections", *LIBRARIES}


class UnknownCodeError(Exception):
    """A value may hold code or data that a description would leave out, such as a user's own class."""


def _named(module: str, name: str) -> Any:
    if module.partition(".")[0] not in _KNOWN:
        raise UnknownCodeError(module)
    return functools.reduce(getattr, name.split("."), sys.modules[module])


def _name(value: Any) -> list[str]:
    """Where a class, a function or a constant is found in a known module."""
    if isinstance(value, enum.Enum):
        module, name = _name(type(value))
        return [module, f"{name}.{value.name}"]
    module = str(getattr(value, "__module__", type(value).__module__))
    if module.partition(".")[0] in _KNOWN and module in sys.modules:
        for name, each in list(vars(sys.modules[module]).items()):
            # The interpreter keeps its last answer in builtins._, whatever that was.
            if each is value and name != "_":
                return [module, name]
    raise UnknownCodeError(type(value).__name__)


def _describe_structure(structure: Any) -> dict[str, Any]:
    node = structure.node_data()
    if node is not None and issubclass(node[0], Distribution):  # Its leaves' order is this process's own.
        raise UnknownCodeError(node[0].__name__)
    return {"node": describe(node), "children": describe(structure.children())}


def describe(value: Any) -> Any:
    """JSON that is equal only for values that trace alike. Raises UnknownCodeError if there is none."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is list:
        return list(map(describe, value))
    if type(value) is tuple:
        return {"tuple": list(map(describe, value))}
    if type(value) is frozenset:
        return {"frozenset": sorted(map(describe, value), key=repr)}
    if value is types.NoneType:
        return {"none": None}
    if isinstance(value, PyTreeDef):
        return _describe_structure(value)
    if type(value) is functools.partial:
        return {"partial": describe([value.func, value.args, sorted(value.keywords.items())])}
    leaves, structure = jax.tree.flatten(value)
    if not jax.tree_util.all_leaves([value]):
        return {"tree": describe(structure), "leaves": describe(leaves)}
    return {"name": _name(value)}


def rebuild(description: Any) -> Any:
    """The structure of a pytree, from its description. Names are only looked up: nothing is imported."""
    match description:
        case list():
            return list(map(rebuild, description))
        case {"tuple": items}:
            return tuple(rebuild(items))
        case {"frozenset": items}:
            return frozenset(rebuild(items))
        case {"none": _}:
            return types.NoneType
        case {"node": node, "children": children}:
            registry = jax.tree_util.default_registry
            return PyTreeDef.from_node_data_and_children(registry, rebuild(node), rebuild(children))
        case {"tree": structure, "leaves": leaves}:
            return jax.tree.unflatten(rebuild(structure), rebuild(leaves))
        case {"name": [module, name]}:
            return _named(module, name)
        case dict():
            raise UnknownCodeError(*description)
    return description
