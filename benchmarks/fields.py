"""The default on real fields that drift. Run with ``python -m benchmarks.fields [--inner] [record ...]``.

With ``--inner`` the last quarter of each training period stands in for the test period. Choose settings on that.
"""

import os
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

import xdiffcast

from .common import publish, stopwatch, table


@dataclass
class Field:
    name: str
    file: str
    variable: str
    train: int
    leads: int
    steps_per_year: float = 12

    def read(self):
        return xr.load_dataset(Path(os.environ["XDIFFCAST_TEST_DATA"]) / f"{self.file}.nc")[self.variable]


FIELDS = [
    Field("Bering Sea SST", "ersst5_bering", "sst", 648, 6),
    Field("global SST", "xmca_sst", "sst", 372, 6),
    Field("HadISST", "HadISST_sst_5x5", "sst", 276, 6),
    Field("North American warming", "A1B_north_america", "air_temperature", 170, 10, 1),
    Field("sea ice", "fice", "fice", 84, 3),
    Field("global mean temperature", "gmst", "gmst", 1692, 24),
    Field("Peru temperature", "era5_peru_monthly", "t2m", 540, 6),
    Field("global temperature", "erai_t2m_monthly", "t2m", 336, 6),
    Field("Atlantic pressure", "ncep_slp_natl_daily", "slp", 2557, 7, 365.25),
    Field("turbulent jet", "piv_jet", "v", 1500, 16, 1),
    Field("Tasman Sea SST", "oisst_tasman_daily", "sst", 9131, 14, 365.25),
]


def seasonal_cycle(values, train, period):
    """Six harmonics of monthly data or four of daily, fitted to the training rows of (step, cell)."""
    harmonics = np.arange({1: 0, 12: 6}.get(period, 4) + 1)
    angles = 2 * np.pi * np.outer(np.arange(len(values)) / period, harmonics)
    waves = np.hstack([np.cos(angles), np.sin(angles)])
    return waves @ (np.linalg.pinv(waves[:train], 1e-8) @ values[:train])


def score(field, fit, inner=False):
    """By lead from 1: the RMSE over the seasonal cycle's, and the spread over the RMSE. Then the seconds to fit."""
    record, train = field.read().transpose("time", ...), field.train
    if inner:
        record, train = record[:train], 3 * train // 4
    with stopwatch() as watch:
        model = fit(record[:train])
    forecast = model.forecast(record[train : -field.leads], leads=range(1, field.leads + 1))
    values = record.values.reshape(len(record), -1)
    values = values[:, (always := np.isfinite(values).all(axis=0))].astype(float)
    anomalies, rows = values - seasonal_cycle(values, train, field.steps_per_year), []
    for lead in range(1, field.leads + 1):
        valid = slice(train + lead, len(values) - field.leads + lead)
        mean, spread = (part.values[:, lead - 1].reshape(len(part), -1)[:, always] for part in forecast.values())
        error = np.sqrt(np.mean((mean - values[valid]) ** 2))
        rows.append(
            [error / np.sqrt(np.mean(anomalies[valid] ** 2)), np.sqrt(np.mean(spread.astype(float) ** 2)) / error]
        )
    return *np.transpose(rows), watch.seconds, model.summary().isel(mode=0)


def row(field, inner):
    rmse, spread, seconds, summary = score(field, lambda record: record.diffcast.fit(), inner)
    cells = [
        field.name,
        field.train,
        field.leads,
        rmse.mean(),
        rmse[0],
        f"{spread.mean():.2f} ({spread.min():.2f} to {spread.max():.2f})",
    ]
    cells += [f"{summary.cell_weight:.2f}", f"{summary.drift_steps:.0f}", f"{seconds:.1f}"]
    print(*(f"{cell:.3f}" if isinstance(cell, float) else cell for cell in cells), sep=" | ", flush=True)
    return cells


if __name__ == "__main__":
    warnings.simplefilter("ignore", xdiffcast.DataWarning)
    words = [word for word in sys.argv[1:] if word != "--inner"] or [""]
    rows = [row(field, "--inner" in sys.argv) for field in FIELDS if any(word in field.file for word in words)]
    if not sys.argv[1:]:
        header = [
            "record",
            "train",
            "H",
            "RMSE",
            "at lead 1",
            "spread / RMSE",
            "cells' weight",
            "drift steps",
            "seconds to fit",
        ]
        publish("fields", table(header, rows))
