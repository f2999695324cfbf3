"""The only module that builds dask graphs."""

import operator
import os
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import fields, is_dataclass
from functools import partial, reduce
from typing import Any

import cloudpickle
import dask
import dask.system
import dask.threaded
import numpy as np
from dask.delayed import Delayed

from ..core.linalg import blocks
from ..core.types import Array
from . import blas
from .progress import bar

_EMBEDDED_BYTES, _PIECE_BYTES = 2**15, 2**20
_FAN_IN = 4


def memory_bytes() -> int:
    """The memory of this machine, or of its container."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return 16 * 2**30
    try:
        with open("/sys/fs/cgroup/memory.max") as limit:
            return min(total, int(limit.read()))
    except (OSError, ValueError):
        return total


def require_memory(size: int) -> None:
    """Refuse a result of ``size`` bytes that this machine could not hold."""
    if size > 0.7 * memory_bytes():
        raise ValueError(
            f"The result would take {size / 1e9:.1f} GB, and this machine has {memory_bytes() / 1e9:.1f} GB. "
            "Ask for fewer inits=, leads= or members=, or pass obs.chunk() to get a lazy result for to_zarr."
        )


def _client() -> Any:
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scatter") else None


def workers() -> int:
    """How many tasks the active scheduler runs at once."""
    if (client := _client()) is not None:
        return max(1, sum(client.nthreads().values()))
    return 1 if dask.base.get_scheduler() is dask.local.get_sync else tasks_per_machine()


def tasks_per_machine() -> int:
    return dask.config.get("num_workers", None) or dask.system.CPU_COUNT


class _Opaque:
    """Keeps dask from walking into an argument, hashing it, or computing what it holds."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _call(function: Callable[..., Any], threads: int, *arguments: Any) -> Any:
    with blas.limited(threads):
        return function(*(a.value if isinstance(a, _Opaque) else a for a in arguments))


def task(function: Callable[..., Any], *arguments: Any, threads: int = 1) -> Delayed:
    """A deferred call. Arguments that are tasks, or lists of tasks, are replaced by their results."""

    def deferred(value: Any) -> bool:
        return isinstance(value, Delayed) or (isinstance(value, list) and any(map(deferred, value)))

    wrapped = [argument if deferred(argument) else _Opaque(argument) for argument in arguments]
    name = f"{getattr(function, '__name__', 'task').strip('_')}-{uuid.uuid4().hex}"
    return dask.delayed(partial(_call, function, threads), name=name)(*wrapped, dask_key_name=name)


def _size(value: Any) -> int:
    if is_dataclass(value):
        return sum(_size(getattr(value, field.name)) for field in fields(value))
    if isinstance(value, list | tuple):
        return sum(map(_size, value))
    return value.nbytes if isinstance(value, np.ndarray) else 0


def share(value: Any) -> Delayed:
    """One graph node that many tasks can use. On a cluster, a large value stays out of the graph."""
    name, held = f"shared-{uuid.uuid4().hex}", _Opaque(value)
    if _size(value) <= _EMBEDDED_BYTES or (client := _client()) is None:
        return Delayed(name, {name: held})
    # Submitted, not scattered: the scheduler can then send a piece again if its worker dies.
    packed = cloudpickle.dumps(held)
    pieces = [client.submit(bytes, packed[part], pure=False) for part in blocks(len(packed), _PIECE_BYTES)]
    return dask.delayed(_reassemble, name=name)(*pieces, dask_key_name=name)


def _reassemble(*pieces: bytes) -> _Opaque:
    return cloudpickle.loads(b"".join(pieces))


def compute(tasks: Sequence[Delayed], description: str = "", progress: bool | None = False) -> list[Any]:
    """Run tasks on the active scheduler. No thread outlives the call, even an interrupted one."""
    keys, scheduler = {item.key for item in tasks}, dask.base.get_scheduler()
    with bar(len(tasks), description, progress) as meter:
        if (client := _client()) is not None:
            from distributed import as_completed

            futures = client.compute(list(tasks))
            try:
                for future in as_completed(futures, loop=client.loop):
                    if future.status == "error":
                        future.result()
                    meter.update()
                return client.gather(futures)
            finally:
                client.cancel(futures)

        def count(key: Any, *_: Any) -> None:
            meter.update(key in keys)

        callbacks = [*dask.callbacks.Callback.active, (None, None, None, count, None)]
        if scheduler not in (None, dask.threaded.get) or dask.config.get("pool", None):
            return list(dask.compute(*tasks, callbacks=callbacks))
        pool = ThreadPoolExecutor(workers(), "xdiffcast")
        try:
            return list(dask.compute(*tasks, scheduler="threads", pool=pool, callbacks=callbacks))
        finally:
            pool.shutdown(cancel_futures=True)


def _for_modes(label: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*(a.value if isinstance(a, _Opaque) else a for a in arguments))
    except Exception as error:
        if isinstance(error, ValueError) and not isinstance(error, np.linalg.LinAlgError):
            raise ValueError(f"{label}: {error}") from error
        raise RuntimeError(f"{label} failed with {type(error).__name__}: {error}") from error


def labelled(label: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, with ``label`` in front of any error it raises."""
    named: Any = partial(_for_modes, label, function)
    named.__name__ = getattr(function, "__name__", "task")
    return named


def run(calls: Sequence[tuple[Any, ...]], description: str = "", progress: bool | None = False) -> list[Any]:
    """Compute each (function, *arguments), sharing the cores out if there are fewer calls than cores."""
    if (client := _client()) is not None:
        threads = min(client.nthreads().values(), default=1) if len(calls) == 1 else 1
    else:
        threads = max(1, blas.current_threads() // max(1, min(len(calls), workers())))
    with blas.limited(threads) if client is None else nullcontext():
        return compute([task(*call, threads=threads) for call in calls], description, progress)


def in_threads(function: Callable[[Any], None], items: Sequence[Any]) -> None:
    """For work that writes into this process's memory, and so cannot go to a cluster."""
    if len(items) == 1 or workers() == 1:
        for item in items:
            function(item)
        return
    with blas.limited(1), ThreadPoolExecutor(min(workers(), tasks_per_machine()), "xdiffcast") as pool:
        list(pool.map(function, items))


def time_blocks(data: Any, rows: int) -> tuple[list[slice], list[Delayed]]:
    """A dask array as blocks of about ``rows`` steps and the whole grid, cut to suit its own chunks."""
    sizes: list[int] = []
    for size in data.chunks[0]:
        if sizes and sizes[-1] + size <= rows:
            sizes[-1] += size
        else:
            pieces = max(1, round(size / rows))
            sizes += [size // pieces + (piece < size % pieces) for piece in range(pieces)]
    stops = np.cumsum(sizes).tolist()
    whole = data.rechunk((tuple(sizes), *[-1] * (data.ndim - 1)))
    return [slice(stop - size, stop) for stop, size in zip(stops, sizes)], list(whole.to_delayed().ravel())


def _combine(merge: Callable[[Any, Any], Any], *parts: Any) -> Any:
    return reduce(merge, parts)


def fold(tasks: Sequence[Delayed], merge: Callable[[Any, Any], Any] = operator.add) -> Delayed:
    """Merge results in order, a few at a time, so that they never all sit in memory."""
    level = list(tasks)
    while len(level) > 1:
        level = [task(_combine, merge, *level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)]
    return level[0]


def lazy_array(
    pieces: Sequence[Sequence[Delayed]], chunks: Sequence[Sequence[int]], dtype: Any, part: int | None = None
) -> Any:
    """A dask array from tasks laid out over its first two axes; ``part`` picks from tasks that return tuples."""
    import dask.array
    from dask.highlevelgraph import HighLevelGraph

    name, rest = f"xdiffcast-{uuid.uuid4().hex}", (0,) * (len(chunks) - 2)
    layer: Any = {
        (name, i, j, *rest): (_pick, piece.key, part) for i, row in enumerate(pieces) for j, piece in enumerate(row)
    }
    sources: Any = [piece for row in pieces for piece in row]
    graph = HighLevelGraph.from_collections(name, layer, sources)
    meta = np.empty((0,) * len(chunks), dtype)
    return dask.array.Array(graph, name, tuple(tuple(sizes) for sizes in chunks), meta=meta)


def _pick(result: Any, part: int | None) -> Array:
    return result if part is None else result[part]


def map_rows(function: Callable[[Array], Array], data: Any, rows: int, trailing: Sequence[int], dtype: Any) -> Any:
    """``function`` over blocks of an array's first axis, lazily if the array is lazy."""
    if isinstance(data, np.ndarray):
        return np.concatenate([function(data[i : i + rows]) for i in range(0, len(data), rows)]).astype(dtype)
    spans, blocks = time_blocks(data, rows)
    shared = share(function)
    pieces = [[task(_apply, shared, block, dtype)] for block in blocks]
    chunks = [[span.stop - span.start for span in spans], *[[size] for size in trailing or [1]]]
    array = lazy_array(pieces, chunks, dtype)
    return array if trailing else array[:, 0]


def _apply(function: Callable[[Array], Array], block: Array, dtype: Any) -> Array:
    result = function(block).astype(dtype, copy=False)
    return result if result.ndim > 1 else result[:, None]


def standard_normal(like: Any, seed: np.random.SeedSequence) -> Any:
    """Noise of the shape of an array, lazy if it is. Each step has its own stream, whatever the chunks."""
    if isinstance(like, np.ndarray):
        return _noise_rows(np.arange(len(like)), like.shape[1:], seed)
    import dask.array

    rows = dask.array.arange(len(like), chunks=like.chunks[0])
    chunks = (like.chunks[0], *[(size,) for size in like.shape[1:]])
    extra = list(range(1, like.ndim))
    return rows.map_blocks(
        _noise_rows, like.shape[1:], seed, chunks=chunks, new_axis=extra, meta=np.empty((0,) * like.ndim)
    )


def _noise_rows(rows: Array, shape: tuple[int, ...], seed: np.random.SeedSequence) -> Array:
    noise, stream = np.empty((len(rows), *shape)), np.random.PCG64(seed)
    start, rng = stream.state, np.random.Generator(stream)
    for index, row in enumerate(rows):
        stream.state = start
        stream.advance(int(row) * 0x9E3779B97F4A7C15F39CC0605CEDC835 % 2**128)
        noise[index] = rng.standard_normal(shape)
    return noise
