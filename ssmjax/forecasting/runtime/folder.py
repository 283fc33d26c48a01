"""The cache's folder: private to its user, bounded in size, and safe for several processes at once."""

import contextlib
import functools
import hashlib
import logging
import os
import tempfile
from pathlib import Path

MOST_BYTES = 200 * 10**6
_ENDING = ".ssmjax-program"


def _is_private(status: os.stat_result) -> bool:
    """Whether only this user can write a file, as machine code needs. Windows keeps profiles private."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _parent() -> Path:
    if chosen := os.environ.get("SSMJAX_CACHE_DIR"):
        return Path(chosen)
    caches = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
    return Path(caches) / "ssmjax"


def find_folder() -> Path | None:
    """The folder, unless the cache is turned off or cannot be kept safely."""
    if os.environ.get("SSMJAX_NO_CACHE"):
        return None
    try:
        folder = _parent().expanduser().absolute() / "compiled"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat()):
            return folder
    except (OSError, RuntimeError):
        return None
    _warn_of_shared(folder)
    return None


@functools.cache
def _warn_of_shared(folder: Path) -> None:
    logging.getLogger("ssmjax").warning(
        f"The compilation cache is off, since another user owns or can write {folder}. "
        "Delete that folder, or name one of your own in SSMJAX_CACHE_DIR."
    )


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(folder: Path, key: str) -> bytes | None:
    """What was written under the key, if it is there and whole."""
    path = folder / (key + _ENDING)
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(32), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content if checksum == _checksum(key, content) else None


def write(folder: Path, key: str, content: bytes) -> None:
    """Put an entry in place all at once, if the disk allows, and make room for it."""
    with contextlib.suppress(OSError):
        # With the same ending, a draft that a killed process leaves behind is cleared away in its turn.
        handle, name = tempfile.mkstemp(_ENDING, "draft-", folder)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(key, content) + content)
            Path(name).replace(folder / (key + _ENDING))
        finally:
            Path(name).unlink(missing_ok=True)
        _trim(folder)


def remove(folder: Path, key: str) -> None:
    with contextlib.suppress(OSError):
        (folder / (key + _ENDING)).unlink()


def _trim(folder: Path) -> None:
    """Delete the least recently used entries beyond `MOST_BYTES`. Another process may be doing the same."""
    entries = []
    for path in folder.glob("*" + _ENDING):
        with contextlib.suppress(OSError):
            status = path.stat()
            entries.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()
