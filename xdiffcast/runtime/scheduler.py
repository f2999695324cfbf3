"""Which dask scheduler is active, and whether this thread is already running one of its tasks."""

import sys
from typing import Any

import dask
import dask.local
import dask.system

from ..core.types import DataWarning


def on_worker() -> bool:
    if (distributed := sys.modules.get("distributed")) is None:
        return False
    try:
        distributed.get_worker()
    except (AttributeError, ValueError):  # AttributeError: another thread is still importing it
        return False
    return True


def inside_task() -> bool:
    """A task that waited for other tasks would hold the thread that they need."""
    frame: Any = sys._getframe()
    while frame is not None and frame.f_code is not dask.local.execute_task.__code__:
        frame = frame.f_back
    return frame is not None or on_worker()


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
    return local_threads() if (active := client()) is None else max(1, sum(active.nthreads().values()))


def warn_clients(message: str) -> None:
    """From a worker."""
    from distributed import warn

    warn(message, DataWarning)


def is_submitting(client: Any) -> bool:
    """Whether this thread is preparing a graph for this client. ``compute(scheduler=...)`` may name another."""
    frame: Any = sys._getframe()
    while frame is not None:
        module, function = frame.f_globals.get("__name__"), frame.f_code.co_name
        if module == "distributed.client" and frame.f_locals.get("self") is client:
            return True
        if module == "dask.base" and function in ("compute", "persist"):
            return getattr(frame.f_locals.get("schedule"), "__self__", None) is client
        frame = frame.f_back
    return False
