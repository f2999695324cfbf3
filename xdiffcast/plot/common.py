"""What the figures share."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import one_of
from ..reading.calendars import calendar_of, format_stamp
from ..reading.unwrapping import as_dataset
from ..runtime.extras import require
from ..verification.cases import in_order, window_of

CATEGORY_COLOURS: dict[Any, str] = {"below": "#2166ac", "near": "#777777", "above": "#b2182b"}


def new_axes(ax: Any, panels: int = 1, size: tuple[float, float] = (6.4, 3.8)) -> list[Any]:
    pyplot = require("matplotlib.pyplot", "plot")
    if ax is None:
        ax = pyplot.subplots(1, panels, figsize=size, layout="constrained", sharey=True)[1]
    return list(np.ravel(ax))


def plain(text: Any) -> str:
    """Users' text, which matplotlib would otherwise read as mathematics between two dollar signs."""
    return re.sub(r"(?<!\\)\$", r"\\$", str(text))


def label_of(values: xr.DataArray, name: str | None = None) -> str:
    name = name or values.attrs.get("long_name") or values.attrs.get("standard_name") or str(values.name)
    units = str(values.attrs.get("units", "")).strip()
    return plain(f"{name} [{units}]" if units else name)


def as_forecast(data: Any, call: str) -> xr.Dataset:
    if "valid_time" not in (ds := as_dataset(data)).coords:
        raise ValueError(
            f"{call} draws a forecast, and this has no valid_time. For a map of skill or a pattern, select one and use "
            "xarray's own .plot()."
        )
    return in_order(ds, call)


def choose_variable(names: Sequence[str], variable: str | None) -> str:
    one_of("variable", variable, [None, *names])
    return variable or names[0]


def at_label(data: Any, dim: str, label: Any) -> Any:
    """At a label of ``dim``, by default the last."""
    if dim not in data.dims:
        return data
    picked = data.isel({dim: -1}) if label is None else data.sel({dim: label})
    return picked.isel({dim: 0}) if dim in picked.dims else picked


def require_dims(values: xr.DataArray, allowed: Sequence[str]) -> xr.DataArray:
    values = values.squeeze([dim for dim in values.dims if dim not in allowed and values.sizes[dim] == 1])
    if extra := [dim for dim in values.dims if dim not in allowed]:
        raise ValueError(
            f"{values.name!r} still has the dims {extra}. Select a point first, as in .isel({extra[0]}=0)."
        )
    return values


def date_of(data: Any, name: str) -> str:
    """A scalar time coordinate, no finer than the forecast's step; a window from its first step to its last."""
    stamp, units = data[name].values[()], data["lead"].attrs.get("units") if "lead" in data.coords else None
    text = format_stamp(stamp)
    if calendar_of(np.array([stamp])) in ("numeric", "timedelta"):
        return text
    window = window_of(data) if name == "valid_time" else 1
    length = {"years": 4, "months": 7, "days": 10, "hours": 16, "minutes": 16}.get(str(units))
    return text[:length] if window == 1 else f"{text[:length]}, mean of {window} steps"
