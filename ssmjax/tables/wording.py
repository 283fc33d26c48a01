"""How messages name options and list things."""

import contextlib
import contextvars
import shlex
from collections.abc import Iterator, Sequence

_AS_FLAGS = contextvars.ContextVar("as_flags", default=False)
_FLAGS = {"inputs": "input"}


@contextlib.contextmanager
def options_as_flags() -> Iterator[None]:
    """Within this, messages name the command line's flags in place of Python's keywords."""
    token = _AS_FLAGS.set(True)
    try:
        yield
    finally:
        _AS_FLAGS.reset(token)


def option(name: str, *values: str) -> str:
    """An option as the user would write it, with any values."""
    if _AS_FLAGS.get():
        flag = f"--{_FLAGS.get(name, name).replace('_', '-')}"
        return " ".join(f"{flag} {shlex.quote(value)}" for value in values) or flag
    return f"`{name}={list(values) if len(values) > 1 else ''.join(values)}`"


def listing(names: Sequence, most: int = 8) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + rest
