"""Reading a variable's grid: its axes, their order, periodicity and cell areas."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import cf_xarray  # noqa: F401  (registers .cf)
import numpy as np
import xarray as xr

from ..core.raster import Raster
from ..core.saved import derived, saved
from ..core.types import Array
from .areas import area_weights
from .coordinates import find_coordinate, full_circle

# Cells on a side: two windows of the optical flow.
_SMALLEST_RASTER = 16


@saved("grid")
class Grid:
    """Cells in a canonical order, so that results do not depend on how the input was laid out.

    The order is: the other dims by name, then the periodic dims; each ascending; no repeated longitude.
    """

    dims: list[str]
    """As the input has them."""
    sizes: list[int]
    canonical_dims: list[str]
    periodic: list[str]
    """In the order of a wavenumber's components."""
    orders: dict[str, Array]
    """For each dim, the input position of each canonical position."""
    area: Array
    """Relative, with one axis per canonical dim; of length 1 where it does not vary."""
    emphasis: Array | None = None
    """What makes gauges, or levels, of unlike size count alike in a fit."""
    level_dims: list[str] = dataclasses.field(default_factory=list)
    """Those that are not horizontal."""

    def consistent(self) -> bool:
        sizes = dict(zip(self.dims, self.sizes, strict=True))
        if not sorted(self.dims) == sorted(self.canonical_dims) == sorted(self.orders):
            return False
        # Only a repeated longitude is left out of an order.
        ordered = all(
            sizes[dim] - 1 <= len(np.unique(order)) == len(order) > 0 <= order.min() and order.max() < sizes[dim]
            for dim, order in self.orders.items()
        )
        if not ordered or self.area.ndim != len(self.dims):
            return False
        is_by_cell = self.emphasis is None or self.emphasis.shape == (self.cells,)
        return is_by_cell and np.broadcast_shapes(self.area.shape, self.shape) == self.shape

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(self.orders[dim]) for dim in self.canonical_dims)

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def cell_areas(self) -> Array:
        """Each cell's share of the whole."""
        area = np.broadcast_to(self.area, self.shape).ravel()
        return area / area.sum()

    @property
    def cell_weights(self) -> Array:
        """Each cell's share in what a fit minimises."""
        weights = self.cell_areas * (1 if self.emphasis is None else self.emphasis)
        return weights / weights.sum()

    @property
    def is_network(self) -> bool:
        """Whether it is a list of places, such as stations, each of which may come and go."""
        return sum(size > 1 for size in self.sizes) <= 1 and not self.periodic

    @property
    def horizontal_axes(self) -> list[int]:
        """The horizontal axes among the canonical dims, without those of length 1."""
        sizes = zip(self.canonical_dims, self.shape)
        return [axis for axis, (dim, size) in enumerate(sizes) if size > 1 and dim not in self.level_dims]

    @property
    def levels(self) -> Array:
        """The canonical cells, as (level, cell of a level)."""
        axes = self.horizontal_axes
        cells = np.moveaxis(np.arange(self.cells).reshape(self.shape), axes, range(-len(axes), 0))
        return cells.reshape(-1, math.prod(self.shape[axis] for axis in axes))

    @property
    def raster(self) -> Raster | None:
        """The raster of one level, if that has two dims that are long enough to show a pattern's motion."""
        axes = self.horizontal_axes
        if len(axes) != 2 or min(self.shape[axis] for axis in axes) < _SMALLEST_RASTER:
            return None
        periodic = tuple(self.canonical_dims[axis] in self.periodic for axis in axes)
        return Raster(self.shape[axes[0]], self.shape[axes[1]], periodic)

    @property
    def periodic_shape(self) -> tuple[int, ...]:
        return self.shape[len(self.dims) - len(self.periodic) :]

    @derived
    def _sources(self) -> Array | None:
        """The input cell of each canonical cell; None if they are the same."""
        index = np.arange(math.prod(self.sizes)).reshape(self.sizes)
        index = index.transpose([self.dims.index(dim) for dim in self.canonical_dims])
        sources = np.ravel(index[np.ix_(*(self.orders[dim] for dim in self.canonical_dims))])
        return None if np.array_equal(sources, np.arange(math.prod(self.sizes))) else sources

    @derived
    def _positions(self) -> dict[int, Array]:
        """By canonical axis that is reordered, each input position's place. A repeated longitude takes the first's."""
        found = {}
        for axis, dim in enumerate(self.canonical_dims, -len(self.dims)):
            position = np.zeros(self.sizes[self.dims.index(dim)], int)
            position[self.orders[dim]] = np.arange(len(self.orders[dim]))
            if (position != np.arange(len(position))).any():
                found[axis] = position
        return found

    def flatten(self, block: Array) -> Array:
        """Turn fields (row, *dims) into canonical cells (row, cell)."""
        flat = block.reshape(len(block), -1)
        return flat if self._sources is None else flat.take(self._sources, axis=1)

    def restore(self, cells: Array) -> Array:
        """Turn canonical cells (..., cell) into fields (..., *dims)."""
        values = cells.reshape((*cells.shape[:-1], *self.shape))
        count = len(self.dims)
        for axis, position in self._positions.items():
            values = values.take(position, axis)
        return np.moveaxis(values, [self.canonical_dims.index(dim) - count for dim in self.dims], range(-count, 0))


def _labels(field: xr.DataArray, dim: str, longitude: xr.DataArray | None) -> xr.DataArray | None:
    if longitude is not None and longitude.dims == (dim,):
        return longitude
    return field[dim] if dim in field.coords and field[dim].dtype.kind in "iuf" else None


def _period(labels: xr.DataArray | None, longitude: xr.DataArray | None) -> float | None:
    if labels is None:
        return None
    try:
        return float(labels.attrs["modulo"])
    except (KeyError, TypeError, ValueError):
        if longitude is not None and labels.name == longitude.name:
            return full_circle(longitude)
    # Some writers give modulo a blank value, which means that the axis as it stands is one period.
    if "modulo" in labels.attrs and labels.size > 1:
        return float(np.ptp(labels.values)) * labels.size / (labels.size - 1)
    return None


def _ring(values: Array, period: float) -> Array | None:
    """Find the order that walks once round an evenly spaced circle; None if the values do not close one."""
    values = values.astype(float)
    if len(values) < 2 or not np.isfinite(values).all():
        return None
    order = np.argsort(values, kind="stable")
    if abs(values[order[-1]] - values[order[0]] - period) < 0.01 * period / len(values):
        order = order[:-1]
    step = period / len(order)
    is_even = np.allclose(values[order] - values[order[0]], step * np.arange(len(order)), 0, 0.02 * step)
    return order if is_even else None


def _level_dims(field: xr.DataArray, dims: Sequence[str]) -> list[str]:
    """List the dims that latitude and longitude do not span; without those, all but y and x or the two longest."""
    places = [find_coordinate(field, kind) for kind in ("latitude", "longitude")]
    horizontal = {str(dim) for place in places if place is not None for dim in place.dims} & set(dims)
    if any(place is None for place in places) or not horizontal:
        horizontal = set(sorted(dims, key=lambda dim: (dim not in ("y", "x"), -field.sizes[dim], dim))[:2])
    return sorted(set(dims) - horizontal)


def read_grid(field: xr.DataArray, dims: Sequence[str], periodic: Sequence[str] | None) -> Grid:
    """Read the grid that ``dims`` of the field span. By default, dims that close a circle are ``periodic``."""
    longitude = find_coordinate(field, "longitude")
    orders: dict[str, Array] = {}
    rings = []
    for dim in dims:
        labels = _labels(field, dim, longitude)
        period = _period(labels, longitude)
        ring = _ring(labels.values, period) if labels is not None and period else None
        if ring is not None:
            rings.append(dim)
            orders[dim] = ring
        elif labels is not None:
            orders[dim] = np.argsort(labels.values, kind="stable")
        else:
            orders[dim] = np.arange(field.sizes[dim])

    if periodic is None:
        axes: dict[Any, int] = {n: rank for rank, axis in enumerate("XYZ") for n in field.cf.axes.get(axis, [])}
        if longitude is not None and longitude.ndim == 1:
            axes[longitude.dims[0]] = 0
        periodic = sorted(rings, key=lambda dim: (axes.get(dim, 3), dim))
    periodic = [dim for dim in periodic if dim in dims]
    for dim in set(periodic) - set(rings):
        labels = _labels(field, dim, longitude)
        if labels is not None and labels.size > 2:
            spacing = np.diff(labels.values[orders[dim]].astype(float))
            if np.ptp(spacing) > 0.02 * spacing.mean():
                raise ValueError(
                    f"{dim!r} is to be periodic but is unevenly spaced ({spacing.min():g} to {spacing.max():g}). "
                    "Interpolate it to even spacing, or pass transform='eof'."
                )

    # The real transform halves the last axis, which is the first component of a wavenumber.
    canonical = sorted(set(dims) - set(periodic)) + periodic[::-1]
    weights = area_weights(field, dims)
    weights = weights.isel({dim: orders[str(dim)] for dim in weights.dims})
    area = weights.set_dims([*(dim for dim in canonical if dim not in weights.dims), *weights.dims])
    sizes = [field.sizes[dim] for dim in dims]
    areas = np.array(area.transpose(*canonical).values)
    return Grid(list(dims), sizes, canonical, periodic, orders, areas, level_dims=_level_dims(field, dims))
