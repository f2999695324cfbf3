"""Reading a variable's grid: its axes, their order, periodicity and cell areas."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import cf_xarray  # noqa: F401  (registers .cf)
import numpy as np
import xarray as xr

from ..core.saved import derived, saved
from ..core.types import Array

_NAMES = {
    "latitude": ("lat", "latitude", "lats", "nav_lat", "tlat"),
    "longitude": ("lon", "longitude", "lons", "long", "nav_lon", "tlong"),
}
_AREA_NAMES = ("area", "cell_area", "areacella", "areacello", "tarea")
# A pole's cell has no area by the cosine rule, but must still be forecast.
_LEAST_WEIGHT = 1e-3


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

    def consistent(self) -> bool:
        sizes = dict(zip(self.dims, self.sizes, strict=True))
        if not sorted(self.dims) == sorted(self.canonical_dims) == sorted(self.orders):
            return False
        # Only a repeated longitude is left out of an order.
        ordered = all(
            sizes[dim] - 1 <= len(np.unique(order)) == len(order) > 0 <= order.min() and order.max() < sizes[dim]
            for dim, order in self.orders.items()
        )
        return (
            ordered
            and self.area.ndim == len(self.dims)
            and np.broadcast_shapes(self.area.shape, self.shape) == self.shape
        )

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
    def _targets(self) -> Array:
        """The canonical cell of each input cell; a repeated longitude takes the first one's."""
        positions = []
        for dim in self.canonical_dims:
            position = np.zeros(self.sizes[self.dims.index(dim)], int)
            position[self.orders[dim]] = np.arange(len(self.orders[dim]))
            positions.append(position)
        index = np.arange(self.cells).reshape(self.shape)[np.ix_(*positions)]
        return np.ravel(index.transpose([self.canonical_dims.index(dim) for dim in self.dims]))

    def flatten(self, block: Array) -> Array:
        """(row, *dims) to (row, cell)."""
        flat = block.reshape(len(block), -1)
        return flat if self._sources is None else flat.take(self._sources, axis=1)

    def restore(self, cells: Array) -> Array:
        """(..., cell) to (..., *dims)."""
        if self._sources is not None:
            cells = cells.take(self._targets, axis=-1)
        return cells.reshape((*cells.shape[:-1], *self.sizes))


def find_coordinate(field: xr.DataArray, kind: str) -> xr.DataArray | None:
    """The latitude or longitude: by its CF attributes, or failing those by its name."""
    names = field.cf.coordinates.get(kind) or [n for n in field.coords if str(n).lower() in _NAMES[kind]]
    for name in names:
        if field[name].ndim and field[name].dtype.kind in "iuf":
            return field[name]
    return None


def area_weights(field: xr.DataArray, dims: Sequence[Hashable]) -> xr.Variable:
    """Relative cell areas over ``dims``: a cell-area coordinate if there is one, else cos(latitude)."""
    named = field.cf.cell_measures.get("area", [])
    for name, coord in field.coords.items():
        is_area = name in named or str(name).lower() in _AREA_NAMES or coord.attrs.get("standard_name") == "cell_area"
        if is_area and coord.ndim and set(coord.dims) <= set(dims) and coord.dtype.kind in "iuf":
            area = np.nan_to_num(coord.values.astype(float))
            if area.max() > 0:
                return xr.Variable(coord.dims, np.maximum(area / area.max(), 1e-6))
    latitude = find_coordinate(field, "latitude")
    if latitude is None or not set(latitude.dims) <= set(dims) or np.nanmax(np.abs(latitude.values)) > 90.01:
        return xr.Variable((), 1.0)
    cosine = np.nan_to_num(np.cos(np.deg2rad(latitude.values.astype(float))))
    return xr.Variable(latitude.dims, np.maximum(cosine, _LEAST_WEIGHT))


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
            return 360.0
    # Some writers give modulo a blank value, which means that the axis as it stands is one period.
    if "modulo" in labels.attrs and labels.size > 1:
        return float(np.ptp(labels.values)) * labels.size / (labels.size - 1)
    return None


def _ring(values: Array, period: float) -> Array | None:
    """The order that walks once round an evenly spaced circle; None if the values do not close one."""
    values = values.astype(float)
    if len(values) < 2 or not np.isfinite(values).all():
        return None
    order = np.argsort(values, kind="stable")
    if abs(values[order[-1]] - values[order[0]] - period) < 0.01 * period / len(values):
        order = order[:-1]
    step = period / len(order)
    return (
        order if np.allclose(values[order] - values[order[0]], step * np.arange(len(order)), 0, 0.02 * step) else None
    )


def read_grid(field: xr.DataArray, dims: Sequence[str], periodic: Sequence[str] | None) -> Grid:
    """The grid that ``dims`` of the field span."""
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
    return Grid(list(dims), sizes, canonical, periodic, orders, np.array(area.transpose(*canonical).values))


def align(field: xr.DataArray, coords: dict[str, xr.Variable], sizes: dict[str, int], what: str) -> xr.DataArray:
    """The field with its grid in the order of ``coords``; an error if it is another grid."""
    for dim, size in sizes.items():
        if dim not in field.dims:
            raise ValueError(
                f"{field.name!r} in {what} has dims {field.dims} and lacks {dim!r}. "
                f"Rename the matching dim, or add it with expand_dims({dim!r})."
            )
        cure = f"Put it on the same grid first, as in .interp({dim}=...) or .sel({dim}=...)."
        if field.sizes[dim] != size:
            raise ValueError(f"{dim!r} has {field.sizes[dim]} points in {what}, but {size} are expected. {cure}")
        if dim in coords and dim in field.coords:
            wanted, found = coords[dim].values, field[dim].values
            if _same(wanted, found):
                continue
            longitude = find_coordinate(field, "longitude")
            if longitude is not None and longitude.name == dim and not _same(np.sort(wanted), np.sort(found)):
                wanted, found = wanted % 360, found % 360
            order = np.argsort(found, kind="stable")[np.argsort(np.argsort(wanted, kind="stable"))]
            if not _same(wanted, found[order]):
                given, expected = field[dim].values, coords[dim].values
                raise ValueError(
                    f"{dim!r} runs from {given[0]} to {given[-1]} in {what}, with other labels than the expected "
                    f"{expected[0]} to {expected[-1]}. {cure}"
                )
            field = field.isel({dim: order})
    for kind in _NAMES:
        coord = find_coordinate(field, kind)
        if coord is None or coord.name in field.dims or (known := coords.get(str(coord.name))) is None:
            continue
        if set(known.dims) == set(coord.dims) and not _same(
            known.values % 360, coord.transpose(*known.dims).values % 360
        ):
            raise ValueError(f"{coord.name!r} in {what} differs from the expected one. Regrid it first.")
    return field


def _same(wanted: Array, found: Array) -> bool:
    if wanted.dtype.kind in "iuf" and found.dtype.kind in "iuf" and "f" in wanted.dtype.kind + found.dtype.kind:
        # Loose enough for a coordinate that has been through single precision.
        return bool(np.allclose(wanted, found, 0, 1e-6 * np.nanmax(np.abs(wanted)), equal_nan=True))
    # A label of a type that model files cannot hold comes back from one as text.
    as_text = "O" in wanted.dtype.kind + found.dtype.kind and list(map(str, wanted.flat)) == list(map(str, found.flat))
    return as_text or bool(np.array_equal(wanted, found))
