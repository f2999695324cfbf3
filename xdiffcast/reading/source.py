"""Passes over a variable, one block of time at a time, in memory or through dask."""

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain, islice
from typing import Any

import numpy as np
import xarray as xr

from ..core.arithmetic import blocks
from ..core.compiled import as_native_floats
from ..core.sizes import Sized
from ..core.types import Array
from ..runtime import arrays, parallel
from .grid import Grid
from .screening import Screen

# A few copies of a block, at 32 MB each, fit on a small worker.
_BLOCK_VALUES = 2**22
# What is summed over a block is several fields, so a block has more steps than that, up to this many times the values.
_FEWEST_ROWS = 16
_LARGEST_BLOCK = 4
# A band is so narrow that a block's values span this many steps.
_BAND_ROWS = 128
# A task for each part of each block would keep a scheduler busier than 64 workers. So many blocks fit a small worker.
BLOCKS_TOGETHER = 4
ValueTransform = Callable[[Array, Array], Array] | None
"""From values and their steps to the quantity that is regressed."""


def block_rows(cells: int) -> int:
    return max(1, _BLOCK_VALUES // max(cells, 1))


@dataclass
class Block(Sized):
    """Consecutive rows of one variable, as they were read."""

    values: Array
    """Floats (step, canonical cell), with NaN for whatever is not data. They must not be modified."""
    steps: Array
    screened: int
    """How many infinities and fill values became NaN."""
    original: Array | None = None
    """If the values have been put in another space, what they were."""


def read_block(raw: Array, steps: Array, grid: Grid, screen: Screen, transform: ValueTransform = None) -> Block:
    """Flatten and screen raw values (step, *grid), and transform them if need be."""
    values = grid.flatten(np.asarray(raw))
    values, screened = screen(as_native_floats(values))
    if screen.faults is not None:
        values = screen.faults.masked(values, steps)
    if transform is None:
        return Block(values, steps, screened)
    return Block(transform(values, steps), steps, screened, original=values)


def _on_block(function: Callable[..., Any], arguments: tuple[Any, ...], raw: Array, *reading: Any) -> Any:
    """Read ``raw`` (1, step, *grid) of one member, and apply a function to the block."""
    return function(read_block(raw[0], *reading), *arguments)


def _itself(block: Block) -> Block:
    return block


def _transposed(*blocks: list[Any]) -> list[tuple[Any, ...]]:
    return list(zip(*blocks))


@dataclass
class Source:
    """A variable with dims ([member,] time, *grid); members follow one another."""

    field: xr.DataArray
    grid: Grid
    steps: Array
    progress: bool | None = False
    transform: ValueTransform = None
    learnt: Screen = Screen()  # noqa: RUF009  (it is frozen)

    @property
    def screen(self) -> Screen:
        return self.learnt.told(self.field.name, self.field.attrs)

    @property
    def members(self) -> list[xr.DataArray]:
        return list(self.field) if self.field.ndim > 1 + len(self.grid.dims) else [self.field]

    @property
    def lazy(self) -> bool:
        return self.field.chunks is not None

    def rows(self, first: Any, stop: Any) -> "Source":
        """Keep some rows of a record that has one member."""
        return replace(self, field=self.field[first:stop], steps=self.steps[first:stop])

    def of_members(self, count: int) -> "Source":
        """Keep the first so many members."""
        return self if count == len(self.members) else replace(self, field=self.field[:count])

    def thinned(self, count: int) -> "Source":
        """Keep at least so many rows of all members, at a stride that keeps to no hour, weekday or month."""
        count = max(count // len(self.members), min(count, _BAND_ROWS))
        stride = max([1, *(k for k in range(1, len(self.steps) // count + 1) if math.gcd(k, 42) == 1)])
        time = self.field.dims[-1 - len(self.grid.dims)]
        return replace(self, field=self.field.isel({time: slice(None, None, stride)}), steps=self.steps[::stride])

    def opening(self, count: int, lazy: bool) -> Any:
        """Read the first steps as one block, or make a task that does."""
        call = parallel.caller(lazy)[0]
        field = self.field.variable[:count]
        raw = field.data.rechunk(-1).to_delayed().item() if lazy else field.values
        return call(read_block, raw, self.steps[:count], self.grid, self.screen)

    def run(self, first: int, count: int) -> Block:
        """Read so many rows of one member, from a first row that is counted through all the members."""
        member, first = divmod(first, len(self.steps))
        rows = np.arange(first, first + count)
        raw = arrays.rows_of(self.members[member].variable, rows)
        return read_block(raw, self.steps[rows], self.grid, self.screen, self.transform)

    def blocks(self, lazy: bool | None = None) -> Iterator[tuple[slice, Any]]:
        """Yield each block's rows in its member, and the Block. If ``lazy``, as a lazy field is, that is a task."""
        return self.through(_itself, lazy=lazy)

    def through(
        self, function: Callable[..., Any], *arguments: Any, lazy: bool | None = None
    ) -> Iterator[tuple[slice, Any]]:
        """Yield as ``blocks`` does, with ``function(block, *arguments)`` for each block, which stays in its task."""
        lazy = self.lazy if lazy is None else lazy
        call, share = parallel.caller(lazy)
        shared = share(arguments)
        grid = share(self.grid)
        transform = share(self.transform)
        screen = self.screen
        if lazy:
            has_members = self.field.ndim > 1 + len(self.grid.dims)
            raws: Any = arrays.time_blocks(self.field.data if has_members else self.field.data[None], self._rows)
        else:
            spans = list(blocks(len(self.steps), self._rows))
            raws = ((rows, member.variable[rows].values[None]) for member in self.members for rows in spans)
        for rows, raw in raws:
            yield rows, call(_on_block, function, shared, raw, self.steps[rows], grid, screen, transform)

    @property
    def _rows(self) -> int:
        cells = math.prod(self.grid.sizes)
        return max(block_rows(cells), min(_FEWEST_ROWS, _LARGEST_BLOCK * _BLOCK_VALUES // cells))

    @property
    def bands(self) -> list[slice]:
        """Runs of canonical cells, which for a grid are rows of latitude. A small grid is one band."""
        count = min(-(-self.grid.cells * _BAND_ROWS // _BLOCK_VALUES), max(self.grid.cells // _BAND_ROWS, 1))
        return list(blocks(self.grid.cells, -(-self.grid.cells // count)))

    def by_part(
        self, function: Callable[..., list[Any]], count: int, *arguments: Any, together: int = BLOCKS_TOGETHER
    ) -> Iterator[list[Any]]:
        """Cut each block into ``count`` parts by ``function(block, *arguments)``.

        Yields, for each run of up to ``together`` blocks, a tuple of each part over those blocks.
        """
        call = parallel.caller(self.lazy)[0]
        cut = (parts for _, parts in self.through(function, *arguments))
        while run := list(islice(cut, together)):
            by_part = call(_transposed, *run)
            yield [call(operator.itemgetter(index), by_part) for index in range(count)]

    def fold(
        self, function: Callable[..., Any], *arguments: Any, merge: Callable[[Any, Any], Any] = operator.add
    ) -> Any:
        """Make one pass over the record, and merge the results of all its blocks in order."""
        if self.lazy:
            total = parallel.fold([result for _, result in self.through(function, *arguments)], merge)
            return parallel.read(total, f"reading {self.field.name}", self.progress)
        return reduce(merge, (function(block, *arguments) for _, block in self.blocks()))


def joined_runs(runs: tuple[tuple[Array, ...], ...], axis: int = 0) -> Array:
    """Join one part of every block along its time ``axis``, from the runs that ``Source.by_part`` yields."""
    return np.concatenate(list(chain(*runs)), axis=axis)


def add_each(left: tuple[Any, ...], right: tuple[Any, ...]) -> tuple[Any, ...]:
    """Merge tuples of sums and lists."""
    return tuple(a + b for a, b in zip(left, right))
