"""Bringing another system's fields to a latitude and a longitude: by area means if it is finer, or else bilinearly."""

import numpy as np
import xarray as xr

from ..core.types import Array
from .coordinates import degrees, find_coordinate

# In spacings: labels that differ by less than this are the same.
_ROUNDING = 0.02
# A place has a value if this share of its weight falls on cells that have one.
_COVERED = 0.5


def _spacing(labels: Array) -> float:
    return float(np.median(np.diff(np.unique(labels)))) if len(np.unique(labels)) > 1 else np.inf


def _offsets(wanted: Array, source: Array, is_longitude: bool) -> Array:
    """Give the differences (wanted, source) in degrees."""
    offsets = wanted[:, None] - source
    return (offsets + 180) % 360 - 180 if is_longitude else offsets


def _weights(wanted: Array, source: Array, is_longitude: bool, is_lattice: bool) -> Array:
    """Give weights (wanted, source), which sum to 1 inside the source's grid and to less outside."""
    apart = np.abs(_offsets(wanted, source, is_longitude))
    spacing = _spacing(source)
    width = _spacing(wanted)
    if is_lattice and spacing < width < np.inf:
        return np.clip((width + spacing) / 2 - apart, 0, spacing) / width
    return np.maximum(1 - apart / spacing, 0)


def _is_same(wanted: Array, source: Array, is_longitude: bool) -> bool:
    """Test whether two sets of labels are parts of one axis."""
    spacing = _spacing(source)
    matches = np.abs(_offsets(wanted, np.sort(source), is_longitude)) < _ROUNDING * spacing
    is_run = matches.any(axis=1).all() and np.ptp(matches.argmax(axis=1)) == len(wanted) - 1
    return bool(is_run or (matches.any() and abs(_spacing(wanted) / spacing - 1) < _ROUNDING))


def on_grid_of(field: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """Bring a field on another lattice to the places of ``like``, which may be stations. Any other is unchanged."""
    theirs = [find_coordinate(field, kind) for kind in ("latitude", "longitude")]
    ours = [find_coordinate(like, kind) for kind in ("latitude", "longitude")]
    pairs = [(a, b) for a, b in zip(ours, theirs) if a is not None and b is not None and a.ndim == b.ndim == 1 < b.size]
    if len(pairs) < 2 or pairs[0][1].dims == pairs[1][1].dims:
        return field
    is_lattice = pairs[0][0].dims != pairs[1][0].dims
    axes = [(degrees(a).astype(float), degrees(b).astype(float), bool(index)) for index, (a, b) in enumerate(pairs)]
    if is_lattice and all(_is_same(*axis) for axis in axes):
        return field
    sources = [f"source {b.dims[0]}" for _, b in pairs]
    weights = [
        xr.Variable((*a.dims, dim), _weights(*axis, is_lattice)) for (a, _), dim, axis in zip(pairs, sources, axes)
    ]
    if not all(one.values.any() for one in weights):
        return field
    old = {b.dims[0]: dim for (_, b), dim in zip(pairs, sources)}
    values = xr.Variable([old.get(dim, dim) for dim in field.dims], field.data)
    area = xr.Variable(sources[0], np.cos(np.deg2rad(axes[0][1])).clip(min=1e-6))
    total, weight, covered = (
        xr.dot(part, *weights, dim=sources, optimize=True)
        for part in (values.fillna(0) * area, values.notnull() * area, values.notnull() * 1.0)
    )
    places = {dim for a, _ in pairs for dim in a.dims}
    coords = {name: c.variable for name, c in field.coords.items() if not set(c.dims) & set(old)}
    coords |= {name: c.variable for name, c in like.coords.items() if c.ndim and set(c.dims) <= places}
    return xr.DataArray(total / weight.where(covered >= _COVERED), coords, name=field.name, attrs=field.attrs)
