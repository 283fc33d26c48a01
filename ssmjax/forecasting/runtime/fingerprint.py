"""All that a compiled program depends on, beyond its own arguments."""

import functools
import hashlib
import platform
import sys
import time
from importlib import metadata
from pathlib import Path

import jax
from jax.extend.backend import get_compile_options

import ssmjax
from ssmjax.forecasting.runtime.description import LIBRARIES

_OF_THE_PROCESSOR = ("vendor_id", "model name", "flags", "Features", "CPU implementer", "CPU part")


def source_digest() -> str | None:
    """Of the package's code. None if that cannot be read, as in a frozen program, or may not be what runs.

    After an edit or an upgrade, some of the modules in use may be old and some new.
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
"""As it was imported."""


@functools.cache
def _processor() -> list[str]:
    """Its model and instructions. Where the system does not list them, the machine's name stands for them."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    found = sorted({line for line in lines if line.startswith(_OF_THE_PROCESSOR)})
    return [platform.machine(), *(found or [platform.processor(), platform.node()])]


def _version(library: str) -> str | None:
    """That of the library in use, which may no longer be the one installed."""
    try:
        return getattr(sys.modules.get(library), "__version__", None) or metadata.version(library)
    except metadata.PackageNotFoundError:
        return None


def installation() -> list:
    # These hold XLA_FLAGS as XLA read them, whatever the variable says by now.
    options = get_compile_options(num_replicas=1, num_partitions=1).SerializeAsString()
    return [SOURCE, sys.version, list(map(_version, LIBRARIES)), options.hex(), _processor()]


def jax_settings() -> tuple:
    """All but those that only choose what JAX reports."""
    return tuple(item for item in jax.config.values.items() if "_log" not in item[0])
