"""The local regression: a ridge regression for each cell and lead, on the cell's own past and its neighbours'.

What the leading modes leave out persists and moves. The features are the cell's last two values, three running means,
and eight neighbours, the nearer four also a step earlier. With A and b a cell's normal equations scaled to a trace of
1, and A' and b' their means over its block, it solves

    (n A + m A') coefficients = n b + m b'

for n steps of data and m pooled steps, which validation chooses. That is partial pooling: a
short record leans on the other cells.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

import numpy as np

from ..core.arithmetic import CACHE_VALUES, TINY, blocks, evenly, has_nan, ratio
from ..core.compiled import compiled, require_fitting
from ..core.saved import derived, saved
from ..core.seasons import is_weekly_or_finer
from ..core.series import decorrelation_steps, interpolate_leads, lead_knots
from ..core.sharing import each
from ..core.types import Array
from ..stats.ridge import as_run
from ..stats.splits import LEADS, SHARED_PURGE, Split
from ..stats.stack import ExpertForecast, Prior
from .cell_ridge import CellRidge, held_out
from .history import History, HistorySpec
from .protocol import BlockFit, ChosenExpert, FittedExpert, Known
from .training_data import FEWEST_IN_LEVEL, Sample, TrainingData, TrainingTime

# The loops take this many cells at a time, so that their work stays in cache and vectorises.
_TILE = 1024
# The choices of m. No one value will do: with 300, sea ice has 1.6% more error.
_POOLED_STEPS = (30.0, 300.0, 3000.0)
# Choosing among three takes only a sample.
_JUDGING_ROWS = 1000
_JUDGING_CELLS = 96
# A block's mean equations are those of so many of its cells; or of fewer in a long record, where they count little.
_POOLED_CELLS = 48
_POOLED_VALUES = 2**17
# About equal weights. But within the modes, their own candidates have already tried much the same regression.
_PRIOR = Prior(0.5, 0.3)
_PRIOR_IN_MODES = Prior(0.0, 0.1)
# Only keeps the equations of repeated features solvable; it is the pooling that steadies them.
_RIDGE_STEPS = 0.02
# Past a few decorrelation times the modes and the drift hold what skill there is.
_LEAD_IN_MEMORIES = 4
_MAX_LEAD = (24, 128)
# On a larger grid the coefficients are most of the model, and are kept only at leads that double.
_MANY_CELLS = 20_000
# So that their equations stay in cache.
_CELLS_AT_ONCE = 64


def memory_scales(steps_per_year: float | None) -> Array:
    """Choose the running means' time scales: a season, a year and four years; or of days, up to half a year."""
    return np.array([4.0, 24.0, 200.0] if is_weekly_or_finer(steps_per_year) else [3.0, 12.0, 48.0])


def feature_count(scales: int, neighbours: int) -> int:
    """Count the last two values, the running means, the neighbours now, and the nearer half a step ago."""
    return 2 + scales + neighbours + neighbours // 2


class _Shifts(NamedTuple):
    """Neighbours as the offset that most cells share, which is far faster to read, and the exceptions to it."""

    offsets: Array
    """(neighbour)"""
    starts: Array
    """(neighbour, tile + 1): where each tile's exceptions begin."""
    cells: Array
    others: Array

    @classmethod
    def of(cls, neighbours: Array) -> "_Shifts":
        count = neighbours.shape[1]
        steps = neighbours - np.arange(count)
        # Land is its own neighbour, and says nothing of the grid.
        offsets = np.array([np.bincount(row[row != 0] + count, minlength=1).argmax() - count for row in steps], int)
        kinds, cells = np.nonzero(steps != offsets[:, None])
        edges = np.arange(len(neighbours))[:, None] * count + np.append(np.arange(0, count, _TILE), count)
        others = neighbours[kinds, cells].astype(np.uint32)
        return cls(offsets, np.searchsorted(kinds * count + cells, edges), (cells % _TILE).astype(np.uint32), others)


@compiled(fastmath={"contract"})
def _regress(frames: Array, means: Array, slots: Array, shifts: Any, model: Any, work: Any, result: Array) -> None:
    """Gather each tile's features and multiply them by its coefficients, into ``result`` (row, lead, cell)."""
    offsets, starts, exceptions, others = shifts
    coefficients, owners = model
    features, weights = work
    count = len(offsets)
    cells = frames.shape[2]
    for tile in range((cells + _TILE - 1) // _TILE):
        start = tile * _TILE
        size = min(_TILE, cells - start)
        for lead in range(len(weights)):
            for k in range(len(features)):
                for i in range(size):
                    weights[lead, k, i] = coefficients[lead, k, owners[start + i]]
        for row in range(len(frames)):
            present = frames[row, 1, start:]
            earlier = frames[row, 0, start:]
            first = features[0]
            second = features[1]
            for i in range(size):
                first[i] = present[i]
                second[i] = present[i] if np.isnan(earlier[i]) else earlier[i]
            for scale in range(len(slots)):
                mean = features[2 + scale]
                given = means[row, slots[scale], start:]
                for i in range(size):
                    mean[i] = given[i]
            for k in range(count + count // 2):
                source = frames[row, 1 - k // count]
                filled = features[2 + len(slots) + k]
                shifted = start + offsets[k % count]
                skipped = min(max(-shifted, 0), size)
                line = source[max(shifted, 0) :]
                inside = filled[skipped:]
                for i in range(min(size - skipped, len(line))):
                    inside[i] = line[i]
                for entry in range(starts[k % count, tile], starts[k % count, tile + 1]):
                    filled[exceptions[entry]] = source[others[entry]]
                stand_in = features[k // count]
                for i in range(size):
                    filled[i] = stand_in[i] if np.isnan(filled[i]) else filled[i]
            for lead in range(len(weights)):
                total = result[row, lead, start : start + size]
                for i in range(size):
                    total[i] = 0
                for k in range(len(features)):
                    weight = weights[lead, k]
                    feature = features[k]
                    for i in range(size):
                        total[i] += weight[i] * feature[i]


@saved("cells")
class CellRegression(FittedExpert):
    """The fitted local regression.

    A missing feature is replaced by the cell's own value. A cell that is missing at the init has no forecast.
    """

    scales: Annotated[Array, "scale"]
    """Of the running means, in steps."""
    neighbours: Annotated[Array, "int: _ cell"]
    owners: Annotated[Array, "int: cell"]
    """Whose coefficients each cell uses: its own, or if it was constant in training, the nearest cell's."""
    leads: Annotated[Array, "int: knot"]
    coefficients: Annotated[Array, "knot _ _"]
    """(lead, feature, fitted cell)"""

    name = "local regression"

    def consistent(self) -> bool:
        inside = bool(((self.neighbours >= 0) & (self.neighbours < len(self.owners))).all())
        inside &= bool(((self.owners >= 0) & (self.owners < self.coefficients.shape[2])).all())
        features = feature_count(len(self.scales), len(self.neighbours))
        return inside and self.coefficients.shape[1] == features and bool((self.scales >= 1).all())

    @property
    def needs(self) -> HistorySpec:
        return HistorySpec(2, tuple(self.scales.tolist()))

    @derived
    def _shifts(self) -> _Shifts:
        return _Shifts.of(self.neighbours)

    def _at(self, history: History, knots: Array) -> Array:
        """Forecast (row, knot, cell) at the fitted leads with these numbers."""
        frames = np.require(history.frames[:, -2:], np.float32, ["C", "W"])
        means = np.require(history.means, np.float32, ["C", "W"])
        cells = len(self.owners)
        require_fitting(frames.shape[1:] == (2, cells) and means.shape == (len(frames), len(history.scales), cells))
        slots = np.array([history.scales.index(scale) for scale in self.scales.tolist()], np.int64)
        coefficients = np.require(self.coefficients[as_run(knots)], np.float32, ["C", "W"])
        work = tuple(np.empty((*coefficients.shape[first:2], _TILE), np.float32) for first in (1, 0))
        result = np.empty((len(frames), len(knots), cells), np.float32)
        _regress(frames, means, slots, tuple(self._shifts), (coefficients, self.owners.astype(np.uint32)), work, result)
        return result

    def predict(self, history: History, known: Known | None, leads: Array) -> ExpertForecast:
        shares = interpolate_leads(self.leads, np.eye(len(self.leads)), leads)
        knots = np.flatnonzero(shares.any(axis=0))
        at_knots = self._at(history, knots)
        if np.array_equal(self.leads[knots], leads):
            return ExpertForecast(at_knots)
        # The forecast is linear in the coefficients, which are many times larger, so it is interpolated in their place.
        return ExpertForecast(shares[:, knots] @ at_knots)


@compiled(fastmath={"contract"})
def _targets(
    anomalies: Array, now: Array, terms: Array, later: Array, weights: Array, kept: Array, targets: Array
) -> None:
    """Fill ``targets`` (cell, lead, row) with the later anomalies, less the drift that was expected of them."""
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


class CellRows:
    """The features and the targets of a block, for a few cells at a time."""

    def __init__(self, data: TrainingData) -> None:
        self.data = data
        self.scales = memory_scales(data.time.steps_per_year)
        self._departures = np.ascontiguousarray(data.neighbours.departures.T)
        self._anomalies = np.ascontiguousarray(data.anomalies.T)
        self._follows_gap = data.time.elapsed != 1

    def parts(self, columns: Array) -> list[Array]:
        """Cut some columns into parts whose equations stay in cache."""
        size = min(CACHE_VALUES // len(self.data.time), _CELLS_AT_ONCE)
        return [columns[part] for part in blocks(len(columns), size)]

    def factors(self, columns: Array) -> Array:
        """Give factors (cell, feature) that bring each neighbour to the cell's own size, for pooling."""
        neighbours = self.data.neighbours
        others = (np.ones(neighbours.columns.shape) if neighbours.factors is None else neighbours.factors)[:, columns]
        own = np.ones((2 + len(self.scales), len(columns)))
        return np.vstack([own, others, others[: len(others) // 2]]).T.astype(np.float32)

    def features(self, columns: Array) -> Array:
        """Make the features (cell, row, feature), which are zero at the rows where the cell is missing."""
        others = self.data.neighbours.columns[:, columns]
        now = self._departures[np.vstack([columns, others]).T]
        means = self.data.time.running_means(now[:, 0].T, self.scales).T
        previous = np.roll(now[:, : 1 + len(others) // 2], 1, axis=2)
        previous[:, :, self._follows_gap] = now[:, :1, self._follows_gap]
        has_holes = has_nan(now)
        if has_holes:
            np.copyto(previous[:, 0], now[:, 0], where=np.isnan(previous[:, 0]))
            for values in (now, previous):
                np.copyto(values, values[:, :1], where=np.isnan(values))
        features = np.concatenate([now[:, :1], previous[:, :1], means, now[:, 1:], previous[:, 1:]], axis=1)
        if self.data.neighbours.factors is not None:
            features *= self.factors(columns)[..., None]
        if has_holes:
            np.copyto(features, 0, where=np.isnan(now[:, :1]))
        return features.swapaxes(1, 2)

    def targets(self, columns: Array, leads: Array) -> Array:
        """Make the targets (cell, row, lead). Damped persistence fills gaps, so that leads share a matrix."""
        data = self.data
        later, weights = data.ahead(leads)
        targets = np.empty((len(columns), len(leads), len(data.time)), np.float32)
        now = self._departures[columns]
        terms = data.drift.terms[columns]
        _targets(self._anomalies[columns], now, terms, later, weights, data.autocorrelation[leads], targets)
        return targets.swapaxes(1, 2)


class LeadBands:
    """The short leads and the long ones, each of which shares one purge of the folds and so one matrix."""

    def __init__(self, time: TrainingTime, leads: Array, behind: int) -> None:
        self.time = time
        is_short = leads <= max(SHARED_PURGE * time.folds.length, leads[0])
        self.bands = [np.flatnonzero(band) for band in (is_short, ~is_short) if band.any()]
        self.purges = [time.splits(behind=behind, ahead=leads[band[-1]]) for band in self.bands]

    def held_out(self, features: Array, coefficients: Array, rows: Array) -> Array:
        """Forecast (lead, row, cell) each row without its fold, from ``CellRidge.solve`` with these purges."""
        splits = self.time.splits(rows)
        features = features.swapaxes(1, 2).take(rows, axis=2).swapaxes(1, 2)
        parts = [
            held_out(features, coefficients[index * len(splits) : (index + 1) * len(splits), ..., band], splits)
            for index, band in enumerate(self.bands)
        ]
        return np.concatenate(parts, axis=2).T


def _solve(ridge: CellRidge, pooled: CellRidge, pooled_steps: float, steps: int) -> Array:
    return ridge.pooled(pooled, pooled_steps / steps).solve(max(_RIDGE_STEPS / steps, 1e-6))


def _equations(rows: CellRows, columns: Array, leads: Array, purges: list[list[Split]]) -> tuple[Array, CellRidge]:
    """Make some cells' features, and their normal equations scaled to a trace of 1."""
    features = rows.features(columns)
    return features, CellRidge.of(features, rows.targets(columns, leads), *purges).normalised()


def _mean_equations(rows: CellRows, columns: Array, leads: Array, purges: list[list[Split]]) -> CellRidge:
    """Average the normal equations of some cells."""
    sums = each(lambda part: _equations(rows, part, leads, purges)[1].sums.sum(axis=1), rows.parts(columns))
    return CellRidge(np.sum(sums, axis=0)[:, None] / len(columns))


def _best_pooling(rows: CellRows, columns: Array, leads: Array) -> float:
    """Choose the pooled steps m that give the least held-out error."""
    data = rows.data
    time = rows.data.time
    if len(columns) == 1:
        return 0.0
    bands = LeadBands(time, leads, 2)
    pooled = _mean_equations(rows, columns, leads, bands.purges)
    judged = np.searchsorted(time.places, time.folds.sample(time.places, _JUDGING_ROWS))

    def squared_errors(columns: Array) -> Array:
        features, ridge = _equations(rows, columns, leads, bands.purges)
        solutions = (_solve(ridge, pooled, steps, len(time)) for steps in _POOLED_STEPS)
        errors = np.array([bands.held_out(features, one, judged) for one in solutions])
        errors -= rows.targets(columns, leads)[:, judged].T
        return np.square(errors).sum(axis=2, dtype=float)

    squares = np.concatenate(each(squared_errors, rows.parts(columns)), axis=2)
    if data.variable.is_network:  # each station counts in its own scale
        squares = ratio(squares, squares.min(axis=0))
    return _POOLED_STEPS[int(np.log(squares.sum(axis=2) + TINY).sum(axis=1).round(4).argmin())]


@dataclass
class ChosenCellRegression(ChosenExpert):
    """The settings that all cells' local regressions share."""

    neighbours: Array
    """(neighbour, grid cell)"""
    leads: Array
    pooled_steps: float

    def fit(self, block: TrainingData, errors: Array) -> BlockFit:
        rows = CellRows(block)
        bands = LeadBands(block.time, self.leads, 2)
        # A block that takes the sample's weights and spread scores nothing, and the folds are most of the work.
        is_scored = len(errors) > 0
        purges = bands.purges if is_scored else []
        count = min(_POOLED_CELLS, max(_POOLED_VALUES // len(block.time), _POOLED_CELLS // 4))
        pooled = _mean_equations(rows, evenly(len(block.cells), count), self.leads, purges)
        scored_leads = block.leads[block.leads <= self.leads[-1]]
        shares = interpolate_leads(self.leads, np.eye(len(self.leads)), scored_leads)

        def fit_part(columns: Array) -> tuple[Array, Array, Array]:
            features, ridge = _equations(rows, columns, self.leads, purges)
            solutions = _solve(ridge, pooled, self.pooled_steps, len(block.time))
            coefficients = solutions[-1] * rows.factors(columns)[..., None]
            forecasts = np.empty((0, len(block.scored), len(columns)))
            if is_scored:
                forecasts = np.tensordot(shares, bands.held_out(features, solutions, block.scored), 1)
            return coefficients.T, forecasts, (features @ solutions[-1, :, :, :1])[..., 0].T

        parts = each(fit_part, rows.parts(block.columns))
        coefficients, means, next_step = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts))
        next_step[np.isnan(block.departures)] = np.nan
        expert = CellRegression(rows.scales, self.neighbours[:, :0], block.columns, self.leads, coefficients)
        forecasts = [ExpertForecast(mean[:, None]) for mean in means]
        fit = BlockFit(expert, block.columns, forecasts, scored_leads[-1] + 1, [_PRIOR], prior_in_modes=_PRIOR_IN_MODES)
        return replace(fit, next_step=next_step, parameters=coefficients.shape[1])

    @property
    def joined_cells(self) -> Array:
        return np.arange(self.neighbours.shape[1])

    def join(self, parts: list[Any], owners: Array) -> FittedExpert:
        coefficients = np.concatenate([part.coefficients for part in parts], axis=2)
        return CellRegression(parts[0].scales, self.neighbours, owners, self.leads, coefficients)


def choose_cell_regression(sample: Sample) -> list[ChosenExpert]:
    """Choose the leads at which to fit, and how far to pool the cells."""
    data = sample.data
    series = data.few_series
    memory = decorrelation_steps(series, _MAX_LEAD[1])
    max_lead = min(np.clip(_LEAD_IN_MEMORIES * memory, *_MAX_LEAD), max(data.time.folds.length // 4, 1))
    required = LEADS[max_lead >= LEADS]
    if data.variable.varying_cells > _MANY_CELLS:
        leads = np.union1d(2 ** np.arange(int(np.log2(required[-1])) + 1), required[-1])
    else:
        leads = lead_knots(series, np.nanvar(series, axis=0) + TINY, required)
    # Levels that are blocks of their own are not pooled with each other, so one of them is judged.
    of_level = max((np.flatnonzero(np.isin(data.cells, cells)) for cells in sample.levels), key=len)
    columns = of_level if len(of_level) >= FEWEST_IN_LEVEL else data.columns
    pooled_steps = _best_pooling(CellRows(data), columns[evenly(len(columns), _JUDGING_CELLS)], leads[leads <= 8][::3])
    return [ChosenCellRegression(sample.neighbours, leads, pooled_steps)]
