"""Labelling results as Datasets."""

from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import whole_number
from ..core.types import Array, warn
from ..encoding.climate import in_unseen_season
from .decoding import Decoder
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


def as_forecast(
    model: ModelState, decoders: list[Decoder], outputs: list[dict[str, Any]], stamps: Array, steps: Array
) -> xr.Dataset:
    """From the parts that each variable's decoder made."""
    request, variables = decoders[0].request, {}
    _warn_of_unseen_seasons(model, steps, request.steps)
    coords = time_coordinates(model, stamps, request.leads) | request.product.coords()
    if request.window > 1:
        coords["window"] = xr.Variable((), request.window, {"long_name": "steps averaged, from each valid time on"})
    if seasonal := [codec.name for codec in model.codecs if codec.seasonal]:
        coords["valid_time"].attrs["seasonal_variables"] = "\n".join(seasonal)  # verify must remove their cycles
    for decoder, arrays in zip(decoders, outputs):
        name = decoder.variable.codec.name
        for suffix, part in decoder.parts.items():
            dims = ["init", "lead", *part.dims, *model.layout.sizes[name]]
            variables[name + suffix] = xr.Variable(dims, arrays[suffix], part.attrs)
    coords |= {name: coord.copy() for name, coord in model.layout.coords.items()}
    return xr.Dataset(variables, coords, {"source": f"xdiffcast {model.recipe.method}"})
