"""Putting a field on a grid that is known already, by its labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from ..core.types import Array
from .coordinates import (
    NAMES,
    degrees,
    find_coordinate,
    is_horizontal,
    is_longitude,
    is_vertical,
    names_places,
    on_sphere,
)

Coords = Mapping[str, xr.Variable]
# On the unit sphere: loose enough for coordinates that have been through single precision.
_SAME_PLACE = 2e-6
# About 50 m, for a curvilinear grid's coordinates, which may have been printed with four decimals.
_SAME_DEGREES = 5e-4


def _as_text(labels: Array) -> list[str]:
    """Write labels as text, since one of a type that model files cannot hold comes back from a file as text."""
    return [
        label.decode().strip() if isinstance(label, bytes) else str(label).strip() for label in labels.ravel().tolist()
    ]


def _positions(name: str, wanted: xr.Variable, found: xr.Variable) -> Array:
    """Find where each wanted label is among those found, or -1."""
    if wanted.dtype.kind not in "iuf" or found.dtype.kind not in "iuf":
        same_kind = wanted.dtype.kind == found.dtype.kind in "mM"
        keys, targets = (v.values.ravel() if same_kind else _as_text(v.values) for v in (found, wanted))
        index = pd.Series(np.arange(found.size), keys)
        return index[~index.index.duplicated()].reindex(targets, fill_value=-1).values
    targets, keys = (np.nan_to_num(v.values.astype(float).reshape(-1, 1), nan=1e300) for v in (wanted, found))
    tolerance = 1e-6 * np.abs(targets[targets < 1e300]).max(initial=0) * ("f" in wanted.dtype.kind + found.dtype.kind)
    distance, nearest = KDTree(keys).query(targets, p=1)
    if (distance > tolerance).any() and is_horizontal(name, wanted):
        # Either convention of longitude, and degrees or radians.
        targets, keys = (on_sphere(0 * degrees(v).ravel(), np.nan_to_num(degrees(v).ravel())) for v in (wanted, found))
        distance, nearest = KDTree(keys).query(targets)
        tolerance = 4 * _SAME_PLACE
    return np.where(distance <= tolerance, nearest, -1)


def _as_coords(coords: Coords) -> xr.DataArray:
    sizes = {dim: size for coord in coords.values() for dim, size in coord.sizes.items()}
    return xr.DataArray(np.broadcast_to(0, tuple(sizes.values())), coords, list(sizes))


def with_known_names(field: xr.DataArray, coords: Coords) -> xr.DataArray:
    """Rename a field's latitude and longitude to the known names: one file's lat is another's latitude."""
    if set(coords) <= set(field.coords):  # asking cf-xarray would be a third of a running forecast's step
        return field
    known = _as_coords(coords)
    for kind in NAMES:
        found = find_coordinate(field, kind)
        other = find_coordinate(known, kind)
        if found is None or other is None or other.name in (*field.coords, *field.dims):
            continue
        if (found.dims == (found.name,)) == (other.dims == (other.name,)):
            field = field.rename({found.name: other.name})
    return field


def _points(latitude: Any, longitude: Any) -> Array:
    """Give places (point, 3) on the unit sphere. One without coordinates lies far from all others."""
    points = on_sphere(degrees(latitude), degrees(longitude.transpose(*latitude.dims)))
    return np.nan_to_num(points, nan=9).reshape(-1, 3)


def _identify(field: xr.DataArray, coords: Coords, dim: str) -> tuple[str, Array, bool] | None:
    """Find the coordinate that tells a dim's places apart, where each wanted one is, and if they are stations."""
    shared = [n for n, c in coords.items() if c.dims == (dim,) and n in field.coords and field[n].dims == (dim,)]
    named = [n for n in shared if coords[n].dtype.kind in "OUST" or "cf_role" in coords[n].attrs]
    named = [n for n in named if len(set(_as_text(coords[n].values))) == coords[n].size]
    places = sorted((n for n in shared if is_horizontal(n, coords[n])), key=lambda n: is_longitude(n, coords[n]))
    is_network = bool(named) or len(places) == 2 or (dim in shared and names_places(dim, coords[dim]))
    # A count from 0 says nothing of which station is which.
    counts = is_network and dim in shared and np.array_equal(coords[dim].values, np.arange(coords[dim].size))
    name = dim if dim in shared and not counts else next(iter(named), None)
    if name:
        return name, _positions(name, coords[name], field[name].variable), is_network
    if len(places) == 2:
        wanted, found = (_points(*(source[n] for n in places)) for source in (coords, field.coords))
        if wanted.shape == found.shape and np.allclose(wanted, found, 0, 4 * _SAME_PLACE):
            return places[0], np.arange(len(wanted)), True
        distance, nearest = KDTree(found).query(wanted)
        return places[0], np.where(distance <= 4 * _SAME_PLACE, nearest, -1), True
    return None


def _at_scalars(field: xr.DataArray, coords: Coords, what: str) -> xr.DataArray:
    """Select what the grid was selected from; refuse another level."""
    scalars = {name: coord for name, coord in coords.items() if not coord.ndim and name in field.coords}
    for name, coord in scalars.items():
        if field[name].ndim == 1 and (name in field.dims or coord.dtype.kind in "OUST"):
            position = _positions(name, coord, field[name].variable)[0]
            if position >= 0:
                field = field.isel({field[name].dims[0]: position})
            elif field[name].size == 1:
                field = field.squeeze(field[name].dims)
        if not field[name].ndim and is_vertical(name, coord) and _positions(name, coord, field[name].variable)[0] < 0:
            raise ValueError(
                f"{field.name!r} in {what} is at {name} {field[name].values}, but {coord.values} is expected. Select "
                f"that level, or if this is meant, drop the label: `ds = ds.drop_vars({name!r})`."
            )
    places = [name for name, coord in scalars.items() if is_horizontal(name, coord) and field[name].ndim]
    if len(places) == 2 and field[places[0]].dims == field[places[1]].dims:
        north, east = sorted(places, key=lambda name: is_longitude(name, coords[name]))
        distance = np.linalg.norm(_points(field[north], field[east]) - _points(coords[north], coords[east]), axis=1)
        if distance.min() <= 4 * _SAME_PLACE:
            field = field.isel(dict(zip(field[north].dims, np.unravel_index(distance.argmin(), field[north].shape))))
    return field


def _require_same_curvilinear_grid(field: xr.DataArray, coords: Coords, what: str) -> None:
    for kind in NAMES:
        coord = find_coordinate(field, kind)
        if coord is None or coord.ndim < 2 or (known := coords.get(str(coord.name))) is None:
            continue
        if set(coord.dims) == set(known.dims):
            apart = np.abs((degrees(known) - degrees(coord.transpose(*known.dims)) + 180) % 360 - 180)
            if (apart > _SAME_DEGREES).any():
                raise ValueError(f"{coord.name!r} in {what} differs from the expected one. Regrid it first.")


def align(field: xr.DataArray, coords: Coords, sizes: Mapping[str, int], what: str, part: bool = False) -> xr.DataArray:
    """Put a field's grid into the order of ``coords``, and refuse another grid.

    Stations that it lacks are NaN. If the wanted grid may be a ``part`` of the field's, that part is selected.
    """
    coords = {name: coord for name, coord in coords.items() if set(coord.dims) <= set(sizes)}
    field = _at_scalars(with_known_names(field, coords), coords, what)
    for dim, size in sizes.items():
        if dim not in field.dims and size == 1 and dim in field.coords:
            field = field.expand_dims(dim)
        if dim not in field.dims:
            raise ValueError(
                f"{field.name!r} in {what} has dims {field.dims} and lacks {dim!r}. "
                f"Rename the matching dim, or add it with expand_dims({dim!r})."
            )
        name, order, is_network = _identify(field, coords, dim) or (dim, np.arange(size), False)
        cure = f"Put it on the same grid first, as in .interp({dim}=...) or .sel({dim}=...)."
        if field.sizes[dim] != size and not (name in field.coords and name in coords and (is_network or part)):
            raise ValueError(f"{dim!r} has {field.sizes[dim]} points in {what}, but {size} are expected. {cure}")
        # A station that has gone is one thing; as many others in their place are other labels.
        missing_share = (order < 0).mean()
        tolerated_share = 0.5 if field.sizes[dim] >= size else 1
        if missing_share > 0 and not (is_network and missing_share < tolerated_share):
            given = field[name].values
            expected = coords[name].values
            raise ValueError(
                f"{name!r} runs from {given[0]} to {given[-1]} in {what}, with other labels than the expected "
                f"{expected[0]} to {expected[-1]}. {cure}"
            )
        if not np.array_equal(order, np.arange(field.sizes[dim])):
            field = field.isel({dim: np.maximum(order, 0)})
            field = field if (order >= 0).all() else field.where(xr.Variable(dim, order >= 0))
    if any(coord.ndim > 1 for coord in coords.values()):
        _require_same_curvilinear_grid(field, coords, what)
    return field


def with_unobserved_points(data: Any, coords: Coords) -> Any:
    """Put data at just some of a grid's labels on the whole grid, with NaN at the rest."""
    for dim, wanted in coords.items():
        if wanted.dims == (dim,) and dim in getattr(data, "indexes", ()) and data.sizes[dim] < wanted.size:
            order = _positions(dim, wanted, data[dim].variable)
            if (order >= 0).sum() == data.sizes[dim]:
                labels = wanted.values[order >= 0][np.argsort(order[order >= 0])]
                data = data.assign_coords({dim: data[dim].copy(data=labels)})
                data = data.reindex({dim: wanted.values})
    return data
