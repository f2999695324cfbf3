"""Forecasting each member of a model's ensemble as a record of its own."""

from collections.abc import Callable
from typing import Any

import xarray as xr

from ..reading.results import joined_runs
from ..reading.structure import MEMBER
from .predicting.outside import RawInputs


def runs_of(data: Any) -> xr.DataArray | None:
    """Give the labels of a record's members, if it has several."""
    has_runs = isinstance(data, xr.Dataset | xr.DataArray) and data.sizes.get(MEMBER, 1) > 1
    return data[MEMBER] if has_runs else None


def _own(given: Any, runs: xr.DataArray, index: int) -> Any:
    """Select one run's member of an input that has the record's own members. Any other input serves them all."""
    if isinstance(given, list | tuple):
        return [_own(one, runs, index) for one in given]
    found = runs_of(given)
    is_matched = found is not None and found.variable.equals(runs.variable)
    return given.isel({MEMBER: index}, drop=True) if is_matched else given


def each_run(forecast: Callable[[Any, RawInputs], xr.Dataset], obs: Any, inputs: RawInputs) -> xr.Dataset:
    """Forecast each member of ``obs`` by itself, and join the results."""
    runs = runs_of(obs)
    if runs is None:
        return forecast(obs, inputs)
    results = []
    for index in range(runs.size):
        own = RawInputs(_own(inputs.predictors, runs, index), _own(inputs.forcing, runs, index), inputs.guidance)
        results.append(forecast(obs.isel({MEMBER: index}, drop=True), own))
    return joined_runs(results, runs.values)
