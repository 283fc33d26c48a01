"""Keeping programs on disk, so that a later process neither traces nor compiles them.

`jax.export` saves the tracing, and JAX's persistent cache the compiling. An entry is a zip archive of what
each wrote, since JAX's own folder has no check of who wrote a file, or of whether it is whole.
"""

import contextlib
import functools
import hashlib
import io
import json
import logging
import tempfile
import threading
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from ssmjax.core import compiling
from ssmjax.forecasting.runtime import fingerprint, folder
from ssmjax.forecasting.runtime.description import UnknownCodeError, describe, rebuild

_logger = logging.getLogger("ssmjax")
_JAX_SETTINGS = threading.Lock()
_EXPORTED, _RESULT = "ssmjax_program.exported", "ssmjax_program.json"


@contextlib.contextmanager
def _persistent_cache(place: Path) -> Iterator[None]:
    """Turn JAX's persistent cache on in a folder. Its settings are process-wide, so they are put back."""
    settings = {
        "jax_compilation_cache_dir": str(place),
        "jax_persistent_cache_min_compile_time_secs": 0,
        "jax_persistent_cache_enable_xla_caches": "none",  # These would make the folder part of JAX's key.
    }

    def apply(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        reset_cache()

    with _JAX_SETTINGS:
        before = {name: getattr(jax.config, name) for name in settings}
        try:
            apply(settings)
            yield
        finally:
            apply(before)


def _export(static: tuple, arguments: tuple, place: Path) -> None:
    """Trace a program from leaves to leaves, and write it and its result's structure to a folder."""
    leaves, structure = jax.tree.flatten(arguments)

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        outputs, result = jax.tree.flatten(compiling.call(static, *jax.tree.unflatten(structure, leaves)))
        description = describe(result)
        if rebuild(description) != result:
            raise UnknownCodeError(result)
        (place / _RESULT).write_text(json.dumps(description))
        return outputs

    (place / _EXPORTED).write_bytes(jax.export.export(jax.jit(flat))(*leaves).serialize())


def _compile(runs: compiling.Runs | None, arguments: tuple, place: Path) -> Callable:
    """The program that was exported to a folder, compiled through JAX's cache in that folder."""
    exported = jax.export.deserialize(bytearray((place / _EXPORTED).read_bytes()))
    result = rebuild(json.loads((place / _RESULT).read_text()))

    def ssmjax_program(*arguments: Any) -> Any:  # JAX names its file after this function.
        return jax.tree.unflatten(result, exported.call(*jax.tree.leaves(arguments)))

    with _persistent_cache(place):
        return jax.jit(ssmjax_program, compiler_options=compiling.options(runs)).lower(*arguments).compile()


def _load(place: Path, key: str, runs: compiling.Runs | None, static: tuple, arguments: tuple) -> Callable:
    """The compiled program. What its entry lacks is made, and added to the entry."""
    with tempfile.TemporaryDirectory(prefix="ssmjax-", ignore_cleanup_errors=True) as name:
        unpacked = Path(name)
        if entry := folder.read(place, key):
            zipfile.ZipFile(io.BytesIO(entry)).extractall(unpacked)
        before = set(unpacked.iterdir())
        if not entry:
            _export(static, arguments, unpacked)
        compiled = _compile(runs, arguments, unpacked)
        files = set(unpacked.glob("*ssmjax_program*"))
        if files != before and fingerprint.source_digest() == fingerprint.SOURCE:
            with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
                for file in files:
                    archive.write(file, file.name)
            folder.write(place, key, packed.getvalue())
    return compiled


class _CachedProgram:
    """A function for arguments of one shape, which is loaded or compiled when it is first run."""

    def __init__(self, place: Path, key: str, runs: compiling.Runs | None, static: tuple) -> None:
        self._place, self._key, self._runs, self._static = place, key, runs, static
        self._run: Callable | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self._run is not None:
            return self._run(*arguments)
        try:
            self._run = _load(self._place, self._key, self._runs, self._static, arguments)
        except Exception as error:
            # A fault of the program itself is raised again here. Only the cache's own reach the warning.
            run = functools.partial(compiling.jitted(self._runs), self._static)
            result, self._run = run(*arguments), run
            folder.remove(self._place, self._key)
            if not isinstance(error, UnknownCodeError):
                _logger.warning(
                    f"The compilation cache failed, so a program was compiled without it ({error!r}). "
                    "Results are the same. SSMJAX_NO_CACHE=1 turns the cache off."
                )
            return result
        return self._run(*arguments)


@functools.lru_cache(256)
def _program(
    place: Path, runs: compiling.Runs | None, static: tuple, shapes: tuple, settings: tuple
) -> Callable:
    structure, types = shapes
    try:
        facts = [fingerprint.installation(), repr(settings), repr(types), describe((runs, static, structure))]
    except UnknownCodeError:
        return functools.partial(compiling.jitted(runs), static)
    return _CachedProgram(place, hashlib.sha256(json.dumps(facts).encode()).hexdigest(), runs, static)


def _run(place: Path, runs: compiling.Runs | None, static: tuple, *arguments: Any) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    shapes = structure, tuple(map(jax.typeof, leaves))
    return _program(place, runs, static, shapes, fingerprint.jax_settings())(*arguments)


def _applies() -> bool:
    """Whether to cache: on a CPU, unless the user has told JAX how to cache, place or debug programs."""
    names = "compilation_cache_dir", "default_device", "disable_jit", "debug_nans", "debug_infs"
    with _JAX_SETTINGS:
        chosen = any(getattr(jax.config, f"jax_{name}") for name in names)
    return not chosen and fingerprint.SOURCE is not None and jax.default_backend() == "cpu"


@contextlib.contextmanager
def caching() -> Iterator[None]:
    """Keep the programs of `compiling.bind` on disk, within this context and in this thread alone."""
    place = folder.find_folder() if _applies() else None
    token = compiling.cache.set(functools.partial(_run, place) if place else None)
    try:
        yield
    finally:
        compiling.cache.reset(token)
