"""From Zarr to Zarr on two workers of 1 GB. Run with ``python -m benchmarks.out_of_core``; it needs 12 GB of disk."""

import argparse
import pickle
import shutil
import tempfile
import threading
from pathlib import Path

import dask.array
import numpy as np
import psutil
import scipy.signal
import xarray as xr
from distributed import Client, LocalCluster

import xdiffcast  # noqa: F401

from .common import publish, stopwatch, table

WAVES, CHUNK, LEADS = 12, 50, 7


def _block(amplitudes, size, block_id=None):
    rng, points = np.random.default_rng(0), 2 * np.pi * np.arange(size, dtype="f4") / size
    k, m, phase = rng.integers(1, 6, WAVES), rng.integers(-5, 6, WAVES), rng.uniform(0, 6, WAVES)
    patterns = np.cos(k[:, None, None] * points + m[:, None, None] * points[:, None] + phase[:, None, None])
    noise = np.random.default_rng(block_id[0]).random((len(amplitudes), size, size), np.float32)
    return np.tensordot(amplitudes, patterns.astype("f4"), 1) + noise - 0.5


def write_source(path, steps, size):
    """A dozen slowly varying waves plus noise, uncompressed."""
    amplitudes = scipy.signal.lfilter(
        [0.3], [1, -0.95], np.random.default_rng(1).standard_normal((steps, WAVES)), axis=0
    )
    rows = dask.array.from_array(amplitudes.astype("f4"), (CHUNK, WAVES))
    data = rows.map_blocks(
        _block, size, new_axis=2, chunks=(rows.chunks[0], size, size), meta=np.empty((0, 0, 0), "f4")
    )
    coords = {dim: (dim, np.arange(size), {"modulo": size}) for dim in "yx"} | {"time": np.arange(steps)}
    xr.Dataset({"v": (("time", "y", "x"), data)}, coords).to_zarr(
        path, consolidated=False, encoding={"v": {"compressors": None}}
    )


def _counted(block, log):
    with open(log, "ab") as file:
        file.write(b".")
    return block


class PeakMemory(threading.Thread):
    """The largest resident size of each of some processes."""

    def __init__(self, pids):
        super().__init__()
        self.processes, self.peaks, self.done = (
            [psutil.Process(pid) for pid in pids],
            [0] * len(pids),
            threading.Event(),
        )

    def run(self):
        while not self.done.wait(0.1):
            self.peaks = [max(peak, process.memory_info().rss) for peak, process in zip(self.peaks, self.processes)]


def job(folder, masked, inits):
    log, target = folder / "reads", folder / "hindcast.zarr"
    log.write_bytes(b"")
    source = xr.open_zarr(folder / "source.zarr", consolidated=False)
    source["v"] = source.v.copy(data=source.v.data.map_blocks(_counted, log, meta=source.v.data._meta))
    if masked:
        source = source.where(
            (source.x - source.x.mean()) ** 2 + (source.y - source.y.mean()) ** 2 > source.x.size**2 / 12
        )
    options = dict(
        n_workers=2, threads_per_worker=1, memory_limit="1GB", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        pids = set(client.run(lambda: psutil.Process().pid).values())
        (memory := PeakMemory([psutil.Process().pid, *pids])).start()
        try:
            with stopwatch() as fitting:
                model = source.diffcast.fit(method="landmark")
            reads = log.stat().st_size / source.v.data.npartitions
            with stopwatch() as writing:
                hindcast = model.forecast(source, leads=LEADS, inits=source.time[-inits - LEADS : -LEADS])
                hindcast.to_zarr(
                    target, consolidated=False, encoding={name: {"compressors": None} for name in hindcast}
                )
        finally:
            memory.done.set()
            memory.join()
        killed = len(pids - set(client.run(lambda: psutil.Process().pid).values()))
        graph = len(pickle.dumps(dict(hindcast.v.data.__dask_graph__())))
        sample = xr.open_zarr(target, consolidated=False).isel(init=slice(20), lead=[1]).compute()
        skill = sample.diffcast.verify(source.sel(time=sample.valid_time.values.ravel()).compute())
    shutil.rmtree(target)
    gigabytes = [
        f"{size / 1e9:.2f}" for size in (source.nbytes, hindcast.nbytes, memory.peaks[0], max(memory.peaks[1:]))
    ]
    times = f"{fitting.seconds:.0f}", f"{writing.seconds:.0f}"
    relative = f"{skill.v_rmse.item():.2f}, {skill.v_spread.item():.2f}"
    return [
        "masked" if masked else "periodic",
        model.summary().sizes["mode"],
        *gigabytes,
        killed,
        f"{reads:.1f}",
        f"{graph / 1e6:.1f}",
        *times,
        relative,
    ]


def main(steps, size, inits):
    with tempfile.TemporaryDirectory() as name:
        write_source(Path(name) / "source.zarr", steps, size)
        rows = [job(Path(name), masked, inits) for masked in (False, True)]
    header = ["field", "modes", "source GB", "hindcast GB", "client peak GB", "worker peak GB", "workers killed"]
    header += ["reads of the source in fit", "graph MB", "fit s", "hindcast s", "RMSE, spread at lead 1"]
    return table(["", *(row[0] for row in rows)], list(zip(header, *rows))[1:])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=25000)
    steps = parser.parse_args().steps
    result = main(steps, 256, steps // 25)
    publish("out-of-core", result) if steps == parser.get_default("steps") else print(result)
