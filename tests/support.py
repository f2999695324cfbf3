"""Made-up records, and helpers that several test files use."""

from contextlib import contextmanager

import dask
import numpy as np
import pytest
import scipy.signal
import xarray as xr


def red_noise(shape, memory=0.9, seed=0):
    """Unit-variance AR(1) along the first axis."""
    steps, *rest = np.atleast_1d(shape)
    noise = np.random.default_rng(seed).standard_normal((steps + 200, *rest))
    return scipy.signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=0)[200:]


def logistic_map(steps):
    """A chaotic series that its last value fixes."""
    values = [0.3]
    for _ in range(steps - 1):
        values.append(3.9 * values[-1] * (1 - values[-1]))
    return np.array(values)


def series(values, time=None):
    return xr.Dataset({"v": ("time", values)}, {"time": np.arange(len(values)) if time is None else time})


def dates(count, freq="MS", start="1990-01-01", calendar="standard"):
    return xr.date_range(start, periods=count, freq=freq, calendar=calendar, use_cftime=calendar != "standard")


def field(steps=120, lon=(10.0, 20.0, 30.0, 40.0, 50.0), seed=0):
    """Three smooth, persistent patterns and a little noise, monthly."""
    lat, lon = np.array([-20.0, 0.0, 30.0, 60.0]), np.array(lon)
    y, x = np.meshgrid(np.radians(lat), np.radians(lon), indexing="ij")
    patterns = np.stack([2 * np.cos(y) * np.cos(x), np.sin(2 * y + 3 * x), 0.5 * np.sin(3 * y) + 0 * x])
    values = np.tensordot(red_noise((steps, 3), seed=seed), patterns, 1)
    values += 0.1 * np.random.default_rng(seed + 1).standard_normal(values.shape)
    coords = {
        "time": dates(steps),
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", lon, {"units": "degrees_east"}),
    }
    attrs = {"units": "K", "standard_name": "sea_surface_temperature"}
    return xr.Dataset({"v": (("time", "lat", "lon"), 280 + values, attrs)}, coords)


def globe(steps=120):
    return field(steps, np.arange(8) * 45.0)


def split(ds, train):
    return ds.isel(time=slice(train)), ds.isel(time=slice(train, None))


def outlook(ds, leads=3, **options):
    """A quick forecast from the end of a record."""
    return ds.diffcast.fit(method="landmark", **options).forecast(leads=leads)


def assert_same_values(a, b, tolerance=2e-3):
    for name in a.data_vars:
        np.testing.assert_allclose(a[name], b[name].transpose(*a[name].dims), rtol=0, atol=tolerance)


@contextmanager
def nothing_computed():
    def refuse(*_, **__):
        raise AssertionError("dask computed something")

    with dask.config.set(scheduler=refuse):
        yield


@contextmanager
def cluster(**options):
    """The client of a local cluster whose workers have one thread. It is not the default scheduler."""
    distributed = pytest.importorskip("distributed")
    local = dict(host="127.0.0.1", dashboard_address=None, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"})
    with (
        distributed.LocalCluster(threads_per_worker=1, protocol="tcp://", **local, **options) as workers,
        distributed.Client(workers, set_as_default=False) as client,
    ):
        yield client


def kalman_filter(observed, memory, noise):
    """Analysis means and variances for ``red_noise``, one step at a time."""
    mean, variance, means, variances = 0.0, 1.0, [], []
    for value in observed:
        mean, variance = memory * mean, memory**2 * variance + 1 - memory**2
        if np.isfinite(value):
            gain = variance / (variance + noise)
            mean, variance = mean + gain * (value - mean), (1 - gain) * variance
        means.append(mean)
        variances.append(variance)
    return np.array(means), np.array(variances)


def rms(values):
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def moments_of(density):
    mean = (density * density.value).integrate("value")
    return mean, (density * (density.value - mean) ** 2).integrate("value") ** 0.5
