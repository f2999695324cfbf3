"""Choosing the cells whose whole record is held in memory, and reading it."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ...core import neighbours
from ...core.arithmetic import evenly, has_nan
from ...core.panel import Panel
from ...core.types import Array
from ...reading.coordinates import degrees, find_coordinate, on_sphere
from ...reading.grid import Grid
from ...reading.source import Block, Source, add_each
from ...transforms.codec import FieldCodec
from ...transforms.drift import DriftRule

# The fit's time goes with the sampled cells' values, and its memory with the panel's. A grid that has more cells than
# these allow is fine enough for neighbours to share their coefficients.
_SAMPLED_VALUES, _PANEL_VALUES, _MOST_SAMPLED, _FEWEST_SAMPLED = 10**7, 2 * 10**7, 8000, 64
# Finding the most correlated cells takes the square of their number.
_MOST_CORRELATED = 2000


@dataclass
class CellSample:
    panel: Panel
    neighbours: Array
    """(neighbour, grid cell)"""
    nearest_sampled: Array
    """Each grid cell's cell, or the nearest one."""
    openings: Array
    """(drift rule, grid cell): the mean of the first steps, as each rule weighs them."""

    @property
    def cells(self) -> Array:
        """The grid cell of each cell."""
        return self.panel.cells[self.panel.sampled]


def _lattice_axes(grid: Grid) -> list[int]:
    """The two longest axes, or the one periodic axis; none for a list of stations."""
    axes = [
        axis for axis in np.argsort([-size for size in grid.shape], kind="stable").tolist() if grid.shape[axis] >= 3
    ]
    return sorted(axes[:2]) if len(axes) > 1 or (axes and grid.canonical_dims[axes[0]] in grid.periodic) else []


def _positions(field: xr.DataArray, grid: Grid) -> Array:
    """(cell, axis): points on the sphere for a list of places, and otherwise indices."""
    latitude, longitude = (find_coordinate(field, kind) for kind in ("latitude", "longitude"))
    if (
        _lattice_axes(grid)
        or latitude is None
        or longitude is None
        or {*latitude.dims, *longitude.dims} != set(grid.dims)
    ):
        return np.indices(grid.shape or (1,)).reshape(-1, grid.cells).T
    sizes = dict(zip(grid.dims, grid.sizes))
    north, east = (
        grid.flatten(c.variable.copy(data=degrees(c)).set_dims(sizes).values[None])[0] for c in (latitude, longitude)
    )
    return on_sphere(np.nan_to_num(north), np.nan_to_num(east))


def _gather(block: Block, codec: FieldCodec, cells: Array, rules: list[DriftRule]) -> tuple[list[Array], Array, Array]:
    anomalies = codec.anomalies(block).astype(np.float32, copy=False)
    weights = np.array([rule.opening_weights(block.steps) for rule in rules], np.float32).reshape(-1, len(anomalies))
    weights[weights < 1e-6] = 0
    if not has_nan(anomalies):
        return [anomalies.take(cells, axis=1)], weights @ anomalies, weights.sum(axis=1, keepdims=True)
    present = np.isfinite(anomalies)
    return [anomalies[:, cells]], weights @ np.where(present, anomalies, 0), weights @ present.astype(np.float32)


def sample_cells(source: Source, codec: FieldCodec, track_rows: Array, rules: list[DriftRule]) -> CellSample:
    grid, varying, rows = codec.grid, codec.climate.varying, len(track_rows)
    live, axes, positions = np.flatnonzero(varying), _lattice_axes(grid), _positions(source.field, grid)
    whole, table = len(live) * rows <= _PANEL_VALUES, None
    if axes:
        wrapping = [axis for axis in axes if grid.canonical_dims[axis] in grid.periodic]
        table = neighbours.on_lattice(grid.shape, axes, wrapping, varying)
    elif not whole or len(live) > _MOST_CORRELATED:
        table = neighbours.nearest(positions, varying)

    count = _SAMPLED_VALUES // rows if whole or table is None else _PANEL_VALUES // rows // (1 + len(table))
    sampled = live[evenly(len(live), int(np.clip(count, _FEWEST_SAMPLED, _MOST_SAMPLED)))]
    cells = live if table is None else np.union1d(sampled, table[:, sampled])
    pieces, sums, weights = source.fold(_gather, codec, cells, rules, merge=add_each)
    members = len(source.members)
    panel = Panel(
        np.concatenate(pieces),
        track_rows,
        np.tile(source.steps, members),
        members,
        cells,
        np.searchsorted(cells, sampled),
    )
    nearest_sampled = KDTree(positions[sampled]).query(positions)[1]
    nearest_sampled[sampled] = np.arange(len(sampled))
    table = neighbours.most_correlated(panel.anomalies, varying) if table is None else table
    return CellSample(panel, table, nearest_sampled, sums / np.maximum(weights, 1e-30))
