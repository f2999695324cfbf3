"""The time of the paper's job, as ratios within one run. Run with ``python -m benchmarks.speed`` on an idle machine."""

from contextlib import contextmanager
from functools import cache

import dask
import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

import xdiffcast
from xdiffcast.diffusion.basis import exact_basis, landmark_basis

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


if __name__ == "__main__":
    publish("speed-one-mode", one_mode())
