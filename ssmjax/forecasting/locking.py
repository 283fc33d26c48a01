"""Keeping two writers of one saved Forecaster from losing each other's rows."""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

_held: ContextVar[frozenset] = ContextVar("held", default=frozenset())


def version_of(path: str | os.PathLike) -> tuple | None:
    """What changes whenever the file is written, or None if there is no file."""
    try:
        found = Path(path).stat()
    except OSError:
        return None
    return str(Path(path).resolve()), found.st_ino, found.st_mtime_ns, found.st_size


@contextlib.contextmanager
def locked(path: str | os.PathLike) -> Iterator[None]:
    """Wait until no other process holds the file, and hold it. The system frees it if this one is killed."""
    target = Path(path).resolve()
    if target in _held.get() or not target.is_file() or os.name != "posix":
        yield
        return
    import fcntl

    while True:
        with target.open("rb") as stream:
            with contextlib.suppress(OSError):  # Some network file systems have no locks.
                fcntl.flock(stream, fcntl.LOCK_EX)
            # The writer before has put a new file in its place, and it is that which must be held.
            if os.fstat(stream.fileno()).st_ino != target.stat().st_ino:
                continue
            token = _held.set(_held.get() | {target})
            try:
                yield
            finally:
                _held.reset(token)
            return
