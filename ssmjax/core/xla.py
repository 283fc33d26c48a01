"""Lets XLA compile a whole `lax.scan` as one CPU kernel on the versions of JAX that need asking."""

import os
from importlib.metadata import version

_OPTIONS = "--xla_backend_extra_options="
_THRESHOLD = "xla_cpu_small_while_loop_byte_threshold"


def with_loop_threshold(flags: str) -> str:
    """Add the threshold to a value of `XLA_FLAGS`, keeping all that it already says."""
    if _THRESHOLD in flags:
        return flags
    option = f"{_OPTIONS}{_THRESHOLD}=10000000"
    if _OPTIONS in flags:
        return flags.replace(_OPTIONS, f"{option},")
    return f"{flags} {option}".strip()


def compile_loops_whole() -> None:
    """Set the flag, unless `SSMJAX_KEEP_XLA_FLAGS` is set. XLA reads it when its backend starts."""
    release = tuple(int(part) for part in version("jaxlib").split(".")[:2])
    if release < (0, 12) and not os.environ.get("SSMJAX_KEEP_XLA_FLAGS"):
        os.environ["XLA_FLAGS"] = with_loop_threshold(os.environ.get("XLA_FLAGS", ""))
