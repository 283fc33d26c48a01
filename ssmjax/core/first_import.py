"""Importing Equinox right after JAX, though ssmjax itself imports neither until it is used.

Equinox adds settings to JAX, and those are part of the key of every compiled function. If it were first
imported inside a user's `jit`, that function would be traced and compiled a second time.
"""

import importlib
import importlib.abc
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from typing import Any


class _AfterJax(importlib.abc.MetaPathFinder):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != "jax":
            return None
        sys.meta_path.remove(self)
        spec: Any = importlib.util.find_spec(name)
        # Either of these may be what is importing JAX, and is then only half there.
        if spec is None or spec.loader is None or {"equinox", "jaxtyping"} & set(sys.modules):
            return spec
        run = spec.loader.exec_module

        def exec_module(module: Any) -> None:
            run(module)
            importlib.import_module("equinox")

        spec.loader.exec_module = exec_module
        return spec


def import_equinox_with_jax() -> None:
    if "jax" in sys.modules:
        importlib.import_module("equinox")
    else:
        sys.meta_path.insert(0, _AfterJax())
