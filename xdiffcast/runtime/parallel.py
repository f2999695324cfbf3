"""Tasks, and running them on the active scheduler."""

import operator
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any

import cloudpickle
import dask
import dask.threaded
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from ..core.arithmetic import blocks
from ..core.sharing import MAPPER
from ..core.sizes import bytes_held
from ..core.types import WARNING_SINK, Array, warn
from . import blas, heap, memory, scheduler
from .progress import bar

# A larger value would be sent again with every graph that holds it; pieces stay under dask's warning.
_EMBEDDED_BYTES, _PIECE_BYTES = 2**15, 2**20
# Results that one task merges, and so holds at once.
_FAN_IN = 4


@contextmanager
def _pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """No thread outlives it, even after an interrupt."""
    pool = ThreadPoolExecutor(threads, "xdiffcast")
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _warning_to(sink: Callable[[str], None] | None) -> Iterator[None]:
    token = WARNING_SINK.set(sink)
    try:
        yield
    finally:
        WARNING_SINK.reset(token)


def _collecting(function: Callable[..., Any], *arguments: Any) -> tuple[Any, list[str]]:
    messages: list[str] = []
    with _warning_to(messages.append):
        return function(*arguments), messages


def _reissued(collected: Sequence[tuple[Any, list[str]]]) -> list[Any]:
    """The results. Each of their warnings is issued once, here."""
    for message in dict.fromkeys(message for _, messages in collected for message in messages):
        warn(message)
    return [result for result, _ in collected]


def _map_in_threads(threads: int, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    if threads == 1 or len(items) < 2:
        return [function(item) for item in items]
    with _pool(threads) as pool:
        return _reissued(list(pool.map(partial(_collecting, _call, function, 1), items)))


@contextmanager
def working(threads: int | None = None) -> Iterator[None]:
    """Keep BLAS to one thread, and let ``core.sharing.each`` use the cores in its place.

    On small matrices the thread pools of NumPy's and SciPy's BLAS spend their time spinning against each other.
    """
    token = MAPPER.set(partial(_map_in_threads, threads or scheduler.local_threads()))
    sink = WARNING_SINK.get() or (scheduler.warn_clients if scheduler.on_worker() else None)
    try:
        with blas.one_thread(), _warning_to(sink):
            yield
    finally:
        MAPPER.reset(token)


class _Opaque:
    """Keeps dask from walking into an argument, hashing it, or computing what it holds."""

    def __init__(self, value: Any) -> None:
        self.value = value


class _Slot(int):
    """Stands for the result of the task with this number."""


def _filled(argument: Any, results: Sequence[Any]) -> Any:
    if isinstance(argument, list):
        return [_filled(item, results) for item in argument]
    found = results[argument] if isinstance(argument, _Slot) else argument
    return found.value if isinstance(found, _Opaque) else found


def _call(function: Callable[..., Any], threads: int, *arguments: Any) -> Any:
    with working(threads), heap.reused():
        return function(*arguments)


def _run_task(function: Callable[..., Any], threads: int, arguments: _Opaque, *results: Any) -> Any:
    return _call(function, threads, *_filled(arguments.value, results))


def task(function: Callable[..., Any], *arguments: Any, threads: int = 1) -> Delayed:
    """A deferred call. Arguments that are tasks, or lists of tasks, are replaced by their results."""
    needed: list[Delayed] = []

    def slotted(value: Any) -> Any:
        # Given a list, dask would copy the whole graph of each task in it.
        if isinstance(value, list):
            return [slotted(item) for item in value]
        if isinstance(value, Delayed):
            needed.append(value)
            return _Slot(len(needed) - 1)
        return value

    name, held = (
        f"{getattr(function, '__name__', 'task').strip('_')}-{uuid.uuid4().hex}",
        _Opaque(slotted([*arguments])),
    )
    return dask.delayed(partial(_run_task, function, threads), name=name)(held, *needed, dask_key_name=name)


def queued(item: Delayed) -> Delayed:
    """Have a cluster hold a task back until a worker is idle, as it does those that read data.

    dask writes one variable of a Dataset before the next, so tasks that make several would pile up the later ones.
    """
    if hasattr(node := item.dask[item.key], "_data_producer"):  # older versions lack it, and spill instead
        node._data_producer = True
    return item


def _listed(*results: Any) -> list[Any]:
    return list(results)


def together(*tasks: Any) -> Delayed:
    """One task whose result is the list of theirs."""
    return task(_listed, *tasks)


class _Reassembler:
    """It holds the pieces' futures. An optimised graph has only their keys, and the cluster would let them go."""

    def __init__(self, futures: Sequence[Any] = ()) -> None:
        self.futures = futures

    def __call__(self, *pieces: bytes) -> _Opaque:
        return cloudpickle.loads(b"".join(pieces))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reassembler, ()


class _Portable(Mapping[str, Any]):
    """The graph of a large value: its pieces on the cluster when that client is to run it, and otherwise itself."""

    def __init__(self, name: str, held: _Opaque, client: Any) -> None:
        packed = cloudpickle.dumps(held)
        # Submitted, not scattered: the scheduler can then send a piece again if its worker dies.
        self.pieces = [client.submit(bytes, packed[part], pure=False) for part in blocks(len(packed), _PIECE_BYTES)]
        self.name, self.held, self.client = name, held, client

    def __getitem__(self, key: str) -> Any:
        if key != self.name:
            raise KeyError(key)
        is_there = self.client.status == "running" and not any(piece.cancelled() for piece in self.pieces)
        at_home = is_there and scheduler.is_submitting(self.client)
        return (_Reassembler(self.pieces), *self.pieces) if at_home else self.held

    def __iter__(self) -> Iterator[str]:
        return iter([self.name])

    def __len__(self) -> int:
        return 1

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def share(value: Any) -> Delayed:
    """One graph node that many tasks can use. On a cluster, a large value stays out of the graph."""
    name, held = f"shared-{uuid.uuid4().hex}", _Opaque(value)
    if bytes_held(value) <= _EMBEDDED_BYTES or (client := scheduler.client()) is None:
        return Delayed(name, {name: held})
    return Delayed(name, HighLevelGraph({name: MaterializedLayer(_Portable(name, held, client))}, {name: set()}))


def caller(lazy: bool) -> tuple[Callable[..., Any], Callable[[Any], Any]]:
    """``task`` and ``share``, or stand-ins for them that do the work at once."""
    return (task, share) if lazy else (operator.call, lambda value: value)


def compute(tasks: Sequence[Any], description: str = "", progress: bool | None = False) -> list[Any]:
    """Run tasks on the active scheduler; from inside a task, in this thread."""
    if scheduler.inside_task():
        # Without callbacks of its own, dask would take the user's away from the computation round this one.
        return list(dask.compute(*tasks, scheduler="synchronous", callbacks=[]))
    keys, active = {item.key for item in tasks}, dask.base.get_scheduler()
    with bar(len(tasks), description, progress) as meter:
        if (client := scheduler.client()) is not None:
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
        if active not in (None, dask.threaded.get) or dask.config.get("pool", None):
            return list(dask.compute(*tasks, callbacks=callbacks))
        with _pool(scheduler.workers()) as pool:
            return list(dask.compute(*tasks, scheduler="threads", pool=pool, callbacks=callbacks))


def read(item: Delayed, description: str = "", progress: bool | None = False) -> Any:
    """Compute a task that reads the user's lazy data, which may be persisted where only the cluster can reach it."""
    if not scheduler.on_worker():
        return compute([item], description, progress)[0]
    from distributed import worker_client

    with worker_client() as client:  # gives the worker's thread back while this waits
        return client.compute(item, sync=True)


def _for_modes(label: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        if isinstance(error, ValueError) and not isinstance(error, np.linalg.LinAlgError):
            raise ValueError(f"{label}: {error}") from error
        raise RuntimeError(f"{label} failed with {type(error).__name__}: {error}") from error


def _named(wrapper: Callable[..., Any], function: Callable[..., Any]) -> Callable[..., Any]:
    """The wrapped function, under its own name on the dashboard."""
    named: Any = partial(wrapper, function)
    named.__name__ = getattr(function, "__name__", "task")
    return named


def labelled(label: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, with ``label`` in front of any error it raises."""
    return _named(partial(_for_modes, label), function)


def run(calls: Sequence[tuple[Any, ...]], description: str = "", progress: bool | None = False) -> list[Any]:
    """Compute each (function, *arguments). With fewer calls than cores, each gets threads to share its work out."""
    threads = max(1, scheduler.workers() // max(len(calls), 1))
    if (client := scheduler.client()) is not None:
        threads = min([threads, *client.nthreads().values()])
    with blas.one_thread():
        tasks = [task(_named(_collecting, function), *rest, threads=threads) for function, *rest in calls]
        return _reissued(compute(tasks, description, progress))


def _spread(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    return function(*arguments)


def hold(function: Callable[..., Any], arguments: tuple[Any, ...], size: float) -> Any:
    """Its result; but on a cluster whose workers each have ``size`` bytes to spare, a task whose result stays there."""
    if (client := scheduler.client()) is None or size > memory.task_bytes():
        return function(*arguments)
    # As one value, so that arguments which share arrays still do.
    collecting, threads = _named(_collecting, _named(_spread, function)), min(client.nthreads().values(), default=1)
    return client.persist(task(collecting, share(arguments), threads=threads))


def _on_held(function: Callable[..., Any], held: tuple[Any, list[str]], arguments: tuple[Any, ...]) -> Any:
    return function(held[0], *arguments)


def warn_of(held: Any) -> None:
    """Issue the warnings of what ``hold`` left on a cluster."""
    if isinstance(held, Delayed):
        _reissued([(None, read(task(operator.itemgetter(1), held)))])


def run_beside(calls: Sequence[tuple[Any, ...]], description: str, progress: bool | None) -> list[Any]:
    """Each (function, what ``hold`` gave, *arguments), where that is."""
    remote = [(_named(_on_held, f), held, share(tuple(rest))) for f, held, *rest in calls if isinstance(held, Delayed)]
    done = iter(run(remote, description, progress) if remote else ())
    return [next(done) if isinstance(held, Delayed) else function(held, *rest) for function, held, *rest in calls]


def _unpacked_call(packed: Array, item: Any) -> Any:
    return cloudpickle.loads(packed.data)(item)


def _map_on_cluster(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    if len(items) < 2:
        return [function(item) for item in items]
    packed = share(np.frombuffer(cloudpickle.dumps(function), np.uint8))
    return _reissued(compute([task(_named(_collecting, _unpacked_call), packed, share(item)) for item in items]))


def run_divisible(calls: Sequence[tuple[Any, ...]], description: str, progress: bool | None) -> list[Any]:
    """As ``run``, for calls that hand ``each`` only functions without side effects.

    If they are too few to keep a cluster busy, they are directed from here, and what they share out becomes tasks.
    """
    workers = scheduler.workers()
    if scheduler.client() is None or workers == 1 or len(calls) > max(1, workers // 4):
        return run([(function, *map(share, rest)) for function, *rest in calls], description, progress)
    results, token = [], MAPPER.set(_map_on_cluster)
    try:
        with bar(len(calls), description, progress) as meter:
            for function, *rest in calls:
                results.append(function(*rest))
                meter.update()
    finally:
        MAPPER.reset(token)
    return results


def _combine(merge: Callable[[Any, Any], Any], *parts: Any) -> Any:
    return reduce(merge, parts)


def fold(tasks: Sequence[Delayed], merge: Callable[[Any, Any], Any] = operator.add) -> Delayed:
    """Merge results in order, a few at a time, so that they never all sit in memory."""
    level = list(tasks)
    while len(level) > 1:
        level = [task(_combine, merge, *level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)]
    return level[0]
