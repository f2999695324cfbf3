"""A response with a memory of years, such as a well's: the level at a valid time, from the forcing up to then.

    level = ridge regression on running means of each forcing + a kernel ridge regression of what that leaves
    forecast = level + persistence(lead) x (what was observed at the init - the level there)

The running means have time scales of 1, 2, 4... steps, and together act as the response function of a transfer function
model. The kernel sees the linear answer too, so a well can fill up. Both work on values with their annual cycles put
back, since thresholds are in those and not in anomalies. The level needs no past of the target, so it serves any lead.
Past the validated leads its variance grows in a straight line.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Annotated, Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

from ...core.arithmetic import ratio
from ...core.saved import saved
from ...core.seasons import annual_waves
from ...core.series import interpolate_leads, lagged_products
from ...core.sharing import as_tasks, each
from ...core.types import Array
from ...stats.ridge import solve_least_norm
from ...stats.splits import LONGEST_LEAD, Split
from ...stats.stack import ExpertForecast, Prior
from ..cell_ridge import CellRidge, held_out
from ..history import History, HistorySpec, unknown
from ..protocol import BlockFit, ChosenExpert, FittedExpert, Known
from ..training_data import Sample, TrainingData
from .kernel import ResponseKernel, fit_kernel, is_curved

# The slowest running mean takes up to this share of the record, and of years; and is cut off after so many of itself.
_SHARE = 1 / 8
_YEARS = 2.5
_MOST_STEPS = 1024
_CUT_OFF = 6
# For each row, on features of unit variance.
_PENALTIES = (1e-4, 1e-3, 1e-2, 3e-2, 1e-1, 1.0)
# How much the linear answer counts in a kernel's distance, beside all other features; and whether curved effects
# count too. Folds cannot tell these apart, so the kernels are averaged.
_KERNELS = ((1.0, True), (3.0, False))
_FEWEST_ROWS = 100
# A cell is slow if its departures keep this correlation for so many steps.
_SLOW_LAG = 4
_SLOW_CORRELATION = 0.5
_HARMONICS = 3
# Slow running means would fit what pumping and land use do to a level. So levels are tried too in which those beyond
# these shares of the slowest are heavily penalised.
_CUTS = (np.inf, 1 / 4, 1 / 16)
# Such a level must remove this share of the squared error: among so many, one is a little better by chance.
_CUT_GAIN = 0.05
# Folds between a record's years cannot show how its error grows past them. Forecasts from these shares of it can.
_ORIGINS = (0.5, 0.65, 0.8)
# One record measures that poorly, so its figure is averaged with that of three real wells.
_USUAL_GROWTH = 3.0
# The most by which the squared error may grow, over itself, in the length of the record.
_FASTEST_GROWTH = 8.0
# It has been shrunk already, and has passed a screen.
_PRIOR = Prior(0.7, 0.5)
# An amount is scored in roots, which hide that running means blunt a flood. Its first leads are left to other experts.
_PRIOR_FOR_AMOUNTS = replace(_PRIOR, after_lead=8)


def cut_off_means(values: Array, scales: Array) -> Array:
    """Compute exponential running means (step, ..., scale), cut off so as not to depend on where values begin."""
    found = np.empty((*values.shape, len(scales)), np.float32)
    for index, scale in enumerate(scales.tolist()):
        means = lfilter([1 / scale], [1, 1 / scale - 1], values, axis=0)
        length = _CUT_OFF * scale
        means[length:] -= (1 - 1 / scale) ** length * means[:-length]
        found[..., index] = means
    return found


@saved("cell_level")
class CellLevel:
    """One cell's regression of its level on the running means."""

    cycles: Annotated[Array, "wave term"]
    own_cycle: Annotated[Array, "wave"]
    """The harmonics that anomalies lack: of the features, and of the level."""
    centre: Annotated[Array, "term"]
    slopes: Annotated[Array, "term"]
    mean: float
    kernels: list[ResponseKernel]

    def __call__(self, features: Array, waves: Array) -> Array:
        """Give the level's anomaly (row,), from the anomalies of the ``features`` (row, feature)."""
        features = features + waves @ self.cycles
        linear = (features - self.centre) @ self.slopes + self.mean
        points = np.column_stack([features, linear]).astype(np.float32)
        added = sum(kernel(points) for kernel in self.kernels) / max(len(self.kernels), 1)
        return linear + added - waves @ self.own_cycle


@saved("slow_response")
class SlowResponse(FittedExpert):
    """The fitted levels of the slow cells, and how their errors persist."""

    sources: Annotated[Array, "int: _ 2"]
    """Each forcing's number, and its count of modes; or 0 for its value at each cell."""
    scales: Annotated[Array, "int: scale"]
    year: float
    """In steps; 0 without seasons."""
    levels: list[CellLevel]
    importance: Annotated[Array, "_ cell"]
    """Each running mean's share in the level."""
    lags: Annotated[Array, "int: lag"]
    persistence: Annotated[Array, "lag cell"]
    growth: Annotated[Array, "cell"]
    """Of the relative variance, in each step past the last lag but one."""

    name = "slow response to the forcing"

    def consistent(self) -> bool:
        return len(self.levels) == self.persistence.shape[1] and bool((self.scales >= 1).all())

    @property
    def needs(self) -> HistorySpec:
        return HistorySpec(input_steps=self.input_history, inputs=int(self.sources[:, 0].max()) + 1)

    @property
    def input_history(self) -> int:
        return _CUT_OFF * int(self.scales[-1])

    def waves(self, steps: Array) -> Array:
        return annual_waves(steps % (self.year or 1) / (self.year or 1), _HARMONICS * (self.year > 0))

    def features(self, channels: Array, rows: Array, steps: Array) -> tuple[Array, Array]:
        """Make features (row, feature) from ``channels`` (step, channel). Also give their missing shares."""
        missing = np.isnan(channels)
        means = cut_off_means(np.where(missing, 0, channels), self.scales)[rows].reshape(len(rows), -1)
        lost = cut_off_means(missing * 1.0, self.scales)[rows].reshape(means.shape) if missing.any() else 0 * means
        return np.hstack([means, self.waves(steps)[:, 1:3]]), lost

    def predict(self, history: History, known: Known, leads: Array) -> ExpertForecast:
        ahead = np.append(0, leads)
        levels, missing = unknown(2, len(history.steps), len(ahead), len(self.levels))
        if known.inputs is None:
            return ExpertForecast(levels[:, 1:])
        rows, first, index = np.unique(known.inputs.rows(history.steps)[:, None] + ahead, True, True)
        index = index.reshape(levels.shape[:2])
        steps = (history.steps[:, None] + ahead).ravel()[first]
        start = max(rows[0] - self.input_history, 0)
        inputs = []
        for source, modes in self.sources.tolist():
            values = known.inputs.values[source][start : rows[-1] + 1]
            inputs.append(values[:, :modes, None] if modes else known.at_cells(values)[:, None])
        waves = self.waves(steps)
        for cell, (features, lost) in enumerate(self.features_by_cell(inputs, rows - start, steps, len(self.levels))):
            levels[..., cell] = self.levels[cell](features, waves)[index]
            missing[..., cell] = (lost @ self.importance[:, cell])[index]
        levels -= known.drift(ahead)
        error = np.nan_to_num(history.now - levels[:, 0])[:, None]
        mean = levels[:, 1:] + interpolate_leads(self.lags, self.persistence, leads) * error
        growth = (self.growth * np.maximum(leads - self.lags[-2:][0], 0)[:, None]).astype(np.float32)
        return ExpertForecast(mean, None, np.nan_to_num(missing[:, 1:], nan=1).clip(0, 1), growth=growth)

    def features_by_cell(self, inputs: list[Array], rows: Array, steps: Array, cells: int) -> Iterator[Any]:
        """Yield each cell's ``features`` in turn, from inputs (step, channel, cell or 1)."""
        for cell in range(cells):
            if not cell or any(values.shape[2] > 1 for values in inputs):
                found = self.features(np.hstack([v[:, :, cell % v.shape[2]] for v in inputs]), rows, steps)
            yield found


class _LevelProblem(NamedTuple):
    """One cell's rows, with their annual cycles."""

    features: Array
    targets: Array
    cycles: tuple[Array, Array]
    splits: list[Split]
    slowness: Array
    """Each feature's time scale, as a share of the longest."""


class _Level(NamedTuple):
    """One candidate for a cell's level."""

    level: CellLevel
    held: Array
    """Its held-out values."""
    is_cut: Array
    """The features that it does without, as too slow."""
    growth: float
    """Of the relative squared error, in the length of the record."""

    def error(self, targets: Array) -> float:
        """Give the held-out mean squared error, with a handicap if some features were cut."""
        return float(np.square(self.held - targets).mean() * (1 + _CUT_GAIN * self.is_cut.any()))


def _linear_levels(problem: _LevelProblem) -> list[_Level]:
    """Fit the best ridge regression; and if that cuts the slowest features, also the best that has them all."""
    features, targets, cycles, splits, slowness = problem
    centre = features.mean(axis=0)
    sizes = features.std(axis=0) + 1e-20
    design = np.column_stack([(features - centre) / sizes, np.ones(len(features))])[None]
    ridge = CellRidge.of(design, targets[None, :, None], splits)
    origins = [int(share * len(targets)) for share in _ORIGINS]
    earlier = CellRidge(np.stack([CellRidge.of(design[:, :end], targets[None, :end, None]).sums[0] for end in origins]))

    def fitted(penalty: float, cut: float) -> _Level:
        by_feature = np.append(penalty * len(features) * (1 + slowness / cut * (slowness > cut)) ** 4, 1e-6)
        solutions = ridge.solve(by_feature)
        held = held_out(design, solutions, splits)[0, :, 0]
        ahead = zip(origins, earlier.solve(by_feature)[:, 0, :, 0])
        forward = np.mean([np.square(design[0, end:] @ solution - targets[end:]).mean() for end, solution in ahead])
        excess = ratio(forward, np.square(held - targets).mean()) - 1
        measured = np.clip(excess / ((1 - np.mean(_ORIGINS)) / 2), 0, _FASTEST_GROWTH)
        solution = solutions[-1, 0, :, 0]
        level = CellLevel(*cycles, centre, solution[:-1] / sizes, float(solution[-1]), [])
        return _Level(level, held, slowness > 2 * cut, float(measured + _USUAL_GROWTH) / 2)

    def best(levels: Iterable[_Level]) -> _Level:
        return min(levels, key=lambda one: one.error(targets))

    by_cut = [best(fitted(penalty, cut) for penalty in _PENALTIES) for cut in _CUTS]
    return by_cut[:1] if best(by_cut) is by_cut[0] else [best(by_cut), by_cut[0]]


def _with_kernels(problem: _LevelProblem, linear: _Level) -> _Level:
    """Add kernels if they help. They learn from held-out levels, whose errors are as large as new data's."""
    points = np.column_stack([problem.features, linear.held]).astype(np.float32)
    effects = np.abs(linear.level.slopes * problem.features.std(axis=0))
    least = np.append(np.where(linear.is_cut, np.inf, 0), 0)

    def kernel(form: tuple[float, bool]) -> tuple[ResponseKernel, Array]:
        with_level = np.append(effects, form[0] ** 2 * effects.sum())
        return fit_kernel(points, with_level, problem.targets - linear.held, problem.splits, form[1], least)

    kernels, added = zip(*each(kernel, _KERNELS))
    level = replace(linear.level, kernels=list(kernels))
    corrected = linear._replace(level=level, held=linear.held + np.mean(added, axis=0))
    return min(linear, corrected, key=lambda one: one.error(problem.targets))


def _best_with_kernels(case: tuple[_LevelProblem, list[_Level]]) -> _Level:
    """Choose among the levels once they have kernels, which may gain from means that a line cannot use."""
    problem, linear = case
    return min((_with_kernels(problem, one) for one in linear), key=lambda one: one.error(problem.targets))


def slow_columns(data: TrainingData) -> Array:
    """Find the forced cells whose memory lasts."""
    if data.time.members > 1 or len(data.time) < _FEWEST_ROWS or not any(one.is_forcing for one in data.inputs):
        return np.zeros(0, int)
    sums, pairs = lagged_products(data.time.on_track(data.departures), 8 * _SLOW_LAG)
    covariances = ratio(sums, pairs, 0)
    return np.flatnonzero(covariances[_SLOW_LAG:].max(axis=0) > _SLOW_CORRELATION * covariances[0])


class _SlowCell(NamedTuple):
    """A slow cell whose linear level beats its climatology."""

    problem: _LevelProblem
    linear: list[_Level]
    used: Array
    """The rows of the record that the problem has."""
    cycle: Array
    deviations: Array
    """Of the features, without their cycles."""
    lost: Array
    """(row of the record, running mean): the share that is missing."""


class _SlowFit:
    """The levels of a block's slow cells."""

    def __init__(self, block: TrainingData, columns: Array) -> None:
        self.block = block
        self.columns = columns
        self.forcing = [series.of_cells(columns) for series in block.inputs if series.is_forcing]
        time = block.time
        longest = min(_SHARE * time.folds.length, max(_YEARS * (time.steps_per_year or np.inf), 16), _MOST_STEPS)
        sources = np.array([(one.source, one.values.shape[1] * (not one.is_local)) for one in self.forcing])
        scales = 2 ** np.arange(int(np.log2(longest)) + 1)
        nothing = np.zeros((0, 0), np.float32)
        self.expert = SlowResponse(sources, scales, time.seasonal_year(), [], nothing, scales, nothing, np.zeros(0))

    def _cycles(self) -> Iterator[tuple[Array, Array]]:
        """Yield each cell's annual cycles, of the features and of the level, as ``CellLevel`` holds them."""
        expert = self.expert
        steps = np.arange(-expert.input_history, np.ceil(max(expert.year, 1) * 4).astype(int))
        rows = np.flatnonzero(steps >= 0)
        waves = expert.waves(steps[rows]).astype(float)
        to_waves = solve_least_norm(waves.T @ waves, waves.T)
        to_waves[0] = 0
        own = to_waves @ self.block.variable.transform.cycle(steps[rows], self.block.cells[self.columns])
        inputs = [one.cycle(steps) for one in self.forcing]
        for cell, (features, lost) in enumerate(expert.features_by_cell(inputs, rows, steps[rows], len(self.columns))):
            of_features = to_waves @ features
            of_features[:, lost.shape[1] :] = 0  # the waves among the features are no anomalies
            yield of_features, own[:, cell]

    def fit_levels(self) -> tuple[Array, Array]:
        """Fill in the expert. Return the held-out levels (row, cell), and the share of the forcing that is missing."""
        block = self.block
        expert = self.expert
        time = self.block.time
        lead_in = expert.input_history
        inputs = []
        for one in self.forcing:
            earlier = np.pad(one.earlier, [(lead_in, 0), (0, 0), (0, 0)], constant_values=np.nan)[-lead_in:]
            inputs.append(np.concatenate([earlier, one.values]))
        by_cell = expert.features_by_cell(inputs, time.places + lead_in, time.steps, len(self.columns))
        waves = expert.waves(time.steps)
        channels = sum(values.shape[1] for values in inputs)
        slowness = np.append(np.tile(expert.scales / expert.scales[-1], channels), np.zeros(waves[:, 1:3].shape[1]))
        found = {}
        for column, (features, lost), cycles in zip(self.columns.tolist(), by_cell, self._cycles()):
            anomalies = block.anomalies[:, column]
            used = np.flatnonzero(np.isfinite(anomalies) & (lost.mean(axis=1) < 0.5))
            if len(used) >= _FEWEST_ROWS:
                cycle = waves[used] @ cycles[1]
                whole = features[used] + waves[used] @ cycles[0]
                problem = _LevelProblem(whole, anomalies[used] + cycle, cycles, time.splits(used), slowness)
                linear = _linear_levels(problem)
                if linear[0].error(problem.targets) < np.square(anomalies[used]).mean():
                    found[column] = _SlowCell(problem, linear, used, cycle, features[used].std(axis=0), lost)
        curved = {column: one[:2] for column, one in found.items() if self._may_be_curved(one)}
        with_kernels = dict(zip(curved, as_tasks(_best_with_kernels, curved.values(), "kernels of slow responses")))
        levels, missing = unknown(2, len(time), len(found))
        importance = []
        for index, (column, cell) in enumerate(found.items()):
            best = with_kernels.get(column, cell.linear[0])
            effects = np.square(best.level.slopes * cell.deviations)[: cell.lost.shape[1]]
            importance.append(ratio(effects, effects.sum(), 0))
            levels[cell.used, index] = best.held - cell.cycle
            missing[:, index] = (cell.lost @ importance[-1]).clip(0, 1)
            expert.levels.append(best.level)
            expert.growth = np.append(expert.growth, best.growth / time.folds.length)
        self.columns = np.array(list(found), int)
        expert.importance = np.array(importance, np.float32).T
        return levels, missing

    def _may_be_curved(self, cell: _SlowCell) -> bool:
        """Tell whether a cell gets kernels. Every station does, and a grid's cell if a screen shows a curve."""
        held = cell.linear[0].held[None]
        variable = self.block.variable
        errors = cell.problem.targets - held
        return variable.nonlinear and (variable.is_network or bool(is_curved(cell.cycle[None], held, errors)[0]))


class ChosenSlowResponse(ChosenExpert):
    """The slow response has no shared settings, since each cell chooses its own."""

    def fit(self, block: TrainingData, errors: Array) -> BlockFit | None:
        columns = slow_columns(block)
        if not columns.size:
            return None
        fit = _SlowFit(block, columns)
        levels, missing = fit.fit_levels()
        columns = fit.columns
        if not columns.size:
            return None
        expert = fit.expert
        time = block.time
        rows = block.scored
        residuals = block.anomalies[:, columns] - levels
        sums, pairs = lagged_products(time.on_track(residuals), LONGEST_LEAD)
        # It only falls, and ends at nothing. A lag at which the record has no pairs takes that of the one before.
        correlations = ratio(ratio(sums, pairs, np.inf), ratio(sums[0], pairs[0]), 0)
        persistence = np.minimum.accumulate(correlations.clip(0, 1))[block.leads].astype(np.float32)
        expert.lags = np.append(block.leads, 2 * block.leads[-1])
        expert.persistence = np.pad(persistence, ((0, 1), (0, 0)))
        forecasts = []
        for lead, kept in zip(block.leads.tolist(), persistence):
            later = time.later(rows, lead)
            mean = levels[later] - block.expected_drift(rows, columns, lead) + kept * np.nan_to_num(residuals[rows])
            mean, lost = (part[:, None].astype(np.float32) for part in (mean, missing[later]))
            forecasts.append(ExpertForecast(mean, None, lost, has_own_climatology=True))
        prior = _PRIOR_FOR_AMOUNTS if block.variable.is_amount else _PRIOR
        return BlockFit(expert, columns, forecasts, np.inf, [prior])


def choose_slow_response(sample: Sample) -> list[ChosenExpert]:
    """Try it if there is any forcing."""
    return [ChosenSlowResponse()] if any(series.is_forcing for series in sample.data.inputs) else []
