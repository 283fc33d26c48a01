"""All that a compiled program depends on, beyond its own arguments."""

import functools
import hashlib
import platform
import sys
import time
from importlib import metadata
from pathlib import Path

import jax

import ssmjax
from ssmjax.forecasting.runtime.description import LIBRARIES

_OF_THE_PROCESSOR = ("vendor_id", "model name", "flags", "Features", "CPU implementer", "CPU part")


def source_digest() -> str | None:
    """A hash of the package's source, or None if that cannot be read or has changed since the import.

    A frozen program has no source. After an edit or an upgrade, the modules in use may be old and new.
    """
    digest, paths = hashlib.sha256(), sorted(Path(ssmjax.__file__).parent.rglob("*.py"), key=str)
    imported_at = vars(ssmjax)["_IMPORTED_AT"]  # The stub lists public names alone.
    try:
        for path in paths:
            digest.update(path.read_bytes() + b"\0")
            if imported_at <= path.stat().st_ctime <= time.time():
                return None
    except OSError:
        return None
    return digest.hexdigest() if paths else None


SOURCE = source_digest()
"""The hash of the source as it was imported."""


@functools.cache
def _processor() -> list[str]:
    """The processor's model and instruction sets, or the machine's name where the system lists neither."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    found = sorted({line for line in lines if line.startswith(_OF_THE_PROCESSOR)})
    return [platform.machine(), *(found or [platform.processor(), platform.node()])]


def _version(library: str) -> str | None:
    """The version of a library as it was imported, which may no longer be the one installed."""
    try:
        return getattr(sys.modules.get(library), "__version__", None) or metadata.version(library)
    except metadata.PackageNotFoundError:
        return None


def installation() -> list:
    """The source, the versions and the processor. XLA's flags are left to the key of JAX's own cache."""
    return [SOURCE, sys.version, list(map(_version, LIBRARIES)), _processor()]


def jax_settings() -> tuple:
    """JAX's settings, but for those of its logs and caches, which change no program."""
    return tuple(
        item for item in jax.config.values.items() if "_log" not in item[0] and "_cache" not in item[0]
    )
