"""Lets XLA compile a whole `lax.scan` as one CPU kernel on the versions of JAX that need asking."""

import os
import re
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

_OPTIONS = "--xla_backend_extra_options="
_THRESHOLD = "xla_cpu_small_while_loop_byte_threshold"


def with_loop_threshold(flags: str) -> str:
    """Add the threshold to a value of `XLA_FLAGS`, keeping all that it already says.

    XLA takes a value that is not a flag for the path of a file of flags.
    """
    given = flags
    if flags.strip() and not flags.lstrip().startswith("--"):
        try:
            flags = Path(flags).read_text()
        except (OSError, ValueError):
            return given
    if _THRESHOLD in flags or (flags.strip() and not flags.lstrip().startswith("--")):
        return given
    option = f"{_THRESHOLD}=10000000"

    def extend(match: re.Match) -> str:
        return f"{_OPTIONS}{match[1]}{option}{',' if match[2] else ''}{match[2]}"

    extended, count = re.subn(f"""{_OPTIONS}(["']?)([^\\s"']?)""", extend, flags)
    return extended if count else f"{flags} {_OPTIONS}{option}".strip()


def compile_loops_whole() -> None:
    """Set the flag, unless `SSMJAX_KEEP_XLA_FLAGS` is set. XLA reads it when its backend starts."""
    try:
        release = tuple(map(int, re.findall(r"\d+", version("jaxlib"))[:2]))
    except PackageNotFoundError:
        return
    if release < (0, 12) and not os.environ.get("SSMJAX_KEEP_XLA_FLAGS"):
        os.environ["XLA_FLAGS"] = with_loop_threshold(os.environ.get("XLA_FLAGS", ""))
