"""What a result's labels say of the record that it came from, so that other records can be read beside it."""

import json
from typing import Any

import numpy as np
import xarray as xr

from ..core.months import Season
from ..core.target import HOWS, Target
from ..core.types import Array
from .calendars import calendar_of
from .clock import Clock
from .layout import Layout, time_method
from .time_axis import TimeAxis
from .units import units_of_rate

CATEGORIES = ("below", "near", "above")
BOUNDS = "valid_time_bounds"
CLIMATOLOGY = "_climatology"
WINDOW_STEP = "window_step"
RUN = "run"
_OF_RECORD = "member of the record that is forecast"
_NOTE = "time_axis"
# The scalar coordinates that record a target. Their long names tell them from a user's own of the same name.
TARGET_NAMES = {
    "how": "how the steps of a window are combined",
    "season": "the season that is forecast",
    "spell": "steps in a row",
    "anomaly": "whether the normal has been subtracted",
}


def axis_note(axis: TimeAxis, layout: Layout) -> dict[str, str]:
    """Describe the record's axis, in an attribute for ``init`` and ``valid_time``."""
    methods = {name: method for name, attrs in layout.attrs.items() if (method := time_method(attrs, layout.time))}
    entries = {"kind": axis.kind, "step": float(axis.step), "units": axis.units, "stamping": axis.stamping}
    entries |= {"visits": True} if axis.visits else {}
    entries |= {"bounds": axis.bounds} if axis.bounds else {}
    return {_NOTE: json.dumps(entries | {"name": layout.time, "methods": methods})}


def joined_runs(results: list[xr.Dataset], labels: Array) -> xr.Dataset:
    """Join the forecasts of a record's members along ``member``; or along ``run``, if they have members too."""
    dim = RUN if "member" in results[0].dims else "member"
    joined = xr.concat(results, dim, data_vars="all", coords="minimal", compat="override", join="override")
    return joined.assign_coords({dim: (dim, labels, {"long_name": _OF_RECORD})}).transpose("init", "lead", ...)


def with_runs_as_places(result: xr.Dataset, truth: Any) -> tuple[xr.Dataset, Any]:
    """Rename the members of a record, and of the forecast of each, to a dim that is no ensemble."""
    for dim in {"member", RUN} & set(result.coords):
        if result[dim].attrs.get("long_name") == _OF_RECORD and dim in result.dims:
            is_by_member = "member" in getattr(truth, "dims", ())
            return result.rename({dim: RUN}), truth.rename(member=RUN) if is_by_member else truth
    return result, truth


def limits_note(limits: dict[str, tuple[float, float]], target: Target) -> dict[str, str]:
    """Describe the variables' limits, in an attribute for ``valid_time``.

    As ``valid_min`` on the variable, it would outlive arithmetic and make readers mask good values.
    """
    if target.how == "sum":
        limits = {name: (-np.inf if low else 0, np.inf if high else 0) for name, (low, high) in limits.items()}
    found = {name: list(map(float, ends)) for name, ends in limits.items() if not target.anomaly}
    return {"limits": json.dumps(found)} if found else {}


def target_coordinates(target: Target, layout: Layout) -> dict[str, xr.Variable]:
    """Make the scalar coordinates that record a target. ``layout`` is the record's."""
    values = {
        "how": None if target.how == "mean" else target.how,
        "season": target.season and target.season.name,
        "spell": target.spell,
        "anomaly": target.anomaly,
    }
    coords = {name: xr.Variable((), v, {"long_name": TARGET_NAMES[name]}) for name, v in values.items() if v}
    if target.how == "sum":
        units = {name: units_of_rate(attrs) for name, attrs in layout.attrs.items()}
        coords["how"].attrs["summed_units"] = json.dumps(units)
    if target.window > 1 and target.season is None:
        what = "averaged" if target.how == "mean" and not target.spell else "in the window"
        coords["window"] = xr.Variable((), target.window, {"long_name": f"steps {what}, from each valid time on"})
    return coords


def records(result: Any, name: str) -> bool:
    """Say whether a result has this coordinate of a target, and not a user's own of the same name."""
    if name not in result.coords:
        return False
    return name not in result.dims if name == "window" else result[name].attrs.get("long_name") == TARGET_NAMES[name]


def recorded(result: Any, name: str, otherwise: Any = None) -> Any:
    """Read one coordinate of a target. Concatenating results may have repeated it along a dim."""
    if not records(result, name):
        return otherwise
    found = set(result[name].values.ravel().tolist())
    if len(found) > 1:
        raise ValueError(f"This holds forecasts of several {name}s, {sorted(found)}. Select those of one {name}.")
    return found.pop()


def target_of(result: Any) -> Target:
    """Rebuild a result's target. Its leads are left empty, and a season's window is left at 1."""
    season = recorded(result, "season")
    how = str(recorded(result, "how", "mean"))
    if how not in HOWS:
        raise ValueError(f"The coordinate how={how!r} of this result is unknown. Pass the result as the model gave it.")
    window = int(recorded(result, "window", 1))
    spell = int(recorded(result, "spell", 0))
    return Target(np.zeros(0, int), window, how, season and Season.of(season), bool(recorded(result, "anomaly")), spell)


def summed_units(result: Any, name: str) -> str:
    """Give the units that a variable had before it was summed."""
    units = json.loads(result["how"].attrs.get("summed_units", "{}"))
    if name not in units and len(units) != 1:
        raise ValueError(f"What {name!r} is the sum of is lost from this result. Give it back its first name.")
    return units.get(name, next(iter(units.values())))


def limits_of(result: Any, name: str) -> tuple[float, float]:
    """Give the model's limits of a variable, unless its values have since been moved beyond them."""
    low, high = json.loads(result["valid_time"].attrs.get("limits", "{}")).get(name, (-np.inf, np.inf))
    slack = 1e-6 * float(abs(result[name]).max())
    return (-np.inf, np.inf) if result[name].min() < low - slack or result[name].max() > high + slack else (low, high)


def with_stamps(result: xr.Dataset) -> xr.Dataset:
    """Decode ``init`` and ``valid_time``, if they are numbers that stand for stamps."""
    valid = result["valid_time"]
    clock = None if "clock" in valid.attrs else Clock.of(valid.values.ravel()[:1], valid.attrs)
    if clock is None:
        return result
    note = {"clock": json.dumps(vars(clock))}
    coords = {
        n: xr.Variable(result[n].dims, clock.decode(result[n].values), result[n].attrs | note)
        for n in ("init", "valid_time")
    }
    return result.assign_coords(coords)


def _note(result: Any) -> dict[str, Any]:
    notes = [result[name].attrs.get(_NOTE) for name in ("valid_time", "init") if name in result.coords]
    return json.loads(next(filter(None, notes), "{}"))


def is_ours(result: Any) -> bool:
    return "valid_time" in result.coords and bool(_note(result))


def axis_through(result: Any, stamps: Array) -> TimeAxis | None:
    """Rebuild the axis of a result's record, with step 0 at the first stamp; None if it was not made here."""
    note = _note(result)
    calendar = calendar_of(stamps)
    if not note or (calendar == "numeric") != (note["kind"] == "numeric"):
        return None
    axis = TimeAxis(calendar, note["kind"], 0, note["step"], note["units"], stamping=note["stamping"])
    axis.origin = axis.scale(stamps[:1])[0].item()
    axis.visits = "visits" in note
    axis.bounds = tuple(note["bounds"]) if "bounds" in note else None
    return axis.stamped_like(stamps[:100])


def has_seasons(result: Any, name: str) -> bool:
    """Say whether the model took a seasonal cycle out of this variable."""
    return name in result["valid_time"].attrs.get("seasonal_variables", "").split("\n")


def time_name_of(result: Any) -> str:
    return _note(result).get("name", "time")


def time_method_of(result: Any, name: str) -> str:
    return _note(result).get("methods", {}).get(name, "")


def axis_of(result: Any) -> TimeAxis | None:
    """Rebuild the axis of a result with stamps; None if it was not made here, or if its times have been changed."""
    stamps = result["valid_time"].values.ravel()
    clock = result["valid_time"].attrs.get("clock")
    axis = axis_through(result, stamps)
    if axis is None:
        return None
    axis.clock = clock and Clock(**json.loads(clock))
    return axis if axis.locate(stamps[:: max(1, len(stamps) // 100)])[1].all() else None
