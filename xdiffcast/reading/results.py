"""What a result's labels say of the record that it came from, so that other records can be read beside it."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .calendars import calendar_of
from .clock import Clock
from .layout import Layout, time_method
from .time_axis import TimeAxis

CATEGORIES = ("below", "near", "above")
_NOTE = "time_axis"


def axis_note(axis: TimeAxis, layout: Layout) -> dict[str, str]:
    """An attribute for ``valid_time``."""
    methods = {name: method for name, attrs in layout.attrs.items() if (method := time_method(attrs, layout.time))}
    entries = {"kind": axis.kind, "step": float(axis.step), "units": axis.units, "stamping": axis.stamping}
    entries |= {"visits": True} if axis.visits else {}
    return {_NOTE: json.dumps(entries | {"name": layout.time, "methods": methods})}


def limits_note(limits: dict[str, tuple[float, float]]) -> dict[str, str]:
    """Another. As ``valid_min`` on the variable, it would outlive arithmetic and make readers mask good values."""
    return {"limits": json.dumps({name: list(map(float, ends)) for name, ends in limits.items()})} if limits else {}


def limits_of(result: Any, name: str) -> tuple[float, float]:
    """Those of the model, unless the values have since been moved beyond them, as anomalies are."""
    low, high = json.loads(result["valid_time"].attrs.get("limits", "{}")).get(name, (-np.inf, np.inf))
    slack = 1e-6 * float(abs(result[name]).max())
    return (-np.inf, np.inf) if result[name].min() < low - slack or result[name].max() > high + slack else (low, high)


def with_stamps(result: xr.Dataset) -> xr.Dataset:
    """With ``init`` and ``valid_time`` as stamps, if they are numbers that stand for those."""
    valid = result["valid_time"]
    if "clock" in valid.attrs or (clock := Clock.of(valid.values.ravel()[:1], valid.attrs)) is None:
        return result
    note = {"clock": json.dumps(vars(clock))}
    coords = {
        n: xr.Variable(result[n].dims, clock.decode(result[n].values), result[n].attrs | note)
        for n in ("init", "valid_time")
    }
    return result.assign_coords(coords)


def _note(result: Any) -> dict[str, Any]:
    return json.loads(result["valid_time"].attrs.get(_NOTE, "{}"))


def is_ours(result: Any) -> bool:
    return "valid_time" in result.coords and bool(_note(result))


def has_seasons(result: Any, name: str) -> bool:
    """Whether the model took a seasonal cycle out of this variable."""
    return name in result["valid_time"].attrs.get("seasonal_variables", "").split("\n")


def time_name_of(result: Any) -> str:
    return _note(result).get("name", "time")


def time_method_of(result: Any, name: str) -> str:
    return _note(result).get("methods", {}).get(name, "")


def axis_of(result: Any) -> TimeAxis | None:
    """Of a result with stamps; None if it was not made here, or if its times have since been changed."""
    note, stamps = _note(result), result["valid_time"].values.ravel()
    calendar, clock = calendar_of(stamps), result["valid_time"].attrs.get("clock")
    if not note or (calendar == "numeric") != (note["kind"] == "numeric"):
        return None
    axis = TimeAxis(
        calendar, note["kind"], 0, note["step"], note["units"], clock and Clock(**json.loads(clock)), note["stamping"]
    )
    axis = replace(axis, origin=axis.scale(stamps[:1])[0].item(), visits="visits" in note).stamped_like(stamps[:100])
    return axis if axis.locate(stamps[:: max(1, len(stamps) // 100)])[1].all() else None
