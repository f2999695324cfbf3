"""Weights that bring a field from one grid to another: by distance on the sphere, or else by its labels."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ..core.arithmetic import ratio
from ..core.types import Array
from ..reading.alignment import align
from ..reading.coordinates import degrees, is_horizontal, is_longitude, on_sphere
from ..reading.grid import Grid
from ..reading.layout import Layout

# In the source's grid spacings: a system places rain only to within about two cells.
_SMOOTHING = 2.0
# So many hold most of that weight.
_NEIGHBOURS = 48


class PlacedGrid(NamedTuple):
    """A variable's grid, with the labels that say where it is."""

    layout: Layout
    name: str
    grid: Grid


def _places(placed: PlacedGrid) -> Array | None:
    """Give the cells' positions (cell, 3) on the unit sphere; None if the grid has no latitudes and longitudes."""
    layout, name, grid = placed
    sizes = layout.sizes[name]
    found = {
        is_longitude(key, coord): coord
        for key, coord in layout.coords.items()
        if is_horizontal(key, coord) and set(coord.dims) <= set(sizes) and coord.dtype.kind in "iuf"
    }
    spanned = {dim for coord in found.values() for dim in coord.dims}
    if len(found) < 2 or any(size > 1 and dim not in spanned for dim, size in sizes.items()):
        return None
    north, east = (grid.flatten(degrees(found[key].set_dims(sizes))[None])[0] for key in (False, True))
    return np.nan_to_num(on_sphere(north, east), nan=9)


def _by_distance(places: Array, own: Array, is_used: Array) -> tuple[Array, Array]:
    """Weigh neighbours in two ways: by the inverse square distance within a spacing and a half, and by a Gaussian."""
    spacing = np.quantile(KDTree(own).query(own, 3)[0][:, 2], 0.9) + 1e-9
    distance, nearest = KDTree(own[is_used]).query(places, list(range(1, min(_NEIGHBOURS, is_used.sum()) + 1)))
    distance = distance / spacing
    weights = np.array([(distance < 1.5) / (distance**2 + 1e-3), np.exp(-((distance / _SMOOTHING) ** 2) / 2)])
    weights *= distance[:, :1] < 1.5 * _SMOOTHING
    return np.flatnonzero(is_used)[nearest], ratio(weights, weights.sum(axis=2, keepdims=True), 0)


def by_labels(source: PlacedGrid, target: PlacedGrid) -> Array | None:
    """Find the source's cell for each of the target's, or NaN, if the two grids have the same dims and labels."""
    sizes = target.layout.sizes[target.name]
    own = source.layout.sizes[source.name]
    if target.grid.cells == source.grid.cells == 1:
        return np.zeros(1)
    numbers = source.grid.restore(np.arange(source.grid.cells, dtype=float))
    try:
        cells = xr.DataArray(numbers, source.layout.coords, list(own))
        found = align(cells, target.layout.coords, sizes, "the source", part=True).transpose(*sizes)
    except ValueError:
        return None
    return target.grid.flatten(found.values[None])[0]


def interpolation(source: PlacedGrid, is_used: Array, target: PlacedGrid) -> tuple[Array, Array]:
    """Find the source's cells (target cell, neighbour), and their weights (kind, target cell, neighbour).

    The first kind interpolates, and a second may smooth. There is none if the grids are of other places.
    """
    places = _places(target)
    own = _places(source)
    neighbours = np.zeros((target.grid.cells, 0), int)
    weights = np.zeros((0, target.grid.cells, 0))
    if places is not None and own is not None and len(own) > 3 and is_used.any():
        neighbours, weights = _by_distance(places, own, is_used)
    elif (cells := by_labels(source, target)) is not None:
        neighbours = np.nan_to_num(cells).astype(int)[:, None]
        weights = np.isfinite(cells)[None, :, None]
    return neighbours, weights[weights.any(axis=(1, 2))].astype(np.float32)
