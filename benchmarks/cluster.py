"""How a fit scales on a cluster. Run with ``python -m benchmarks.cluster [part ...]``.

Each job runs on real local clusters of one and of two workers. A machine with two cores can show no more, so the run
on one worker is also recorded, task by task, and replayed on more.
"""

import heapq
import sys
import tempfile
import time
import tracemalloc
import warnings
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import dask
import xarray as xr
from dask.callbacks import Callback
from distributed import Client, LocalCluster, SchedulerPlugin

import xdiffcast

from .common import publish, read, stopwatch, table
from .out_of_core import Case, globe, write_source

# The scheduler's time for each task, and the bytes that move between workers in a second.
OVERHEAD, BANDWIDTH = 1e-3, 1e9
WORKERS = (1, 2, 8, 64)


class Task(NamedTuple):
    seconds: float
    size: int
    inputs: list


class Graph(NamedTuple):
    wait: float
    """The client's own work before it, with the time to send it."""
    tasks: dict


class Recorder(SchedulerPlugin):
    def __init__(self):
        self.graphs, self.last = [], time.time()

    def update_graph(self, scheduler, **_):
        self.graphs.append(Graph(time.time() - self.last, {}))
        self.scheduler = scheduler

    def transition(self, key, start, finish, *_, startstops=(), **__):
        if (start, finish) == ("processing", "memory"):
            state = self.scheduler.tasks[key]
            seconds = sum(span["stop"] - span["start"] for span in startstops if span["action"] == "compute")
            self.graphs[-1].tasks[key] = Task(seconds, state.nbytes, [other.key for other in state.dependencies])
            self.last = time.time()


def makespan(tasks, workers):
    """List scheduling: each task, in the order in which it ran, goes to the worker that is free first."""
    free, finished = [(0.0, worker) for worker in range(workers)], {}
    for count, (key, task) in enumerate(tasks.items(), 1):
        ready, worker = heapq.heappop(free)
        inputs = [(*finished[other], tasks[other].size) for other in task.inputs if other in finished]
        start = max(ready, count * OVERHEAD, *(end for end, _, _ in inputs))
        end = start + task.seconds + sum(size for _, holder, size in inputs if holder != worker) / BANDWIDTH
        finished[key] = end, worker
        heapq.heappush(free, (end, worker))
    return max(end for end, _ in free)


class Pretending(Client):
    """It says that it has many workers, so that the graphs are those of a cluster."""

    def nthreads(self, *_, **__):
        return dict.fromkeys(range(WORKERS[-1]), 1)


@contextmanager
def warm_client(workers, kind):
    options = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0", threads_per_worker=1)
    with LocalCluster(n_workers=workers, **options) as cluster, kind(cluster) as client:
        client.run(_compile)
        yield client


def _compile():
    with dask.config.set(scheduler="synchronous"):
        read("oisst_tasman_daily").isel(time=slice(800), lat=slice(3), lon=slice(3)).diffcast.fit()


def _measure(record):
    """The real seconds on one worker and on two, and then the replayed ones."""
    with warm_client(1, Pretending) as client:
        client.cluster.scheduler.add_plugin(recorder := Recorder())
        with stopwatch() as alone:
            record.diffcast.fit()
        after = time.time() - recorder.last
    with warm_client(2, Client), stopwatch() as paired:
        record.diffcast.fit()
    waits = after + sum(graph.wait for graph in recorder.graphs)
    replayed = [waits + sum(makespan(graph.tasks, count) for graph in recorder.graphs) for count in WORKERS]
    tasks = sum(len(graph.tasks) for graph in recorder.graphs)
    return [*(f"{seconds:.0f}" for seconds in (alone.seconds, paired.seconds, *replayed)), tasks]


@contextmanager
def stored(steps, rows):
    with tempfile.TemporaryDirectory() as folder:
        write_source(path := Path(folder) / "source.zarr", Case(steps, 0, 0, globe(rows)))
        yield xr.open_zarr(path, consolidated=False)


def scaling():
    _compile()
    rows = [["Tasman Sea SST, 9131 days, in memory", *_measure(read("oisst_tasman_daily").isel(time=slice(9131)))]]
    with stored(3650, 90) as record:
        rows.append(["a made-up 2° globe, 3650 days, from Zarr", *_measure(record)])
    header = ["real, on 1", "real, on 2", *(f"replayed on {count}" for count in WORKERS), "tasks"]
    publish("cluster", table(["seconds to fit", *header], rows))


class Peaks(Callback):
    """The most that one task allocates, and that is allocated between graphs, on the synchronous scheduler."""

    def __init__(self):
        super().__init__()
        self.of_task = self.of_client = self.before = 0

    def _start(self, graph):
        self.of_client = max(self.of_client, tracemalloc.get_traced_memory()[1])

    def _pretask(self, *_):
        tracemalloc.reset_peak()
        self.before = tracemalloc.get_traced_memory()[0]

    def _posttask(self, *_):
        self.of_task = max(self.of_task, tracemalloc.get_traced_memory()[1] - self.before)

    def _finish(self, *_):
        tracemalloc.reset_peak()


def _peaks(steps, rows):
    with stored(steps, rows) as record, dask.config.set(scheduler="synchronous"), Peaks() as peaks:
        tracemalloc.start()
        record.diffcast.fit()
        peaks._start(None)
        tracemalloc.stop()
    return [
        f"{steps} by {2 * rows**2}",
        *(f"{size / 1e6:.0f}" for size in (record.nbytes, peaks.of_task, peaks.of_client)),
    ]


def memory():
    _compile()
    rows = [_peaks(*size) for size in ((2900, 60), (29000, 60), (2900, 190))]
    publish("cluster-memory", table(["days by cells", "the record, MB", "a task's peak", "the client's peak"], rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore", xdiffcast.DataWarning)
    for part in sys.argv[1:] or ["scaling", "memory"]:
        globals()[part]()
