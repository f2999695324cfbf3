"""How the default's time and memory grow with the job. Run with ``python -m benchmarks.growth [part ...]``."""

import sys
import tracemalloc
import warnings
from functools import partial

import numpy as np
import scipy.signal
import xarray as xr

import xdiffcast

from .common import publish, stopwatch, table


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


def network(steps, stations):
    """Daily rain, with one value in thirty missing."""
    rng = np.random.default_rng(0)
    shocks = rng.standard_normal((steps, 30)) @ rng.standard_normal((30, stations)) / 6
    wetness = scipy.signal.lfilter([0.8], [1, -0.6], shocks + 0.5 * rng.standard_normal(shocks.shape), axis=0)
    rain = np.where(rng.random(shocks.shape) < 1 / 30, np.nan, 8 * np.maximum(wetness - 0.3, 0) ** 1.5).astype("f4")
    return xr.DataArray(rain, {"time": xr.date_range("1990", periods=steps)}, ["time", "station"], "rain")


def _hourly(steps):
    values = made_up(steps, 1).values.ravel() + np.cos(2 * np.pi * np.arange(steps) / 24)
    return xr.DataArray(values, {"time": xr.date_range("1990", periods=steps, freq="h")}, name="v").diffcast.fit


def _moving(side):
    texture = made_up(2, side).values[0]
    values = np.stack([np.roll(texture, step, axis=1) for step in range(60)]) + 0.1 * made_up(60, side).values
    return xr.DataArray(values, dims=["time", "y", "x"], name="v").diffcast.fit


def _forced(steps):
    rain = network(steps, 1)[:, 0].fillna(0)
    flow = rain.copy(data=scipy.signal.lfilter([0.1], [1, -0.9], rain) + 0.1).rename("flow")
    return partial(flow.diffcast.fit, forcing=rain)


def _guided(side):
    field = made_up(360, side).assign_coords(time=xr.date_range("1990", periods=360, freq="MS"))
    issues = xr.concat([field.shift(time=-lead) + field[::-1].values for lead in range(3)], "lead")
    archive = issues.rename(time="init").assign_coords(lead=("lead", np.arange(3), {"units": "months"}))
    return partial(field.diffcast.fit, guidance=archive)


def _target(call, side=19, regions=0, **asked):
    values = made_up(1010, side)
    if regions:
        asked["regions"] = values[0].copy(data=np.arange(side * side).reshape(side, side) % regions).drop_vars("time")
    return partial(getattr(values[:1000].diffcast.fit(), call), values[1000:], leads=[1], **{"window": 7} | asked)


def others():
    jobs = {
        "fit 30 stations' rain; stations": lambda k: network(2000, 30 * k).diffcast.fit,
        "fit 3000 hours; steps": lambda k: _hourly(3000 * k),
        "fit a moving field of 40 by 40; cells": lambda k: _moving(round(40 * k**0.5)),
        "fit a river on 1500 days' rain; steps": lambda k: _forced(1500 * k),
        "fit 8 by 8 cells with guidance; cells": lambda k: _guided(round(8 * k**0.5)),
        "50 members; members": lambda k: _target("ensemble", members=50 * k),
        "terciles of 4 regions; regions": lambda k: _target("terciles", regions=4 * k),
        "the same; cells": lambda k: _target("terciles", round(19 * k**0.5), regions=4),
        "a week's peak; steps of the window": lambda k: _target("forecast", how="max", window=7 * k),
        "a spell over a quantile; cells": lambda k: _target(
            "probability", round(19 * k**0.5), above_quantile=0.9, spell=3
        ),
    }
    rows = []
    for name, job in jobs.items():
        (small := job(1))()
        (seconds, memory), (later, more) = (_cost(action)[1:] for action in (small, job(10)))
        ratios = later / seconds, more / memory
        rows.append([*name.split("; "), f"{seconds:.1f} s, {memory:.0f} MB", *(f"{ratio:.1f}" for ratio in ratios)])
    return table(["job", "ten times the", "as it is", "time", "working memory"], rows)


PARTS = {"field-growth": growth, "other-growth": others}

if __name__ == "__main__":
    warnings.simplefilter("ignore", xdiffcast.DataWarning)
    for part in sys.argv[1:] or PARTS:
        publish(f"speed-{part}", PARTS[part]())
