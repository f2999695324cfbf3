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
    """Tell whether this thread belongs to a distributed worker."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return False
    try:
        distributed.get_worker()
    except (AttributeError, ValueError):  # AttributeError: another thread is still importing it
        return False
    return True


def inside_task() -> bool:
    """Tell whether this thread is running a task, which must not wait for others: they may need its thread."""
    return IN_TASK.get() or on_worker()


def client() -> Any:
    """Give the distributed client that work should go to, if there is one."""
    if inside_task():
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scatter") else None


def local_threads() -> int:
    """Count the threads that this process may keep busy."""
    if inside_task() or dask.base.get_scheduler() is dask.local.get_sync:
        return 1
    return dask.config.get("num_workers", None) or dask.system.CPU_COUNT


def workers() -> int:
    """Count the tasks that run at once."""
    active = client()
    return local_threads() if active is None else max(1, sum(active.nthreads().values()))


def warn_clients(message: str) -> None:
    """Send a DataWarning from a worker to its clients."""
    from distributed import warn

    warn(message, DataWarning)


def connected(address: str | None) -> AbstractContextManager[Any]:
    """Connect to the dask.distributed scheduler at this address, if one is given."""
    return nullcontext() if address is None else require("distributed", "distributed").Client(address)
