"""From Zarr to Zarr on two small workers. Run with ``python -m benchmarks.out_of_core [case ...]``.

It needs 15 GB of disk.
"""

import shutil
import sys
import tempfile
import threading
import time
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

WAVES, CHUNK = 12, 50


class Case(NamedTuple):
    train: int
    inits: int
    leads: int
    coords: dict
    masked: bool = False
    worker_memory: str = "1GB"


CASES = {
    "periodic": Case(7700, 240, 7, {dim: (dim, np.arange(256), {"modulo": 256}) for dim in "yx"}),
    "masked": Case(7700, 240, 7, {dim: (dim, np.arange(256)) for dim in "yx"}, masked=True),
    "globe": Case(14610, 365, 30, {"lat": ("lat", np.arange(-89.5, 90)), "lon": ("lon", np.arange(0.5, 360))}),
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
    rows = dask.array.from_array(amplitudes.astype("f4"), (CHUNK, WAVES))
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


def copy_of(source, size):
    """As many bytes of the source, read again from its start if it has fewer."""
    steps = round(size / source.v[0].nbytes)
    whole = source.v.data[: len(source.time) // CHUNK * CHUNK]
    parts = [whole.map_blocks(np.copy, name=f"copy-{n}") for n in range(-(-steps // len(whole)))]
    return xr.Dataset({"v": (source.v.dims, dask.array.concatenate(parts)[:steps])})


def _median_seconds(action, target):
    """Of three runs, each with ``target`` removed first. One run of these short jobs may be out by half."""
    seconds = []
    for _ in range(3):
        shutil.rmtree(target, ignore_errors=True)
        time.sleep(1)  # for the workers to let go of the last job
        with stopwatch() as watch:
            action()
        seconds.append(watch.seconds)
    return float(np.median(seconds))


def measure(folder, case):
    log, target = folder / "reads", folder / "result.zarr"
    source = xr.open_zarr(folder / "source.zarr", consolidated=False)
    source["v"] = source.v.copy(data=source.v.data.map_blocks(_counted, log, meta=source.v.data._meta))
    train, later = source.isel(time=slice(case.train)), source.isel(time=slice(case.train, -case.leads))
    options = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0", memory_limit=case.worker_memory)
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        pids = set(client.run(lambda: psutil.Process().pid).values())
        # Imports, and a cold disk cache, are no part of any of the jobs.
        train.v[:400, :8, :8].diffcast.fit().forecast(later.v[:60, :8, :8], leads=2).compute()
        train.std("time").compute()
        with peak_memory([psutil.Process().pid, *pids]) as peaks:
            passing = _median_seconds(lambda: train.std("time").compute(), target)
            log.write_bytes(b"")
            with stopwatch() as fitting:
                model = train.diffcast.fit()
            reads = log.stat().st_size / train.v.data.npartitions
            writing = _median_seconds(lambda: write(model.forecast(later, leads=case.leads), target), target)
        sample = xr.open_zarr(target, consolidated=False).isel(init=slice(None, None, 8), lead=[1]).compute()
        size = model.forecast(later, leads=case.leads).nbytes
        copying = _median_seconds(lambda: write(copy_of(source, size), target), target)
        killed = len(pids - set(client.run(lambda: psutil.Process().pid).values()))
    truth = source.v.sel(time=sample.valid_time.compute())
    rmse, spread = (float((part**2).mean()) ** 0.5 for part in (sample.v - truth, sample.v_std))
    return {
        "steps by cells": f"{case.train} by " + " by ".join(map(str, source.v.shape[1:])),
        "source GB": f"{train.nbytes / 1e9:.1f}",
        "modes": model.summary().sizes["mode"],
        "reads of the source in the fit": f"{reads:.1f}",
        "fit, and one pass: seconds": f"{fitting.seconds:.1f}, {passing:.1f}",
        "fit over one pass": f"{fitting.seconds / passing:.1f}",
        "inits by leads": f"{case.inits} by {case.leads + 1}",
        "hindcast GB": f"{size / 1e9:.1f}",
        "hindcast, and copy: seconds": f"{writing:.1f}, {copying:.1f}",
        "hindcast over copy": f"{writing / copying:.1f}",
        "peak GB: client, worker": f"{peaks[0] / 1e9:.2f}, {peaks[1:].max() / 1e9:.2f}",
        "workers killed": killed,
        "RMSE, spread at lead 1": f"{rmse:.3f}, {spread:.3f}",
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
