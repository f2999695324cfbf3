"""The default's time on real records. Run with ``python -m benchmarks.default_speed [part ...]``."""

import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import xdiffcast

from .common import publish, read, stopwatch, table
from .speed import job, record, unit

RECORDS = [
    ("hourly tides", "tide_hourly", 26304),
    ("daily electricity use", "load_daily", 2922),
    ("laser", "laser", 5000),
    ("HadISST", "HadISST_sst_5x5", 276),
    ("Kaplan SST", "kaplan_sst", 1500),
    ("Tasman Sea SST", "oisst_tasman_daily", 9131),
]


def _backtested():
    sst = read("HadISST_sst_5x5")
    with stopwatch() as watch:
        past = sst.diffcast.fit().backtest(sst, start="2009", every=24).terciles(leads=[1], window=3)
        past.diffcast.verify(sst, dim="init")
    return watch.seconds


def _timed_records():
    seconds = {"E": unit.__wrapped__()}
    for name, file, train in RECORDS:
        values = read(file)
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
    seconds["HadISST, 372 steps: fit, and a backtest of seven fits with its terciles"] = _backtested()
    rain, indices = read("era5_peru_monthly").tp[:540], read("oras5_indices")
    with stopwatch() as fitting:
        rain.diffcast.fit(predictors=indices)
    seconds[f"rain in {rain[0].size} cells, 540 steps: fit with ten predictors"] = fitting.seconds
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


_FIRST_FIT = """
import sys, time, xarray as xr, xdiffcast
record = xr.load_dataset(sys.argv[1]).isel(time=slice(276))
start = time.perf_counter()
record.diffcast.fit()
print(time.perf_counter() - start)
"""


def compiling():
    rows = []
    for name, file in [("HadISST", "HadISST_sst_5x5"), ("sunspots, which have a limit", "sunspots")]:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-c", _FIRST_FIT, Path(os.environ["XDIFFCAST_TEST_DATA"]) / f"{file}.nc"]
            first, later = (
                float(subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": folder})) for _ in range(2)
            )
        rows.append([name, *(f"{seconds:.1f}" for seconds in (first, later, first - later))])
    return table(["276 steps of", "seconds for the first fit", "for that of a later process", "compiling"], rows)


PARTS = {"records": records, "compiling": compiling}

if __name__ == "__main__":
    warnings.simplefilter("ignore", xdiffcast.DataWarning)
    for part in sys.argv[1:] or PARTS:
        publish(f"speed-{part}", PARTS[part]())
