"""Flushing, locking and permissions on the local disk, on each operating system."""

import os
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

_fcntl: Any = import_module("fcntl") if os.name == "posix" else None
# Seconds, on Windows. No save takes this long.
_LOCK_TIMEOUT = 600


def _flush(descriptor: int) -> None:
    if hasattr(_fcntl, "F_FULLFSYNC"):  # on macOS, fsync stops at the drive's cache
        with suppress(OSError):  # not every file system has it
            _fcntl.fcntl(descriptor, _fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def sync(path: Path) -> None:
    """Put a file, or a folder's list of names, on the disk."""
    if path.is_dir() and _fcntl is None:
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        _flush(descriptor)
    except OSError:
        if not path.is_dir():  # some network file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def is_locked(path: Path) -> bool:
    """Whether another program has a file open for writing through HDF5."""
    if _fcntl is None:
        return False
    with path.open("rb") as file:
        try:
            _fcntl.flock(file, _fcntl.LOCK_SH | _fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return False


def _create_when_absent(path: Path) -> int:
    deadline = time.monotonic() + _LOCK_TIMEOUT
    while True:
        try:
            return os.open(path, os.O_CREAT | os.O_EXCL | getattr(os, "O_TEMPORARY", 0))
        except FileExistsError as error:
            if time.monotonic() > deadline:
                raise BlockingIOError(f"Another save holds {str(path)!r}. If none is running, delete it.") from error
            time.sleep(0.05)


@contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Wait for other saves to this path. The system releases the lock of a process that dies."""
    with ExitStack() as stack:
        if _fcntl is None:
            stack.callback(os.close, _create_when_absent(path.with_name(f".{path.name}.lock")))
        else:
            with suppress(OSError):  # some network file systems have no locks
                stack.callback(os.close, descriptor := os.open(path.parent, os.O_RDONLY))
                _fcntl.flock(descriptor, _fcntl.LOCK_EX)
        yield


def copy_permissions(old: Path, new: Path) -> None:
    """The mode, access lists, group and owner, as far as this user may set them."""
    status = old.stat()
    for owner in (-1, status.st_uid):
        with suppress(OSError, AttributeError):
            os.chown(new, owner, status.st_gid)
    with suppress(OSError):
        shutil.copystat(old, new)
        os.utime(new)
