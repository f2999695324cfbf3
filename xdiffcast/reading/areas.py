"""The relative areas of a grid's cells."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..core.types import Array
from .coordinates import degrees, find_coordinate, named_in, on_sphere

_AREA_NAMES = ("area", "cell_area", "areacell", "areacella", "areacello", "tarea", "area_t", "grid_area")
_EQUAL_AREA = ("healpix", "equal_area", "sinusoidal", "mollweide")
# A pole's cell has no area by the cosine rule, but must still be forecast.
_LEAST_WEIGHT = 1e-3
# With fewer latitudes, or with jumps between them, they are a selection, and their spacing is not their cells' height.
_FEWEST_ROWS = 8
_LARGEST_JUMP = 3.0


def is_area(name: Any, variable: Any, measures: Sequence[str]) -> bool:
    return name in measures or str(name).lower() in _AREA_NAMES or variable.attrs.get("standard_name") == "cell_area"


def _relative(dims: Sequence[Hashable], area: Array, least: float = _LEAST_WEIGHT) -> xr.Variable:
    area = np.nan_to_num(area)
    return xr.Variable(dims, np.maximum(area / area.max(), least)) if area.max() > 0 else xr.Variable((), 1.0)


def _row_heights(latitude: Array) -> Array | float:
    """Give the relative heights of rows at these latitudes; 1 if they are even, or just a selection."""
    order = np.argsort(latitude)
    gaps = np.diff(latitude[order])
    if len(latitude) < _FEWEST_ROWS or not gaps.min() > 0 or np.ptp(gaps) < 0.05 * gaps.mean():
        return 1.0
    if np.abs(np.diff(np.log(gaps))).max() > np.log(_LARGEST_JUMP):
        return 1.0
    # Differences of the sine give the area of the band itself, also where rows are far from evenly spaced.
    band_areas = np.gradient(np.sin(np.radians(latitude[order])))[np.argsort(order)]
    return band_areas / np.maximum(np.cos(np.radians(latitude)), _LEAST_WEIGHT)


def _is_stacked_lattice(latitude: Array, longitude: Array) -> bool:
    """Test whether a list of points is a regular grid, perhaps less its land."""
    rows = np.unique(latitude, return_inverse=True)[1]
    columns = np.unique(longitude, return_inverse=True)[1]
    order = np.lexsort((columns, rows))
    adjacent = (np.diff(rows[order]) == 0) & (np.diff(columns[order]) == 1)
    return bool(adjacent.sum() > 0.5 * len(rows))


def polygon_areas(latitudes: Array, longitudes: Array) -> Array:
    """Give the areas of small cells on the unit sphere, from their corners (cell, corner) in degrees."""
    corners = on_sphere(latitudes, longitudes)
    sides = corners - corners[:, :1]
    return np.linalg.norm(np.nansum(np.cross(sides, np.roll(sides, -1, axis=1)), axis=1), axis=-1) / 2


def area_weights(field: xr.DataArray, dims: Sequence[Hashable]) -> xr.Variable:
    """Weigh the cells of ``dims`` by a cell-area coordinate, or else by what the grid's coordinates imply."""
    measures = named_in(str(field.attrs.get("cell_measures", "")).partition("area:")[2])[:1]
    for name, coord in sorted(field.coords.items(), key=lambda item: item[0] not in measures):
        usable = coord.ndim and set(coord.dims) <= set(dims) and coord.dtype.kind in "iuf"
        if usable and is_area(name, coord, measures) and (coord.values > 0).any():
            return _relative(coord.dims, coord.values.astype(float), 1e-6)
    keys = ("grid_mapping_name", "grid_name")
    mappings = " ".join(str(coord.attrs.get(key, "")) for coord in field.coords.values() for key in keys).lower()
    latitude, longitude = (find_coordinate(field, kind) for kind in ("latitude", "longitude"))
    if latitude is None:
        rotated = [c for c in field.coords.values() if c.attrs.get("standard_name") == "grid_latitude" and c.ndim]
        latitude = next(iter(rotated), None)
    if latitude is None or not set(latitude.dims) <= set(dims) or any(word in mappings for word in _EQUAL_AREA):
        return xr.Variable((), 1.0)
    north = degrees(latitude)
    if np.nanmax(np.abs(north)) > 90.01:
        return xr.Variable((), 1.0)
    cosine = np.cos(np.radians(north))
    if longitude is not None and set(longitude.dims) == set(latitude.dims):
        east = degrees(longitude.transpose(*latitude.dims))
        if north.ndim == 1 and not _is_stacked_lattice(north, east):  # stations, or a mesh of like cells
            return xr.Variable((), 1.0)
        if north.ndim == 2 and min(north.shape) > 1 and np.isfinite(north + east).all():
            if all(np.ptp(north, axis=axis).any() for axis in (0, 1)):  # curvilinear: the area that its steps span
                steps = np.gradient(on_sphere(north, east), axis=(0, 1))
                return _relative(latitude.dims, np.linalg.norm(np.cross(*steps), axis=-1))
            along = int(np.ptp(north, axis=1).any())
            cosine = cosine * np.expand_dims(np.atleast_1d(_row_heights(north.take(0, 1 - along))), 1 - along)
    elif north.ndim == 1:
        if len(np.unique(north)) < len(north):
            return xr.Variable((), 1.0)
        cosine = np.maximum(cosine, _LEAST_WEIGHT) * _row_heights(north)
    return _relative(latitude.dims, cosine)
