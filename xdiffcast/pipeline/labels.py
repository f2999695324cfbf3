"""Labelling results as Datasets."""

from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import whole_number
from ..core.types import Array, warn
from ..encoding.climate import in_unseen_season
from .state import ModelState


def read_leads(leads: Any) -> Array:
    """Ascending step counts."""
    if isinstance(leads, Integral) or not np.iterable(leads):
        return np.arange(whole_number("leads", leads, 0) + 1)
    steps = np.asarray(leads)
    if steps.ndim != 1 or not steps.size or steps.dtype.kind not in "iu" or steps.min() < 0:
        raise ValueError(f"leads={leads!r} is not valid: pass a number of steps, or a list of whole steps from 0 up.")
    return np.unique(steps).astype(np.int64)


def time_coordinates(model: ModelState, stamps: Array, leads: Array) -> dict[str, xr.Variable]:
    return {
        "init": xr.Variable("init", stamps, {"standard_name": "forecast_reference_time", "long_name": "init"}),
        "lead": model.axis.lead_coordinate(leads),
        "valid_time": xr.Variable(
            ("init", "lead"),
            model.axis.later(stamps, leads),
            {"standard_name": "time", "long_name": "valid time"},
        ),
    }


def warn_of_unseen_seasons(model: ModelState, steps: Array, leads: Array) -> None:
    for variable in model.variables:
        if variable.seen_seasons is not None:
            unseen = in_unseen_season(model.axis, variable.seen_seasons, steps[:, None] + leads)
            if unseen.any():
                warn(
                    f"{unseen.sum()} valid times fall in a season never seen in training: "
                    f"{variable.name!r} is NaN at them."
                )


def as_forecast(model: ModelState, arrays: dict[str, tuple[Any, ...]], stamps: Array, leads: Array) -> xr.Dataset:
    """From each variable's mean and deviation, or from its members."""
    layout, variables = model.layout, {}
    coords = time_coordinates(model, stamps, leads)
    if seasonal := [variable.name for variable in model.variables if variable.climate.cycles.frequencies.size]:
        coords["valid_time"].attrs["seasonal_variables"] = "\n".join(seasonal)  # verify must remove their cycles
    for name, parts in arrays.items():
        attrs, grid = layout.attrs[name], list(layout.sizes[name])
        if len(parts) == 1:
            variables[name] = xr.Variable(["init", "lead", "member", *grid], parts[0], attrs)
            coords["member"] = xr.Variable("member", np.arange(parts[0].shape[2]), {"standard_name": "realization"})
            continue
        spread = {key: value for key, value in attrs.items() if key != "standard_name"}
        spread["long_name"] = f"standard deviation of {attrs.get('long_name', name)}"
        variables[name] = xr.Variable(["init", "lead", *grid], parts[0], attrs)
        variables[f"{name}_std"] = xr.Variable(["init", "lead", *grid], parts[1], spread)
    coords |= {name: coord.copy() for name, coord in layout.coords.items()}
    return xr.Dataset(variables, coords, {"source": f"xdiffcast {model.name}"})
