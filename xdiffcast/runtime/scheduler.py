"""Which dask scheduler is active, and whether this thread is already running one of its tasks."""

import sys
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from typing import Any

import dask
import dask.local
import dask.system

from ..core.types import DataWarning
from .extras import require

IN_TASK: ContextVar[bool] = ContextVar("in_task", default=False)


def on_worker() -> bool:
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return False
    try:
        distributed.get_worker()
    except (AttributeError, ValueError):  # AttributeError: another thread is still importing it
        return False
    return True


def inside_task() -> bool:
    """Whether this thread is running a task, which must not wait for others: it holds the thread that they need."""
    return IN_TASK.get() or on_worker()


def client() -> Any:
    """The distributed client that work should go to, if there is one."""
    if inside_task():
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scatter") else None


def local_threads() -> int:
    """How many threads this process may keep busy."""
    if inside_task() or dask.base.get_scheduler() is dask.local.get_sync:
        return 1
    return dask.config.get("num_workers", None) or dask.system.CPU_COUNT


def workers() -> int:
    """How many tasks run at once."""
    active = client()
    return local_threads() if active is None else max(1, sum(active.nthreads().values()))


def warn_clients(message: str) -> None:
    """From a worker."""
    from distributed import warn

    warn(message, DataWarning)


def connected(address: str | None) -> AbstractContextManager[Any]:
    """A client of the dask.distributed scheduler at this address, if there is one."""
    return nullcontext() if address is None else require("distributed", "distributed").Client(address)
