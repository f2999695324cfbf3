"""Tasks, and running them on the active scheduler."""

import operator
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from functools import cache, partial, reduce
from typing import Any

import cloudpickle
import dask
import dask.threaded
import numpy as np
from dask.delayed import Delayed
from threadpoolctl import ThreadpoolController

from ..core.sharing import MAPPER, TASK_MAPPER
from ..core.types import WARNING_SINK, Array, warn
from . import scheduler
from .progress import bar

# Results that one task merges, and so holds at once.
_FAN_IN = 4
# Each call that overlaps others holds a sample of its record here.
_OVERLAPPING = 4
_PENDING: ContextVar[Any] = ContextVar("pending", default=None)
_SUBMITTING = threading.Lock()
_BLAS_LOCK = threading.Lock()
_BLAS_USERS: list[Any] = []


@contextmanager
def _pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """Open a pool of threads, none of which outlives it, even after an interrupt."""
    pool = ThreadPoolExecutor(threads, "xdiffcast")
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread, for calls that may overlap.

    OpenBLAS has one limit for the process, and threadpoolctl lets only the thread that set it restore it. The first
    call in is seldom the last out, so a thread of its own holds the limit for them all.
    """
    with _BLAS_LOCK:
        if not _BLAS_USERS:
            holder = ThreadPoolExecutor(1, "xdiffcast-blas")
            _BLAS_USERS.append((holder, holder.submit(_blas().limit, limits=1).result()))
        else:
            _BLAS_USERS.append(_BLAS_USERS[0])
    try:
        # MKL counts by thread, and a limit that the caller has set can be changed only from its own thread.
        is_limited = all(library.num_threads == 1 for library in _blas().lib_controllers)
        with nullcontext() if is_limited else _blas().limit(limits=1):
            yield
    finally:
        with _BLAS_LOCK:
            holder, limit = _BLAS_USERS.pop()
            if not _BLAS_USERS:
                holder.submit(limit.restore_original_limits)
                holder.shutdown()


def _collecting(function: Callable[..., Any], *arguments: Any) -> tuple[Any, list[str]]:
    """Call a function, and return its result with the warnings that it gave."""
    messages: list[str] = []
    with _setting(WARNING_SINK, messages.append):
        return function(*arguments), messages


def _reissued(collected: Sequence[tuple[Any, list[str]]]) -> list[Any]:
    """Return the collected results, and issue each of their warnings once."""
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
    mapper = partial(_map_in_threads, threads or scheduler.local_threads())
    sink = WARNING_SINK.get() or (scheduler.warn_clients if scheduler.on_worker() else None)
    with _one_blas_thread(), _setting(MAPPER, mapper), _setting(WARNING_SINK, sink):
        yield


class _Opaque:
    """Keeps dask from walking into an argument, hashing it, or computing what it holds."""

    def __init__(self, value: Any) -> None:
        self.value = value


class _Slot(int):
    """Stands for the result of the task with this number."""


def _filled(argument: Any, results: Sequence[Any]) -> Any:
    """Put the tasks' results in the slots that stand for them."""
    if isinstance(argument, list):
        return [_filled(item, results) for item in argument]
    found = results[argument] if isinstance(argument, _Slot) else argument
    return found.value if isinstance(found, _Opaque) else found


def _call(function: Callable[..., Any], threads: int, *arguments: Any) -> Any:
    """Call a function as a task, with so many threads to share its work among."""
    with _setting(scheduler.IN_TASK, True), _setting(TASK_MAPPER, None), working(threads):
        return function(*arguments)


def _run_task(function: Callable[..., Any], threads: int, arguments: _Opaque, *results: Any) -> Any:
    return _call(function, threads, *_filled(arguments.value, results))


def task(function: Callable[..., Any], *arguments: Any, threads: int = 1) -> Delayed:
    """Defer a call. Arguments that are tasks, or lists of tasks, are replaced by their results."""
    needed: list[Delayed] = []

    def slotted(value: Any) -> Any:
        # Given a list, dask would copy the whole graph of each task in it.
        if isinstance(value, list):
            return [slotted(item) for item in value]
        if isinstance(value, Delayed):
            needed.append(value)
            return _Slot(len(needed) - 1)
        return value

    name = f"{getattr(function, '__name__', 'task').strip('_')}-{uuid.uuid4().hex}"
    held = _Opaque(slotted([*arguments]))
    return dask.delayed(partial(_run_task, function, threads), name=name)(held, *needed, dask_key_name=name)


def _listed(*results: Any) -> list[Any]:
    return list(results)


def together(*tasks: Any) -> Delayed:
    """Make one task whose result is the list of these tasks' results."""
    return task(_listed, *tasks)


def share(value: Any) -> Delayed:
    """Make one graph node that many tasks can use. The graph holds the value, so it outlives any worker or client."""
    return dask.delayed(_Opaque(value), name=f"shared-{uuid.uuid4().hex}", traverse=False)


def caller(lazy: bool) -> tuple[Callable[..., Any], Callable[[Any], Any]]:
    """Give ``task`` and ``share``; or if not ``lazy``, stand-ins for them that do the work at once."""
    return (task, share) if lazy else (operator.call, lambda value: value)


@dataclass
class _Pending:
    """The futures that overlapping calls are waiting for, by thread."""

    futures: dict[int, list[Any]] = field(default_factory=dict)
    is_stopped: bool = False


def _on_cluster(client: Any, tasks: Sequence[Any], meter: Any) -> list[Any]:
    """Compute tasks on a client. The first error, or an interrupt, cancels them all."""
    import distributed

    pending = _PENDING.get() or _Pending()
    # Scattered values would be lost with their worker, so large ones are in the graph on purpose.
    with _SUBMITTING, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
        futures = pending.futures[threading.get_ident()] = client.compute(list(tasks))
    try:
        if pending.is_stopped:
            raise CancelledError
        for future in distributed.as_completed(futures, loop=client.loop):
            if future.status != "finished":
                future.result()
            meter.update()
        return client.gather(futures)
    finally:
        client.cancel(futures)


def compute(tasks: Sequence[Any], description: str = "", progress: bool | None = False) -> list[Any]:
    """Run tasks on the active scheduler; from inside a task, in this thread."""
    if scheduler.inside_task():
        # Without callbacks of its own, dask would take the user's away from the computation round this one.
        return list(dask.compute(*tasks, scheduler="synchronous", callbacks=[]))
    keys = {item.key for item in tasks}
    active = dask.base.get_scheduler()
    with bar(len(tasks), description, progress) as meter:
        client = scheduler.client()
        if client is not None:
            return _on_cluster(client, tasks, meter)

        def count(key: Any, *_: Any) -> None:
            meter.update(key in keys)

        callbacks = [*dask.callbacks.Callback.active, (None, None, None, count, None)]
        if active not in (None, dask.threaded.get):
            return list(dask.compute(*tasks, callbacks=callbacks))
        # A pool of our own, since the caller may be a task that holds a thread of dask's.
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
    """Wrap a function, and keep its own name for the dashboard."""
    named: Any = partial(wrapper, function)
    named.__name__ = getattr(function, "__name__", "task")
    return named


def labelled(label: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function so that ``label`` stands in front of any error that it raises."""
    return _named(partial(_for_modes, label), function)


def run(
    calls: Sequence[tuple[Any, ...]], description: str = "", progress: bool | None = False, reads: bool = False
) -> list[Any]:
    """Compute each (function, *arguments). With fewer calls than cores, each gets threads to share its work out.

    ``reads`` says that some arguments are tasks that read the user's lazy data.
    """
    threads = max(1, scheduler.workers() // max(len(calls), 1))
    client = scheduler.client()
    if client is not None:
        threads = min([threads, *client.nthreads().values()])
    with _one_blas_thread():
        tasks = [task(_named(_collecting, function), *rest, threads=threads) for function, *rest in calls]
        if reads and scheduler.on_worker():
            return _reissued(read(together(*tasks)))
        return _reissued(compute(tasks, description, progress))


@contextmanager
def directing(progress: bool | None) -> Iterator[None]:
    """Let ``core.sharing.as_tasks`` use the scheduler, and a progress bar."""

    def mapper(function: Callable[[Any], Any], items: list[Any], label: str) -> list[Any]:
        if len(items) < 2:
            return list(map(function, items))
        shared = share(function)
        return run([(operator.call, shared, share(item)) for item in items], label, progress)

    with _setting(TASK_MAPPER, mapper):
        yield


def _unpacked_call(packed: Array, item: Any) -> Any:
    return cloudpickle.loads(packed.data)(item)


def _map_on_cluster(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Apply a function to each item as a task, and send the function only once."""
    if len(items) < 2:
        return [function(item) for item in items]
    packed = share(np.frombuffer(cloudpickle.dumps(function), np.uint8))
    return _reissued(compute([task(_named(_collecting, _unpacked_call), packed, share(item)) for item in items]))


def run_divisible(calls: Sequence[tuple[Any, ...]], description: str, progress: bool | None) -> list[Any]:
    """Do as ``run`` does, for calls that hand ``each`` only functions without side effects.

    One alone would leave a cluster idle, so it is directed from here, and what it shares out becomes tasks.
    """
    if scheduler.client() is None or scheduler.workers() == 1 or len(calls) != 1:
        return run([(function, *map(share, rest)) for function, *rest in calls], description, progress)
    ((function, *rest),) = calls
    with _setting(MAPPER, _map_on_cluster):
        return [function(*rest)]


def overlapping(function: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
    """Map a function that sends graphs to a cluster and waits for them. On a cluster, a few calls run at once.

    After an error or an interrupt, the graphs of the others are cancelled.
    """
    calls = list(zip(*arguments))
    client = scheduler.client()
    if client is None or len(calls) < 2 or _PENDING.get() is not None:
        return [function(*call) for call in calls]
    pending = _Pending()
    with _setting(_PENDING, pending), _pool(_OVERLAPPING) as pool:
        try:
            running = [pool.submit(copy_context().run, _collecting, function, *call) for call in calls]
            for finished in as_completed(running):
                finished.result()
            return _reissued([finished.result() for finished in running])
        finally:
            pending.is_stopped = True
            client.cancel([future for futures in list(pending.futures.values()) for future in futures])


def _combine(merge: Callable[[Any, Any], Any], *parts: Any) -> Any:
    return reduce(merge, parts)


def fold(tasks: Sequence[Delayed], merge: Callable[[Any, Any], Any] = operator.add) -> Delayed:
    """Merge results in order, a few at a time, so that they never all sit in memory."""
    level = list(tasks)
    while len(level) > 1:
        level = [task(_combine, merge, *level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)]
    return level[0]
