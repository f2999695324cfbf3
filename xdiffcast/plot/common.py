"""What the figures share."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import one_of
from ..core.target import HOWS
from ..reading.calendars import calendar_of, format_stamp, to_months
from ..reading.results import axis_of, target_of, with_stamps
from ..reading.unwrapping import as_dataset
from ..runtime.extras import require
from ..verification.cases import in_order

CATEGORY_COLOURS: dict[Any, str] = {"below": "#2166ac", "near": "#777777", "above": "#b2182b"}


def new_axes(ax: Any, panels: int = 1, size: tuple[float, float] = (6.4, 3.8), sharey: bool = True) -> list[Any]:
    pyplot = require("matplotlib.pyplot", "plot")
    if ax is None:
        ax = pyplot.subplots(1, panels, figsize=size, layout="constrained", sharey=sharey)[1]
    return list(np.ravel(ax))


def plain(text: Any) -> str:
    """Escape users' text, which matplotlib would otherwise read as mathematics between two dollar signs."""
    return re.sub(r"(?<!\\)\$", r"\\$", str(text))


def label_of(values: xr.DataArray, name: str | None = None) -> str:
    name = name or values.attrs.get("long_name") or values.attrs.get("standard_name") or str(values.name)
    units = str(values.attrs.get("units", "")).strip()
    return plain(f"{name} [{units}]" if units else name)


def as_forecast(data: Any, call: str) -> xr.Dataset:
    ds = as_dataset(data)
    if "valid_time" not in ds.coords:
        raise ValueError(
            f"{call} draws a forecast, and this has no valid_time. For a map of skill or a pattern, select one and use "
            "xarray's own .plot()."
        )
    return in_order(ds, call)


def choose_variable(names: Sequence[str], variable: str | None) -> str:
    one_of("variable", variable, [None, *names])
    return variable or names[0]


def at_label(data: Any, dim: str, label: Any) -> Any:
    """Select a label of ``dim``, by default the last."""
    if dim not in data.dims:
        return data
    picked = data.isel({dim: -1}) if label is None else data.sel({dim: label})
    return picked.isel({dim: 0}) if dim in picked.dims else picked


def require_dims(values: xr.DataArray, allowed: Sequence[str]) -> xr.DataArray:
    values = values.squeeze([dim for dim in values.dims if dim not in allowed and values.sizes[dim] == 1])
    extra = [dim for dim in values.dims if dim not in allowed]
    if extra:
        raise ValueError(
            f"{values.name!r} still has the dims {extra}. Select a point first, as in .isel({extra[0]}=0)."
        )
    return values


def steps_of(data: Any) -> str:
    """Describe a window, as in "mean of 3 steps"; empty for single steps and for a season."""
    target = target_of(data)
    if target.window == 1:
        return ""
    return f"{'within' if target.spell else HOWS[target.how] + ' of'} {target.window} steps"


def _stamp(data: Any, stamp: Any) -> str:
    """Format a stamp no finer than the forecast's step."""
    if calendar_of(np.array([stamp])) in ("numeric", "timedelta"):
        return format_stamp(stamp)
    axis = axis_of(data)
    units = axis.describe().split()[-1] if axis else data.get("lead", data).attrs.get("units", "")
    length = {"year": 4, "month": 7, "day": 10, "hour": 16, "minute": 16}.get(str(units).removesuffix("s"))
    return format_stamp(stamp)[:length]


def date_of(data: Any, name: str) -> str:
    """Format a scalar time coordinate. A valid time shows its season, or its window from first step to last."""
    data = with_stamps(data.coords.to_dataset())
    stamps = data[name].values.ravel()[:1]
    target = target_of(data)
    axis = axis_of(data)
    if name != "valid_time" or (target.window == 1 and target.season is None):
        return _stamp(data, stamps[0])
    if target.season is not None:
        return target.season.in_year(int(to_months(stamps)[0][0] - target.season.first) // 12)
    if axis is None:
        return f"{_stamp(data, stamps[0])}, {steps_of(data)}"
    return f"{_stamp(data, stamps[0])} to {_stamp(data, axis.later(stamps, np.array([target.window - 1]))[0, 0])}"


def name_of(values: xr.DataArray) -> str:
    """Name a variable for a title, with a capital."""
    what = str(values.attrs.get("long_name") or str(values.attrs.get("standard_name", "")).replace("_", " "))
    what = what.removeprefix("probability of each tercile of ") or str(values.name)
    return what if what == values.name and len(what) < 4 else what[:1].upper() + what[1:]


def title_of(data: Any, name: str) -> str:
    """Say what is forecast and for when, as in "Total rain, DJF 2021/22". There must be one valid time."""
    return plain(f"{name_of(data[name])}, {date_of(data, 'valid_time')}")
