"""Gilpin's chaotic systems, beside N-BEATS's published scores. Run with ``python -m benchmarks.chaos [--inner]``.

With ``--inner`` the end of each training period stands in for the test period. Choose settings on that.
"""

import sys
import warnings

import dask
import numpy as np

import xdiffcast

from .common import cpu_stopwatch, publish, read, table, with_interval


def smape(forecast, truth):
    return float(np.mean(200 * np.abs(forecast - truth) / (np.abs(forecast) + np.abs(truth))))


def scores(series, train, stop):
    """Of the default and of the linear baseline; then the default's errors over its spread."""
    training, truth, leads = series[:train], series.values[train:stop], stop - train
    default, linear = (
        fit(horizon=leads).forecast(leads=range(1, leads + 1)).squeeze()
        for fit in (training.diffcast.fit, training.baseline.linear)
    )
    return (
        smape(default.x.values, truth),
        smape(linear.x.values, truth),
        np.mean(abs(default.x - truth) < 1.645 * default.x_std),
    )


def row(name, inner):
    ds = read(name)
    train, stop = ds.sizes["time"] * 5 // 6, ds.sizes["time"] - 1
    train, stop = (train * 13 // 15, train) if inner else (train, stop)
    with cpu_stopwatch() as watch:
        tasks = [dask.delayed(scores)(ds.x.isel(system=i, drop=True), train, stop) for i in range(ds.sizes["system"])]
        own, linear, covered = np.array(dask.compute(*tasks)).T
    medians = [
        with_interval(lambda i, v=v: np.median(v[i]), len(v), form=".1f") for v in (own, linear, ds.nbeats_smape.values)
    ]
    wins = f"{(own < ds.nbeats_smape).sum().item()} of {len(own)}"
    return [name, train, stop - train, *medians, wins, f"{covered.mean():.2f}", f"{watch.seconds / len(own):.1f}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore", xdiffcast.DataWarning)
    header = [
        "record",
        "train",
        "H",
        "default",
        "linear",
        "N-BEATS",
        "systems won",
        "inside the 90% range",
        "seconds each",
    ]
    text = table(header, [row(name, "--inner" in sys.argv) for name in ("dysts_15", "dysts_100")])
    print(text) if "--inner" in sys.argv else publish("dysts", text)
