"""Labelling results as Datasets."""

from typing import Any

import numpy as np
import xarray as xr

from ...core.types import Array, warn
from ...reading.results import axis_note, limits_note
from ...reading.stamps import Times
from ...transforms.climatology import in_unseen_season
from ..state import ModelState
from .decoding import Decoder

# Microseconds ahead, which 64 bits can still count.
_LATEST = 8e18
# The share of the RMSE that it removes.
_CLEAR_DRIFT = 0.02
# The spread changes little within this factor of the last validated lead.
_EXTRAPOLATION = 2


def time_coordinates(model: ModelState, times: Times, leads: Array) -> dict[str, xr.Variable]:
    axis = model.axis
    if axis.kind != "numeric" and leads[-1] * axis.length > _LATEST:
        raise ValueError(
            f"leads reaches {leads[-1]} steps of {axis.describe()}, past the last date there is. Pass fewer."
        )
    init = axis.labelled("init", times.stamps, {"standard_name": "forecast_reference_time", "long_name": "init"})
    if (
        axis.clock is not None
        and times.labels.dtype.kind in "iuf"
        and np.allclose(init.values, times.labels, rtol=0, atol=1e-3)
    ):
        init = init.copy(data=times.labels)  # bit for bit
    attrs = {"standard_name": "time", "long_name": "valid time"} | axis_note(axis, model.layout)
    valid = axis.labelled(("init", "lead"), axis.later(times.stamps, leads), attrs)
    return {"init": init, "lead": axis.lead_coordinate(leads), "valid_time": valid}


def warn_of_hindsight(model: ModelState, steps: Array, reach: int) -> None:
    first, last = model.axis.locate(model.period)[0]
    if inside := int(((steps < last) & (steps + reach >= first)).sum()) * bool(reach):
        warn(
            f"{inside} inits lie in the training period, so the model has seen what followed them, and their skill "
            "and spread will flatter it. For honest past forecasts use model.backtest(...), or choose later inits=. "
            "If the observations are of another run, ignore this."
        )


def _warn_of_unseen_seasons(model: ModelState, steps: Array, leads: Array) -> None:
    for codec in model.codecs:
        if (unseen := in_unseen_season(model.axis, codec.seen_seasons, steps[:, None] + leads)).any():
            warn(f"{unseen.sum()} valid times fall in a season never seen in training: {codec.name!r} is NaN at them.")
        if codec.coverage and (cells := codec.unseen(np.unique(steps[:, None] + leads)).any(axis=0)).any():
            warn(f"{cells.sum()} cells of {codec.name!r} are NaN in a season, or at an hour, never seen there.")


def _warn_of_unvalidated_leads(model: ModelState, reach: int) -> None:
    """A steady record's long leads are just its climatology."""
    for variable in model.variables:
        verified, drift = variable.calibration.verified, variable.tracker and variable.tracker.drift
        if not verified or not drift or variable.calibration.trend:  # a trend's error is in the spread
            continue
        if drift.gain > _CLEAR_DRIFT and reach > _EXTRAPOLATION * (longest := verified.leads[-1]):
            warn(
                f"{variable.codec.name!r} drifts, and its record could validate leads only up to {longest} steps. "
                "At later leads the spread leaves out how wrong the drift may be."
            )


def as_forecast(
    model: ModelState, decoders: list[Decoder], outputs: list[dict[str, Any]], times: Times, steps: Array
) -> xr.Dataset:
    """From the parts that each variable's decoder made."""
    request, variables = decoders[0].request, {}
    _warn_of_unseen_seasons(model, steps, request.target.steps)
    _warn_of_unvalidated_leads(model, request.target.reach)
    coords = time_coordinates(model, times, request.target.leads) | request.product.coords()
    if request.target.window > 1:
        coords["window"] = xr.Variable(
            (), request.target.window, {"long_name": "steps averaged, from each valid time on"}
        )
    if seasonal := [codec.name for codec in model.codecs if codec.seasonal]:
        coords["valid_time"].attrs["seasonal_variables"] = "\n".join(seasonal)  # verify must remove their cycles
    coords["valid_time"].attrs |= limits_note({c.name: c.bounds.limits for c in model.codecs if c.bounds is not None})
    for decoder, arrays in zip(decoders, outputs):
        name = decoder.variable.codec.name
        for suffix, part in decoder.parts.items():
            dims = ["init", "lead", *part.dims, *model.layout.sizes[name]]
            variables[name + suffix] = xr.Variable(dims, arrays[suffix], part.attrs)
    coords |= model.layout.fresh_coords()
    for name, coord in coords.items():
        if coord.dims == (name,) and coord.dtype.kind == "f":  # CF forbids the fill value that xarray would give it
            coord.encoding["_FillValue"] = None
    return xr.Dataset(variables, coords, {"Conventions": "CF-1.10", "source": f"xdiffcast {model.recipe.method}"})
