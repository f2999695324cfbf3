"""From Zarr to Zarr on two small workers. Run with ``python -m benchmarks.out_of_core [case ...]``.

It needs 3 GB of disk.
"""

import sys
import tempfile
import threading
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import dask.array
import numpy as np
import psutil
import scipy.signal
import xarray as xr
from distributed import Client, LocalCluster

import xdiffcast  # noqa: F401

from .common import publish, stopwatch, table

WAVES, CHUNK_VALUES = 12, 2**22


class Case(NamedTuple):
    train: int
    inits: int
    leads: int
    coords: dict
    masked: bool = False
    worker_memory: str = "1GB"


def globe(rows):
    centres = (np.arange(2 * rows) + 0.5) * 180 / rows
    return {"lat": ("lat", centres[:rows] - 90), "lon": ("lon", centres)}


CASES = {
    "half a degree": Case(1461, 40, 7, globe(360)),
    "one degree, with land": Case(1461, 40, 7, globe(180), masked=True),
}


def _block(amplitudes, shape, masked, block_id=None):
    rng, (y, x) = np.random.default_rng(0), (2 * np.pi * np.arange(size, dtype="f4") / size for size in shape)
    k, m, phase = rng.integers(1, 6, WAVES), rng.integers(-5, 6, WAVES), rng.uniform(0, 6, WAVES)
    patterns = np.cos(k[:, None, None] * x + m[:, None, None] * y[:, None] + phase[:, None, None])
    noise = np.random.default_rng(block_id[0]).random((len(amplitudes), *shape), np.float32)
    values = np.tensordot(amplitudes, patterns.astype("f4"), 1) + noise - 0.5
    values[:, masked & (np.hypot(x - np.pi, y[:, None] - np.pi) < 1.8)] = np.nan
    return values


def write(ds, path):
    """Uncompressed, since compressing would take the same time whatever made the values, and flatter the ratios."""
    ds.to_zarr(path, consolidated=False, encoding={name: {"compressors": None} for name in ds})


def write_source(path, case):
    """A dozen slowly varying waves, one with a seasonal cycle, plus noise."""
    steps, shape = case.train + case.inits + case.leads, [len(coord[1]) for coord in case.coords.values()]
    shocks = np.random.default_rng(1).standard_normal((steps, WAVES))
    amplitudes = scipy.signal.lfilter([0.3], [1, -0.95], shocks, axis=0)
    amplitudes[:, 0] += 3 * np.cos(2 * np.pi * np.arange(steps) / 365.25)
    rows = dask.array.from_array(amplitudes.astype("f4"), (CHUNK_VALUES // np.prod(shape), WAVES))
    meta, chunks = np.empty((0, 0, 0), "f4"), (rows.chunks[0], *shape)
    data = rows.map_blocks(_block, shape, case.masked, new_axis=2, chunks=chunks, meta=meta)
    dates = xr.date_range("1980-01-01", periods=steps, freq="D")
    write(xr.Dataset({"v": (("time", *case.coords), data)}, case.coords | {"time": dates}), path)


def _counted(block, log):
    with open(log, "ab") as file:
        file.write(b".")
    return block


@contextmanager
def peak_memory(pids):
    """The largest resident size of each of some processes."""
    processes, peaks, done = [psutil.Process(pid) for pid in pids], np.zeros(len(pids)), threading.Event()

    def watch():
        while not done.wait(0.1):
            np.maximum(peaks, [process.memory_info().rss for process in processes], out=peaks)

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()


def measure(folder, case):
    log, target = folder / "reads", folder / "result.zarr"
    source = xr.open_zarr(folder / "source.zarr", consolidated=False)
    source["v"] = source.v.copy(data=source.v.data.map_blocks(_counted, log, meta=source.v.data._meta))
    train, later = source.isel(time=slice(case.train)), source.isel(time=slice(case.train, -case.leads))
    options = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0", memory_limit=case.worker_memory)
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        pids = set(client.run(lambda: psutil.Process().pid).values())
        # Imports and compiling are no part of any of the jobs.
        train.v[:400, :8, :8].diffcast.fit().forecast(later.v[:60, :8, :8], leads=2).compute()
        with peak_memory([psutil.Process().pid, *pids]) as peaks:
            log.write_bytes(b"")
            with stopwatch() as fitting:
                model = train.diffcast.fit()
            reads = log.stat().st_size / train.v.data.npartitions
            with stopwatch() as writing:
                write(model.forecast(later, leads=case.leads), target)
            hindcast = xr.open_zarr(target, consolidated=False)
            with stopwatch() as verifying:
                scores = hindcast.diffcast.verify(source, climatology=train).compute().sel(lead=hindcast.lead[1])
        killed = len(pids - set(client.run(lambda: psutil.Process().pid).values()))
    return {
        "days by cells": f"{case.train} by " + " by ".join(map(str, source.v.shape[1:])),
        "GB of the record, and of the hindcast": f"{train.nbytes / 1e9:.1f}, {hindcast.nbytes / 1e9:.1f}",
        "reads of each chunk in the fit": f"{reads:.1f}",
        "seconds to fit, hindcast and verify": ", ".join(f"{one.seconds:.0f}" for one in (fitting, writing, verifying)),
        "peak GB of the client, and of a worker": f"{peaks[0] / 1e9:.2f}, {peaks[1:].max() / 1e9:.2f}",
        "workers killed": killed,
        "RMSE and spread at lead 1": f"{float(scores.v_rmse):.3f}, {float(scores.v_spread):.3f}",
    }


def run(case):
    with tempfile.TemporaryDirectory() as name:
        write_source(Path(name) / "source.zarr", case)
        return measure(Path(name), case)


if __name__ == "__main__":
    results = {name: run(CASES[name]) for name in sys.argv[1:] or CASES}
    keys = next(iter(results.values()))
    text = table(["", *results], [[key, *(result[key] for result in results.values())] for key in keys])
    print(text) if sys.argv[1:] else publish("out-of-core", text)
