"""Passes over a variable, one block of time at a time, in memory or through dask."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from ..core.linalg import blocks
from ..core.types import Array
from ..runtime import arrays, parallel
from .grid import Grid
from .screening import declared_fills, screen

_BLOCK_VALUES = 2**22


def block_rows(cells: int) -> int:
    return max(1, _BLOCK_VALUES // max(cells, 1))


@dataclass
class Block:
    values: Array
    """(step, canonical cell), floating point, with NaN for whatever is not data. Not to be modified."""
    steps: Array
    screened: int
    """How many infinities and fill values became NaN."""


def read_block(raw: Array, steps: Array, grid: Grid, fills: list[float]) -> Block:
    values = grid.flatten(np.asarray(raw))
    values, screened = screen(values if values.dtype.kind == "f" else values.astype(float), fills)
    return Block(values, steps, screened)


def _on_block(function: Callable[..., Any], raw: Array, steps: Array, shared: tuple[Any, ...]) -> Any:
    grid, fills, *arguments = shared
    return function(read_block(raw, steps, grid, fills), *arguments)


@dataclass
class Source:
    """A variable with dims ([member,] time, *grid); members follow one another."""

    field: xr.DataArray
    grid: Grid
    steps: Array
    progress: bool | None = False

    @property
    def members(self) -> list[xr.DataArray]:
        return list(self.field) if self.field.ndim > 1 + len(self.grid.dims) else [self.field]

    @property
    def lazy(self) -> bool:
        return self.field.chunks is not None

    def tasks(self, function: Callable[..., Any], *arguments: Any) -> list[tuple[slice, Any]]:
        """The rows of each block, and the deferred ``function(block, *arguments)``."""
        shared = parallel.share((self.grid, declared_fills(self.field.attrs), *arguments))
        return [
            (rows, parallel.task(_on_block, function, block, self.steps[rows], shared))
            for member in self.members
            for rows, block in zip(*arrays.time_blocks(member.data, self._rows))
        ]

    @property
    def _rows(self) -> int:
        return block_rows(math.prod(self.grid.sizes))

    def total(
        self, function: Callable[..., Any], *arguments: Any, merge: Callable[[Any, Any], Any] = operator.add
    ) -> Any:
        """The task that merges the results of all blocks, in order."""
        return parallel.fold([item for _, item in self.tasks(function, *arguments)], merge)

    def fold(
        self, function: Callable[..., Any], *arguments: Any, merge: Callable[[Any, Any], Any] = operator.add
    ) -> Any:
        """One pass over the record: the merged results of all blocks, in order."""
        if self.lazy:
            total = self.total(function, *arguments, merge=merge)
            return parallel.read(total, f"reading {self.field.name}", self.progress)
        shared = (self.grid, declared_fills(self.field.attrs), *arguments)
        results = (
            _on_block(function, member.variable[rows].values, self.steps[rows], shared)
            for member in self.members
            for rows in blocks(len(self.steps), self._rows)
        )
        return reduce(merge, results)


def add_each(left: tuple[Any, ...], right: tuple[Any, ...]) -> tuple[Any, ...]:
    """Merge tuples of sums and lists."""
    return tuple(a + b for a, b in zip(left, right))
