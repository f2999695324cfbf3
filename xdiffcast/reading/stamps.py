"""Finding an input's time, and what each of its stamps stands for."""

import datetime
import re
from dataclasses import dataclass, replace
from typing import Any

import cf_xarray  # noqa: F401  (registers .cf)
import numpy as np
import pandas as pd
import xarray as xr

from ..core.types import Array, as_strings, warn
from .calendars import (
    DAY,
    add_microseconds,
    calendar_of,
    format_stamp,
    is_month_end,
    month_starts,
    to_microseconds,
    to_months,
)
from .clock import Clock, dates_from_digits
from .time_axis import TimeAxis

_TIME_NAMES = ("time", "t", "valid_time", "date", "datetime", "year", "times", "time_counter", "step", "age")
# These say when the values hold, where the dim's own coordinate may be a reference time or a counter.
_VALID_NAMES = ("valid_time", "time_centered", "time_instant")


@dataclass
class Times:
    """The times of an input, in ascending order."""

    dim: str
    stamps: Array
    """Dates, durations or plain numbers, each inside the period that it stands for."""
    order: Array
    """The position of each along the dim."""
    labels: Array
    """What the input itself has there."""
    bounds: Array | None = None
    """The ends (step, 2) of those periods."""
    clock: Clock | None = None
    units: str = ""
    stamping: str = "plain"
    """As ``TimeAxis.stamping``."""

    def rows(self, index: Array | slice) -> "Times":
        bounds = None if self.bounds is None else self.bounds[index]
        return replace(
            self, stamps=self.stamps[index], order=self.order[index], labels=self.labels[index], bounds=bounds
        )


def zoned_index(times: Any) -> pd.DatetimeIndex | None:
    """Give the times of a coordinate or of a pandas object, if they have a time zone."""
    if isinstance(times, xr.DataArray):
        # Older versions of xarray keep the zone in the index alone, and give the values as plain integers.
        times = times.data if isinstance(times.dtype, pd.DatetimeTZDtype) else times.indexes.get(times.name)
    return pd.DatetimeIndex(times) if isinstance(getattr(times, "dtype", None), pd.DatetimeTZDtype) else None


def in_utc(index: pd.DatetimeIndex) -> Array:
    return index.tz_convert(None).values


def _holds_dates(coord: Any) -> bool:
    if zoned_index(coord) is not None:
        return True
    if coord.dtype.kind == "O" and coord.size:
        first = coord.values.flat[0]
        return hasattr(getattr(first, "left", first), "year")
    return coord.dtype.kind == "M"


def _tells_dates(coord: xr.DataArray) -> bool:
    units = str(coord.attrs.get("units", "")).lower()
    return _holds_dates(coord) or (coord.dtype.kind in "iuf" and (" since " in units or " as %" in units))


def _spells_dates(coord: xr.DataArray) -> bool:
    """Test for text in the order year, month, day, which is how WRF and MPAS write dates."""
    if coord.dtype.kind not in "SUOT" or not coord.size:
        return False
    return bool(re.fullmatch(r"\d{4}-\d\d(-\d\d([T _][\d:.]+)?)?", as_strings(coord.values[:1])[0].strip()))


def _is_named_time(column: xr.DataArray) -> bool:
    return str(column.name).lower() in (*_TIME_NAMES, *_VALID_NAMES, "xtime")


def find_time(ds: xr.Dataset, time: str | None = None) -> str | None:
    """Find the time dim: as named, or else by its dates, by its CF attributes, or by its name."""
    if time is not None:
        if time in ds.variables and ds[time].ndim == 1:
            return str(ds[time].dims[0])
        if time not in ds.dims:
            raise ValueError(f"time={time!r} is not among the dims {list(ds.dims)}: name one of them.")
        return time
    dated = {c.dims[0] for c in ds.coords.values() if c.ndim == 1 and _tells_dates(c)}
    tagged = {n for n in [*ds.cf.axes.get("T", []), *ds.cf.coordinates.get("time", [])] if n in ds.dims}
    named = [{dim for dim in ds.dims if str(dim).lower() == name} for name in _TIME_NAMES]
    columns = {v.dims[0] for v in ds.data_vars.values() if v.ndim == 1 and _tells_dates(v) and _is_named_time(v)}
    for found in (dated, tagged, *named, columns):
        if len(found) == 1:
            return str(found.pop())
    return None


def require_time(ds: xr.Dataset, time: str | None) -> str:
    found = find_time(ds, time)
    if found is None:
        raise ValueError(f"None of the dims {list(ds.dims)} is recognisably time. Name it: time='...'.")
    return found


def _time_coordinate(ds: xr.Dataset, dim: str, named: str | None, axis: TimeAxis | None) -> xr.DataArray:
    """Choose among the coordinates along the time dim the one that says when the values hold."""
    along = [ds[name] for name, variable in ds.variables.items() if variable.dims == (dim,) and name != dim]
    if named in [coord.name for coord in along]:
        return ds[named]
    of_dim = ds[dim]
    dates = [coord for coord in along if _tells_dates(coord)]
    dates = [c for c in dates if c.name in ds.coords or _is_named_time(c)]
    if axis is not None and axis.calendar == "numeric" and dim in ds.coords:
        return of_dim
    is_reference = of_dim.attrs.get("standard_name") == "forecast_reference_time"
    valid = [c for c in dates if c.name in _VALID_NAMES or (is_reference and c.attrs.get("standard_name") == "time")]
    if valid:
        return valid[0]
    if _tells_dates(of_dim):
        periods = [
            c for c in ds.coords.values() if c.attrs.get("standard_name") == "forecast_period" or c.name == "step"
        ]
        steps = [c for c in periods if c.dtype.kind == "m" and set(c.dims) <= {dim}]
        return of_dim + steps[0] if is_reference and steps and of_dim.dtype.kind == "M" else of_dim
    texts = [] if dates else [coord for coord in (of_dim, *filter(_is_named_time, along)) if _spells_dates(coord)]
    if texts:
        spelt = [text.strip().replace("_", "T") for text in as_strings(texts[0].values).tolist()]
        return xr.DataArray(np.array(spelt, "M8[us]"), dims=dim)
    return next(iter(sorted(dates, key=lambda c: c.attrs.get("standard_name") != "time")), of_dim)


def _without_zone(index: pd.DatetimeIndex, axis: TimeAxis | None) -> Array:
    """Drop the zone. Days and months are those of the wall clock; hours are UTC's, which never skip or repeat."""
    if axis is not None:
        by_day = (axis.steps_per_day or 0) < 1.1
    else:
        spacings = np.diff(np.sort(in_utc(index.dropna())))
        by_day = len(index) < 2 or np.median(spacings) > np.timedelta64(22, "h")  # a summer-time day has 23
    return index.tz_localize(None).values if by_day else in_utc(index)


def _from_pandas(coord: xr.DataArray, axis: TimeAxis | None) -> tuple[Array, Array | None]:
    """Give a coordinate's values as NumPy has them, and the bounds that periods and intervals have."""
    zoned = zoned_index(coord)
    if zoned is not None:
        return _without_zone(zoned, axis), None
    first = coord.values.flat[0] if coord.dtype.kind == "O" and coord.size else None
    if isinstance(coord.dtype, np.dtype) and not isinstance(first, pd.Period | pd.Interval | datetime.date):
        return coord.values, None
    index: Any = coord.variable.to_index() if first is None else pd.Index(list(coord.values))
    if isinstance(index, pd.PeriodIndex):
        return index.start_time.values, np.column_stack([index.start_time.values, (index + 1).start_time.values])
    if isinstance(index, pd.IntervalIndex):
        return np.asarray(index.left), np.column_stack([index.left, index.right])
    if coord.dtype.kind in "iuf":
        return index.to_numpy(float, na_value=np.nan), None
    index = pd.DatetimeIndex(index)
    return (index.values if index.tz is None else _without_zone(index, axis)), None


def _bounds_name(coord: xr.DataArray) -> Any:
    return coord.attrs.get("bounds", coord.encoding.get("bounds"))


def _stated_bounds(ds: xr.Dataset, coord: xr.DataArray, dim: str) -> Array | None:
    names = [_bounds_name(coord), *(f"{coord.name}_{end}" for end in ("bnds", "bounds", "bound"))]
    for name in names:
        if isinstance(name, str) and name in ds.variables and ds[name].ndim == 2 and dim in ds[name].dims:
            bounds = ds[name].variable.transpose(dim, ...)
            return bounds.values if bounds.shape[1] == 2 and not pd.isnull(bounds.values).any() else None
    return None


def _start_of(bounds: Array) -> Array:
    """Give the start of a period of up to a month, and the start of the middle month of a longer one."""
    lower = bounds[:, 0]
    width = to_microseconds(bounds[:, 1]) - to_microseconds(bounds[:, 0])
    if np.median(width) < 27 * DAY:
        return lower
    months = to_months(add_microseconds(lower, width // 2))[0]
    return month_starts(months, lower).astype(lower.dtype)


def _inside_bounds(times: Times, bounds: Array) -> Times:
    """Move stamps at the ends of their bounds inside. Bounds that do not hold their stamps are ignored."""
    if calendar_of(bounds) != calendar_of(times.stamps) or calendar_of(bounds) in ("numeric", "timedelta"):
        return times
    bounds = np.sort(bounds if bounds.dtype.kind == "O" else bounds.astype("M8[us]"), axis=1)
    stamps, lower, upper = map(to_microseconds, (times.stamps, bounds[:, 0], bounds[:, 1]))
    slack = 1e-3 * np.median(upper - lower)
    if slack <= 0 or (stamps < lower - slack).any() or (stamps > upper + slack).any():
        return times
    at_end = stamps >= upper - slack
    if slack > 0.027 * DAY:  # the last day of a month is still in it
        at_end &= ~is_month_end(times.stamps)
    if not at_end.any():
        return replace(times, bounds=bounds, stamping="plain")
    moved = np.where(at_end, _start_of(bounds).astype(times.stamps.dtype), times.stamps)
    return replace(times, stamps=moved, bounds=bounds, stamping="end")


def _as_in_training(times: Times, axis: TimeAxis) -> Times:
    """Place stamps without bounds, where those of training were at the ends of their periods."""
    on_edge = to_months(times.stamps)[1] == 0 if axis.kind == "months" else axis.locate(times.stamps)[1]
    if axis.step == DAY:
        on_edge &= (to_microseconds(times.stamps) - int(axis.origin)) % DAY == 0
    if not on_edge.all():
        return times
    if times.stamping == "unknown":  # a variable taken out of the same files, which leaves their bounds behind
        earlier = axis.later(times.stamps, np.array([-1]))[:, 0]
        bounds = np.column_stack([earlier, times.stamps])
        return replace(times, stamps=_start_of(bounds), bounds=bounds)
    warn(
        f"In training {times.dim!r} was stamped at the end of each period, as its bounds showed. These stamps have no "
        "bounds, and are taken to begin their periods. If they end them, pass the Dataset with its time bounds."
    )
    return times


def _decoded(values: Array, attrs: dict[Any, Any], axis: TimeAxis | None) -> tuple[Array, Clock | None]:
    if axis is not None and axis.calendar == "numeric" and attrs.get("units") == axis.units:
        return values, None  # the axis counts in the same numbers
    dates = dates_from_digits(values, attrs)
    if dates is not None:
        return dates, None
    clock = Clock.of(values, attrs)
    if clock is None and axis is not None and values.dtype.kind in "iuf" and "units" not in attrs:
        clock = axis.clock
    return (values, None) if clock is None else (clock.decode(values), clock)


def read_times(ds: xr.Dataset, time: str | None, axis: TimeAxis | None = None) -> Times:
    """Read an input's times. ``axis`` is the one that they are to be laid on, if there is one already."""
    dim = require_time(ds, time)
    coord = _time_coordinate(ds, dim, time, axis)
    values, bounds = _from_pandas(coord, axis)
    order = np.flatnonzero(~pd.isnull(values))
    if not order.size:
        raise ValueError(f"{dim!r} holds no valid time: check the selection and the file's time coordinate.")
    if len(order) < len(values):
        warn(f"Dropped {len(values) - len(order)} rows whose {dim!r} is missing (NaT).")
    calendar_of(values[order], dim)  # refuses what cannot be ordered as time
    stamps, clock = _decoded(values[order], coord.attrs, axis)
    zoned = zoned_index(ds[dim])
    of_dim = np.asarray(ds[dim].values if dim in ds.coords else values) if zoned is None else in_utc(zoned)
    times = Times(dim, stamps, order, of_dim[order], None, clock, str(coord.attrs.get("units", "")))
    if calendar_of(stamps) not in ("numeric", "timedelta"):
        times.stamping = "unknown" if _bounds_name(coord) else "plain"
        if bounds is None:
            bounds = _stated_bounds(ds, coord, dim)
        if bounds is not None:
            bounded = _inside_bounds(times, _decoded(bounds[order], coord.attrs, axis)[0])
            # Training that had lost its bounds took the same files' stamps as they stood.
            if not (axis is not None and axis.stamping == "unknown" and bounded.stamping == "end"):
                times = bounded
        elif axis is not None and axis.stamping == "end" and calendar_of(stamps) == axis.calendar:
            times = _as_in_training(times, axis)
    times = times.rows(np.argsort(times.stamps, kind="stable"))
    repeats = np.flatnonzero(times.stamps[1:] == times.stamps[:-1])
    if repeats.size:
        cure = f"ds.drop_duplicates({dim!r})"
        if coord.name != dim and coord.name in ds.variables:
            cure = f"ds.isel({dim}=~ds[{coord.name!r}].to_series().duplicated().values)"
        raise ValueError(
            f"{dim!r} has {repeats.size} duplicate times, the first being {format_stamp(times.stamps[repeats[0]])}. "
            f"Keep one of each: `ds = {cure}`."
        )
    return times
