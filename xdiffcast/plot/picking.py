"""Picking one place of a grid by its name or its coordinates."""

from typing import Any

import numpy as np
import xarray as xr

from ..core.types import as_strings
from ..reading.coordinates import NAMES, degrees, find_coordinate, full_circle, is_longitude, names_places, on_sphere


def _off_the_grid(asked: str, nearest: str) -> ValueError:
    return ValueError(f"{asked} is off the grid, whose nearest point is {nearest}. Pick a place within it.")


def _along(coord: xr.DataArray, label: Any) -> int:
    if coord.dtype.kind not in "iuf" or names_places(coord.name, coord):
        label = int(label) if coord.dtype.kind in "iu" and isinstance(label, float) and label.is_integer() else label
        names = as_strings(coord.values).tolist()
        if str(label) not in names:
            raise ValueError(f"{coord.name}={label!r} is unknown: choose from {', '.join(map(repr, names[:20]))}.")
        return names.index(str(label))
    values = coord.values.astype(float)
    gaps = np.diff(np.unique(values[np.isfinite(values)]))
    distance = np.abs(values - label)
    if is_longitude(coord.name, coord):
        circle = full_circle(coord)
        label = label * circle / 360 if abs(label) > circle else label
        distance = np.abs((values - label + circle / 2) % circle - circle / 2)
    # A gap far wider than the others is a hole in the grid.
    tolerance = 0.501 * gaps[gaps <= 4 * np.median(gaps)].max() if gaps.size else 1e-3 * abs(label)
    nearest = int(np.nanargmin(distance))
    if distance[nearest] > tolerance:
        raise _off_the_grid(f"{coord.name}={label:g}", f"{values[nearest]:g}")
    return nearest


def _on_earth(latitude: xr.DataArray, longitude: xr.DataArray, north: float, east: float) -> dict[Any, int]:
    latitudes = degrees(latitude).ravel()
    longitudes = degrees(longitude.transpose(*latitude.dims)).ravel()
    points = on_sphere(latitudes, longitudes)
    distance = np.linalg.norm(points - on_sphere(np.array(north), np.array(east)), axis=1)
    nearest = int(np.nanargmin(distance))
    spacing = np.sort(np.linalg.norm(points - points[nearest], axis=1))[1:4]
    if distance[nearest] > 0.75 * np.nanmax(np.append(spacing, 1e-4)):
        raise _off_the_grid(f"({north:g}, {east:g})", f"({latitudes[nearest]:g}, {longitudes[nearest]:g})")
    return dict(zip(latitude.dims, map(int, np.unravel_index(nearest, latitude.shape))))


def pick(field: xr.DataArray, point: dict[str, Any]) -> tuple[dict[Any, int], list[Any]]:
    """Find the position along each dim that ``point`` settles, and list the coordinates that it named."""
    places = {kind: find_coordinate(field, kind) for kind in NAMES}
    labels = {}
    for key, label in point.items():
        alias = next((places[kind] for kind in NAMES if key.lower() in NAMES[kind]), None)
        name = key if key in field.coords or key in field.dims or alias is None else alias.name
        if name not in field.dims and not (name in field.coords and field[name].ndim):
            choices = [n for n, c in field.coords.items() if c.ndim and not {"init", "lead"} & set(c.dims)]
            raise ValueError(f"{key!r} is not a coordinate of {field.name!r}'s grid: choose from {choices}.")
        labels[name] = label.item() if isinstance(label, xr.DataArray | np.ndarray) else label
    names = list(labels)
    positions = {}
    latitude, longitude = places.values()
    if latitude is not None and longitude is not None:
        scattered = set(latitude.dims) == set(longitude.dims)
        if scattered and latitude.name in labels and longitude.name in labels:
            positions = _on_earth(latitude, longitude, labels.pop(latitude.name), labels.pop(longitude.name))
    for name, label in labels.items():
        if field[name].ndim > 1:
            raise ValueError(f"{name!r} varies along {field[name].dims}. Give both the latitude and the longitude.")
        positions[field[name].dims[0]] = _along(field[name], label)
    return positions, names
