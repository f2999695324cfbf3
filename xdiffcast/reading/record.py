"""The front door: every xarray input becomes a checked Record here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.types import Array
from ..runtime.arrays import rows_of, values_of
from .alignment import align
from .finer import coarsened, nearest_visits, spacing_of
from .layout import RESERVED, Layout, read_layout
from .phases import PHASE, as_waves
from .placing import check_calendar, place_on
from .regularity import read_axis, refuse_strays
from .stamps import Times, find_time, read_times, require_time
from .structure import (
    MEMBER,
    choose_variables,
    merge_dims,
    name_members,
    promote_coordinates,
    with_mesh_areas,
    without_angles,
)
from .time_axis import TimeAxis
from .units import check_units
from .unwrapping import UNNAMED, as_dataset, screened, unpacked

# Three for each of ten folds.
FEWEST_STEPS = 30
# Seasonal hindcasts span 24 to 30 years, of which a backtest leaves out some.
_FEWEST_YEARS = 20
# In spans of all the other stamps. Observations may well resume after a long break; a record to learn from does not.
_STRAY_IN_TRAINING = 2
_STRAY_IN_OBSERVATIONS = 100


@dataclass
class Record:
    """Variables with dims ([member,] time, *grid), in ascending time, on a regular axis with gaps."""

    fields: dict[str, xr.DataArray]
    times: Times
    steps: Array
    layout: Layout
    axis: TimeAxis

    @property
    def stamps(self) -> Array:
        return self.times.stamps

    @property
    def lazy(self) -> bool:
        return any(field.chunks is not None for field in self.fields.values())

    def rows(self, index: Array | slice) -> "Record":
        fields = {name: field.isel({self.times.dim: index}) for name, field in self.fields.items()}
        return replace(self, fields=fields, times=self.times.rows(index), steps=self.steps[index])

    def in_memory(self, most: int) -> "Record":
        """Read the lazy variables of up to so many values now, all in one pass."""
        small = {name: field for name, field in self.fields.items() if field.chunks and field.size <= most}
        read = zip(small.items(), values_of([field.data for field in small.values()]))
        return replace(self, fields=self.fields | {name: field.copy(data=values) for (name, field), values in read})

    def filled_from(self, other: "Record | None") -> "Record":
        """Take the steps that this record lacks from another of the same layout and axis."""
        if other is None:
            return self
        extra = np.flatnonzero(~np.isin(other.steps, self.steps))
        if not extra.size:
            return self
        both = (self, other.rows(extra))
        dim = self.times.dim
        fields = {}
        steps = np.concatenate([part.steps for part in both])
        order = np.argsort(steps)
        for name, field in self.fields.items():
            pieces = [xr.Variable(field.dims, part.fields[name].data) for part in both]
            fields[name] = xr.DataArray(xr.Variable.concat(pieces, dim)[order], name=name, attrs=field.attrs)
        stamps = np.concatenate([part.stamps for part in both])[order]
        times = replace(self.times, stamps=stamps, order=order, labels=stamps, bounds=None)
        return replace(self, fields=fields, times=times, steps=steps[order])

    def last_observed(self) -> int:
        """Find the last row that holds a value, or the last row if none does."""
        stop = len(self.steps)
        count = 32
        dim = self.times.dim
        while stop:
            rows = np.arange(max(stop - count, 0), stop)
            ends = [f.variable.isel({dim: rows}).notnull().any(set(f.dims) - {dim}) for f in self.fields.values()]
            found = np.any([rows_of(end, np.arange(len(rows))) for end in ends], axis=0)
            if found.any():
                return int(rows[found][-1])
            stop = rows[0]
            count = 2 * count
        return len(self.steps) - 1

    def counted_from(self, step: int) -> "Record":
        """Put the record on an axis whose step 0 is this one."""
        return replace(self, steps=self.steps - step, axis=self.axis.beginning_at(step))


def fewest_steps(axis: TimeAxis) -> int:
    """Count the steps that a fit needs."""
    return _FEWEST_YEARS if (axis.steps_per_year or np.inf) < 1.01 else FEWEST_STEPS


def _in_order(field: xr.DataArray, times: Times) -> xr.DataArray:
    if np.array_equal(times.order, np.arange(field.sizes[times.dim])):
        return field
    return field.isel({times.dim: times.order})


def read_record(
    data: Any, time: str | None, variables: str | Sequence[str] | None, fewest: int = 0, visits: bool = False
) -> Record:
    """Read a record on its own terms, which sets the grid and the axis that later ones must match.

    It may be of irregular ``visits``, if a forcing tells what happened between them.
    """
    ds = as_waves(merge_dims(as_dataset(data)))
    dim = require_time(ds, time)
    asked = None if variables is None else [variables] if isinstance(variables, str) else list(variables)
    ds = with_mesh_areas(promote_coordinates(name_members(ds, dim), dim, asked or (), may_compute=True))
    names = without_angles(ds, choose_variables(ds, [dim], variables), variables is not None)
    fields = {name: unpacked(ds[name]) for name in names}
    layout = read_layout(ds, fields, dim, [dim, MEMBER])
    taken = {*names, *layout.coords, *(dim for grid in layout.sizes.values() for dim in grid)}
    clash = sorted(taken & {*RESERVED, *(f"{name}_std" for name in names)})
    if clash:
        raise ValueError(
            f"The name {clash[0]!r} is needed for the forecast itself. Leave it out with variables=[...], or rename "
            f"it: `ds = ds.rename({{{clash[0]!r}: '{clash[0]}_'}})`."
        )
    times = read_times(ds, time)
    members = ds.sizes[MEMBER] if any(MEMBER in field.dims for field in fields.values()) else 1
    count = len(times.stamps)
    too_few = f"{dim!r} has {count} steps, and a fit needs at least {{}}. Use a longer record."
    if count * members < (fewest or _FEWEST_YEARS) or count < 3:
        raise ValueError(too_few.replace("{}", str(fewest or f"{FEWEST_STEPS}, or {_FEWEST_YEARS} yearly ones")))
    refuse_strays(times.stamps, times.order, dim, _STRAY_IN_TRAINING)
    axis = replace(read_axis(times.stamps, dim, times.units, visits), clock=times.clock, stamping=times.stamping)
    if count * members < (fewest or fewest_steps(axis)):
        raise ValueError(too_few.replace("{}", str(FEWEST_STEPS)))
    times = times.rows(nearest_visits(times.stamps, axis)) if axis.visits else times
    axis = axis.stamped_like(times.stamps).bounded_like(times.stamps, times.bounds)
    for name, field in fields.items():
        if members > 1 and MEMBER not in field.dims:
            raise ValueError(
                f"{name!r} lacks the {MEMBER!r} dim that other variables have: leave it out with variables=."
            )
        fields[name] = _in_order(field, times).transpose(MEMBER, dim, ..., missing_dims="ignore")
    return Record(fields, times, axis.locate(times.stamps)[0], layout, axis)


def _with_time_dim(ds: xr.Dataset, layout: Layout, time: str | None) -> tuple[xr.Dataset, str | None]:
    """Give back its time dim to one step that was selected, and so has its time as a scalar."""
    time = time or (layout.time if layout.time in ds.dims else None)
    grid = {dim for sizes in layout.sizes.values() for dim in sizes}
    if time in ds.dims or (time in ds.variables and ds[time].ndim) or find_time(ds) not in (None, *grid):
        return ds, time
    scalars = [name for name, coord in ds.coords.items() if not coord.ndim]
    dates = [name for name in scalars if name in (time, layout.time, "time") or ds[name].dtype.kind == "M"]
    if not dates:
        return ds, time
    along: dict[Any, Any] = {name: ds[name].variable.set_dims([layout.time]) for name in dates}
    if layout.zone and layout.time in along and along[layout.time].dtype.kind == "M":
        stamp = pd.DatetimeIndex(along[layout.time].values)
        if stamp[0] != stamp[0].normalize():  # at midnight it is a plain date, or the zone's day is UTC's
            along[layout.time] = stamp.tz_localize("UTC").tz_convert(layout.zone)
    ds = ds.reset_coords([name for name in ds.coords if str(name).endswith(("_bnds", "_bounds"))])
    return ds.drop_vars(dates).expand_dims(layout.time).assign_coords(along), layout.time


def read_like(
    data: Any, layout: Layout, axis: TimeAxis | None, what: str, time: str | None = None, part: bool = False
) -> tuple[dict[str, xr.DataArray], Times]:
    """Read the variables of a known layout, as (time, *grid). That grid may perhaps be a ``part`` of the data's."""
    ds = as_dataset(data)
    may_be_renamed = part or UNNAMED in (*ds.data_vars, *layout.sizes)
    if isinstance(data, xr.DataArray) and len(layout.sizes) == 1 and may_be_renamed:
        ds = ds.rename({next(iter(ds.data_vars)): next(iter(layout.sizes))})
    absent = [name for name in layout.sizes if name not in ds.data_vars]
    if absent:
        raise ValueError(f"{absent} not found in {what}, whose variables are {list(ds.data_vars)}. Add or rename them.")
    ds, time = _with_time_dim(merge_dims(ds, [dim for sizes in layout.sizes.values() for dim in sizes]), layout, time)
    if find_time(ds, time) is None:
        cure = "Name it: time='...'." if part else f"Rename it to {layout.time!r}."
        raise ValueError(f"No time dim in {what}, whose dims are {list(ds.dims)}. {cure}")
    times = read_times(ds, time, axis)
    ds = as_waves(ds, [name for name, sizes in layout.sizes.items() if PHASE in sizes and PHASE not in ds[name].dims])
    ds = promote_coordinates(ds, times.dim, layout.sizes)
    fields = {}
    for name, sizes in layout.sizes.items():
        if ds[name].dtype.kind not in "iufbc":
            raise ValueError(
                f"{name!r} in {what} has dtype {ds[name].dtype}. "
                f"Convert it: `ds[{name!r}] = ds[{name!r}].astype(float)`."
            )
        along_time = [key for key, coord in ds[name].coords.items() if coord.dims == (times.dim,) and key != times.dim]
        field = align(unpacked(ds[name]).drop_vars(along_time), layout.coords, sizes, what, part)
        field = field.squeeze(
            [dim for dim, size in field.sizes.items() if size == 1 and dim not in (times.dim, *sizes, *layout.coords)]
        )
        if set(field.dims) != {times.dim, *sizes}:
            extra = next((dim for dim in field.dims if dim not in (times.dim, *sizes)), None)
            cure = f"Select one: `ds = ds.isel({extra}=0)`." if extra else f"It must vary along {times.dim!r}."
            raise ValueError(f"{name!r} in {what} has dims {field.dims}, not {(times.dim, *sizes)}. {cure}")
        check_units(name, field.attrs.get("units"), layout.attrs[name].get("units"), what)
        fields[name] = _in_order(field, times).transpose(times.dim, *sizes)
    return fields, times


def on_steps(record: Record, axis: TimeAxis, what: str, spacing: float = 1.0) -> Record:
    """Put a record on another axis. One with a ``spacing`` of under a step is averaged over each."""
    if spacing == 1:
        times, steps = place_on(record.times, axis, what)
        return replace(record, times=times, steps=steps, axis=axis)
    check_calendar(record.times, axis, what)
    ((name, field),) = record.fields.items()
    if abs(spacing_of(record.times, axis) / spacing - 1) > 0.15:
        raise ValueError(
            f"In training {name!r} of {what} had {1 / spacing:.0f} values in each step of {axis.describe()}. "
            "Pass it at that spacing again."
        )
    field, times, steps = coarsened(field.copy(data=screened(field).data), record.times, axis, spacing)
    return Record({name: field}, times, steps, record.layout, axis)


def read_observations(
    data: Any,
    layout: Layout,
    axis: TimeAxis,
    what: str = "the observations",
    time: str | None = None,
    spacing: float = 1.0,
) -> Record:
    """Read data that must match a known grid, step and calendar. ``time`` is as the fit was told."""
    known = as_dataset(data)
    fields, times = read_like(data, layout, axis, what, time if time in known.variables or time in known.dims else None)
    refuse_strays(times.stamps, times.order, times.dim, _STRAY_IN_OBSERVATIONS)
    record = Record(fields, times, np.arange(len(times.stamps)), layout, axis)
    if axis.visits and spacing == 1:
        check_calendar(times, axis, what)
        record = record.rows(nearest_visits(times.stamps, axis))
        return replace(record, steps=axis.locate(record.stamps)[0])
    return on_steps(record, axis, what, spacing)
