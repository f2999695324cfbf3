"""The held-out forecasts of the whole chain, from which every weight between its parts and every spread is learnt."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ...core.saved import derived
from ...core.series import complete_rows
from ...core.types import Array
from ...stats.noise import of_truth
from ...stats.ridge import FoldProducts, solve_least_norm
from ...stats.splits import LEADS, Folds, HeldOut, Split
from ...stats.stack import Joining
from ...transforms.eof import patterns_without
from .training import FittedGroup, TrainingSet
from .variable import CellStage, TrainingVariable

# A mean square of fewer errors is uncertain by over a third.
FEWEST_ROWS = 16
# As many rows are scored as this many values to a lead allow.
_SITE_VALUES, _ROWS = 2**20, (300, 10000)
# The fold's climate and patterns are learnt this far from it. They hold no dynamics, so no lead needs more.
_MARGIN = 4


def leads_to_score(folds: Folds, longest: float = np.inf) -> Array:
    return LEADS[: max(1, np.searchsorted(LEADS, min(longest, folds.length / 4), side="right"))]


def hindcast_modes(training: TrainingSet, groups: list[FittedGroup], columns: slice, most_rows: int) -> HeldOut:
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
    leads = leads_to_score(folds) if scored else LEADS[:1]
    mean, variance = (np.tile(f(values, axis=0), (len(rows), len(leads), 1)) for f in (np.nanmean, np.nanvar))
    variance = of_truth(variance, training.noise[columns])
    for group in groups:
        if (held := group.held_out) is not None:
            own, place = np.isin(group.group.columns, wanted), np.full(len(values), -1)
            place[held.rows] = np.arange(len(held.rows))
            for whole, part in ((mean, held.mean), (variance, held.variance)):
                if part is not None:
                    part = np.where(place[rows, None, None] < 0, np.nan, part[place[rows], : len(leads)][..., own])
                    whole[:, : part.shape[1], group.group.columns[own] - columns.start] = part
    return HeldOut(rows, leads, mean, variance)


def rows_to_score(stage: CellStage) -> int:
    return int(np.clip(_SITE_VALUES // len(stage.sites.cells), *_ROWS))


@dataclass
class LeadHindcast:
    """At one lead, with axes (row by date, site) and zero where nothing can be scored."""

    lead: int
    valid: Array
    known: Array
    miss: Array
    """The truth less the drift and the modes' forecast."""
    difference: Array
    """The cells' forecast less the modes'; zero past the cells' reach."""
    own: Array
    """The forecasters' own variance, as if the modes were uncorrelated."""
    forecast: Array
    """The modes'."""


class FieldHindcast:
    """A variable's sites, each fold forecast with a climate, patterns and regressions that were fitted without it.

    The drift is causal, and needs no fold.
    """

    def __init__(self, variable: TrainingVariable, stage: CellStage, folds: Folds, modes: HeldOut) -> None:
        codec, problem, panel = variable.codec, stage.problem, stage.sites.panel
        self.codec, self.problem, self.panel, self.modes, self.folds = codec, problem, panel, modes, folds
        self.rows = np.searchsorted(panel.rows, modes.rows)
        self.in_fold = [split.held for split in folds.splits(modes.rows)]
        splits = folds.splits(panel.rows, _MARGIN, _MARGIN * (folds.length > 20 * _MARGIN))
        dropped = [~np.isin(np.arange(len(panel.rows)), split.training) for split in splits]
        self.patterns = codec.basis.at_cells(stage.sites.cells)
        self.area = codec.grid.cell_areas[stage.sites.cells].astype(np.float32)
        self.departures = problem.departures[:, panel.sites]
        self.fold_patterns = [self.patterns] * len(folds)
        if codec.basis.kind == "eof" and len(codec.basis) < codec.basis.ranks:
            self.fold_patterns = patterns_without(
                self.patterns, self.departures, codec.grid.cell_areas[stage.sites.cells], dropped
            )
        self.fold_climates = _regress_without(
            codec.climate.cycles(panel.steps), panel.anomalies[:, panel.sites], splits
        )
        if variable.tracker is not None and (drift := variable.tracker.drift) is not None:
            # The drift takes up the error of the mean and the trend, as fast as it forgets where it began.
            remembered = 1 if drift.rule.threshold else drift.rule.opening_weights(panel.steps).mean()
            for coefficients in self.fold_climates:
                coefficients[: 1 + bool(codec.climate.cycles.trend.size)] *= remembered
        self.cell_leads = modes.leads[modes.leads <= problem.leads[-1]]
        self.cells = problem.held_out(np.arange(len(panel.sites)), self.rows, self.cell_leads, [stage.pooling])[0]

    @derived
    def _duals(self) -> Array:
        """(site, column): the area-weighted least-squares fit of the modes."""
        root = np.sqrt(self.area)
        return root[:, None] * np.linalg.pinv(self.patterns * root, 1e-4)

    def within_modes(self, fields: Array) -> Array:
        return fields @ self._duals @ self.patterns

    def pull_of_cells(self, part: LeadHindcast, joining: Joining) -> Array:
        """How far the cells' regression moves the forecast."""
        lead = np.array([part.lead])
        pull = joining.weights.at(lead) * part.difference
        if joining.within_modes is not None:
            change = joining.within_modes.at(lead) - joining.weights.at(lead)
            pull += change * part.known * self.within_modes(part.difference)
        return pull

    def __iter__(self) -> Iterator[LeadHindcast]:
        panel, unit, steps = self.panel, self.codec.climate.unit, self.panel.steps[self.rows]
        present, variance = np.isfinite(self.departures[self.rows]), np.nanmean(self.departures**2)
        for index, lead in enumerate(self.modes.leads.tolist()):
            later, mean = panel.later(self.rows, lead), (self.modes.mean[:, index] / unit).astype(np.float32)
            forecast = np.empty(present.shape, np.float32)
            for rows, patterns in zip(self.in_fold, self.fold_patterns):
                forecast[rows] = mean[rows] @ patterns
            miss = panel.anomalies[np.ix_(later, panel.sites)] - forecast
            miss -= self.problem.expected(self.rows, slice(None), lead)
            known = present & np.isfinite(miss) & (later >= 0)[:, None]
            if known.any(axis=1).sum() < FEWEST_ROWS:
                return
            # A forecast carries part of the climate's error along from its init, and so cancels that part.
            kept = max(self.problem.persistence[lead], 1 - np.sqrt(np.mean(miss[known] ** 2) / (variance + 1e-30)))
            design = (self.codec.climate.cycles(steps + lead) - kept * self.codec.climate.cycles(steps)).astype(
                np.float32
            )
            valid_fold = self.folds.of(panel.rows[later])
            for fold, coefficients in enumerate(self.fold_climates):
                rows = valid_fold == fold
                miss[rows] -= design[rows] @ coefficients
            difference = self.cells[index] - forecast if index < len(self.cells) else 0
            own = (np.asarray(self.modes.variance)[:, index] / unit**2).astype(np.float32) @ (
                self.patterns * self.patterns
            )
            yield LeadHindcast(
                lead,
                steps + lead,
                known,
                *(np.where(known, part, np.float32(0)) for part in (miss, difference, own, forecast)),
            )


def _regress_without(design: Array, targets: Array, splits: list[Split]) -> list[Array]:
    """Least-squares coefficients (term, site) without each set of rows. Holes count as zero, and are made up for."""
    complete, present = complete_rows(design), np.isfinite(targets)
    design, targets = np.where(complete[:, None], design, 0), np.where(present, targets, np.float32(0))
    grams = FoldProducts.of(design, None, splits).without_each(splits)
    crosses = FoldProducts.of(design.astype(np.float32), targets, splits).without_each(splits)
    return list((solve_least_norm(grams, crosses) / np.maximum(present[complete].mean(axis=0), 0.1)).astype("f4"))
