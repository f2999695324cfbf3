"""Dividing a variable's cells into blocks, and reading each block over all of time.

The cut depends only on the record's shape, so every scheduler gives the same numbers.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ...core import neighbours
from ...core.arithmetic import TINY, blocks, evenly, has_nan
from ...core.types import Array
from ...experts.training_data import FEWEST_IN_LEVEL
from ...reading.coordinates import degrees, find_coordinate, on_sphere
from ...reading.grid import Grid
from ...reading.source import Block, Source, add_each, joined_runs
from ...runtime import memory, parallel
from ...transforms.drift import DriftRule
from ...transforms.preprocessor import Preprocessor

# Rows times cells of a block, and the fewest and most cells: enough to pool statistics over, and a second's work.
_BLOCK_VALUES = 2**21
_BLOCK_CELLS = (128, 2048)
# A sample is half a block. Cells that share a climatology are calibrated on it alone, so it is larger.
_POOLED_SAMPLE = 8000
# Blocks are read together in regions of so many values, or the tasks would be as many as blocks times chunks.
_REGION_VALUES = 2**24
# A network of up to so many values and stations is held whole, to find which are alike and which drift.
_NETWORK_VALUES = 2 * 10**7
_NETWORK_CELLS = 2000


def _lattice_axes(grid: Grid) -> list[int]:
    """The two horizontal axes, or failing those the two longest, or the one periodic axis; none for stations."""
    axes = [axis for axis, size in enumerate(grid.shape) if size >= 3]
    axes.sort(key=lambda axis: (axis not in grid.horizontal_axes, -grid.shape[axis]))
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


def _bisect(cells: Array, positions: Array, count: int) -> list[Array]:
    """Cut cells into ``count`` compact parts of equal size, by their ``positions`` (grid cell, axis)."""
    if count == 1:
        return [np.sort(cells)]
    along = positions[cells, np.ptp(positions[cells], axis=0).argmax()]
    first, second = np.split(cells[np.argsort(along, kind="stable")], [len(cells) * (count // 2) // count])
    return _bisect(first, positions, count // 2) + _bisect(second, positions, count - count // 2)


@dataclass
class CellLayout:
    """The blocks and the sample, as ascending grid cells. Only cells that vary are in any."""

    blocks: list[Array]
    sample: Array
    """From all over the grid. If there is just one block, this is it."""
    neighbours: Array
    """(neighbour, grid cell)"""
    positions: Array
    """(grid cell, axis)"""

    def with_neighbours(self, cells: Array) -> Array:
        """List the cells, followed by their other neighbours."""
        return np.append(cells, np.setdiff1d(self.neighbours[:, cells], cells))

    def owners(self, fitted: Array, cells: Array | slice = slice(None)) -> Array:
        """Find each cell's position among the ``fitted`` ones, or that of the nearest."""
        found = np.full(len(self.positions), -1)
        found[fitted] = np.arange(len(fitted))
        found = found[cells]
        positions = self.positions[cells]
        is_other = found < 0
        if is_other.any():
            found[is_other] = KDTree(self.positions[fitted]).query(positions[is_other])[1]
        return found


class HeldCells(NamedTuple):
    """The anomalies (row, cell) of some ascending grid cells, over all of the record."""

    cells: Array
    anomalies: Array

    def at(self, cells: Array) -> Array:
        return self.anomalies.take(np.searchsorted(self.cells, cells), axis=1)


def _gather(
    block: Block, preprocessor: Preprocessor, cells: Array, rules: list[DriftRule]
) -> tuple[list[Array], Array, Array]:
    """Take the sample's anomalies from a block of time. Also sum every cell's opening for each drift rule."""
    anomalies = preprocessor.anomalies(block).astype(np.float32, copy=False)
    weights = np.array([rule.opening_weights(block.steps) for rule in rules], np.float32).reshape(-1, len(anomalies))
    weights[weights < 1e-6] = 0
    if not has_nan(anomalies):
        return [anomalies.take(cells, axis=1)], weights @ anomalies, weights.sum(axis=1, keepdims=True)
    present = np.isfinite(anomalies)
    return [anomalies[:, cells]], weights @ np.where(present, anomalies, 0), weights @ present.astype(np.float32)


def _cut(grid: Grid, live: Array, positions: Array, size: int) -> list[Array]:
    """Cut the ``live`` cells into blocks of about ``size``, each within one level if the levels are large enough."""
    levels = [np.intersect1d(cells, live) for cells in grid.levels]
    parts = levels if len(live) >= len(levels) * FEWEST_IN_LEVEL else [live]
    if len(parts) == 1 and len(live) <= 2 * size:
        return [live]
    return [block for cells in parts if cells.size for block in _bisect(cells, positions, -(-len(cells) // size))]


def read_sample(
    source: Source, preprocessor: Preprocessor, rules: list[DriftRule]
) -> tuple[CellLayout, HeldCells, Array]:
    """Lay out the cells, and read the sample with its neighbours.

    Also returns the openings (drift rule, grid cell): the mean of the first steps, as each rule weighs them.
    """
    grid = preprocessor.grid
    varying = preprocessor.climate.varying
    rows = len(source.steps) * len(source.members)
    live = np.flatnonzero(varying)
    positions = _positions(source.field, grid)
    size = int(np.clip(_BLOCK_VALUES // rows, *_BLOCK_CELLS))
    parts = _cut(grid, live, positions, _POOLED_SAMPLE // 2 if preprocessor.climate.is_pooled else size)
    count = _POOLED_SAMPLE if preprocessor.climate.is_pooled else max(size // 2, _BLOCK_CELLS[0])
    sample = live if len(parts) == 1 else live[evenly(len(live), count)]
    table = None
    axes = _lattice_axes(grid)
    if axes:
        wrapping = [axis for axis in axes if grid.canonical_dims[axis] in grid.periodic]
        table = neighbours.on_lattice(grid.shape, axes, wrapping, varying)
    elif len(live) * rows > _NETWORK_VALUES or len(live) > _NETWORK_CELLS:
        table = neighbours.nearest(positions, varying)
    cells = live if table is None else np.union1d(sample, table[:, sample])
    pieces, sums, weights = source.fold(_gather, preprocessor, cells, rules, merge=add_each)
    held = HeldCells(cells, np.concatenate(pieces))
    table = neighbours.most_correlated(held.anomalies, varying) if table is None else table
    return CellLayout(parts, sample, table, positions), held, sums / np.maximum(weights, TINY)


def _split(block: Block, preprocessor: Preprocessor, regions: list[Array]) -> list[Array]:
    anomalies = preprocessor.anomalies(block).astype(np.float32, copy=False)
    return [anomalies.take(cells, axis=1) for cells in regions]


def _join_in_time(cells: Array, *runs: tuple[Array, ...]) -> HeldCells:
    return HeldCells(cells, joined_runs(runs))


def read_blocks(source: Source, preprocessor: Preprocessor, layout: CellLayout) -> Iterator[list[tuple[Array, Any]]]:
    """Yield each block's cells, with a task that holds them and their neighbours.

    They come in batches that fit in memory together. Each batch costs one pass over the record.
    """
    rows = len(source.steps) * len(source.members)
    to_a_region = max(_REGION_VALUES // (rows * len(layout.blocks[0])), 1)
    regions = [layout.blocks[part] for part in blocks(len(layout.blocks), to_a_region)]
    held = [np.sort(layout.with_neighbours(np.concatenate(region))) for region in regions]
    call, _ = parallel.caller(source.lazy)
    for batch in blocks(len(regions), memory.bytes_to_hold() // (4 * rows * max(map(len, held)))):
        pieces = list(zip(*source.by_part(_split, len(held[batch]), preprocessor, held[batch])))
        found = []
        for region, cells in zip(regions[batch], held[batch]):
            joined = call(_join_in_time, cells, *pieces.pop(0))
            joined = joined if source.lazy else parallel.share(joined)
            found += [(block, joined) for block in region]
        yield found
