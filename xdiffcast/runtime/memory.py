"""How much memory work may take, here and on the workers."""

import sys

import psutil

from . import scheduler

# The rest is for Python, the input and the work in hand.
_RESULT_SHARE = 0.7
# Rearranging a record takes twice its size.
_HELD_SHARE = 0.2
_FEWER_FORECASTS = "Ask for fewer inits=, leads= or members=, or pass obs.chunk() to get a lazy result for to_zarr."


def process_bytes() -> int:
    """Give the memory that this process may use. ``distributed``, once imported, knows a container's limit."""
    limits = [psutil.virtual_memory().total]
    if "distributed" in sys.modules:
        from distributed import get_worker, system

        limits.append(system.MEMORY_LIMIT)
        if scheduler.on_worker():
            limits.append(get_worker().memory_manager.memory_limit or limits[0])
    return min(limits)


def task_bytes() -> int:
    """Give the memory that one task may use while others run beside it, on the worker that has the least."""
    client = scheduler.client()
    if client is not None:
        workers = client.sync(client.scheduler.identity)["workers"].values()
        shares = [worker["memory_limit"] // worker["nthreads"] for worker in workers if worker["memory_limit"]]
        if shares:
            return min(shares)
    return process_bytes() // scheduler.local_threads()


def bytes_to_hold() -> int:
    """Give how many bytes of a record may be held at once. A cluster's workers can spill them to disk."""
    client = scheduler.client()
    if client is not None:
        workers = client.sync(client.scheduler.identity)["workers"].values()
        total = sum(worker["memory_limit"] or 0 for worker in workers)
        if total:
            return int(total)
    return int(_HELD_SHARE * process_bytes())


def require_room_for_result(size: int, cure: str = _FEWER_FORECASTS) -> None:
    """Refuse a result of ``size`` bytes that would not fit in memory."""
    available = process_bytes()
    if size > _RESULT_SHARE * available:
        raise ValueError(
            f"The result would take {size / 1e9:,.2f} GB, and this process has {available / 1e9:,.2f} GB. {cure}"
        )
