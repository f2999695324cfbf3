"""The first pass over a variable, which learns its climate."""

from dataclasses import dataclass

import numpy as np

from ..core.types import Array
from ..reading.record import FEWEST_STEPS
from ..reading.source import Block, Source, add_each
from ..reading.time_axis import TimeAxis
from .climate import Climate, Cycles, possible_cycles, select_terms, solve_terms


@dataclass
class Sums:
    """Over the steps that have any data. Dictionaries are keyed by part: a stretch of the record."""

    gram: dict[int, Array]
    cross: dict[int, Array]
    present: list[Array]
    """How many cells have data at each step."""
    count: Array
    low: Array
    high: Array
    screened: int

    def __add__(self, other: "Sums") -> "Sums":
        def join(a: dict[int, Array], b: dict[int, Array]) -> dict[int, Array]:
            return a | b | {part: a[part] + b[part] for part in a.keys() & b.keys()}

        return Sums(
            join(self.gram, other.gram),
            join(self.cross, other.cross),
            self.present + other.present,
            self.count + other.count,
            np.fmin(self.low, other.low),
            np.fmax(self.high, other.high),
            self.screened + other.screened,
        )


@dataclass
class Survey:
    climate: Climate
    present: Array
    """How many cells have data at each step."""
    remarks: list[str]
    """What the user should be warned of."""


def _block_sums(block: Block, cycles: Cycles, edges: Array) -> Sums:
    found = ~np.isnan(block.values)
    present = found.sum(axis=1)
    design, parts = cycles(block.steps) * (present > 0)[:, None], np.searchsorted(edges, block.steps)
    gram, cross = {}, {}
    for part in np.unique(parts).tolist():
        rows = slice(*np.searchsorted(parts, [part, part + 1]))
        gram[part] = design[rows].T @ design[rows]
        cross[part] = design[rows].T @ np.where(found[rows], block.values[rows], np.float64(0))
    low, high = (extreme.reduce(block.values, axis=0).astype(float) for extreme in (np.fmin, np.fmax))
    return Sums(gram, cross, [present], found.sum(axis=0), low, high, block.screened)


def _hole_sums(block: Block, cycles: Cycles, edges: Array, cells: Array) -> tuple[Array, Array]:
    """What the holes in some cells take out of the Gram matrix, and out of each part's column sums."""
    missing = np.isnan(block.values)
    holes = (missing[:, cells] & ~missing.all(axis=1, keepdims=True)).astype(float)
    design = cycles(block.steps)
    in_part = np.searchsorted(edges, block.steps)[:, None] == np.arange(len(edges) + 1)
    return tuple(  # type: ignore[return-value]
        np.tensordot(left[:, :, None] * design[:, None, :], holes, (0, 0)) for left in (design, in_part)
    )


def survey(
    source: Source, axis: TimeAxis, seasonal: bool | str, trend: bool | str, *, least_share: float = 0.5
) -> Survey:
    """Cells with data at fewer than ``least_share`` of the steps are masked."""
    name, steps = source.field.name, source.steps
    cycles, bounds = possible_cycles(axis, steps, seasonal, trend)
    years = (steps[-1] - steps[0] + 1) / (axis.steps_per_year or np.inf)
    parts = int(np.clip(years, 3, 12)) if bounds[0] else 8 if cycles.frequencies.size or trend else 1
    edges = steps[np.arange(1, parts) * len(steps) // parts] - 0.5
    sums: Sums = source.fold(_block_sums, cycles, edges)
    present = np.concatenate(sums.present)
    valid = int((present > 0).sum())
    usable = sums.count >= max(least_share * valid, min(FEWEST_STEPS, valid) if not least_share else 0, 1)
    if not usable.any():
        raise ValueError(
            f"{name!r} has no cell with data at half of its steps. Fill it, or leave it out with variables=."
        )
    gappy, varying = usable & (sums.count < valid), usable & (sums.high > sums.low)
    unit = float((sums.high - sums.low)[varying].max()) if varying.any() else 1.0

    gram = np.stack([sums.gram[part] for part in sorted(sums.gram)])
    cross = np.stack([sums.cross.pop(part) for part in sorted(sums.gram)])
    mean = cross[:, 0].sum(axis=0) / np.maximum(sums.count, 1)
    if gappy.any():
        lost_gram, lost_sums = source.fold(_hole_sums, cycles, edges, gappy, merge=add_each)
        cross[:, :, gappy] += lost_sums[sorted(sums.gram)] * mean[gappy]
    cross -= gram[:, :, :1] * mean
    cross *= varying / unit
    weights = np.broadcast_to(source.grid.area, source.grid.shape).ravel()
    ranges = np.where(varying, sums.high - sums.low, 0) / unit
    cycles, terms = select_terms(cycles, bounds, gram, cross, weights / weights.sum(), ranges, seasonal, trend)

    gram, cross = gram.sum(axis=0)[np.ix_(terms, terms)], cross.sum(axis=0)[terms]
    coefficients = solve_terms(gram, cross)
    if gappy.any():
        own_grams = gram - lost_gram[np.ix_(terms, terms)].transpose(2, 0, 1)
        coefficients[:, gappy] = solve_terms(own_grams, cross.T[gappy, :, None])[:, :, 0].T
    coefficients *= unit
    coefficients[0] += np.where(varying, mean, sums.low)
    coefficients[:, ~usable] = np.nan

    remarks = []
    if sums.screened:
        remarks.append(f"{name!r} holds {sums.screened} infinite or fill values, which are treated as missing.")
    if (sparse := ~usable & (sums.count > 0)).any():
        remarks.append(f"{name!r} has {int(sparse.sum())} cells that are missing at most steps: they are masked.")
    if gappy.any() and least_share:
        holes = int((valid - sums.count[gappy]).sum())
        remarks.append(
            f"{name!r} has {holes} scattered missing values in {int(gappy.sum())} cells. They are estimated from "
            "the other cells; a step that lacks more than half of its cells counts as a gap."
        )
    return Survey(Climate(cycles, coefficients, varying, sums.count < valid, sparse, unit), present, remarks)
