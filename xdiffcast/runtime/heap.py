"""Letting a task use again the memory that it frees, on a dask worker.

A worker is started with MALLOC_TRIM_THRESHOLD_ set, so that its resident size is what it holds. As a side effect,
glibc then maps every array over 128 kB afresh, and faulting those pages in takes longer than the arithmetic on them.
"""

import ctypes
import os
import platform
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

# From malloc.h: M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, and the default of the latter.
_TRIM_OPTION, _MAP_OPTION, _DEFAULT_MAP = -1, -3, 2**17
# Left alone, glibc itself would come to keep arrays of up to 32 MB.
_WORKING_MAP, _WORKING_TRIM = 2**25, 2**25
# Seconds. The tasks that read and write between ours gain as much, and a trim after every task would undo the gain.
_LINGER = 0.5

_LOCK = threading.Lock()
_holders = 0
_last_release: float | None = None
"""None while the settings are the worker's own."""


@cache
def _glibc() -> Any:
    """The C library, if it is glibc and its one setting is that one, which can then be put back."""
    settings = [name for name in os.environ if name.startswith("MALLOC_") or name == "GLIBC_TUNABLES"]
    if settings != ["MALLOC_TRIM_THRESHOLD_"] or not os.environ[settings[0]].isdigit():
        return None
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def _restore_when_idle(library: Any) -> None:
    global _last_release
    while True:
        time.sleep(_LINGER / 2)
        with _LOCK:
            if not _holders and time.monotonic() - (_last_release or 0) > _LINGER:
                library.mallopt(_MAP_OPTION, _DEFAULT_MAP)
                library.mallopt(_TRIM_OPTION, int(os.environ["MALLOC_TRIM_THRESHOLD_"]))
                library.malloc_trim(0)
                _last_release = None
                return


@contextmanager
def reused() -> Iterator[None]:
    """Keep freed memory for this work, and give it back soon after the last such work has ended."""
    global _holders, _last_release
    if (library := _glibc()) is None:
        yield
        return
    with _LOCK:
        if _last_release is None:
            # First, so that the settings never change without a thread to put them back.
            threading.Thread(target=_restore_when_idle, args=(library,), name="xdiffcast-heap", daemon=True).start()
            library.mallopt(_MAP_OPTION, _WORKING_MAP)
            library.mallopt(_TRIM_OPTION, _WORKING_TRIM)
            _last_release = time.monotonic()
        _holders += 1
    try:
        yield
    finally:
        with _LOCK:
            _holders, _last_release = _holders - 1, time.monotonic()
