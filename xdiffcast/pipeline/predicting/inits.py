"""Finding the inits that were asked for among the observations' times."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.types import Array
from ...reading.calendars import format_stamp
from ...reading.record import Record
from ...reading.stamps import Times, in_utc, zoned_index
from ...reading.time_axis import TimeAxis


def _as_stamp(times: Times, label: Any) -> Any:
    """Turn one of the input's own labels into its stamp. Text always names a period."""
    label = label.values[()] if isinstance(label, xr.DataArray) else label
    if label is None or isinstance(label, str):
        return label if label is None else str(label)
    if getattr(label, "tzinfo", None) is not None:
        label = pd.Timestamp(label).tz_convert(None)
    try:
        return times.stamps[pd.Index(times.labels).get_loc(label)]
    except (KeyError, TypeError, ValueError):
        is_number = isinstance(label, int | float | np.number) and not isinstance(label, np.timedelta64)
        return times.clock.decode(np.array([label]))[0] if is_number and times.clock is not None else label


def is_last(inits: Any) -> bool:
    return isinstance(inits, str) and inits == "last"


def inits_among(record: Record, inits: Any) -> Array:
    """Find the inits' positions in a record, where "last" is the last step that holds a value."""
    return np.array([record.last_observed()]) if is_last(inits) else choose_inits(record.times, inits, record.axis)


def choose_inits(times: Times, inits: Any, axis: TimeAxis) -> Array:
    """Give the ascending positions of ``inits``, which are labels as ``.sel`` takes them."""
    positions = xr.DataArray(np.arange(len(times.stamps)), {"time": times.stamps}, "time")
    if inits is None:
        return positions.values
    if is_last(inits):
        return positions.values[-1:]
    if isinstance(inits, slice):
        ends = [_as_stamp(times, end) for end in (inits.start, inits.stop)]
        if times.clock is not None and times.clock.kind == "before" and None not in ends:
            ends.sort()
        found = [positions.sel(time=slice(ends[0], ends[1], inits.step)).values]
    else:
        zoned = zoned_index(inits)
        if zoned is not None:
            inits = in_utc(zoned)
        labels = np.atleast_1d(np.asarray(inits, object if isinstance(inits, list | tuple) else None)).ravel()
        if labels.dtype == times.labels.dtype and np.isin(labels, times.labels).all():
            return np.flatnonzero(np.isin(times.labels, labels))
        found = [_find_init(positions, _as_stamp(times, label), axis) for label in labels]
    if not sum(map(len, found)):
        first, last = map(format_stamp, times.stamps[[0, -1]])
        raise ValueError(f"inits={inits!r} selects none of the times from {first} to {last}.")
    return np.unique(np.concatenate(found))


def _find_init(positions: xr.DataArray, label: Any, axis: TimeAxis) -> Array:
    stamps = positions["time"].values
    try:
        if axis.kind == "numeric":
            return np.atleast_1d(positions.sel(time=label, method="nearest", tolerance=0.01 * axis.step).values)
        if not isinstance(label, int | float | np.number):
            return np.atleast_1d(positions.sel(time=str(label) if isinstance(label, str) else label).values)
    except (KeyError, TypeError, ValueError):
        pass
    raise ValueError(
        f"The init {label!r} is not among the times from {stamps[0]} to {stamps[-1]}. "
        "Pass time labels of the observations, such as obs.time[::10], or a slice of them."
    )
