"""Keeping compiled programs on disk, so that a later process neither traces nor compiles them.

JAX's own cache is one setting for the whole process, and saves only the compiling. An entry here is a line of
JSON, which gives the structure of the result, then any constants as NumPy saves them, then XLA's executable.
"""

import contextlib
import functools
import hashlib
import io
import json
import logging
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ssmjax.core import compiling
from ssmjax.forecasting.runtime import fingerprint, folder
from ssmjax.forecasting.runtime.description import UnknownCodeError, describe, rebuild

_logger = logging.getLogger("ssmjax")


def _is_plain(arrays: Any) -> bool:
    """Whether XLA holds them as JAX shows them, which it does not for random keys."""
    return all(
        isinstance(each.dtype, np.dtype) and each.dtype.kind != "V" for each in jax.tree.leaves(arrays)
    )


def _as_entry(lowered: Any, compiled: Any) -> bytes:
    # A call out of the program, as to Python, may be to an address that only this process has.
    calls = set(re.findall(r"custom_call @([\w.]+)", lowered.as_text()))
    lapack = {call for call in calls if call.startswith("lapack_")}
    constants = compiled._params.const_args  # noqa: SLF001  JAX passes large ones as first arguments.
    if calls - lapack or not _is_plain([compiled.out_info, constants]):
        raise UnknownCodeError(*calls)
    header = {"result": describe(compiled.out_tree), "lapack": bool(lapack), "constants": len(constants)}
    if rebuild(header["result"]) != compiled.out_tree:
        raise UnknownCodeError(compiled.out_tree)
    entry, executable = io.BytesIO(), compiled.runtime_executable()
    entry.write(json.dumps(header).encode() + b"\n")
    for constant in constants:
        np.save(entry, np.asarray(constant), allow_pickle=False)
    return entry.getvalue() + executable.client.serialize_executable(executable)


def _from_entry(entry: bytes) -> Callable:
    stream, device = io.BytesIO(entry), jax.local_devices()[0]
    header = json.loads(stream.readline())
    constants = [jax.device_put(np.load(stream, allow_pickle=False)) for _ in range(header["constants"])]
    if header["lapack"]:  # JAX finds LAPACK when it first lowers a call to it. Without that, XLA crashes.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
    executable = device.client.deserialize_executable(stream.read(), [device])
    result = rebuild(header["result"])

    def run(*arguments: Any) -> Any:
        arrays = [
            each if isinstance(each, jax.Array) else jax.device_put(each)
            for each in jax.tree.leaves(arguments)
        ]
        outputs = executable.execute_sharded(constants + arrays).disassemble_into_single_device_arrays()
        return jax.tree.unflatten(result, [each for (each,) in outputs])

    return run


class _Program:
    """A function for arguments of one shape, which is loaded or compiled when it is first run."""

    def __init__(self, place: Path, key: str, runs: compiling.Runs | None, static: tuple) -> None:
        self._place, self._key, self._runs, self._static = place, key, runs, static
        self._run: Callable | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self._run is None and (entry := folder.read(self._place, self._key)) is not None:
            try:
                run = _from_entry(entry)
                result, self._run = jax.block_until_ready(run(*arguments)), run
                return result
            except Exception as error:  # Whatever is wrong with an entry, compiling gives the answer.
                _logger.debug("A cached program is compiled again: %r", error)
        if self._run is None:
            self._run = self._compile(arguments)
        return self._run(*arguments)

    def _compile(self, arguments: tuple) -> Callable:
        lowered = compiling.lower(self._runs, self._static, *arguments)
        compiled = lowered.compile()
        if fingerprint.source_digest() == fingerprint.SOURCE:
            try:
                folder.write(self._place, self._key, _as_entry(lowered, compiled))
            except Exception as error:
                _logger.debug("A program is not cached: %r", error)
        return compiled


@functools.lru_cache(256)
def _program(
    place: Path, runs: compiling.Runs | None, static: tuple, shapes: tuple, settings: tuple
) -> Callable:
    structure, types = shapes
    with contextlib.suppress(UnknownCodeError, OSError):
        if _is_plain(types):
            facts = [
                fingerprint.installation(),
                repr(settings),
                repr(types),
                describe((runs, static, structure)),
            ]
            return _Program(place, hashlib.sha256(json.dumps(facts).encode()).hexdigest(), runs, static)
    return functools.partial(compiling.jitted(runs), static)


def _run(place: Path, runs: compiling.Runs | None, static: tuple, *arguments: Any) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    shapes = structure, tuple(map(jax.typeof, leaves))
    return _program(place, runs, static, shapes, fingerprint.jax_settings())(*arguments)


def _applies() -> bool:
    """Only on a CPU, and only if the user has not told JAX to cache, place or debug programs another way."""
    names = "compilation_cache_dir", "default_device", "disable_jit", "debug_nans", "debug_infs"
    chosen = any(getattr(jax.config, f"jax_{name}") for name in names)
    return not chosen and fingerprint.SOURCE is not None and jax.default_backend() == "cpu"


@contextlib.contextmanager
def caching() -> Iterator[None]:
    """Within this, and in this thread alone, the programs of `compiling.bind` are kept on disk."""
    place = folder.find_folder() if _applies() else None
    token = compiling.cache.set(functools.partial(_run, place) if place else None)
    try:
        yield
    finally:
        compiling.cache.reset(token)
