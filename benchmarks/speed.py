"""Time and memory, as ratios within one run. Run with ``python -m benchmarks.speed [part ...]`` on an idle machine."""

import multiprocessing
import resource
import subprocess
import sys
import tempfile
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import dask
import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

import xdiffcast
from xdiffcast.core.series import Track
from xdiffcast.diffusion.basis import exact_basis, landmark_basis
from xdiffcast.testbeds.qg import Solver, preset

from . import plain
from .common import publish, stopwatch, table

LEADS = 32


@contextmanager
def cores(count):
    with threadpool_limits(count), dask.config.set(num_workers=count):
        yield


@cache
def unit():
    """E: the seconds that one thread takes to diagonalise a symmetric 5000 x 5000 float32 matrix."""
    matrix = np.random.default_rng(0).standard_normal((5000, 5000), np.float32)
    with cores(1), stopwatch() as watch:
        scipy.linalg.eigh(matrix + matrix.T, driver="evd")
    return watch.seconds


@cache
def record(train=5000, inits=10000, size=40):
    truth = xdiffcast.lorenz96(6, steps=train + inits + LEADS, size=size, seed=0)
    observed = truth.diffcast.observe(1.0, seed=1)
    return truth, observed.isel(time=slice(train)), observed.isel(time=slice(train, -LEADS))


def job(data, **options):
    """Seconds to fit, then filter and forecast every init onto the grid; and the forecast."""
    _, train, test = data
    with stopwatch() as watch:
        forecast = train.diffcast.fit(**{"noise_variance": 1.0, "coupling": "none"} | options).forecast(
            test, leads=LEADS
        )
    return watch.seconds, forecast


def mode_8(ds):
    return np.ascontiguousarray(ds.u.diffcast.to_modes(modes=[8]).values).view(float)


def one_mode():
    from pydiffmap.diffusion_map import DiffusionMap

    truth, train, test = record()
    future = mode_8(truth)[5008:8008]
    job(record(300, 50), modes=[8])  # imports are not part of the job

    def row(name, seconds, means=None):
        error = "" if means is None else float(np.sqrt(((means[:3000, 8] - future) ** 2).sum(axis=1).mean()))
        return [name, f"{seconds:.2f}", seconds / unit(), error]

    with cores(1):
        with stopwatch() as fitting:
            model = plain.fit(mode_8(train))
        with stopwatch() as filtering:
            means = plain.forecast_means(model, plain.filter_states(model, mode_8(test)[:3000], 1 / 80), LEADS)
        rows = [
            row("plain NumPy, filter scaled up from 3000 inits", fitting.seconds + filtering.seconds * 10 / 3, means)
        ]
        for method in ("exact", "landmark", "auto"):
            seconds, forecast = job(record(), method=method, modes=[8])
            rows.append(row(f'`method="{method}"`', seconds, mode_8(forecast)))
        series = mode_8(train)
        points = np.hstack([series[4 - age : len(series) - age] for age in range(5)])
        bases = {
            "500 eigenfunctions: pydiffmap": lambda: DiffusionMap.from_sklearn(
                alpha=0.0, k=512, epsilon="bgh", n_evecs=500, bandwidth_type=-0.5, bandwidth_normalize=True
            ).fit(points),
            "500 eigenfunctions: exact basis": lambda: exact_basis(points, 500),
            "500 eigenfunctions: landmark basis": lambda: landmark_basis(points, 500, 500, 0).evaluate(points),
        }
        for name, build in bases.items():
            with stopwatch() as watch:
                build()
            rows.append(row(name, watch.seconds))
    return table(["one mode, one thread", "seconds", "in E", "RMSE at lead 8"], rows) + f"\nE = {unit():.1f} s.\n"


def whole_field():
    rows = []
    job(record(300, 50), modes=[8])
    for method in ("landmark", "auto"):
        with cores(1):
            alone = job(record(), method=method)[0]
        with cores(2):
            both = job(record(), method=method)[0]
        rows.append([f'`method="{method}", coupling="none"`', f"{alone:.1f}", f"{both:.1f}", f"{alone / both:.2f}"])
    return table(["all 21 modes", "seconds on one core", "on two", "speed-up"], rows)


def _measured(method, train, inits, size, modes):
    """Seconds; the peak of what the job allocates, less its result; and the whole process's peak."""
    data = record(train, inits, size)
    job(record(300, 50), method=method, modes=[8])
    with cores(1):
        seconds = job(data, method=method, modes=modes)[0]
        tracemalloc.start()
        forecast = job(data, method=method, modes=modes)[1]
    peak = tracemalloc.get_traced_memory()[1] - forecast.nbytes
    return seconds, peak / 1e6, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def growth():
    sizes = {
        "the job, one mode": (5000, 10000, 40, [8]),
        "50000 training steps": (50000, 10000, 40, [8]),
        "100000 inits": (5000, 100000, 40, [8]),
        "10 modes": (5000, 10000, 40, list(range(4, 14))),
        "100000 training steps, 10 inits": (100000, 10, 40, [8]),
    }
    rows = []
    for method in ("landmark", "auto"):
        results = {}
        for name, arguments in sizes.items():
            # A spawned process would inherit this one's peak memory.
            with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
                seconds, memory, process = results[name] = pool.submit(_measured, method, *arguments).result()
            base = results["the job, one mode"]
            ratios = f"{seconds / base[0]:.1f}", f"{memory:.0f}", f"{memory / base[1]:.1f}"
            rows.append([method, name, f"{seconds:.1f}", *ratios, f"{process:.0f}"])
    return table(["method", "size", "seconds", "ratio", "working MB", "ratio", "process MB"], rows)


def _best(action, repeats):
    times = []
    for _ in range(repeats):
        with stopwatch() as watch:
            action()
        times.append(watch.seconds)
    return min(times)


def details():
    _, train, test = record()
    square = np.ones((3000, 3000), np.float32)
    with cores(1), tempfile.TemporaryDirectory() as folder:
        peak = 2 * 3000**3 / _best(lambda: square @ square, 3)
        rows = [["float32 matrix product", f"{peak / 1e9:.0f} GFLOP/s"]]
        for method in ("exact", "landmark", "auto"):
            model = train.diffcast.fit(method=method, modes=[8], noise_variance=1.0)
            model.save(path := Path(folder) / "model.nc")
            rows.append([f"{method}: file size for one mode", f"{path.stat().st_size / 1e6:.2f} MB"])
            running, steps = model.start(), iter([test.isel(time=[i]) for i in range(30)])
            seconds = _best(lambda r=running, s=steps: r.update(next(s)).forecast(leads=8), 30)
            rows.append([f"{method}: one observation and a new forecast, one mode", f"{1e3 * seconds:.0f} ms"])
            if method != "auto":
                forecaster, track = model._state.groups[0].forecaster, Track(mode_8(test))
                seconds = _best(lambda f=forecaster, t=track: f.states(t, np.arange(len(t))), 1)
                size, points = len(forecaster.shift), len(forecaster.rows)
                work = len(track) * (1 + forecaster.spin_up / forecaster._period) * (4 * points * size + 2 * size**2)
                rows.append(
                    [f"{method}: the filter's share of the matrix-product rate", f"{work / seconds / peak:.0%}"]
                )
        solver = Solver(preset("atmosphere", 128), 128)
        psi = solver.random_state(np.random.default_rng(0))
        step = _best(lambda: solver.integrate(psi, 0.01, 50), 20) / 50
        rows.append(
            ["one QG step on 128 by 128 points", f"{1e3 * step:.2f} ms, or {1e3 * step / unit():.3f} thousandths of E"]
        )
    script = "import time, xarray; t = time.perf_counter(); import xdiffcast; print(time.perf_counter() - t)"
    added = min(float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(3))
    return table(["measure", "value"], [*rows, ["`import xdiffcast` after xarray", f"{added:.3f} s"]])


PARTS = {"one-mode": one_mode, "whole-field": whole_field, "growth": growth, "details": details}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        publish(f"speed-{part}", PARTS[part]())
