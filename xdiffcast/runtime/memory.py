"""How much memory work may take, here and on the workers."""

from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from . import scheduler

# The rest is for Python, the input and the work in hand.
_RESULT_SHARE = 0.7
_FEWER_FORECASTS = "Ask for fewer inits=, leads= or members=, or pass obs.chunk() to get a lazy result for to_zarr."


def cgroup_limits(root: Path = Path("/")) -> list[int]:
    """Of this process's control group and of each one above it, in either version. SLURM sets them on a parent."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    limits = []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        path = PurePosixPath(group.lstrip("/"))
        for folder in (path, *path.parents):
            with suppress(OSError, ValueError):  # not mounted here, or "max"
                limits.append(int((root / "sys/fs/cgroup" / mount / folder / name).read_text()))
    return limits


def process_bytes() -> int:
    """What this process may use: the machine's memory, or less in a container or a batch job."""
    total = psutil.virtual_memory().total
    limits = [total, *cgroup_limits()]
    if scheduler.on_worker():
        from distributed import get_worker

        limits.append(get_worker().memory_manager.memory_limit or total)
    return min(limits)


def task_bytes() -> int:
    """What one task may use while others run beside it, on the worker that has the least."""
    if (client := scheduler.client()) is not None:
        workers = client.sync(client.scheduler.identity)["workers"].values()
        if shares := [worker["memory_limit"] // worker["nthreads"] for worker in workers if worker["memory_limit"]]:
            return min(shares)
    return process_bytes() // scheduler.local_threads()


def require_room_for_result(size: int, cure: str = _FEWER_FORECASTS) -> None:
    if size > _RESULT_SHARE * (available := process_bytes()):
        raise ValueError(
            f"The result would take {size / 1e9:,.2f} GB, and this process has {available / 1e9:,.2f} GB. {cure}"
        )
