"""The held-out forecasts of all experts, from which every stacking weight and every spread is learnt."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ...core.arithmetic import evenly
from ...core.saved import derived
from ...core.series import complete_rows
from ...core.types import Array
from ...experts.problem import FieldProblem
from ...stats.attribution import Attribution
from ...stats.noise import less_noise
from ...stats.ridge import FoldProducts, solve_least_norm
from ...stats.splits import LEADS, Folds, HeldOut, Split
from ...stats.stack import ExpertForecast, Weights, sums_of_products
from ...transforms.eof import patterns_without
from .training import FittedGroup, TrainingSet
from .variable import TrainingVariable

# A mean square of fewer errors is uncertain by over a third.
FEWEST_ROWS = 16
# As many rows are scored as this many values to a lead allow.
_SAMPLED_VALUES, _ROWS = 2**20, (300, 10000)
# The fold's climate and patterns are learnt this far from it. They hold no dynamics, so no lead needs more.
_MARGIN = 4
# The longest lead that is scored, over the record's length. Cells that share all coefficients make up for few steps.
_SHARE, _POOLED_SHARE = 0.25, 0.4
# The share of the inits whose valid times may lie past the end of the record.
_MOST_PAST_END = 0.45
# Enough cells to say which expert mattered.
_EXPLAINED_CELLS = 128


def leads_to_score(folds: Folds, pooled: bool = False) -> Array:
    longest = folds.length * (_POOLED_SHARE if pooled else _SHARE)
    return LEADS[: max(1, np.searchsorted(LEADS, longest, side="right"))]


def hindcast_modes(
    training: TrainingSet, groups: list[FittedGroup], columns: slice, most_rows: int, pooled: bool = False
) -> HeldOut:
    """The groups' held-out forecasts of one variable's columns, on common rows and leads.

    Where a group was not validated, and past its last lead with skill, the forecast is the climatology.
    """
    values, folds, wanted = training.track.values[:, columns], training.folds, np.arange(columns.start, columns.stop)
    groups = [group for group in groups if np.isin(group.group.columns, wanted).any()]
    scored = [group.held_out.rows for group in groups if group.held_out is not None]
    rows = reduce(np.intersect1d, scored) if scored else np.flatnonzero(complete_rows(values))
    if scored and np.isnan(values[rows]).any() | (len(rows) < min(map(len, scored)) / 2):  # each has its own gaps
        rows = reduce(np.union1d, scored)
    rows = folds.sample(rows, most_rows)
    leads = leads_to_score(folds, pooled) if scored or pooled else LEADS[:1]
    mean, variance = (np.tile(f(values, axis=0), (len(rows), len(leads), 1)) for f in (np.nanmean, np.nanvar))
    variance = less_noise(variance, training.noise[columns])
    for group in groups:
        if (held := group.held_out) is not None:
            inside, place = np.isin(group.group.columns, wanted), np.full(len(values), -1)
            place[held.rows] = np.arange(len(held.rows))
            for whole, part in ((mean, held.mean), (variance, held.variance)):
                if part is not None:
                    part = np.where(place[rows, None, None] < 0, np.nan, part[place[rows], : len(leads)][..., inside])
                    whole[:, : part.shape[1], group.group.columns[inside] - columns.start] = part
    return HeldOut(rows, leads, mean, variance)


def rows_to_score(sampled: int) -> int:
    return int(np.clip(_SAMPLED_VALUES // sampled, *_ROWS))


@dataclass
class LeadHindcast:
    """At one lead, with axes (row by date, cell). Only what is ``known`` can be scored."""

    lead: int
    valid: Array
    known: Array
    truth: Array
    """Less the drift that was expected."""
    forecast: Array
    mode_variance: Array
    """The modes' own, as if they were uncorrelated."""
    climate_error: Array
    """What has been taken from the truth, to allow for a climatology that lacks the fold."""
    inflation: Array | float = 1.0
    """The factor for the variance that comes of experts that were missing."""
    activity: Array | None = None

    @property
    def errors(self) -> Array:
        return np.where(self.known, self.truth - self.forecast, np.float32(0))

    def masked(self, expert: ExpertForecast) -> ExpertForecast:
        """Without what cannot be scored."""
        mean = expert.mean - self.climate_error[:, None] if expert.has_own_climatology else expert.mean
        return replace(expert, mean=np.where(self.known[:, None], mean, np.float32(np.nan)))


class FieldHindcast:
    """The sampled cells, each fold forecast with a climatology, patterns and experts that were fitted without it.

    The drift is causal, and needs no fold.
    """

    def __init__(self, variable: TrainingVariable, problem: FieldProblem, modes: HeldOut) -> None:
        codec, panel, folds = variable.codec, problem.panel, problem.folds
        self.codec, self.problem, self.panel, self.modes, self.folds = codec, problem, panel, modes, folds
        self.rows, self.cells = np.searchsorted(panel.rows, modes.rows), panel.cells[panel.sampled]
        splits = folds.splits(panel.rows, _MARGIN, _MARGIN * (folds.length > 20 * _MARGIN))
        self.patterns, area = codec.basis.at_cells(self.cells), codec.grid.cell_weights[self.cells]
        self.area, self.departures = area.astype(np.float32), problem.departures[:, panel.sampled]
        self.fold_patterns = [self.patterns] * len(folds)
        if codec.basis.kind == "eof" and len(codec.basis) < codec.basis.ranks:
            self.fold_patterns = patterns_without(self.patterns, self.departures, area, splits)
        self.design = codec.climate.cycles(panel.steps)
        self.fold_climates = _regress_without(self.design, panel.anomalies[:, panel.sampled], splits)
        self.fold_climates *= not problem.is_pooled  # one mean of all cells has next to no sampling error
        if variable.tracker is not None and (drift := variable.tracker.drift) is not None:
            # The drift takes up the error of the mean and the trend, as fast as it forgets where it began.
            remembered = 1 if drift.rule.threshold else drift.rule.opening_weights(panel.steps).mean()
            self.fold_climates[:, : 1 + bool(codec.climate.cycles.trend.size)] *= remembered
        self.validations = [trainer.validate(self.rows, modes.leads) for trainer in variable.trained.trainers]
        self._names = [trainer.expert.name for trainer in variable.trained.trainers]
        self._drifts = variable.tracker is not None and variable.tracker.drift is not None
        self._products: dict[int, Array] = {}
        self._explained = evenly(len(self.cells), _EXPLAINED_CELLS)

    @derived
    def _duals(self) -> Array:
        """(cell, column): the area-weighted least-squares fit of the modes."""
        root = np.sqrt(self.area)
        return root[:, None] * np.linalg.pinv(self.patterns * root, 1e-4)

    def within_modes(self, fields: Array) -> Array:
        return (fields.reshape(-1, len(self.cells)) @ self._duals @ self.patterns).reshape(fields.shape)

    def _of_modes(self) -> Iterator[LeadHindcast]:
        climate, steps, variance = self.codec.climate, self.panel.steps[self.rows], np.nanmean(self.departures**2)
        in_fold = self.folds.splits(self.modes.rows)
        for index, lead in enumerate(self.modes.leads.tolist()):
            truth, mean = self.problem.targets(self.rows, slice(None), lead), self.modes.mean[:, index] / climate.unit
            forecast = np.empty(truth.shape, np.float32)
            for split, patterns in zip(in_fold, self.fold_patterns):
                forecast[split.held] = mean[split.held].astype(np.float32) @ patterns
            known = np.isfinite(errors := truth - forecast)
            # A model that is judged on the last fold alone soon runs out of record, and repeats its few last dates.
            is_past_end = self.modes.rows + lead > self.panel.rows[-1]
            if known.any(axis=1).sum() < FEWEST_ROWS or is_past_end.mean() > _MOST_PAST_END:
                return
            # A forecast carries part of the climatology's error along from its init, and so cancels that part.
            kept = max(
                self.problem.autocorrelation[lead], 1 - np.sqrt(np.mean(errors[known] ** 2) / (variance + 1e-30))
            )
            later = self.panel.later(self.rows, lead)
            design = (self.design[later] - kept * self.design[self.rows]).astype(np.float32)
            valid_folds, climate_error = self.folds.splits(self.panel.rows[later]), np.zeros(truth.shape, np.float32)
            for split, coefficients in zip(valid_folds, self.fold_climates):
                climate_error[split.held] = design[split.held] @ coefficients
            truth -= climate_error
            by_mode = (np.asarray(self.modes.variance)[:, index] / climate.unit**2).astype(np.float32)
            on_grid = np.where(known, by_mode @ (self.patterns * self.patterns), np.float32(0))
            yield LeadHindcast(lead, steps + lead, known, truth, forecast, on_grid, climate_error)

    def stacked(self, stack: list[Weights]) -> Iterator[LeadHindcast]:
        """With the first so many experts."""
        sampled = np.arange(len(self.cells))
        for index, part in enumerate(self._of_modes()):
            of_modes = part.forecast[:, self._explained]
            for weights, validation in zip(stack, self.validations):
                if index < len(validation.forecasts):
                    expert, lead = part.masked(validation.forecasts[index]), np.array([part.lead])
                    factor = weights.apply(
                        part.forecast[:, None], expert, lead, self.within_modes, sampled >= 0, sampled
                    )
                    part.activity = part.activity if expert.activity is None else expert.activity[:, 0]
                    part.inflation = part.inflation * (1 if factor is None else factor[:, 0])
                elif weights.weights[-1].any():
                    return  # the expert goes on as at its last validated lead, and so must the spread
            if len(stack) == len(self.validations):
                self._products[part.lead] = self._sums_for_attribution(index, part, of_modes)
            yield part

    def _sums_for_attribution(self, index: int, part: LeadHindcast, of_modes: Array) -> Array:
        cells, nothing = self._explained, np.zeros_like(of_modes)
        drift = self.problem.expected_drift(self.rows, cells, part.lead)
        terms = [*[drift] * self._drifts, of_modes]
        for validation in self.validations:
            found: list[Array | None] = [None, None]
            if index < len(validation.forecasts):
                expert = validation.forecasts[index]
                found = [part.masked(expert).mean if expert.has_own_climatology else expert.mean, expert.increment]
            terms += [nothing if term is None else term[:, 0, cells] for term in found[: len(validation.priors)]]
        terms += [part.truth[:, cells] - part.forecast[:, cells], part.truth[:, cells] + drift]
        known = part.known[:, cells]
        return sums_of_products([np.where(known & (term == term), term, 0) for term in terms], self.area[cells])

    def attribution(self) -> Attribution | None:
        """Once the whole stack has been run."""
        if not self._products:
            return None
        names = [*["drift"] * self._drifts, "modes"]
        names += [name for name, validation in zip(self._names, self.validations) for _ in validation.priors]
        effects = [effect for validation in self.validations for effect in validation.input_effects]
        return Attribution(
            np.array(list(self._products)), names, np.array(list(self._products.values()), "f4"), effects
        )


def _regress_without(design: Array, targets: Array, splits: list[Split]) -> Array:
    """Coefficients (split, term, cell) from each split's training rows. Holes count as zero, and are made up for."""
    complete, present = complete_rows(design), np.isfinite(targets)
    design, targets = np.where(complete[:, None], design, 0), np.where(present, targets, np.float32(0))
    grams = FoldProducts.of(design, None, splits).without_each(splits)
    crosses = FoldProducts.of(design.astype(np.float32), targets, splits).without_each(splits)
    return (solve_least_norm(grams, crosses) / np.maximum(present[complete].mean(axis=0), 0.1)).astype("f4")
