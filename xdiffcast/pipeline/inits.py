"""Finding the inits that were asked for among the observations' times."""

from typing import Any

import numpy as np
import xarray as xr

from ..core.types import Array
from ..reading.time_axis import TimeAxis


def choose_inits(stamps: Array, inits: Any, axis: TimeAxis) -> Array:
    """Ascending positions of ``inits``, which are labels as ``.sel`` takes them."""
    positions = xr.DataArray(np.arange(len(stamps)), {"time": stamps}, "time")
    if inits is None:
        return positions.values
    if isinstance(inits, slice):
        found = [positions.sel(time=inits).values]
    else:
        labels = np.atleast_1d(np.asarray(inits, object if isinstance(inits, list | tuple) else None)).ravel()
        if labels.dtype == stamps.dtype and np.isin(labels, stamps).all():
            return np.unique(np.searchsorted(stamps, labels))
        found = [_find_init(positions, label, axis) for label in labels]
    if not sum(map(len, found)):
        raise ValueError(f"inits={inits!r} selects none of the times from {stamps[0]} to {stamps[-1]}.")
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
