"""What a result's labels say of the record that it came from, so that other records can be read beside it."""

import json
from dataclasses import replace
from typing import Any

import xarray as xr

from .calendars import calendar_of
from .clock import Clock
from .layout import Layout, time_method
from .time_axis import TimeAxis

_NOTE = "time_axis"


def axis_note(axis: TimeAxis, layout: Layout) -> dict[str, str]:
    """An attribute for ``valid_time``."""
    methods = {name: method for name, attrs in layout.attrs.items() if (method := time_method(attrs, layout.time))}
    entries = {"kind": axis.kind, "step": float(axis.step), "units": axis.units, "stamping": axis.stamping}
    return {_NOTE: json.dumps(entries | {"name": layout.time, "methods": methods})}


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
    axis = replace(axis, origin=axis.scale(stamps[:1])[0].item())
    return axis if axis.locate(stamps[:: max(1, len(stamps) // 100)])[1].all() else None
