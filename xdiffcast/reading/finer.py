"""A forcing that is sampled more often than its target, which may be read on irregular visits."""

from dataclasses import replace

import numpy as np
import xarray as xr

from ..core.types import Array
from .calendars import DAY, add_microseconds, calendar_of, to_microseconds
from .stamps import Times
from .time_axis import TimeAxis

FINER = 0.7
"""In steps. Months differ by far less."""
COVERED = 0.75
"""The share of a step that must have values, for their mean to stand for it."""


def elapsed(stamps: Array) -> Array:
    """Turn stamps into numbers on the scale of ``TimeAxis.length``."""
    if calendar_of(stamps) == "numeric":
        return stamps.astype(float)
    return to_microseconds(stamps.ravel()).reshape(stamps.shape)


def shifted(stamps: Array, by: Array | float) -> Array:
    """Move stamps later by so much, on the scale of ``TimeAxis.length``."""
    if calendar_of(stamps) == "numeric":
        return stamps + by
    return add_microseconds(stamps, np.broadcast_to(np.round(by).astype(np.int64), stamps.shape))


def spacing_of(times: Times, axis: TimeAxis) -> float:
    """Give the usual spacing of some times, in steps of the axis."""
    return float(np.median(np.diff(elapsed(times.stamps))) / axis.length) if len(times.stamps) > 1 else 1.0


def containing_steps(stamps: Array, axis: TimeAxis, spacing: float) -> Array:
    """Find the step that holds each stamp.

    A step holds what lies in its bounds, or in its day, month or pentad. Any other holds what leads up to its stamp.
    """
    scale = axis.scale(stamps)
    if axis.lower_bound is not None:
        return np.floor((scale - axis.origin - axis.lower_bound) / axis.step + 1e-9).astype(np.int64)
    if axis.kind in ("months", "periods"):
        return (scale - int(axis.origin) + (axis.months_in or 0)) // int(axis.step)
    if axis.kind != "numeric" and axis.step == DAY:
        return scale // DAY - int(axis.origin) // DAY
    return np.ceil((scale - axis.origin) / axis.step - min(spacing, 1) / 2).astype(np.int64)


def coarsened(field: xr.DataArray, times: Times, axis: TimeAxis, spacing: float) -> tuple[xr.DataArray, Times, Array]:
    """Average a screened field over each of our steps, and give their times and those steps too."""
    of_rows = containing_steps(times.stamps, axis, spacing)
    dim = times.dim
    steps, starts, counts = np.unique(of_rows, return_index=True, return_counts=True)
    # A step that has only begun has no mean yet.
    whole = counts * spacing >= COVERED
    if not whole.any():
        raise ValueError(f"{field.name!r} covers no whole step of {axis.describe()}. Pass more of it.")
    steps = steps[whole]
    starts = starts[whole]
    counts = counts[whole]
    within = xr.Variable("within", np.arange(counts.max()))
    rows = xr.Variable(dim, starts) + within
    inside = within < xr.Variable(dim, counts)
    values = field.variable.isel({dim: rows.clip(max=len(of_rows) - 1)}).where(inside)
    count = values.notnull().sum("within")
    means = (values.sum("within") / count.clip(min=1)).where(count * spacing >= COVERED).astype(field.dtype)
    stamps = axis.later(times.stamps[:1], steps - axis.locate(times.stamps[:1])[0])[0]
    coords = {name: coord.variable for name, coord in field.coords.items() if dim not in coord.dims}
    found = xr.DataArray(means.transpose(*field.dims).data, coords, field.dims, field.name, field.attrs)
    return found, replace(times, stamps=stamps, order=np.arange(len(steps)), labels=stamps, bounds=None), steps


def axis_of_visits(stamps: Array) -> TimeAxis | None:
    """Make an axis of the visits' usual interval in whole days; None unless most intervals are near that."""
    if calendar_of(stamps) in ("numeric", "timedelta"):
        return None
    scale = to_microseconds(stamps)
    gaps = np.diff(scale)
    step = round(np.median(gaps) / DAY) * DAY
    if not step or np.mean(gaps <= 2 * step) < 0.5:
        return None
    origin = int(scale[-1] - round(np.ptp(scale) / step) * step)
    return TimeAxis(calendar_of(stamps), "fixed", origin, step, visits=True)


def nearest_visits(stamps: Array, axis: TimeAxis) -> Array:
    """Give the position of the visit that stands for each step."""
    steps = axis.locate(stamps)[0]
    order = np.lexsort([np.abs(axis.scale(stamps) - axis.origin - steps * axis.step), steps])
    return order[np.unique(steps[order], return_index=True)[1]]
