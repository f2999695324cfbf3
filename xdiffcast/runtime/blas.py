"""Limiting BLAS threads round a piece of work, from any number of threads at once."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks for it)
from threadpoolctl import ThreadpoolController


@cache
def _controller() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _Keeper(threading.Thread):
    """Holds the limit while any task needs it.

    OpenBLAS has one thread count for the process, and threadpoolctl lets only the thread that set it restore
    it. The first task in is seldom the last one out, so neither can be that thread.
    """

    def __init__(self) -> None:
        super().__init__(name="xdiffcast-blas", daemon=True)
        self.holders: set[object] = set()
        self.ready, self.released = threading.Event(), threading.Event()

    def run(self) -> None:
        try:
            with _controller().limit(limits=1):
                self.ready.set()
                self.released.wait()
        finally:
            self.ready.set()


_LOCK = threading.Lock()
_keeper: _Keeper | None = None


@contextmanager
def one_thread() -> Iterator[None]:
    global _keeper
    holder, keeper = object(), None
    try:
        with _LOCK:
            keeper = _keeper or _Keeper()
            keeper.holders.add(holder)
            if keeper is not _keeper:
                keeper.start()
                _keeper = keeper
        keeper.ready.wait()
        with ExitStack() as stack:
            # MKL counts by thread, and a caller's own limit can be changed only from the caller's thread.
            if any(library.num_threads > 1 for library in _controller().lib_controllers):
                stack.enter_context(_controller().limit(limits=1))
            yield
    finally:
        # In an order that leaves no dead keeper in place, if its start failed or an interrupt comes.
        with _LOCK:
            if keeper is not None:
                keeper.holders.discard(holder)
                if not keeper.holders:
                    _keeper = None if _keeper is keeper else _keeper
                    keeper.released.set()
                    if keeper.is_alive():
                        keeper.join()
