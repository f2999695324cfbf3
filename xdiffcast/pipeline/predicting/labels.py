"""Labelling results as Datasets."""

from typing import Any

import numpy as np
import xarray as xr

from ...core.target import Target
from ...core.types import Array, warn
from ...reading.results import BOUNDS, axis_note, limits_note, target_coordinates
from ...reading.stamps import Times
from ...reading.timeline import Timeline
from ...transforms.climatology import in_unseen_season
from ..state import ModelState
from .decoding import Decoder

# Microseconds ahead, which 64 bits can still count.
_LATEST = 8e18


def time_coordinates(model: ModelState, times: Times, target: Target) -> dict[str, xr.Variable]:
    """Label ``init``, ``lead`` and ``valid_time``."""
    axis = model.axis
    leads = target.leads
    if axis.kind != "numeric" and leads[-1] * axis.length > _LATEST:
        raise ValueError(
            f"leads reaches {leads[-1]} steps of {axis.describe()}, past the last date there is. Pass fewer."
        )
    note = axis_note(axis, model.layout)
    init = axis.labelled("init", times.stamps, {"standard_name": "forecast_reference_time", "long_name": "init"} | note)
    is_undecoded = axis.clock is not None and times.labels.dtype.kind in "iuf"
    if is_undecoded and np.allclose(init.values, times.labels, rtol=0, atol=1e-3):
        init = init.copy(data=times.labels)  # bit for bit
    attrs = {"standard_name": "time", "long_name": "valid time"} | note
    if target.season is None:
        valid = axis.labelled(("init", "lead"), axis.later(times.stamps, leads), attrs)
        return {"init": init, "lead": axis.lead_coordinate(leads), "valid_time": valid}
    timeline = Timeline(axis, times.stamps[-1:])
    firsts = timeline.firsts(target, axis.locate(times.stamps)[0])
    valid = axis.labelled(("init", "lead"), timeline.stamps(firsts), attrs)
    lead = xr.Variable("lead", leads, {"long_name": f"{target.season.name} seasons ahead"})
    return {"init": init, "lead": lead, "valid_time": valid}


def _time_bounds(model: ModelState, target: Target, firsts: Array, valid: xr.Variable) -> xr.Variable:
    """Label the ends of each window. ``valid`` is given their name, and an encoding that the two can share."""
    lasts = firsts + model.timeline.counts(target, firsts) - 1
    ends = np.stack([model.timeline.starts(firsts), model.timeline.ends(lasts)], axis=2)
    bounds = model.axis.labelled(("init", "lead", "bounds"), ends, {})
    valid.attrs["bounds"] = BOUNDS
    if valid.dtype.kind in "MO":
        valid.encoding = {"units": "seconds since 1970-01-01", "dtype": "float64", "_FillValue": None}
        bounds.encoding = dict(valid.encoding)
    return bounds


def warn_of_hindsight(model: ModelState, steps: Array, target: Target) -> None:
    """Warn of the inits whose valid times the model was trained on."""
    first, last = model.axis.locate(model.period)[0]
    max_leads = model.timeline.max_leads(target, steps)
    inside = int(((steps < last) & (steps + max_leads >= first) & (max_leads > 0)).sum())
    if inside:
        warn(
            f"{inside} inits lie in the training period, so the model has seen what followed them, and their skill "
            "and spread will flatter it. For honest past forecasts use model.backtest(...), or choose later inits=. "
            "If the observations are of another run, ignore this."
        )


def _warn_of_unseen_seasons(model: ModelState, steps: Array, leads: Array) -> None:
    valid = steps[:, None] + leads
    for preprocessor in model.preprocessors:
        name = preprocessor.name
        unseen = in_unseen_season(model.axis, preprocessor.seen_seasons, valid)
        if unseen.any():
            warn(f"{unseen.sum()} valid times fall in a season never seen in training: {name!r} is NaN at them.")
        cells = preprocessor.unseen(np.unique(valid)).any(axis=0).sum() if preprocessor.coverage else 0
        if cells:
            warn(f"{cells} cells of {name!r} are NaN in a season, or at an hour, never seen there.")


def as_forecast(
    model: ModelState, decoders: list[Decoder], outputs: list[dict[str, Any]], times: Times, steps: Array
) -> xr.Dataset:
    """Join the parts that each variable's decoder made into one labelled Dataset."""
    request = decoders[0].request
    variables: dict[str, xr.Variable] = {}
    target = request.target
    layout = request.layout
    for rows, own in model.timeline.windows(target, steps):
        _warn_of_unseen_seasons(model, steps[rows], own.steps)
    coords = layout.fresh_coords() | request.product.coords()
    coords = time_coordinates(model, times, target) | coords
    coords |= target_coordinates(target, model.layout)
    is_derived = target.anomaly or any(quantity.weights is not None for quantity in request.quantities.values())
    # A plain window mean has none, since another dim would change the tables that programs make of it.
    if target.season or target.spell or target.how != "mean" or (target.window > 1 and is_derived):
        coords[BOUNDS] = _time_bounds(model, target, model.timeline.firsts(target, steps), coords["valid_time"])
    seasonal = [preprocessor.name for preprocessor in model.preprocessors if preprocessor.seasonal]
    if seasonal:
        coords["valid_time"].attrs["seasonal_variables"] = "\n".join(seasonal)  # verify must remove their cycles
    limits = {
        preprocessor.name: preprocessor.quantile_transform.limits
        for preprocessor in model.preprocessors
        if preprocessor.quantile_transform is not None
    }
    coords["valid_time"].attrs |= limits_note(limits, target)
    for decoder, arrays in zip(decoders, outputs):
        name = decoder.variable.preprocessor.name
        for suffix, part in decoder.parts.items():
            dims = ["init", "lead", *part.dims, *layout.sizes[name]]
            (coords if part.is_coordinate else variables)[name + suffix] = xr.Variable(dims, arrays[suffix], part.attrs)
    for name, coord in coords.items():
        if coord.dims == (name,) and coord.dtype.kind == "f":  # CF forbids the fill value that xarray would give it
            coord.encoding["_FillValue"] = None
    attrs = {"Conventions": "CF-1.10", "source": f"xdiffcast {model.recipe.method}"}
    if request.normal_period:
        attrs["normal_period"] = request.normal_period
    return xr.Dataset(variables, coords, attrs)
