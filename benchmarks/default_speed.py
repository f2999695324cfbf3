"""The default's time on real records, and its growth. Run with ``python -m benchmarks.default_speed [part ...]``."""

import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import scipy.signal
import xarray as xr

import xdiffcast

from .common import publish, read, stopwatch, table
from .speed import job, record, unit

RECORDS = [("Kaplan SST", "kaplan_sst", 1500), ("Tasman Sea SST", "oisst_tasman_daily", 9131)]


def _timed_records():
    seconds = {"E": unit.__wrapped__()}
    for name, file, train in RECORDS:
        values = read(file).sst
        with stopwatch() as fitting:
            model = values.isel(time=slice(train)).diffcast.fit()
        with tempfile.TemporaryDirectory() as folder:
            model.save(path := Path(folder) / "model.nc")
            with stopwatch() as loading:
                xdiffcast.load(path).forecast(leads=12)
            size = path.stat().st_size / 1e6
        seconds[f"{name}, {train} steps: fit"] = fitting.seconds
        seconds[f"load its {size:.0f} MB and forecast 12 leads"] = loading.seconds
    with stopwatch() as forecasting:
        hindcast = model.forecast(values.isel(time=slice(train, None)), leads=14)
    with stopwatch() as verifying:
        hindcast.diffcast.verify(values)
    seconds[f"its hindcast of 14 leads, {hindcast.nbytes / 1e6:.0f} MB"] = forecasting.seconds
    seconds["verify that"] = verifying.seconds
    seconds["the paper's job, with the local model"] = job(record(), coupling="auto")[0]
    return seconds


def records():
    """The first round also pays for imports, and for compiling after an installation."""
    rounds = [_timed_records() for _ in range(2)]
    best = {name: min(seconds[name] for seconds in rounds) for name in rounds[0]}
    rows = [[name, f"{value:.2f}", value / best["E"]] for name, value in best.items() if name != "E"]
    return (
        table(["work", "seconds", "in E"], rows) + f"\nE = {best['E']:.1f} s. Each time, and E, is the better of two.\n"
    )


def made_up(steps, side):
    """Daily and seasonal, and red in space and time."""
    values = np.random.default_rng(0).standard_normal((steps, side, side), np.float32)
    for axis, memory in enumerate((0.9, 0.8, 0.8)):
        values = scipy.signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], values, axis).astype(np.float32)
    values += np.cos(np.arange(steps, dtype=np.float32) * (2 * np.pi / 365.25))[:, None, None]
    return xr.DataArray(values, {"time": xr.date_range("1950", periods=steps)}, ("time", "x", "y"), "v")


def _cost(action):
    """The result, its seconds, and the peak MB that is allocated beside it."""
    with stopwatch() as watch:
        action()
    tracemalloc.start()
    result = action()
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return result, watch.seconds, (peak - held) / 1e6


def _costs(steps=2000, side=19, inits=400, leads=8):
    values = made_up(steps + inits, side)
    model, *fit = _cost(values[:steps].diffcast.fit)
    calls = model.forecast, model.terciles
    return np.array(
        [fit, *(_cost(lambda call=call: call(values[steps:], leads=range(1, leads + 1)))[1:] for call in calls)]
    )


def growth():
    _costs(800, 6, 50, 2)
    base = _costs()
    larger = {"steps": {"steps": 20000}, "cells": {"side": 60}, "inits": {"inits": 4000}, "leads": {"leads": 80}}
    rows = [["the job", *(f"{seconds:.1f} s, {memory:.0f} MB" for seconds, memory in base)]]
    for name, sizes in larger.items():
        rows.append(
            [f"ten times the {name}", *(f"{time:.1f}, {memory:.1f}" for time, memory in _costs(**sizes) / base)]
        )
    return table(["time, working memory", "`fit`", "`forecast`", "`terciles`"], rows)


PARTS = {"records": records, "field-growth": growth}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        publish(f"speed-{part}", PARTS[part]())
