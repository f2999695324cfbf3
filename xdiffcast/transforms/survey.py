"""The first pass over a variable, which learns its climate.

Each band of cells sums the normal equations of the climatology's terms over time. A sample of every band's sums
chooses the terms, and each band then solves its own, so only the coefficients come together.
"""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..core.arithmetic import evenly, has_nan, tiles
from ..core.sizes import Sized
from ..core.types import Array
from ..reading.record import FEWEST_STEPS
from ..reading.screening import not_data
from ..reading.source import Block, Source, add_each
from ..reading.time_axis import TimeAxis
from ..runtime import parallel
from ..stats.ridge import as_run, solve_least_norm
from .climatology import Climate, Cycles
from .cycle_choice import SEASONS, YEAR, possible_cycles, select_terms, select_terms_by_station
from .limits import ROUNDING, Extremes

# Of the steps, where the record is too short, or has no calendar, for a year to be the measure.
_ENOUGH_SHARE = 0.2
# In observations. It shrinks the sixth harmonic of a half-empty record of 20 years of months by a third.
_ROUGHNESS_PENALTY = 0.05
# From all bands, to choose the terms by. And the most blocks whose slabs one task sums.
_SAMPLED_CELLS = 4000
_BLOCKS_TO_A_SLAB = 8


@dataclass
class Sums(Sized):
    """The normal equations of a band, over the steps that have any data. The keys are parts of the record."""

    gram: dict[int, Array]
    cross: dict[int, Array]
    count: Array
    low: Array
    high: Array
    piles: Array
    """(2, cell): how many values are at the lowest and at the highest, but for rounding."""
    by_cell: Array
    """For each gappy cell, over the steps at which it has data: the Gram matrix, then each part's column sums."""
    whole: Array
    """The same for a cell that has no holes."""

    @property
    def valid(self) -> int:
        return round(self.whole[0, 0])

    @property
    def gappy(self) -> Array:
        return (self.count > 0) & (self.count < self.valid)

    def by_cell_of(self, cells: Array) -> Array:
        """Give ``by_cell`` for a mask of cells that includes the gappy ones."""
        by_cell = self.whole * (self.count[cells] > 0)[:, None, None]
        by_cell[self.gappy[cells]] = self.by_cell
        return by_cell

    def of_cells(self, cells: Array) -> "Sums":
        """Keep the cells of a mask."""
        cross = {part: values[:, cells] for part, values in self.cross.items()}
        by_cell = self.count[cells], self.low[cells], self.high[cells], self.piles[:, cells]
        return Sums(self.gram, cross, *by_cell, self.by_cell[cells[self.gappy]], self.whole)

    @staticmethod
    def side_by_side(bands: "list[Sums]") -> "Sums":
        cross = {part: np.hstack([band.cross[part] for band in bands]) for part in bands[0].cross}
        by_cell: Any = {
            name: np.hstack([getattr(band, name) for band in bands]) for name in ("count", "low", "high", "piles")
        }
        return replace(bands[0], cross=cross, **by_cell, by_cell=np.concatenate([band.by_cell for band in bands]))

    def _piled_at(self, low: Array, high: Array) -> Array:
        return self.piles * (np.abs([self.low - low, self.high - high]) <= ROUNDING * (high - low))

    def __add__(self, other: "Sums") -> "Sums":
        def join(a: dict[int, Array], b: dict[int, Array]) -> dict[int, Array]:
            return a | b | {part: a[part] + b[part] for part in a.keys() & b.keys()}

        count = self.count + other.count
        low = np.fmin(self.low, other.low)
        high = np.fmax(self.high, other.high)
        gappy = (count > 0) & (count < self.valid + other.valid)
        return Sums(
            join(self.gram, other.gram),
            join(self.cross, other.cross),
            count,
            low,
            high,
            self._piled_at(low, high) + other._piled_at(low, high),
            self.by_cell_of(gappy) + other.by_cell_of(gappy),
            self.whole + other.whole,
        )


@dataclass
class Survey:
    """What one pass over a variable finds."""

    climate: Climate
    present: Array
    """How many cells have data at each step."""
    remarks: list[str]
    """What the user should be warned of."""
    extremes: Extremes | None
    span: tuple[float, float]
    """Of all the values."""
    ranges: Array
    """Of each cell's values, in the climate's unit."""


@dataclass
class Plan:
    """The terms to try, and the parts of the record whose agreement decides on them."""

    name: str
    cycles: Cycles
    edges: Array
    seasonal: bool | str
    trend: bool | str
    area: Array
    least_share: float
    year: float
    """A cell with data at that share of the steps is forecast, and so is one with a year's worth."""
    is_chosen: bool = False
    """Whether all the terms are to be kept."""
    used: Array | None = None
    """(term, cell): if so, which of them each cell has."""
    by_station: bool = False
    """If not, whether each cell may have terms of its own."""

    def of_cells(self, band: slice) -> "Plan":
        return replace(self, area=self.area[band], used=None if self.used is None else self.used[:, band])

    @classmethod
    def of(cls, source: Source, axis: TimeAxis, seasonal: bool | str, trend: bool | str, least_share: float) -> "Plan":
        steps = source.steps
        cycles = possible_cycles(axis, steps, seasonal, trend)
        years = (steps[-1] - steps[0] + 1) / (axis.steps_per_year or np.inf)
        is_annual = any(cycle.name == YEAR for cycle in cycles.cycles)
        parts = int(np.clip(years, 3, 12)) if is_annual else 8 if cycles.cycles or trend else 1
        edges = steps[np.arange(1, parts) * len(steps) // parts] - 0.5
        year = axis.steps_per_year or np.inf
        return cls(str(source.field.name), cycles, edges, seasonal, trend, source.grid.cell_areas, least_share, year)


def _count(marks: Array) -> Array:
    """Count the marks (row, cell) down the rows. Narrow integers add several times faster."""
    return marks.view(np.uint8).sum(axis=0, dtype=np.min_scalar_type(len(marks))).astype(int)


def _known_products(design: Array, values: Array) -> Array:
    """Compute design.T @ values in double precision, without the values that are missing."""
    cross = np.zeros((design.shape[1], values.shape[1]))
    for rows, cells in tiles(*values.shape):
        known = values[rows, cells].astype(float)
        if has_nan(known):
            np.copyto(known, 0, where=np.isnan(known))
        cross[:, cells] += design[rows].T @ known
    return cross


class Slab(NamedTuple):
    """Some steps of a band."""

    values: Array
    steps: Array
    present: Array
    """How many cells of the whole grid have data at each step."""


def _into_bands(block: Block, bands: list[slice]) -> list[Any]:
    """Cut a block into a slab for each band. Last come the counts of cells with data and of screened values."""
    present = (~np.isnan(block.values)).view(np.uint8).sum(axis=1, dtype=np.uint32).astype(int)
    slabs = [Slab(np.ascontiguousarray(block.values[:, band]), block.steps, present) for band in bands]
    return [*slabs, ([present], block.screened)]


def _slab_sums(cycles: Cycles, edges: Array, slabs: Sequence[Slab]) -> Sums:
    """Sum the normal equations of consecutive slabs. Where another member begins, the steps fall back."""
    values, steps, present = (parts[0] if len(parts) == 1 else np.concatenate(parts) for parts in zip(*slabs))
    found = ~np.isnan(values)
    count = _count(found)
    design = cycles(steps) * (present > 0)[:, None]
    parts = np.searchsorted(edges, steps)
    gram = {}
    cross = {}
    for part in np.unique(parts).tolist():
        rows = as_run(np.flatnonzero(parts == part))
        gram[part] = design[rows].T @ design[rows]
        cross[part] = _known_products(design[rows], values[rows])
    low, high = (extreme.reduce(values, axis=0).astype(float) for extreme in (np.fmin, np.fmax))
    margin = ROUNDING * (high - low)
    ends = (low + margin).astype(values.dtype), (high - margin).astype(values.dtype)
    piles = np.stack([_count(values <= ends[0]), _count(values >= ends[1])])
    left = np.hstack([design, parts[:, None] == np.arange(len(edges) + 1)])
    gappy = found[:, (count > 0) & (count < np.count_nonzero(present))].T
    by_cell = np.empty((len(gappy), left.shape[1], design.shape[1]))
    for term, column in enumerate(design.T if len(gappy) else ()):
        by_cell[:, :, term] = gappy @ (left * column[:, None])
    return Sums(gram, cross, count, low, high, piles, by_cell, left.T @ design)


def _whole_sums(block: Block, cycles: Cycles, edges: Array) -> list[Any]:
    """Sum a block of a grid that is one band, and so needs no cutting."""
    slab, counts = _into_bands(block, [slice(None)])
    return [_slab_sums(cycles, edges, [slab]), counts]


def _summed_by_band(source: Source, plan: Plan) -> Iterator[list[Any]]:
    """Yield, for each stretch of time, the sums of each band and last the counts."""
    call = parallel.caller(source.lazy)[0]
    bands = source.bands
    if len(bands) == 1:
        for _, both in source.through(_whole_sums, plan.cycles, plan.edges):
            yield [call(operator.itemgetter(index), both) for index in range(2)]
        return
    together = min(len(bands), _BLOCKS_TO_A_SLAB)
    for *slabs, counts in source.by_part(_into_bands, len(bands) + 1, bands, together=together):
        yield [*(call(_slab_sums, plan.cycles, plan.edges, own) for own in slabs), call(reduce, add_each, counts)]


def survey_task(source: Source, plan: Plan) -> Any:
    """Make the survey; or for a lazy source, the task that makes it."""
    call, share = parallel.caller(source.lazy)
    bands = source.bands
    stretches = _summed_by_band(source, plan)
    merges = [*[operator.add] * len(bands), add_each]
    if source.lazy:
        *sums, counts = (parallel.fold(parts, merge) for parts, merge in zip(zip(*stretches), merges))
    else:
        *sums, counts = reduce(lambda *both: [merge(*pair) for merge, *pair in zip(merges, *both)], stretches)
    plans = [share(plan.of_cells(band)) for band in bands]
    most = len(plan.area) if plan.by_station else _SAMPLED_CELLS // len(bands) + 1
    choice = call(_choose, [call(_sample, *pair, most) for pair in zip(sums, plans)], plans[0])
    solved = [call(_solve, *pair, choice, band) for *pair, band in zip(sums, plans, bands)]
    return call(_conclude, plans[0], choice, counts, *solved)


def _read(source: Source, plan: Plan) -> Survey:
    found = survey_task(source, plan)
    return parallel.read(found, f"reading {plan.name}", source.progress) if source.lazy else found


def survey(
    source: Source,
    axis: TimeAxis,
    seasonal: bool | str,
    trend: bool | str,
    *,
    least_share: float = 0.5,
    by_station: bool = False,
) -> Survey:
    """Choose the climatology's terms, and fit them in every cell."""
    plan = replace(Plan.of(source, axis, seasonal, trend, least_share), by_station=by_station)
    return _read(source, plan)


def survey_with(source: Source, cycles: Cycles, used: Array, axis: TimeAxis, least_share: float) -> Survey:
    """Fit just these terms, each in the cells where it is ``used`` (term, cell)."""
    plan = replace(Plan.of(source, axis, False, False, least_share), cycles=cycles, is_chosen=True, used=used)
    return _read(source, plan)


def _extremes(cells: "Cells", varying: Array) -> Extremes | None:
    if not varying.any():
        return None
    low = float(cells.low[varying].min())
    high = float(cells.high[varying].max())
    at_end = varying & (np.abs([cells.low - low, cells.high - high]) <= ROUNDING * (high - low))
    at_low, at_high = (cells.piles * at_end).sum(axis=1).tolist()
    return Extremes(low, high, at_low, at_high, int(cells.counts[varying].sum()))


def _orders(plan: Plan) -> Array:
    """Give the order (term,) of each harmonic of the year or the day, and 0 for the other terms."""
    first = 1 + bool(plan.cycles.trend.size)
    orders = np.zeros(plan.cycles.terms)
    waves = [(k + 1) * (one.name in SEASONS) for one in plan.cycles.cycles for k in range(len(one.frequencies))]
    orders[first : first + 2 * len(waves)] = np.repeat(waves, 2)
    return orders


class Cells(NamedTuple):
    """What the survey finds in each of some cells, which are the last axis."""

    coefficients: Array
    counts: Array
    low: Array
    high: Array
    piles: Array


class Choice(NamedTuple):
    """The terms that the climatology has."""

    cycles: Cycles
    terms: Array
    """Their positions among those that were tried."""
    valid: int
    """The number of steps that have any data."""
    used: Array | None = None
    """(term, cell): which each station has."""


def _is_usable(count: Array, valid: int, plan: Plan) -> Array:
    enough = max(FEWEST_STEPS, min(np.floor(plan.year), _ENOUGH_SHARE * valid))
    return count >= max(min(plan.least_share * valid, enough) if plan.least_share else min(FEWEST_STEPS, valid), 1)


def _about_means(sums: Sums, usable: Array) -> tuple[Array, Array, Array]:
    """Centre the normal equations (part, term, term) and (part, term, cell), and give the cells' means.

    A hole counts as that mean.
    """
    parts = sorted(sums.gram)
    gappy = usable & sums.gappy
    gram = np.stack([sums.gram[part] for part in parts])
    cross = np.stack([sums.cross[part] for part in parts])
    mean = cross[:, 0].sum(axis=0) / np.maximum(sums.count, 1)
    cell_sums = sums.by_cell[usable[sums.gappy], gram.shape[1] :]
    cross[:, :, gappy] += (gram[:, :, :1] - cell_sums[:, parts].transpose(1, 2, 0)) * mean[gappy]
    cross -= gram[:, :, :1] * mean
    cross *= usable & (sums.high > sums.low)
    return gram, cross, mean


def _sample(sums: Sums, plan: Plan, most: int) -> tuple[Sums, Array]:
    """Take the sums and areas of up to so many of a band's cells. If not of all, then of some that vary."""
    is_chosen = np.full(len(plan.area), most >= len(plan.area))
    live = np.flatnonzero(_is_usable(sums.count, sums.valid, plan) & (sums.high > sums.low))
    chosen = live[evenly(len(live), most)]
    is_chosen[chosen] = True
    return sums.of_cells(is_chosen), plan.area[is_chosen] * max(len(live), 1) / max(len(chosen), 1)


def _choose(samples: list[tuple[Sums, Array]], plan: Plan) -> Choice:
    """Choose the terms from the samples of all bands."""
    sums = Sums.side_by_side([sample for sample, _ in samples])
    if plan.is_chosen:
        return Choice(plan.cycles, np.arange(plan.cycles.terms), sums.valid)
    usable = _is_usable(sums.count, sums.valid, plan)
    ranges = np.where(usable, np.nan_to_num(sums.high - sums.low), 0)
    unit = ranges.max(initial=0) or 1.0
    gram, cross, _ = _about_means(sums, usable)
    cross /= unit
    options = ranges / unit, plan.seasonal, plan.trend
    cycles, terms = select_terms(plan.cycles, gram, cross, np.concatenate([area for _, area in samples]), *options)
    if not plan.by_station or np.count_nonzero(ranges) < 2:
        return Choice(cycles, terms, sums.valid)
    cycles, terms, used = select_terms_by_station(plan.cycles, gram, cross, terms, *options)
    return Choice(cycles, terms, sums.valid, used)


def _solve(sums: Sums, plan: Plan, choice: Choice, band: slice) -> Cells:
    """Solve for the chosen terms' coefficients in each cell of a band."""
    terms = choice.terms
    usable = _is_usable(sums.count, sums.valid, plan)
    used = plan.used if choice.used is None else choice.used[:, band]
    used = np.ones((len(terms), len(usable)), bool) if used is None else used
    gram, cross, mean = _about_means(sums, usable)
    gram = gram.sum(axis=0)[np.ix_(terms, terms)]
    cross = cross.sum(axis=0)[terms]
    coefficients = solve_least_norm(gram, cross)
    partial_cells = np.flatnonzero(~used.all(axis=0))
    kinds, kind_of = np.unique(used[:, partial_cells], axis=1, return_inverse=True)
    for kind, own in enumerate(kinds.T):
        cells = partial_cells[kind_of.ravel() == kind]
        coefficients[:, cells] = solve_least_norm(gram * np.outer(own, own), cross[:, cells])
    gappy = usable & sums.gappy
    if gappy.any():
        # Harmonics could swing wildly in a season that a cell was seldom seen in, so they pay for their curvature.
        penalty = _ROUGHNESS_PENALTY * np.outer(1 - sums.count[gappy] / sums.valid, _orders(plan)[terms] ** 4)
        cell_grams = sums.by_cell[usable[sums.gappy]][:, terms[:, None], terms]
        cell_grams = cell_grams + penalty[:, :, None] * np.eye(len(terms))
        cell_grams *= used.T[gappy, :, None] & used.T[gappy, None]
        coefficients[:, gappy] = solve_least_norm(cell_grams, cross.T[gappy, :, None])[:, :, 0].T
    coefficients *= used
    coefficients[0] += np.where(sums.high > sums.low, mean, sums.low)
    coefficients[:, ~usable] = np.nan
    return Cells(coefficients, sums.count, sums.low, sums.high, sums.piles)


def _conclude(plan: Plan, choice: Choice, counts: tuple[list[Array], int], *bands: Cells) -> Survey:
    """Join the bands into the climate, with what the user should be warned of."""
    name = plan.name
    valid = choice.valid
    present, screened = counts
    cells = Cells(*map(np.hstack, zip(*bands)))
    usable = _is_usable(cells.counts, valid, plan)
    if not usable.any():
        raise ValueError(
            f"{name!r} has no cell with enough data to learn from. Fill it, or leave it out with variables=."
        )
    gappy = usable & (cells.counts < valid)
    varying = usable & (cells.high > cells.low)
    ranges = np.where(varying, cells.high - cells.low, 0)
    unit = float(ranges.max()) or 1.0
    remarks = []
    if screened:
        remarks.append(not_data(name, screened))
    sparse = ~usable & (cells.counts > 0)
    if sparse.any():
        remarks.append(f"{name!r} has {int(sparse.sum())} cells with too few values to learn from: they are masked.")
    if gappy.any() and plan.least_share:
        holes = int((valid - cells.counts[gappy]).sum())
        remarks.append(
            f"{name!r} has {holes} scattered missing values in {int(gappy.sum())} cells. They are estimated from "
            "the other cells; a step that lacks most of its cells counts as a gap."
        )
    return Survey(
        Climate(choice.cycles, cells.coefficients, varying, cells.counts < valid, sparse, unit),
        np.concatenate(present),
        remarks,
        _extremes(cells, varying),
        (float(np.nanmin(cells.low)), float(np.nanmax(cells.high))),
        ranges / unit,
    )
