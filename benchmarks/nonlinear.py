"""The weights that the nonlinear experts earn on real records. Run with ``python -m benchmarks.nonlinear``."""

import warnings

import numpy as np

import xdiffcast

from .common import publish, read, table
from .moving import RECORDS as MOVING
from .records import real_cases
from .series import RECORDS as SERIES

HEADER = ["record", "diffusion", "iterated kernels", "held-out RMSE that those remove", "advection"]


def training_records():
    yield from ((case.name, case.training) for case in real_cases())
    for name, (file, train, _, _) in SERIES.items():
        if file != "short_monthly":
            yield name, read(file).isel(time=slice(train))
    for name, (file, variable, train, _, _) in MOVING.items():
        yield name, read(file)[variable].isel(time=slice(train))


def weights(record):
    """Means over the modes, by their variance."""
    summary = record.diffcast.fit().summary()
    mean = summary[["nonlinear_weight", "iterated_weight", "nonlinear_gain", "motion_weight"]].fillna(0)
    both, iterated, gain, advection = map(float, mean.weighted(summary.variance_share).mean().values())
    return [both - iterated, iterated, gain, advection]


if __name__ == "__main__":
    warnings.simplefilter("ignore", xdiffcast.DataWarning)
    found = {name: np.round(weights(record), 2).tolist() for name, record in training_records()}
    rows = [[name, *(f"{value:.2f}" if value else "" for value in row)] for name, row in found.items() if any(row)]
    rest = "; ".join(name for name, row in found.items() if not any(row))
    publish("nonlinear", f"{table(HEADER, rows)}\nAll of them are under 0.005 on: {rest}.\n")
