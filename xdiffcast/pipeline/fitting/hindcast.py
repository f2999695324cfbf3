"""The held-out forecasts of all experts, from which every stacking weight and every spread is learnt."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from ...core.arithmetic import TINY, evenly
from ...core.saved import derived
from ...core.series import complete_rows
from ...core.types import Array
from ...experts.protocol import BlockFit
from ...experts.training_data import TrainingData
from ...stats.attribution import Attribution, InputEffect
from ...stats.noise import less_noise
from ...stats.ridge import FoldProducts, as_run, solve_least_norm
from ...stats.splits import LEADS, Folds, HeldOut, Split
from ...stats.stack import ExpertForecast, sums_of_products
from ...transforms.eof import FoldPatterns
from ...transforms.preprocessor import Preprocessor
from .training import FittedGroup, TrainingSet
from .variable import TrainingVariable

# A mean square of fewer errors is uncertain by over a third.
FEWEST_ROWS = 16
# As many rows are scored as this many values to a lead allow in a block, and the last many in all blocks.
_SCORED_VALUES = 2**20
_ROWS = (300, 10000)
_GRID_VALUES = 2**23
_FEWEST_IN_BLOCKS = 500
# The fold's climate and patterns are learnt this far from it. They hold no dynamics, so no lead needs more.
_MARGIN = 4
# The longest lead that is scored, over the record's length. Cells that share all coefficients make up for few steps.
_SHARE = 0.25
_POOLED_SHARE = 0.4
# The share of the inits whose valid times may lie past the end of the record.
_MOST_PAST_END = 0.45
# Enough cells to say which expert mattered.
_EXPLAINED_CELLS = 128


def leads_to_score(folds: Folds, pooled: bool = False) -> Array:
    """Choose the leads at which a record of this length is scored."""
    longest = folds.length * (_POOLED_SHARE if pooled else _SHARE)
    return LEADS[: max(1, np.searchsorted(LEADS, longest, side="right"))]


def hindcast_modes(
    training: TrainingSet,
    groups: list[FittedGroup],
    columns: slice,
    most_rows: int,
    pooled: bool = False,
    last: float = np.inf,
) -> HeldOut:
    """Gather the groups' held-out forecasts of one variable's columns, on common leads and rows to ``last``.

    Where a group was not validated, and past its last lead with skill, the forecast is the climatology.
    """
    values = training.track.values[:, columns]
    folds = training.folds
    wanted = np.arange(columns.start, columns.stop)
    groups = [group for group in groups if np.isin(group.group.columns, wanted).any()]
    scored = [group.held_out.rows for group in groups if group.held_out is not None]
    rows = reduce(np.intersect1d, scored) if scored else np.flatnonzero(complete_rows(values))
    if scored and np.isnan(values[rows]).any() | (len(rows) < min(map(len, scored)) / 2):  # each has its own gaps
        rows = reduce(np.union1d, scored)
    rows = folds.sample(rows[rows <= last], most_rows)
    leads = leads_to_score(folds, pooled) if scored or pooled else LEADS[:1]
    mean, variance = (np.tile(f(values, axis=0), (len(rows), len(leads), 1)) for f in (np.nanmean, np.nanvar))
    variance = less_noise(variance, training.noise[columns])
    for group in groups:
        held = group.held_out
        if held is not None:
            inside = np.isin(group.group.columns, wanted)
            place = np.full(len(values), -1)
            place[held.rows] = np.arange(len(held.rows))
            for whole, part in ((mean, held.mean), (variance, held.variance)):
                if part is not None:
                    part = np.where(place[rows, None, None] < 0, np.nan, part[place[rows], : len(leads)][..., inside])
                    whole[:, : part.shape[1], group.group.columns[inside] - columns.start] = part
    return HeldOut(rows, leads, mean, variance)


def rows_to_score(cells: int) -> int:
    """Choose how many rows to score in a block of so many cells."""
    return int(np.clip(_SCORED_VALUES // cells, *_ROWS))


def rows_of_blocks(folds: Folds, rows: Array, cells: int) -> Array:
    """Pick which of the sample's rows the blocks score. A grid of more ``cells`` needs fewer."""
    return np.flatnonzero(np.isin(rows, folds.sample(rows, max(_GRID_VALUES // cells, _FEWEST_IN_BLOCKS))))


@dataclass
class ModesHindcast:
    """The modes' held-out forecasts, with what it takes to put them in any block of cells."""

    preprocessor: Preprocessor
    modes: HeldOut
    splits: list[Split]
    """Of the record's rows, for the climatology and the patterns."""
    fold_patterns: FoldPatterns | None
    remembered: float
    """The share of the error of the mean and the trend that a drift does not take up."""
    is_whole: bool
    """Whether there is just one block."""

    @classmethod
    def of(cls, variable: TrainingVariable, modes: HeldOut, sample: TrainingData) -> "ModesHindcast":
        preprocessor = variable.preprocessor
        time = sample.time
        splits = time.splits(behind=_MARGIN, ahead=_MARGIN * (time.folds.length > 20 * _MARGIN))
        fold_patterns = None
        if (
            preprocessor.basis.kind == "eof"
            and len(preprocessor.basis) < preprocessor.basis.ranks
            and not preprocessor.is_borrowed
        ):
            patterns = preprocessor.basis.at_cells(sample.cells)
            area = preprocessor.grid.cell_weights[sample.cells]
            fold_patterns = FoldPatterns.of(patterns, sample.departures, area, splits)
        remembered = 1.0
        drift = variable.saved_drift
        if drift is not None and not drift.rule.threshold:
            remembered = float(drift.rule.opening_weights(time.steps).mean())
        return cls(
            preprocessor, modes, splits, fold_patterns, remembered, len(sample.cells) == sample.variable.varying_cells
        )

    def fold_climates(self, design: Array, block: TrainingData) -> Array:
        """Find how the climatology's coefficients would change without each fold (fold, term, cell)."""
        if block.variable.is_pooled:  # one mean of all cells has next to no sampling error
            return np.zeros((len(self.splits), design.shape[1], len(block.cells)), np.float32)
        climate = self.preprocessor.climate
        found = _regress_without(design, block.anomalies, self.splits) * (climate.coefficients[:, block.cells] != 0)
        found[:, : 1 + bool(climate.cycles.trend.size)] *= self.remembered
        return found


class CellHindcast:
    """The held-out forecasts of a block's cells, which each expert moves in turn.

    Each fold is forecast with a climatology, patterns and experts that were fitted without it. The drift is causal, and
    needs no fold. Arrays are (lead, scored row, cell), and zero where the truth is not ``known``. The truth is less the
    drift that was expected, and less the ``climate_error``, which allows for a climatology that lacks the fold.
    """

    def __init__(self, of_modes: ModesHindcast, block: TrainingData, count: int | None = None) -> None:
        """Score ``count`` leads, or by default as many as the record allows."""
        self.block = block
        self.preprocessor = of_modes.preprocessor
        self.is_whole = of_modes.is_whole
        self.modes = of_modes.modes
        self.patterns = self.preprocessor.basis.at_cells(block.cells)
        self.area = self.preprocessor.grid.cell_weights[block.cells].astype(np.float32)
        self.design = self.preprocessor.climate.cycles(block.time.steps)
        shape = (len(block.leads[:count]), len(block.scored), len(block.cells))
        self.truth, self.forecast, self.climate_error = np.zeros((3, *shape), np.float32)
        self.known = np.zeros(shape, bool)
        self.inflation = np.broadcast_to(np.float32(1), shape)
        self.activity: Array | None = None
        self.is_separate = False
        """Whether an expert has had a weight of its own within the span of the modes."""
        self.count = self._start(of_modes, may_stop=count is None)

    def _start(self, of_modes: ModesHindcast, may_stop: bool) -> int:
        """Fill in the truth and the modes' forecasts. Return the number of leads that can be scored."""
        block = self.block
        time = self.block.time
        rows = self.block.scored
        climates = of_modes.fold_climates(self.design, block)
        by_fold: Any = [self.patterns] * len(climates)
        if of_modes.fold_patterns is not None:
            by_fold = of_modes.fold_patterns.at(block.departures)
        variance = np.nanmean(block.few_series**2) + TINY
        for index, lead in enumerate(block.leads[: len(self.truth)].tolist()):
            truth = block.targets(rows, slice(None), lead)
            forecast = self.forecast[index]
            mean = (self.modes.mean[:, index] / self.preprocessor.climate.unit).astype(np.float32)
            for split, patterns in zip(time.splits(rows), by_fold):
                forecast[split.held] = mean[split.held] @ patterns
            errors = truth - forecast
            known = self.known[index] = np.isfinite(errors)
            # A model that is judged on the last fold alone soon runs out of record, and repeats its few last dates.
            is_past_end = time.places[rows] + lead > time.places[-1]
            if may_stop and (known.any(axis=1).sum() < FEWEST_ROWS or is_past_end.mean() > _MOST_PAST_END):
                return index
            # A forecast carries part of the climatology's error along from its init, and so cancels that part.
            mean_square = np.square(errors[known]).sum() / max(known.sum(), 1)
            kept = max(block.autocorrelation[lead], 1 - np.sqrt(mean_square / variance))
            later = time.later(rows, lead)
            design = (self.design[later] - kept * self.design[rows]).astype(np.float32)
            for split, coefficients in zip(time.splits(later), climates):
                self.climate_error[index, split.held] = design[split.held] @ coefficients
            np.subtract(truth, self.climate_error[index], out=self.truth[index], where=known)
            forecast[~known] = 0
        return len(self.truth)

    @property
    def leads(self) -> Array:
        return self.block.leads[: self.count]

    def errors(self, index: int | slice, columns: Array | slice = slice(None)) -> Array:
        return self.truth[index][..., columns] - self.forecast[index][..., columns]

    def mode_variance(self, index: int) -> Array:
        """Give the modes' own variance (row, cell) at one lead, as if they were uncorrelated."""
        by_mode = (np.asarray(self.modes.variance)[:, index] / self.preprocessor.climate.unit**2).astype(np.float32)
        return np.where(self.known[index], by_mode @ (self.patterns * self.patterns), np.float32(0))

    def masked(self, expert: ExpertForecast, index: int, columns: Array | slice) -> ExpertForecast:
        """Mask what cannot be scored in an expert's forecast at one lead."""
        mean = expert.mean - self.climate_error[index][:, None, columns] if expert.has_own_climatology else expert.mean
        return replace(expert, mean=np.where(self.known[index][:, None, columns], mean, np.float32(np.nan)))

    @derived
    def _duals(self) -> Array:
        """The matrix (cell, column) that fits the modes to a field, by area-weighted least squares."""
        root = np.sqrt(self.area)
        return root[:, None] * np.linalg.pinv(self.patterns * root, 1e-4)

    def within_modes(self, fields: Array) -> Array:
        return (fields.reshape(-1, len(self.area)) @ self._duals @ self.patterns).reshape(fields.shape)


class Attributing:
    """Collects the experts' held-out forecasts in some cells, to say which of them mattered."""

    def __init__(self, hindcast: CellHindcast) -> None:
        block = hindcast.block
        self.hindcast = hindcast
        self.columns = evenly(len(block.cells), _EXPLAINED_CELLS)
        of_modes = hindcast.forecast[: hindcast.count, :, self.columns]
        drift = [block.expected_drift(block.scored, self.columns, lead) for lead in hindcast.leads.tolist()]
        self.drift = np.reshape(drift, of_modes.shape)
        self.terms = {("drift", 0): self.drift} if block.drift.terms.size else {}
        self.terms["modes", 0] = of_modes

    def add(self, fit: BlockFit) -> None:
        _, places, own = np.intersect1d(self.columns, fit.columns, return_indices=True)
        for kind in range(len(fit.priors)):
            term = self.terms.setdefault((fit.expert.name, kind), np.zeros_like(self.drift))
            for index, expert in enumerate(fit.forecasts[: len(term)]):
                found = expert.increment if kind else self.hindcast.masked(expert, index, as_run(fit.columns)).mean
                if found is not None:
                    term[index][:, places] = np.nan_to_num(found[:, 0, own])

    def result(self, effects: list[InputEffect]) -> Attribution | None:
        hindcast = self.hindcast
        columns = self.columns
        products = []
        for index in range(hindcast.count):
            anomalies = hindcast.truth[index][:, columns] + self.drift[index]
            terms = [*(term[index] for term in self.terms.values()), hindcast.errors(index, columns), anomalies]
            known = hindcast.known[index][:, columns]
            products.append(sums_of_products([term * known for term in terms], hindcast.area[columns]))
        names = [name for name, _ in self.terms]
        return Attribution(hindcast.leads, names, np.array(products, "f4"), effects) if products else None


def _regress_without(design: Array, targets: Array, splits: list[Split]) -> Array:
    """Fit coefficients (split, term, cell) on each split's training rows, making up for holes."""
    complete = complete_rows(design)
    present = np.isfinite(targets)
    design = np.where(complete[:, None], design, 0)
    targets = np.where(present, targets, np.float32(0))
    grams = FoldProducts.of(design, None, splits).without_each(splits)
    crosses = FoldProducts.of(design.astype(np.float32), targets, splits).without_each(splits)
    return (solve_least_norm(grams, crosses) / np.maximum(present[complete].mean(axis=0), 0.1)).astype("f4")
