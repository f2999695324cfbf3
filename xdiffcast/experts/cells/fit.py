"""Fitting a ridge regression for each cell and lead, on the cell's own past and its neighbours'.

With A and b a cell's normal equations scaled to a trace of 1, and their means over the cells A' and b', it solves

    (n A + m A') coefficients = n b + m b'

for n steps of data and m pooled steps. That is partial pooling: a short record leans on the other cells.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ...core.arithmetic import blocks
from ...core.compiled import compiled
from ...core.saved import derived
from ...core.seasons import is_weekly_or_finer
from ...core.series import decorrelation_steps, lead_knots
from ...core.sharing import each
from ...core.types import Array
from ...stats.ridge import FoldProducts, product, solve_ridge
from ...stats.splits import LEADS, SHARED_PURGE, Split
from ...stats.stack import ExpertForecast, Prior
from ..problem import FieldProblem
from ..protocol import Trainer, Validation
from .expert import CellPast, CellRegression

# A cell's equations are joined by the mean of all cells', worth as much as this many steps of its own.
# No one value will do: sea ice has 3% more error at that which suits most temperatures.
_POOLED_STEPS = (30.0, 300.0, 3000.0)
# Choosing among three takes only a sample.
_JUDGING_ROWS = 1000
# About equal weights. But within the modes, their own candidates have already tried much the same regression.
_PRIOR, _PRIOR_IN_MODES = Prior(0.5, 0.3), Prior(0.0, 0.1)
# Only keeps the equations of repeated features solvable; it is the pooling that steadies them.
_RIDGE_STEPS = 0.02
# Past a few decorrelation times the modes and the drift hold what skill there is.
_REACH_IN_MEMORIES, _REACH = 4, (24, 128)
# Rows times sampled cells at a time, so that their features stay in cache; and cells, so that their equations do.
_FEATURE_VALUES, _CELLS_AT_ONCE = 2**17, 64


def memory_scales(steps_per_year: float | None) -> Array:
    """Of the running means: a season, a year and four years of months; a spell, a month and a half-year of days."""
    return np.array([4.0, 24.0, 200.0] if is_weekly_or_finer(steps_per_year) else [3.0, 12.0, 48.0])


@compiled(fastmath={"contract"})
def _targets(
    anomalies: Array, now: Array, terms: Array, later: Array, weights: Array, kept: Array, targets: Array
) -> None:
    for cell in range(len(targets)):
        for lead in range(len(later)):
            result = targets[cell, lead]
            for row in range(len(result)):
                result[row] = anomalies[cell, later[lead, row]] if later[lead, row] >= 0 else np.nan
            for term in range(terms.shape[1]):
                for row in range(len(result)):
                    result[row] -= weights[lead, term, row] * terms[cell, term, row]
            for row in range(len(result)):
                if np.isnan(result[row]):
                    result[row] = 0 if np.isnan(now[cell, row]) else kept[lead] * now[cell, row]


class CellFeatures:
    def __init__(self, problem: FieldProblem) -> None:
        self.problem, self.panel, self.departures = problem, problem.panel, problem.departures
        self.scales = memory_scales(problem.steps_per_year)
        self.neighbours = np.searchsorted(self.panel.cells, problem.neighbours[:, self.panel.cells[self.panel.sampled]])

    def features(self, sampled: Array, neighbours: int | None = None) -> Array:
        """(cell, row, feature), zero at the rows where the cell is missing."""
        centres, others = self.panel.sampled[sampled], self.neighbours[:neighbours, sampled]
        elapsed, blank = np.diff(self.panel.rows, prepend=-1), CellPast.blank(len(self.scales), len(centres))
        pasts = [
            CellPast.following(blank, self.departures[run][:, centres], elapsed[run], self.scales)
            for run in self.panel.runs
        ]
        means = np.concatenate([past.means for past in pasts]).transpose(2, 1, 0)
        now = self._by_cell[np.vstack([centres, others]).T]
        previous = np.roll(now[:, : 1 + len(others) // 2], 1, axis=2)
        previous[:, :, elapsed != 1] = previous[:, :, :1] = np.nan
        np.copyto(previous[:, 0], now[:, 0], where=np.isnan(previous[:, 0]))
        for values in (now, previous):
            np.copyto(values, values[:, :1], where=np.isnan(values))
        features = np.concatenate([now[:, :1], previous[:, :1], means, now[:, 1:], previous[:, 1:]], axis=1)
        if self.problem.sizes is not None:
            features *= self.feature_scales(sampled, neighbours)[..., None]
        if (missing := np.isnan(now[:, :1])).any():
            np.copyto(features, 0, where=missing)
        return features.swapaxes(1, 2)

    def feature_scales(self, sampled: Array, neighbours: int | None = None) -> Array:
        """(cell, feature): what brings a neighbour to the cell's own size, so that cells can pool their equations."""
        sizes = np.ones(len(self.panel.cells)) if self.problem.sizes is None else self.problem.sizes[self.panel.cells]
        others = (sizes[self.panel.sampled[sampled]] / sizes[self.neighbours[:neighbours, sampled]]).T
        own = np.ones((len(sampled), 2 + len(self.scales)))
        return np.hstack([own, others, others[:, : others.shape[1] // 2]]).astype(np.float32)

    @derived
    def _by_cell(self) -> Array:
        return np.ascontiguousarray(self.departures.T)


class CellTrainer(CellFeatures, Trainer):
    def __init__(self, problem: FieldProblem) -> None:
        super().__init__(problem)
        series, self.folds = problem.sample_series, problem.folds
        memory = decorrelation_steps(series, _REACH[1])
        reach = min(np.clip(_REACH_IN_MEMORIES * memory, *_REACH), max(self.folds.length // 4, 1))
        self.leads = lead_knots(series, np.nanvar(series, axis=0) + 1e-30, LEADS[reach >= LEADS])
        self._anomalies = np.ascontiguousarray(self.panel.anomalies[:, self.panel.sampled].T)
        self.pooled_steps = self._choose_pooling()
        self.expert = CellRegression(
            self.scales, problem.neighbours, problem.nearest_sampled, self.leads, self._coefficients()
        )

    def targets(self, sampled: Array, leads: Array) -> Array:
        """(cell, row, lead). Damped persistence stands in for what the record lacks, so that leads share a matrix."""
        now, (later, weights) = self._by_cell[self.panel.sampled[sampled]], self.problem.ahead(leads)
        targets = np.empty((len(sampled), len(leads), len(self.departures)), np.float32)
        terms, kept = self.problem.drift.terms[sampled], self.problem.autocorrelation[leads]
        _targets(self._anomalies[sampled], now, terms, later, weights, kept, targets)
        return targets.swapaxes(1, 2)

    def parts(self, sampled: Array) -> Iterator[Array]:
        return (
            sampled[part] for part in blocks(len(sampled), min(_FEATURE_VALUES // len(self.departures), _CELLS_AT_ONCE))
        )

    def _equations(self, features: Array, targets: Array, bands: list[list[Split]]) -> Array:
        """(split, cell, feature, feature then lead): the normal equations, of trace 1; without bands, of all rows."""
        both = np.concatenate([features.swapaxes(1, 2), targets.swapaxes(1, 2)], axis=1).swapaxes(1, 2)
        if bands:
            sums = FoldProducts.of(features, both, bands[0])
            equations = sums.without_each(*bands)
        else:
            equations = product(features, both)[None]
        equations *= 1 / (np.trace(equations, axis1=2, axis2=3)[..., None, None] + 1e-30)
        return equations

    def _pooled(self, leads: Array, splits: list[list[Split]]) -> Array:
        def total(sampled: Array) -> Array:
            return self._equations(self.features(sampled), self.targets(sampled, leads), splits).sum(
                axis=1, keepdims=True
            )

        return np.sum(each(total, self.parts(self.problem.sample)), axis=0) / len(self.problem.sample)

    def _solve(self, equations: Array, pooled: Array, pooled_steps: float) -> Array:
        count, steps = equations.shape[-2], len(self.departures)
        joined, penalty = equations + pooled_steps / steps * pooled, max(_RIDGE_STEPS / steps, 1e-6)
        return solve_ridge(joined[..., :count], penalty * (1 + pooled_steps / steps), joined[..., count:]).astype("f4")

    def _coefficients(self) -> Array:
        """(lead, feature, cell), from the whole record."""
        pooled = self._pooled(self.leads, [])

        def fit(sampled: Array) -> Array:
            equations = self._equations(self.features(sampled), self.targets(sampled, self.leads), [])
            return self._solve(equations, pooled, self.pooled_steps)[0] * self.feature_scales(sampled)[..., None]

        return np.ascontiguousarray(np.concatenate(each(fit, self.parts(np.arange(len(self.panel.sampled))))).T)

    def held_out(self, sampled: Array, rows: Array, leads: Array, pooled_steps: Sequence[float]) -> Array:
        """Forecasts (pooling, lead, row, cell) from rows of the panel, each by regressions that lack its fold."""
        short = leads <= max(SHARED_PURGE * self.folds.length, leads[0])
        bands = [band for band in (short, ~short) if band.any()]
        splits = [self.folds.splits(self.panel.rows, 2, leads[band][-1]) for band in bands]
        cases = [(band, split.held) for band in bands for split in self.folds.splits(self.panel.rows[rows])]
        pooled = self._pooled(leads, splits)

        def forecast(sampled: Array) -> Array:
            features = self.features(sampled)
            equations = self._equations(features, self.targets(sampled, leads), splits)
            result = np.empty((len(pooled_steps), len(leads), len(rows), len(sampled)), np.float32)
            for forecasts, steps in zip(result, pooled_steps):
                for (band, held), solution in zip(cases, self._solve(equations, pooled, steps)):
                    forecasts[np.ix_(band, held)] = (features[:, rows[held]] @ solution[:, :, band]).T
            return result

        return np.concatenate(each(forecast, self.parts(sampled)), axis=-1)

    def _choose_pooling(self) -> float:
        if len(sample := self.problem.sample) == 1:
            return 0.0
        leads = self.leads[self.leads <= 8][::3]
        rows = np.searchsorted(self.panel.rows, self.folds.sample(self.panel.rows, _JUDGING_ROWS))
        truth = np.concatenate([self.targets(sampled, leads)[:, rows] for sampled in self.parts(sample)]).T
        squares = (self.held_out(sample, rows, leads, _POOLED_STEPS) - truth) ** 2
        return _POOLED_STEPS[int(np.log(squares.sum(axis=(2, 3), dtype=float) + 1e-300).sum(axis=1).round(4).argmin())]

    def validate(self, rows: Array, leads: Array) -> Validation:
        leads = leads[leads <= self.leads[-1]]
        means = self.held_out(np.arange(len(self.panel.sampled)), rows, leads, [self.pooled_steps])[0, :, :, None]
        return Validation(list(map(ExpertForecast, means)), leads[-1] + 1, [_PRIOR], _PRIOR_IN_MODES, is_fallback=True)


def learn_cells(problem: FieldProblem) -> list[Trainer]:
    return [CellTrainer(problem)]
