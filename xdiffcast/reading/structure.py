"""Dims and variables that are neither times, places nor fields, and what becomes of them."""

import re
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..core.types import warn
from .areas import is_area, polygon_areas
from .coordinates import full_circle, is_horizontal, is_longitude, named_in
from .screening import is_categorical

MEMBER = "member"
_MEMBER_NAMES = ("realization", "realisation", "number", "member_id", "members", "ens", "ensemble", "ensemble_member")
# What models write beside their fields to keep count of time.
_BOOKKEEPING = re.compile(
    r"(n[bdc]|mc|md|ms)?(date|datesec|cur|sec)|n[ds]base|n[ds]cur|nsteph?|mdt|itimestep|xtime|average_(t1|t2|dt)"
    r"|year|month|day|hour|doy|dayofyear|yyyymm(dd)?|\w*_(bnds|bounds)"
)
_FLAGS = re.compile(r"(^|_)(qc|qa|qflag|flags?|quality)(_|$)")
_ANGLES = re.compile(r"direction|azimuth|bearing|heading|phase|(^|_|\s)(w?dir|wd|mwd|winddir|dd|angle)(\d+m?)?($|_|\s)")
_ANGLE_UNITS = re.compile(r"(deg(rees?)?|°|rad(ians?)?)([ _](true|t|from.*))?")


def _merge_versions(ds: xr.Dataset) -> xr.Dataset:
    """Merge ERA5's versions, whose latest months have another expver. The final one wins where both have values."""
    ds = ds.sortby("expver") if "expver" in ds.coords else ds
    merged = ds.isel(expver=0, drop=True)
    for index in range(1, ds.sizes["expver"]):
        for name in (name for name in ds.data_vars if "expver" in ds[name].dims):
            later = merged[name].fillna(ds[name].isel(expver=index, drop=True))
            merged[name] = merged[name].copy(data=later.transpose(*merged[name].dims).data)
    return merged


def _unroll_steps(ds: xr.Dataset, time: Hashable) -> xr.Dataset:
    """Turn GRIB's reference times by forecast steps into one axis of valid times."""
    valid = (ds[time].variable + ds["step"].variable).transpose(time, "step").values.ravel()
    if len(np.unique(valid)) < len(valid):
        raise ValueError(
            "The dim 'step' holds forecast steps whose valid_time overlap, so this is an archive of forecasts and not "
            "one record. Choose a step: `ds = ds.isel(step=0)`."
        )
    rows, steps = (xr.Variable("valid", part) for part in np.divmod(np.arange(len(valid)), ds.sizes["step"]))
    ds = ds.drop_vars([name for name in ds.coords if {time, "step"} & set(ds[name].dims)])
    return ds.isel({time: rows, "step": steps}).rename_dims(valid=time).assign_coords({time: valid})


def merge_dims(ds: xr.Dataset, kept: Collection[Hashable] = ()) -> xr.Dataset:
    """Merge away ``expver`` and ``step``, unless they are among the dims that a model has ``kept`` as places."""
    if "expver" in ds.dims and "expver" not in kept:
        ds = _merge_versions(ds)
    if "step" in ds.indexes and "step" not in kept and ds["step"].dtype.kind == "m":
        dated = [dim for dim in ds.indexes if ds[dim].dtype.kind == "M"]
        ds = _unroll_steps(ds, dated[0]) if len(dated) == 1 else ds
    return ds


def member_dims(ds: xr.Dataset | xr.DataArray) -> list[Hashable]:
    return [
        dim
        for dim in ds.dims
        if str(dim).lower() in (MEMBER, *_MEMBER_NAMES) or ds[dim].attrs.get("standard_name") == "realization"
    ]


def name_members(ds: xr.Dataset, time: str) -> xr.Dataset:
    dims = [dim for dim in member_dims(ds) if dim != time and ds.sizes[dim] > 1]
    if not dims or dims == [MEMBER]:
        return ds
    if len(dims) > 1 or MEMBER in ds.dims:
        raise ValueError(f"The dims {dims} all seem to count members. Select from one: `ds = ds.isel({dims[0]}=0)`.")
    return ds.drop_vars([dims[0], MEMBER], errors="ignore").rename_dims({dims[0]: MEMBER})


def _is_static(variable: xr.Variable, time: str) -> bool:
    ends = variable.isel({time: [0, variable.sizes[time] // 2, -1]}).transpose(time, ...).values
    return all(np.array_equal(ends[0], other, equal_nan=ends.dtype.kind == "f") for other in ends[1:])


def promote_coordinates(
    ds: xr.Dataset, time: str | None, fields: Collection[Hashable] = (), may_compute: bool = False
) -> xr.Dataset:
    """Make coordinates of the places, areas and projections that a file stores as variables, or repeats along time.

    ``fields`` stay as they are.
    """

    def pointed_to(key: str) -> list[str]:
        return [name for v in ds.variables.values() for name in named_in(v.attrs.get(key, v.encoding.get(key)))]

    measures = pointed_to("cell_measures")
    others = pointed_to("grid_mapping") + pointed_to("coordinates")
    promoted = {}
    for name, variable in ds.variables.items():
        told = name in others or "grid_mapping_name" in variable.attrs or "cf_role" in variable.attrs
        describes_grid = told or is_horizontal(name, variable) or is_area(name, variable, measures)
        if name in (*ds.dims, "expver") or name in fields or not describes_grid:
            continue
        if time is not None and time in variable.dims:
            if variable.dtype.kind in "MmO" or not ds.sizes[time] or (variable.chunks and not may_compute):
                continue
            if not _is_static(variable, time) or (ds.sizes[time] == 1 and variable.ndim == 1):
                continue
            promoted[name] = variable.isel({time: 0})
        elif name not in ds.coords:
            promoted[name] = variable
    return ds.drop_vars(list(promoted)).assign_coords(promoted) if promoted else ds


def with_mesh_areas(ds: xr.Dataset) -> xr.Dataset:
    """Add a coordinate of areas to an unstructured mesh that gives only its cells' corners."""
    corners = {}
    for name, coord in ds.coords.items():
        key = coord.attrs.get("bounds", coord.encoding.get("bounds"))
        has_bounds = coord.ndim == 1 and is_horizontal(name, coord) and key in ds.variables
        if has_bounds and ds[key].ndim == 2 and ds[key].size > 2 * coord.size:
            corners[is_longitude(name, coord)] = coord, ds[key]
    if len(corners) < 2 or any(is_area(name, coord, ()) for name, coord in ds.coords.items()):
        return ds
    north, east = (
        bounds.transpose(*coord.dims, ...).values * 360 / full_circle(coord)
        for coord, bounds in (corners[False], corners[True])
    )
    attrs = {"long_name": "solid angle of the cell", "units": "sr"}
    return ds.assign_coords(cell_area=xr.Variable(corners[True][0].dims, polygon_areas(north, east), attrs))


def describing_others(ds: xr.Dataset) -> set[str]:
    """List the names that variables give as their bounds or coordinates."""
    sources = [source for variable in ds.variables.values() for source in (variable.attrs, variable.encoding)]
    bounds = {
        name for source in sources for key in ("bounds", "climatology") if isinstance(name := source.get(key), str)
    }
    return bounds | {name for source in sources for name in named_in(source.get("coordinates"))}


def _is_no_field(name: Hashable, variable: xr.Variable) -> bool:
    attrs = variable.attrs
    word = str(name).lower()
    units = str(attrs.get("units", "")).lower()
    told = f"{attrs.get('long_name', '')} {attrs.get('units', '')}".lower()
    if word.endswith(("_bnds", "_bounds")):
        return True
    counts_time = variable.ndim == 1 and (bool(_BOOKKEEPING.fullmatch(word)) or " since " in units or "yyyymm" in told)
    flags = "flag_masks" in attrs or is_categorical(attrs) or str(attrs.get("standard_name", "")).endswith("_flag")
    return counts_time or flags or (bool(_FLAGS.search(word)) and units in ("", "1"))


def _is_angle(name: Hashable, attrs: dict[Any, Any]) -> bool:
    if re.search(r"_(from|to)_direction|^direction_of", str(attrs.get("standard_name", ""))):
        return True
    words = f"{name} {attrs.get('long_name', '')}".lower()
    if "wind direction" in words.replace("_", " "):
        return True
    in_degrees = _ANGLE_UNITS.fullmatch(str(attrs.get("units", "")).lower().strip())
    return bool(_ANGLES.search(words) and in_degrees and "zenith" not in words)


def without_angles(ds: xr.Dataset, names: list[str], asked: bool) -> list[str]:
    """Leave out directions, or refuse one that was ``asked`` for: the mean of 359 and 1 degrees is not 180."""
    for name in [name for name in names if _is_angle(name, ds[name].attrs)]:
        radians = f"ds[{name!r}]" if full_circle(ds[name]) < 360 else f"numpy.radians(ds[{name!r}])"
        message = (
            f"{name!r} is a direction, and an angle cannot be averaged as a number. Forecast its components, and take "
            f"arctan2 of those: `a = {radians}.drop_attrs(); ds = ds.drop_vars({name!r}).assign(sine=numpy.sin(a), "
            "cosine=numpy.cos(a))`."
        )
        if asked or len(names) == 1:
            raise ValueError(message)
        warn(f"{message} It is left out.")
        names = [other for other in names if other != name]
    return names


def choose_variables(ds: xr.Dataset, dims: Sequence[str], variables: str | Sequence[str] | None) -> list[str]:
    """List the numeric variables that have all of ``dims``, without bounds, dates, flags and the like."""
    usable = [n for n, v in ds.data_vars.items() if set(dims) <= set(v.dims) and v.dtype.kind in "iufb"]
    if variables is None:
        describing = describing_others(ds)
        fields = [name for name in usable if name not in describing and not _is_no_field(name, ds.variables[name])]
        chosen = usable if len(ds.data_vars) == 1 else fields
    else:
        chosen = [variables] if isinstance(variables, str) else list(dict.fromkeys(variables))
    if not chosen or set(chosen) - set(usable):
        asked = "" if variables is None else f"variables={variables!r} cannot be used. "
        raise ValueError(
            f"{asked}The real-valued variables along {list(dims)} are {usable}, out of {list(ds.data_vars)}. "
            "Name some of those. Take the real part of a complex variable, and divide a duration "
            "by its unit, such as numpy.timedelta64(1, 'D')."
        )
    odd = [name for name in [*chosen, *ds.dims] if not isinstance(name, str)]
    if odd:
        raise ValueError(
            f"Names must be strings, and {odd[0]!r} is not: `ds = ds.rename({{{odd[0]!r}: 'v{odd[0]}'}})`."
        )
    for name in chosen:
        if ds[name].size == 0:
            raise ValueError(f"{name!r} is empty, with sizes {dict(ds[name].sizes)}: check the selection.")
    return [str(name) for name in chosen]
