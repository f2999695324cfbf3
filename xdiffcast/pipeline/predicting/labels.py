"""Labelling results as Datasets."""

from typing import Any

import numpy as np
import xarray as xr

from ...core.checks import whole_number
from ...core.types import Array, warn
from ...reading.results import axis_note, limits_note
from ...reading.stamps import Times
from ...transforms.climatology import in_unseen_season
from ..state import ModelState
from .decoding import Decoder

# Every lead and every step of a window takes memory; and no record supports a forecast further ahead than this.
_MOST_STEPS, _FURTHEST = 10**5, 10**6
# Microseconds ahead, which 64 bits can still count.
_LATEST = 8e18


def read_leads(leads: Any) -> Array:
    """Ascending step counts."""
    listed = np.iterable(leads)
    steps = np.asarray(
        leads[:: max(len(leads) - 1, 1)] if isinstance(leads, range) and len(leads) > _MOST_STEPS else leads
    )
    if steps.ndim != listed or not steps.size or steps.dtype.kind not in "iu" or steps.min() < 0:
        raise ValueError(
            f"leads={leads!r} is not valid: pass a number of steps, or a list of whole steps from 0 up. Leads count "
            "the record's own steps, so three days of daily data are leads=3."
        )
    if steps.max() > _FURTHEST or (len(leads) if listed else leads) > _MOST_STEPS:
        raise ValueError(
            f"leads reaches {steps.max()} steps. Leads count the record's own steps, up to {_MOST_STEPS} of them and "
            f"none past {_FURTHEST}: pass fewer."
        )
    return np.unique(steps).astype(np.int64) if listed else np.arange(int(leads) + 1)


def read_window(window: Any) -> int:
    if (steps := whole_number("window", 1 if window is None else window, 1)) > _MOST_STEPS:
        raise ValueError(f"window={steps} is not valid: it counts the record's own steps, up to {_MOST_STEPS}.")
    return steps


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


def as_forecast(
    model: ModelState, decoders: list[Decoder], outputs: list[dict[str, Any]], times: Times, steps: Array
) -> xr.Dataset:
    """From the parts that each variable's decoder made."""
    request, variables = decoders[0].request, {}
    _warn_of_unseen_seasons(model, steps, request.steps)
    coords = time_coordinates(model, times, request.leads) | request.product.coords()
    if request.window > 1:
        coords["window"] = xr.Variable((), request.window, {"long_name": "steps averaged, from each valid time on"})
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
