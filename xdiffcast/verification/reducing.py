"""Reducing cases to sums, and sums to a table by group and lead: at once, or as one task for each chunk of forecasts.

A task takes its chunk, the rows of the truth at its valid times, and the normal's coefficients. Sums are added up. One
that still has an ``init`` dim is a series, and is joined along it.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from ..core.arithmetic import blocks
from ..core.sharing import each
from ..core.target import Target
from ..core.types import Array
from ..reading.source import block_rows
from ..runtime import arrays, parallel
from .cases import Case, CaseBlock
from .grouping import Groups, Part
from .rules import Scores
from .truth import TruthRows

# In a chunk of each part of a forecast, at most. Scoring takes a few copies of one lead in double precision.
_CHUNK_VALUES = 2**22
# The stand-in that shows a lazy table's layout has so many inits, and so many points along each dim of the grid.
_STAND_IN_INITS = 8
_STAND_IN_POINTS = 2

Sums = dict[tuple[int, int], Scores]
"""By the positions of the group and of the lead."""


@dataclass
class Reduction:
    """The two steps from cases to scores, and the groups that are scored apart."""

    summarise: Callable[[list[Case]], Scores]
    """Takes the same cases of each system at one lead, and gives sums."""
    finish: Callable[[Scores, int, int], Scores]
    """Takes the total sums, and the positions of their group and their lead, and gives scores."""
    groups: Groups

    def sums(self, inits: slice, leads: slice, *systems: CaseBlock) -> Sums:
        """Sum blocks that hold just these inits and leads."""
        parts = {number: part.within(inits, leads) for number, part in enumerate(self.groups.parts.values())}
        places = [(number, lead) for number, lead in product(parts, range(leads.stop - leads.start)) if parts[number]]

        def summarise(place: tuple[int, int]) -> Scores:
            return self.summarise([block.case(parts[place[0]], place[1]) for block in systems])

        return {(number, leads.start + lead): sums for (number, lead), sums in zip(places, each(summarise, places))}

    def table(self, leads: slice, sums: Sums) -> Scores:
        by_group = [
            [self.finish(sums[number, lead], number, lead) for lead in range(leads.start, leads.stop)]
            for number in range(len(self.groups.parts))
        ]
        return {name: self.groups.stacked(by_group, name) for name in by_group[0][0]}


def _merge(left: Sums, right: Sums) -> Sums:
    def join(earlier: xr.Variable, later: xr.Variable) -> xr.Variable:
        return xr.Variable.concat([earlier, later], "init") if "init" in earlier.dims else earlier + later

    both = {
        place: {name: join(left[place][name], right[place][name]) for name in left[place]}
        for place in left.keys() & right
    }
    return left | right | both


def _is_lazy(block: CaseBlock) -> bool:
    variables = [*block.parts.values(), block.truth.values, block.normal_coefficients]
    return any(variable is not None and variable.chunks for variable in variables)


def _cuts(forecast: xr.Variable, leads_apart: bool) -> tuple[list[slice], list[slice]]:
    """Cut the inits and the leads into the forecast's own chunks, divided as far as whole fields need."""
    own = dict(zip(forecast.dims, forecast.chunks or [(size,) for size in forecast.shape]))
    field_size = math.prod(size for dim, size in forecast.sizes.items() if dim not in ("init", "lead"))
    fields = max(_CHUNK_VALUES // field_size, 1)
    width = 1 if leads_apart else min(max(own["lead"]), fields)

    def cut(sizes: tuple[int, ...], most: int) -> list[slice]:
        starts = np.cumsum([0, *sizes]).tolist()
        return [
            slice(start + part.start, start + part.stop)
            for start, size in zip(starts, sizes)
            for part in blocks(size, most)
        ]

    return cut(own["init"], fields // width), cut(own["lead"], width)


def _chunks(variable: xr.Variable, inits: list[slice], leads: list[slice]) -> Array:
    """Give the task (lead, init) of each chunk, whole along the other dims."""
    cuts = {"lead": leads, "init": inits}
    sizes = {dim: tuple(part.stop - part.start for part in cuts[dim]) if dim in cuts else -1 for dim in variable.dims}
    tasks = xr.Variable(variable.dims, variable.chunk(sizes).data.to_delayed())
    tasks = tasks.squeeze([dim for dim in variable.dims if dim not in cuts])
    return tasks.set_dims({dim: len(parts) for dim, parts in cuts.items()}).values


@dataclass
class _Outline:
    """All of one chunk's CaseBlock but the large arrays, which reach it as tasks of their own."""

    part_dims: dict[str, tuple[Hashable, ...]]
    truth_dims: tuple[Hashable, ...]
    normal_dims: tuple[Hashable, ...]
    rows: Array
    target: Target
    lengths: Array | None
    reduced: list[str]
    levels: xr.Variable | None
    normal_terms: Array | None

    def filled(self, area: Any, coefficients: Array | None, parts: list[Array], truth: list[Array]) -> CaseBlock:
        """Make the block. ``area`` is a pair of dims and values, and ``truth`` is in slabs of time."""
        return CaseBlock(
            parts={end: xr.Variable(dims, part) for (end, dims), part in zip(self.part_dims.items(), parts)},
            rows=self.rows,
            truth=TruthRows(xr.Variable(self.truth_dims, np.concatenate(truth)), self.target, self.lengths),
            area=xr.Variable(*area),
            reduced=self.reduced,
            levels=self.levels,
            normal_terms=self.normal_terms,
            normal_coefficients=None if coefficients is None else xr.Variable(self.normal_dims, coefficients),
        )


def _sum_chunk(reduction: Reduction, inits: slice, leads: slice, systems: list[list[Any]]) -> Sums:
    return reduction.sums(inits, leads, *(outline.filled(*values) for outline, *values in systems))


def _rows_of(block: Array, rows: Array) -> Array:
    return block[0, rows]


def _as_arguments(block: CaseBlock, inits: list[slice], leads: list[slice]) -> Iterator[list[Any]]:
    """Yield for each chunk, lead by lead, what ``_sum_chunk`` takes of one system."""
    parts = [_chunks(variable, inits, leads) for variable in block.parts.values()]
    values = block.truth.values
    coefficients = block.normal_coefficients
    slabs = arrays.time_blocks(values.chunk().data[None], block_rows(values[0].size))
    whole = None if coefficients is None else coefficients.chunk(-1).data.to_delayed().item()
    area = parallel.share((block.area.dims, block.area.values))
    part_dims = {end: variable.dims for end, variable in block.parts.items()}
    for (lead, some_leads), (init, some_inits) in product(enumerate(leads), enumerate(inits)):
        rows = block.rows[some_leads, some_inits]
        needed = np.unique(rows[rows >= 0]) if (rows >= 0).any() else np.zeros(1, int)
        inside = [(slab, needed[(needed >= span.start) & (needed < span.stop)] - span.start) for span, slab in slabs]
        lengths = None if block.truth.lengths is None else block.truth.lengths[needed]
        outline = _Outline(
            part_dims=part_dims,
            truth_dims=values.dims,
            normal_dims=() if coefficients is None else coefficients.dims,
            rows=np.where(rows < 0, rows, np.searchsorted(needed, rows)),
            target=block.truth.target,
            lengths=lengths,
            reduced=block.reduced,
            levels=block.levels,
            normal_terms=None if block.normal_terms is None else block.normal_terms[some_leads, some_inits],
        )
        truth = [parallel.task(_rows_of, slab, own) for slab, own in inside if own.size]
        yield [outline, area, whole, [tasks[lead, init] for tasks in parts], truth]


def _stand_in(block: CaseBlock) -> CaseBlock:
    """Make a small block of ones, with the same dims."""
    small = dict.fromkeys(block.truth.values.dims[1:], _STAND_IN_POINTS)
    small |= {"init": _STAND_IN_INITS, "lead": 1, "time": 1}

    def ones(variable: Any) -> xr.Variable:
        return xr.Variable(
            variable.dims, np.ones([small.get(*pair) for pair in variable.sizes.items()], variable.dtype)
        )

    shape = (1, _STAND_IN_INITS)
    return replace(
        block,
        parts={end: ones(variable) for end, variable in block.parts.items()},
        rows=np.zeros((*shape, block.rows.shape[2]), int),
        truth=replace(block.truth, values=ones(block.truth.values)),
        area=ones(block.area),
        normal_terms=None if block.normal_terms is None else np.ones((*shape, block.normal_terms.shape[2])),
        normal_coefficients=None if block.normal_coefficients is None else ones(block.normal_coefficients),
    )


def _as_arrays(reduction: Reduction, leads: slice, sums: Sums) -> dict[str, Array]:
    return {name: variable.values for name, variable in reduction.table(leads, sums).items()}


def _lazily(reduction: Reduction, systems: list[CaseBlock], has_series: bool) -> Scores:
    """Make the table as dask arrays. A stand-in shows each score's dims and type without computing anything."""
    first = systems[0]
    by = reduction.groups.by
    inits, leads = _cuts(first.parts[""], has_series)
    chunks = zip(*(_as_arguments(block, inits, leads) for block in systems))
    shared = parallel.share(reduction)
    tables = []
    for some_leads in leads:
        sums = [parallel.task(_sum_chunk, shared, some, some_leads, list(next(chunks))) for some in inits]
        tables.append(parallel.task(_as_arrays, shared, some_leads, parallel.fold(sums, _merge)))
    cases = [_stand_in(block).case(Part(slice(None)), 0) for block in systems]
    layout = reduction.finish(reduction.summarise(cases), 0, 0)
    found = {}
    for name, example in layout.items():
        own = example.sizes | {dim: size for dim, size in first.truth.values.sizes.items() if dim in example.dims}
        sizes = {} if by is None else {by: [len(reduction.groups.parts)]}
        sizes |= {"lead": [part.stop - part.start for part in leads]} | {str(dim): [own[dim]] for dim in example.dims}
        found[name] = xr.Variable(list(sizes), arrays.from_tasks(tables, list(sizes.values()), example.dtype, name))
    return found


def tabulate(reduction: Reduction, systems: list[CaseBlock], has_series: bool = False) -> Scores:
    """Make the table of scores (group, lead, ...), which is lazy if any of the data are.

    If the sums have series as large as the cases, each lead is a task of its own.
    """
    if any(map(_is_lazy, systems)):
        return _lazily(reduction, systems, has_series)
    leads, inits = (slice(0, size) for size in systems[0].rows.shape[:2])
    if has_series:
        tables = [
            reduction.table(lead, reduction.sums(inits, lead, *(block.of_leads(lead) for block in systems)))
            for lead in blocks(leads.stop, 1)
        ]
        return {name: xr.Variable.concat([table[name] for table in tables], "lead") for name in tables[0]}
    return reduction.table(leads, reduction.sums(inits, leads, *systems))
