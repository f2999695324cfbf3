"""Joining a forecast with other systems', from just the errors that were verified by each init."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..calibration.combination import join
from ..reading.alignment import align
from ..reading.calendars import calendar_of, to_microseconds
from ..reading.results import axis_of, with_stamps
from ..reading.units import check_units
from ..reading.unwrapping import as_dataset
from .cases import Cases, as_result, forecast_variables


def _positions(wanted: Any, found: Any, dim: str, axis: Any) -> np.ndarray:
    """Of each of our labels among the others', or -1. Inits match by period."""
    keys = [labels.values for labels in (wanted, found)]
    if dim == "init" and axis is not None and calendar_of(keys[0]) == calendar_of(keys[1]):
        keys = [axis.locate(stamps)[0] for stamps in keys]
    index = {key: position for position, key in enumerate(keys[1].tolist())}
    positions = np.array([index.get(key, -1) for key in keys[0].tolist()])
    if (positions < 0).all():
        raise ValueError(
            f"others has none of the forecast's {dim} labels: it runs from {found.values[0]} to {found.values[-1]}, "
            f"and the forecast from {wanted.values[0]} to {wanted.values[-1]}. Give it the same labels."
        )
    return positions


def _systems(other: Any, cases: Cases) -> np.ndarray:
    """(init, lead, system, cell): each one's ensemble mean."""
    ds, own = as_dataset(other), cases.ds[cases.name]
    if cases.name not in ds and not (cases.only and isinstance(other, xr.DataArray)):
        raise ValueError(f"{cases.name!r} is not in others, whose variables are {list(ds)}. Rename one, or select.")
    field = ds[cases.name if cases.name in ds else next(iter(ds))]
    if not {"init", "lead"} <= set(field.coords):
        raise ValueError(f"others needs init and lead coordinates like the forecast's, and has {list(field.coords)}.")
    if int(field.coords.get("window", cases.truth.window)) != cases.truth.window:
        raise ValueError("others is of another window than the forecast. Make ours with the same window=.")
    check_units(cases.name, field.attrs.get("units"), own.attrs.get("units"), "others")
    field = with_stamps(field.to_dataset(name="v"))["v"] if "valid_time" in field.coords else field
    field = field.expand_dims([dim for dim in ("init", "lead") if dim not in field.dims])
    field = field.mean("member") if "member" in field.dims else field
    coords = {str(name): coord.variable for name, coord in own.coords.items() if coord.ndim}
    field = align(field, coords, {dim: own.sizes[dim] for dim in cases.grid}, "others", part=True)
    for dim in ("init", "lead"):
        positions = _positions(own[dim], field[dim], dim, axis_of(own))
        field = field.isel({dim: np.maximum(positions, 0)}).where(xr.Variable(dim, positions >= 0))
    values = field.transpose("init", "lead", ..., *cases.grid).values
    return values.reshape(*values.shape[:2], -1, int(np.prod([own.sizes[dim] for dim in cases.grid])))


def combine(data: Any, others: Any, truth: Any, time: str | None) -> xr.Dataset:
    ds, result = as_result(data, "combine"), {}
    others = list(others) if isinstance(others, Sequence) else [others]
    for name in forecast_variables(ds):
        if f"{name}_std" not in ds:
            raise ValueError(
                f"combine needs {name!r} with its {name}_std. Call it on the whole result of model.forecast."
            )
        cases = Cases(ds, name, truth, None, time)
        own, spread = (ds[key].transpose("init", "lead", *cases.grid) for key in (name, f"{name}_std"))
        flat = (*own.shape[:2], -1)
        happened = np.stack([cases.truth.at(rows).transpose("init", *cases.grid).values for rows in cases.rows], axis=1)
        starts, ends = ds["init"].values, cases.truth.stamps[cases.rows.max(axis=2).T]
        if (axis := axis_of(ds)) is not None:
            starts, ends = axis.locate(starts)[0], axis.locate(ends.ravel())[0].reshape(ends.shape)
        elif calendar_of(starts) != "numeric":
            starts, ends = to_microseconds(starts), to_microseconds(ends.ravel()).reshape(ends.shape)
        systems = np.concatenate([_systems(other, cases) for other in others], axis=2)
        joined = join(
            own.values.reshape(flat), spread.values.reshape(flat), systems, happened.reshape(flat), starts, ends
        )
        for field, values in zip((own, spread), joined):
            result[field.name] = field.copy(data=values.reshape(own.shape).astype(own.dtype))
    given = as_dataset(data)
    combined = xr.Dataset(result, attrs=given.attrs).isel({dim: 0 for dim in ("init", "lead") if dim not in given.dims})
    return combined.assign_coords(given.coords)
