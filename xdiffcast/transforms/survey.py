"""The first pass over a variable, which learns its climate."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arithmetic import has_nan, tiles
from ..core.sizes import Sized
from ..core.types import Array
from ..reading.record import FEWEST_STEPS
from ..reading.screening import not_data
from ..reading.source import Block, Source
from ..reading.time_axis import TimeAxis
from ..stats.ridge import solve_least_norm
from .climatology import Climate, Cycles
from .cycle_choice import SEASONS, YEAR, possible_cycles, select_terms, select_terms_by_station
from .limits import ROUNDING, Extremes

# Of the steps, where the record is too short, or has no calendar, for a year to be the measure.
_ENOUGH_SHARE = 0.2
# In observations. It shrinks the sixth harmonic of a half-empty record of 20 years of months by a third.
_ROUGHNESS_PENALTY = 0.05


@dataclass
class Sums(Sized):
    """Over the steps that have any data. Dictionaries are keyed by part: a stretch of the record."""

    gram: dict[int, Array]
    cross: dict[int, Array]
    present: list[Array]
    """How many cells have data at each step."""
    count: Array
    low: Array
    high: Array
    piles: Array
    """(2, cell): how many values are at the lowest and at the highest, but for rounding."""
    screened: int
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
        """``by_cell`` for a mask of cells that includes the gappy ones."""
        by_cell = self.whole * (self.count[cells] > 0)[:, None, None]
        by_cell[self.gappy[cells]] = self.by_cell
        return by_cell

    def _piled_at(self, low: Array, high: Array) -> Array:
        return self.piles * (np.abs([self.low - low, self.high - high]) <= ROUNDING * (high - low))

    def __add__(self, other: "Sums") -> "Sums":
        def join(a: dict[int, Array], b: dict[int, Array]) -> dict[int, Array]:
            return a | b | {part: a[part] + b[part] for part in a.keys() & b.keys()}

        count, low, high = self.count + other.count, np.fmin(self.low, other.low), np.fmax(self.high, other.high)
        gappy = (count > 0) & (count < self.valid + other.valid)
        return Sums(
            join(self.gram, other.gram),
            join(self.cross, other.cross),
            self.present + other.present,
            count,
            low,
            high,
            self._piled_at(low, high) + other._piled_at(low, high),
            self.screened + other.screened,
            self.by_cell_of(gappy) + other.by_cell_of(gappy),
            self.whole + other.whole,
        )


@dataclass
class Survey:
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

    @classmethod
    def of(cls, source: Source, axis: TimeAxis, seasonal: bool | str, trend: bool | str, least_share: float) -> "Plan":
        steps = source.steps
        cycles = possible_cycles(axis, steps, seasonal, trend)
        years = (steps[-1] - steps[0] + 1) / (axis.steps_per_year or np.inf)
        is_annual = any(cycle.name == YEAR for cycle in cycles.cycles)
        parts = int(np.clip(years, 3, 12)) if is_annual else 8 if cycles.cycles or trend else 1
        edges, year = steps[np.arange(1, parts) * len(steps) // parts] - 0.5, axis.steps_per_year or np.inf
        return cls(str(source.field.name), cycles, edges, seasonal, trend, source.grid.cell_areas, least_share, year)


def _count(marks: Array) -> Array:
    """Down the rows. Narrow integers add several times faster."""
    return marks.view(np.uint8).sum(axis=0, dtype=np.min_scalar_type(len(marks))).astype(int)


def _known_products(design: Array, values: Array) -> Array:
    """design.T @ values, in double precision and without the values that are missing."""
    cross = np.zeros((design.shape[1], values.shape[1]))
    for rows, cells in tiles(*values.shape):
        known = values[rows, cells].astype(float)
        if has_nan(known):
            np.copyto(known, 0, where=np.isnan(known))
        cross[:, cells] += design[rows].T @ known
    return cross


def block_sums(block: Block, cycles: Cycles, edges: Array) -> Sums:
    found = ~np.isnan(block.values)
    present, count = found.view(np.uint8).sum(axis=1, dtype=np.uint32).astype(int), _count(found)
    design, parts = cycles(block.steps) * (present > 0)[:, None], np.searchsorted(edges, block.steps)
    gram, cross = {}, {}
    for part in np.unique(parts).tolist():
        rows = slice(*np.searchsorted(parts, [part, part + 1]))
        gram[part] = design[rows].T @ design[rows]
        cross[part] = _known_products(design[rows], block.values[rows])
    low, high = (extreme.reduce(block.values, axis=0).astype(float) for extreme in (np.fmin, np.fmax))
    margin = ROUNDING * (high - low)
    ends = (low + margin).astype(block.values.dtype), (high - margin).astype(block.values.dtype)
    piles = np.stack([_count(block.values <= ends[0]), _count(block.values >= ends[1])])
    left = np.hstack([design, parts[:, None] == np.arange(len(edges) + 1)])
    gappy = found[:, (count > 0) & (count < np.count_nonzero(present))].T
    by_cell = np.empty((len(gappy), left.shape[1], design.shape[1]))
    for term, column in enumerate(design.T if len(gappy) else ()):
        by_cell[:, :, term] = gappy @ (left * column[:, None])
    return Sums(gram, cross, [present], count, low, high, piles, block.screened, by_cell, left.T @ design)


def survey(
    source: Source,
    axis: TimeAxis,
    seasonal: bool | str,
    trend: bool | str,
    *,
    least_share: float = 0.5,
    by_station: bool = False,
) -> Survey:
    plan = replace(Plan.of(source, axis, seasonal, trend, least_share), by_station=by_station)
    return conclude(source.fold(block_sums, plan.cycles, plan.edges), plan)


def survey_with(source: Source, cycles: Cycles, used: Array, axis: TimeAxis, least_share: float) -> Survey:
    """With just these terms, each in the cells where it is ``used`` (term, cell)."""
    plan = replace(Plan.of(source, axis, False, False, least_share), cycles=cycles, is_chosen=True, used=used)
    return conclude(source.fold(block_sums, plan.cycles, plan.edges), plan)


def _extremes(sums: Sums, varying: Array) -> Extremes | None:
    if not varying.any():
        return None
    low, high = float(sums.low[varying].min()), float(sums.high[varying].max())
    at_end = varying & (np.abs([sums.low - low, sums.high - high]) <= ROUNDING * (high - low))
    at_low, at_high = (sums.piles * at_end).sum(axis=1).tolist()
    return Extremes(low, high, at_low, at_high, int(sums.count[varying].sum()))


def _orders(plan: Plan) -> Array:
    """Of each term's harmonic of the year or the day; 0 for the rest."""
    first, orders = 1 + bool(plan.cycles.trend.size), np.zeros(plan.cycles.terms)
    waves = [(k + 1) * (one.name in SEASONS) for one in plan.cycles.cycles for k in range(len(one.frequencies))]
    orders[first : first + 2 * len(waves)] = np.repeat(waves, 2)
    return orders


def conclude(sums: Sums, plan: Plan) -> Survey:
    name, least_share, present, valid = plan.name, plan.least_share, np.concatenate(sums.present), sums.valid
    enough = max(FEWEST_STEPS, min(np.floor(plan.year), _ENOUGH_SHARE * valid))
    usable = sums.count >= max(min(least_share * valid, enough) if least_share else min(FEWEST_STEPS, valid), 1)
    if not usable.any():
        raise ValueError(
            f"{name!r} has no cell with enough data to learn from. Fill it, or leave it out with variables=."
        )
    gappy, varying = usable & (sums.count < valid), usable & (sums.high > sums.low)
    unit = float((sums.high - sums.low)[varying].max()) if varying.any() else 1.0

    gram = np.stack([sums.gram[part] for part in sorted(sums.gram)])
    cross = np.stack([sums.cross[part] for part in sorted(sums.gram)])
    mean = cross[:, 0].sum(axis=0) / np.maximum(sums.count, 1)
    cell_grams, cell_sums = np.split(sums.by_cell[usable[sums.gappy]], [gram.shape[1]], axis=1)
    cross[:, :, gappy] += (gram[:, :, :1] - cell_sums[:, sorted(sums.gram)].transpose(1, 2, 0)) * mean[gappy]
    cross -= gram[:, :, :1] * mean
    cross *= varying / unit
    ranges = np.where(varying, sums.high - sums.low, 0) / unit
    cycles, terms = plan.cycles, np.arange(plan.cycles.terms)
    if not plan.is_chosen:
        cycles, terms = select_terms(cycles, gram, cross, plan.area, ranges, plan.seasonal, plan.trend)

    used = np.ones((len(terms), len(usable)), bool) if plan.used is None else plan.used
    if plan.by_station and varying.sum() > 1:
        cycles, terms, used = select_terms_by_station(
            plan.cycles, gram, cross, terms, ranges, plan.seasonal, plan.trend
        )
    gram, cross = gram.sum(axis=0)[np.ix_(terms, terms)], cross.sum(axis=0)[terms]
    coefficients = solve_least_norm(gram, cross)
    partial_cells = np.flatnonzero(~used.all(axis=0))
    kinds, kind_of = np.unique(used[:, partial_cells], axis=1, return_inverse=True)
    for kind, own in enumerate(kinds.T):
        cells = partial_cells[kind_of.ravel() == kind]
        coefficients[:, cells] = solve_least_norm(gram * np.outer(own, own), cross[:, cells])
    if gappy.any():
        # Harmonics could swing wildly in a season that a cell was seldom seen in, so they pay for their curvature.
        penalty = _ROUGHNESS_PENALTY * np.outer(1 - sums.count[gappy] / valid, _orders(plan)[terms] ** 4)
        cell_grams = cell_grams[:, terms[:, None], terms] + penalty[:, :, None] * np.eye(len(terms))
        cell_grams *= used.T[gappy, :, None] & used.T[gappy, None]
        coefficients[:, gappy] = solve_least_norm(cell_grams, cross.T[gappy, :, None])[:, :, 0].T
    coefficients *= unit * used
    coefficients[0] += np.where(varying, mean, sums.low)
    coefficients[:, ~usable] = np.nan

    remarks = []
    if sums.screened:
        remarks.append(not_data(name, sums.screened))
    if (sparse := ~usable & (sums.count > 0)).any():
        remarks.append(f"{name!r} has {int(sparse.sum())} cells with too few values to learn from: they are masked.")
    if gappy.any() and least_share:
        holes = int((valid - sums.count[gappy]).sum())
        remarks.append(
            f"{name!r} has {holes} scattered missing values in {int(gappy.sum())} cells. They are estimated from "
            "the other cells; a step that lacks most of its cells counts as a gap."
        )
    return Survey(
        Climate(cycles, coefficients, varying, sums.count < valid, sparse, unit),
        present,
        remarks,
        _extremes(sums, varying),
        (float(np.nanmin(sums.low)), float(np.nanmax(sums.high))),
        ranges,
    )
