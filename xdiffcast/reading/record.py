"""The front door: every xarray input becomes a checked Record here."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cf_xarray  # noqa: F401  (registers .cf)
import numpy as np
import pandas as pd
import xarray as xr

from ..core.saved import saved
from ..core.types import Array, warn
from .calendars import calendar_of
from .grid import align
from .time_axis import TimeAxis, read_axis

UNNAMED = "data"
MEMBER = "member"
FEWEST_STEPS = 30
_TIME_NAMES = ("time", "t", "valid_time", "date", "datetime", "year", "times", "time_counter", "step")
_RESERVED = ("init", "lead", "valid_time", "mode")
# Attributes that describe how a file stores values, and would mislead on a forecast.
_STORAGE_ATTRS = (
    "_FillValue",
    "missing_value",
    "valid_range",
    "valid_min",
    "valid_max",
    "actual_range",
    "_Unsigned",
)


@saved("layout")
class Layout:
    """How the input was labelled, for labelling results in the same way."""

    time: str
    coords: dict[str, xr.Variable]
    """Every coordinate that does not vary in time."""
    sizes: dict[str, dict[str, int]]
    """Each variable's grid dims, in its own order."""
    attrs: dict[str, dict[Any, Any]]
    dtypes: dict[str, str]

    def consistent(self) -> bool:
        sizes = {dim: size for grid in self.sizes.values() for dim, size in grid.items()}
        fitting = all(
            sizes.get(str(dim)) == size for coord in self.coords.values() for dim, size in coord.sizes.items()
        )
        named = self.sizes.keys() == self.attrs.keys() == self.dtypes.keys()
        return fitting and named and set(self.dtypes.values()) <= {"float32", "float64"}


@dataclass
class Record:
    """Variables with dims ([member,] time, *grid), in ascending time, on a regular axis with gaps."""

    fields: dict[str, xr.DataArray]
    stamps: Array
    steps: Array

    @property
    def lazy(self) -> bool:
        return any(field.chunks is not None for field in self.fields.values())


def as_dataset(data: Any) -> xr.Dataset:
    if isinstance(data, xr.DataArray):
        unusable = data.name is None or data.name in data.coords
        return data.to_dataset(name=UNNAMED if unusable else data.name)
    if not isinstance(data, xr.Dataset):
        raise TypeError(f"Expected an xarray Dataset or DataArray, not {type(data).__name__}.")
    return data


def find_time(ds: xr.Dataset, time: str | None = None) -> str | None:
    """The time dim: as named, else by its dates, by its CF attributes, or by its name."""
    if time is not None:
        if time not in ds.dims:
            raise ValueError(f"time={time!r} is not among the dims {list(ds.dims)}: name one of them.")
        return time
    dated = {c.dims[0] for c in ds.coords.values() if c.ndim == 1 and _holds_dates(c)}
    tagged = {n for n in [*ds.cf.axes.get("T", []), *ds.cf.coordinates.get("time", [])] if n in ds.dims}
    named = [{dim for dim in ds.dims if str(dim).lower() == name} for name in _TIME_NAMES]
    for found in (dated, tagged, *named):
        if len(found) == 1:
            return str(found.pop())
    return None


def _holds_dates(coord: xr.DataArray) -> bool:
    return coord.dtype.kind == "M" or (coord.dtype.kind == "O" and coord.size > 0 and hasattr(coord.values[0], "year"))


def require_time(ds: xr.Dataset, time: str | None) -> str:
    if (found := find_time(ds, time)) is None:
        raise ValueError(f"None of the dims {list(ds.dims)} is recognisably time. Name it: time='...'.")
    return found


def time_coordinate(ds: xr.Dataset, dim: str) -> xr.DataArray:
    """The dim's own coordinate, or else the dates that lie along it."""
    if dim not in ds.coords:
        for coord in ds.coords.values():
            if coord.dims == (dim,) and _holds_dates(coord):
                return coord
    coord = ds[dim]
    if isinstance(coord.dtype, pd.DatetimeTZDtype):
        raise ValueError(f"{dim!r} has a time zone. Drop it: ds[{dim!r}] = ds.indexes[{dim!r}].tz_convert(None).")
    return coord


def choose_variables(ds: xr.Dataset, dims: Sequence[str], variables: str | Sequence[str] | None) -> list[str]:
    """The numeric variables that have all of ``dims``, without bounds and the like."""
    bounds = {
        source[key]
        for variable in ds.variables.values()
        for source in (variable.attrs, variable.encoding)
        for key in ("bounds", "climatology")
        if isinstance(source.get(key), str)
    }
    usable = [n for n, v in ds.data_vars.items() if set(dims) <= set(v.dims) and v.dtype.kind in "iufb"]
    if variables is None:
        chosen = [n for n in usable if n not in bounds and not str(n).endswith(("_bnds", "_bounds"))]
    else:
        chosen = [variables] if isinstance(variables, str) else list(dict.fromkeys(variables))
    if not chosen or set(chosen) - set(usable):
        asked = "" if variables is None else f"variables={variables!r} cannot be used. "
        raise ValueError(
            f"{asked}The real-valued variables along {list(dims)} are {usable}, out of {list(ds.data_vars)}. "
            "Name some of those; split a complex variable into its real and imaginary parts."
        )
    if odd := [name for name in [*chosen, *ds.dims] if not isinstance(name, str)]:
        raise ValueError(f"Names must be strings, and {odd[0]!r} is not. Use ds.rename({{{odd[0]!r}: '...'}}).")
    for name in chosen:
        if ds[name].size == 0:
            raise ValueError(f"{name!r} is empty, with sizes {dict(ds[name].sizes)}: check the selection.")
    return [str(name) for name in chosen]


def promote_coordinates(ds: xr.Dataset, time: str | None) -> xr.Dataset:
    """Make coordinates of latitudes, longitudes and cell areas that a file stores as variables."""
    measures = " ".join(str(v.attrs.get("cell_measures", "")) for v in ds.data_vars.values()).split()
    return ds.set_coords(
        [
            name
            for name, v in ds.data_vars.items()
            if time not in v.dims
            and (name in measures or str(v.attrs.get("units", "")).lower().startswith(("degrees_n", "degrees_e")))
        ]
    )


def read_layout(ds: xr.Dataset, names: Sequence[str], time: str, samples: Sequence[str]) -> Layout:
    """``samples`` are the dims that are no part of the grid."""
    sizes = {name: {str(d): n for d, n in ds[name].sizes.items() if d not in samples} for name in names}
    spanned = {dim for grid in sizes.values() for dim in grid}
    if stacked := [dim for dim in spanned if isinstance(ds.indexes.get(dim), pd.MultiIndex)]:
        raise ValueError(f"{stacked[0]!r} is a stacked index. Use ds.unstack() or ds.reset_index({stacked[0]!r}).")
    coords = {}
    for name, coord in ds.coords.items():
        # A scalar time would contradict the forecast's own.
        stale = coord.attrs.get("standard_name") in (
            "forecast_reference_time",
            "forecast_period",
            "time",
            "realization",
        )
        if set(coord.dims) <= spanned and (coord.ndim or not (stale or name in (*_RESERVED, MEMBER, "time"))):
            attrs = {key: value for key, value in coord.attrs.items() if key != "bounds"}
            coords[str(name)] = xr.Variable(coord.dims, np.array(coord.values), attrs)
    return Layout(
        time,
        coords,
        sizes,
        {name: {k: v for k, v in ds[name].attrs.items() if k not in _STORAGE_ATTRS} for name in names},
        {name: "float32" if ds[name].dtype == np.float32 else "float64" for name in names},
    )


def ordered_times(ds: xr.Dataset, dim: str) -> tuple[Array, Array]:
    """The valid stamps in ascending order, and their positions."""
    values = time_coordinate(ds, dim).values
    order = np.flatnonzero(~pd.isnull(values))
    if not order.size:
        raise ValueError(f"{dim!r} holds no valid time: check the selection and the file's time coordinate.")
    if len(order) < len(values):
        warn(f"Dropped {len(values) - len(order)} rows whose {dim!r} is missing (NaT).")
    calendar_of(values[order])  # refuses what cannot be ordered as time
    order = order[np.argsort(values[order], kind="stable")]
    stamps = values[order]
    if (repeats := np.flatnonzero(stamps[1:] == stamps[:-1])).size:
        raise ValueError(
            f"{dim!r} has {repeats.size} duplicate times, the first being {stamps[repeats[0]]}. "
            f"Keep one of each: ds.drop_duplicates({dim!r})."
        )
    return stamps, order


def in_order(field: xr.DataArray, dim: str, order: Array) -> xr.DataArray:
    return field if np.array_equal(order, np.arange(field.sizes[dim])) else field.isel({dim: order})


def _check_packing(field: xr.DataArray) -> None:
    if packing := [key for key in ("scale_factor", "add_offset") if key in field.attrs]:
        raise ValueError(f"{field.name!r} is still packed (it has {packing[0]!r}). Decode it: xr.decode_cf(ds).")


def read_training(
    data: Any, time: str | None, variables: str | Sequence[str] | None
) -> tuple[Record, Layout, TimeAxis]:
    ds = as_dataset(data)
    time = require_time(ds, time)
    ds = promote_coordinates(ds, time)
    names = choose_variables(ds, [time], variables)
    layout = read_layout(ds, names, time, [time, MEMBER])
    taken = {*names, *layout.coords, *(dim for grid in layout.sizes.values() for dim in grid)}
    if clash := sorted(taken & {*_RESERVED[:3], MEMBER, *(f"{name}_std" for name in names)}):
        raise ValueError(
            f"The name {clash[0]!r} is needed for the forecast itself. "
            f"Use ds.rename({clash[0]}='...'), or leave it out with variables=[...]."
        )
    stamps, order = ordered_times(ds, time)
    members = ds.sizes[MEMBER] if any(MEMBER in ds[name].dims for name in names) else 1
    if len(stamps) * members < FEWEST_STEPS or len(stamps) < 3:
        raise ValueError(
            f"{time!r} has {len(stamps)} steps, and a fit needs at least {FEWEST_STEPS}. Use a longer record."
        )
    axis = read_axis(stamps, time, str(time_coordinate(ds, time).attrs.get("units", "")))
    fields = {}
    for name in names:
        _check_packing(field := in_order(ds[name], time, order))
        if members > 1 and MEMBER not in field.dims:
            raise ValueError(
                f"{name!r} lacks the {MEMBER!r} dim that other variables have: leave it out with variables=."
            )
        fields[name] = field.transpose(MEMBER, time, ..., missing_dims="ignore")
    return Record(fields, stamps, axis.locate(stamps)[0]), layout, axis


def read_observations(data: Any, layout: Layout, axis: TimeAxis, what: str = "the observations") -> Record:
    """Data that must match a known grid, step and calendar."""
    ds = as_dataset(data)
    if isinstance(data, xr.DataArray) and len(layout.sizes) == 1 and UNNAMED in (*ds.data_vars, *layout.sizes):
        ds = ds.rename({next(iter(ds.data_vars)): next(iter(layout.sizes))})
    if absent := [name for name in layout.sizes if name not in ds.data_vars]:
        raise ValueError(f"{absent} not found in {what}, whose variables are {list(ds.data_vars)}. Add or rename them.")
    if layout.time in ds.coords and ds[layout.time].ndim == 0:
        ds = ds[list(layout.sizes)].expand_dims(layout.time)
    time = layout.time if layout.time in ds.dims else find_time(ds)
    if time is None:
        raise ValueError(f"No time dim in {what}, whose dims are {list(ds.dims)}. Rename it to {layout.time!r}.")
    stamps, order = ordered_times(ds, time)
    steps = _steps_on(axis, stamps, time, what)

    fields = {}
    for name, sizes in layout.sizes.items():
        _check_packing(field := ds[name])
        if field.dtype.kind not in "iufbc":
            raise ValueError(f"{name!r} in {what} has dtype {field.dtype}. Convert it: .astype(float).")
        field = align(field, layout.coords, sizes, what)
        if set(field.dims) != {time, *sizes}:
            extra = next((dim for dim in field.dims if dim not in (time, *sizes)), None)
            cure = f"Select one: .isel({extra}=0)." if extra else f"It must vary along {time!r}."
            raise ValueError(f"{name!r} in {what} has dims {field.dims}, not {(time, *sizes)}. {cure}")
        expected, found = layout.attrs[name].get("units"), field.attrs.get("units")
        if expected and found and expected != found:
            warn(f"{name!r} has units {found!r} in {what}, but {expected!r} are expected. Nothing is converted.")
        fields[name] = in_order(field, time, order).transpose(time, *sizes)
    return Record(fields, stamps, steps)


def _steps_on(axis: TimeAxis, stamps: Array, time: str, what: str) -> Array:
    if (calendar := calendar_of(stamps)) != axis.calendar:
        raise ValueError(
            f"{time!r} in {what} is on the {calendar} calendar, but the {axis.calendar} one is expected. "
            f"Convert it, as in .convert_calendar({axis.calendar!r})."
        )
    steps, on_axis = axis.locate(stamps)
    gaps = np.diff(steps)
    if not on_axis.all() or (gaps == 0).any():
        first = stamps[np.flatnonzero(~on_axis | np.append(False, gaps == 0))[0]]
        leap = ", without 29 February" if axis.kind == "leapless" else ""
        raise ValueError(
            f"{time!r} in {what} is not on the expected step of {axis.describe()}{leap}: {first} does not fit. "
            f"Bring it to that step with .resample({time}=...).mean() or .sel({time}=...)."
        )
    if len(gaps) > 1 and gaps.min() > 1 and np.ptp(gaps) <= 0.11 * gaps.min():
        raise ValueError(
            f"{time!r} in {what} has one value every {gaps.min()} steps of {axis.describe()}, which is another "
            f"step than the expected one. If these are the same quantity seen less often, mark the steps between as "
            f"missing with .reindex({time}=...); otherwise fit a model at this step."
        )
    return steps
