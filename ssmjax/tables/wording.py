"""How messages reach the user, name options and list things."""

import contextlib
import contextvars
import inspect
import logging
import shlex
import warnings
from collections.abc import Iterator, Sequence

_AS_FLAGS = contextvars.ContextVar("as_flags", default=False)
_FLAGS = {"inputs": "input", "past_inputs": "past_input", "totals": "total", "cutoffs": "cutoff"}


@contextlib.contextmanager
def options_as_flags() -> Iterator[None]:
    """A context in which messages name the command line's flags in place of Python's keywords."""
    token = _AS_FLAGS.set(True)
    try:
        yield
    finally:
        _AS_FLAGS.reset(token)


def option(name: str, value: str = "") -> str:
    """An option as the user would write it, with any value."""
    if _AS_FLAGS.get():
        flag = f"--{_FLAGS.get(name, name).replace('_', '-')}"
        return f"{flag} {shlex.quote(value)}" if value not in ("", "True") else flag
    return f'`{name}="{value}"`' if value.isalpha() and value != "True" else f"`{name}={value}`"


def listing(names: Sequence, most: int = 8) -> str:
    """The first few names, quoted and joined by commas, and a count of the rest."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + rest


def note(message: str) -> None:
    """Log how a part of the table was read."""
    logging.getLogger("ssmjax").info(message)


def warn(message: str) -> None:
    """Issue a warning about the user's data, attributed to the user's own line of code."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("ssmjax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
