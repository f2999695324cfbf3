"""Fitting a variable's cells: choose the experts on a sample, then fit, weigh and calibrate every block.

``BlockFitter.fit`` does all the work on one block, so its held-out errors never leave that task. The sample goes
through it first, for what the whole field shares. On a small grid the sample is the only block.
"""

import operator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from ...calibration.recent import RecentErrors, following_steps, running_mean_variance
from ...calibration.spread import Calibration
from ...core.arithmetic import blocks, ratio
from ...core.sizes import Sized
from ...core.types import Array
from ...experts.history import History, HistorySpec, frames_at
from ...experts.protocol import BlockFit, ChosenExpert
from ...experts.training_data import (
    DriftTerms,
    GuidanceSeries,
    InputSeries,
    Neighbours,
    Sample,
    TrainingData,
    TrainingTime,
    Variable,
)
from ...reading.grid import Grid
from ...reading.source import block_rows
from ...runtime import parallel
from ...runtime.memory import require_room_for_result
from ...stats.splits import HeldOut
from ..exogenous import input_series
from ..guidance import guidance_series
from ..state import VariableModel, column_slices
from ..tracking import StackEntry, Tracker, with_recent_errors
from .blocks import CellLayout, HeldCells, read_blocks
from .calibrating import (
    analysis_variance,
    calibrate_modes,
    calibrate_pooled,
    cells_wandering,
    error_periods,
    error_statistics,
    field_factors,
    probes_of,
    with_saturation,
)
from .hindcast import Attributing, CellHindcast, ModesHindcast, rows_of_blocks, rows_to_score
from .joining import BlockResult, join_end, join_factors, join_stack
from .stacking import stack_expert
from .training import FittedGroup, Plan, TrainingSet
from .variable import TrainingDrift, TrainingVariable, describe, members_for_cells

# Past the lead at which the errors have this share of their final variance, a cell's factors change no more.
_SATURATED = 0.9
_FEWEST_LEADS = 8


@dataclass
class BlockReader(Sized):
    """What turns the anomalies of some cells into the data that the experts are given."""

    variable: Variable
    time: TrainingTime
    layout: CellLayout
    drift: TrainingDrift | None
    sizes: Array | None
    """By grid cell, in a network of gauges of unlike size."""
    scored: Array
    leads: Array
    guidance: list[GuidanceSeries]

    def data(self, cells: Array, held: HeldCells, inputs: list[InputSeries]) -> TrainingData:
        """Take the drift out of some cells and their neighbours, and gather what the experts are given."""
        with_neighbours = self.layout.with_neighbours(cells)
        departures = anomalies = held.at(with_neighbours)
        terms = DriftTerms.none(len(self.time), len(cells))
        if self.drift is not None:
            departures, terms = self.drift.remove(self.time, anomalies, with_neighbours, len(cells))
        others = self.layout.neighbours[:, cells]
        order = np.argsort(with_neighbours)
        columns = order[np.searchsorted(with_neighbours[order], others)]
        neighbours = Neighbours(
            departures, columns, None if self.sizes is None else self.sizes[cells] / self.sizes[others]
        )
        return TrainingData(
            self.variable,
            self.time,
            cells,
            np.ascontiguousarray(anomalies[:, : len(cells)]),
            terms,
            neighbours,
            self.scored,
            self.leads,
            inputs,
            [series.of_cells(cells) for series in self.guidance],
        )


def _one_step_errors(block: TrainingData, next_step: Array) -> tuple[Array, Array]:
    """Give the anomalies expected a step after each row, and the errors verified at it, both (row, cell)."""
    expected = next_step + block.expected_drift(np.arange(len(block.time)), slice(None), 1)
    errors = np.roll(expected, 1, axis=0) - block.anomalies
    errors[block.time.elapsed != 1] = np.nan
    return expected, errors


def _history_at_end(
    block: TrainingData, needs: HistorySpec, expected: Array, errors: Array, error_steps: float
) -> tuple[History, Array]:
    """Make the history at the last row. Also give the mean squares (2, cell) of the errors and departures."""
    time = block.time
    departures = block.departures
    blank = History.blank(0, len(block.cells), needs)
    last = slice(-needs.frames, None)
    frames = frames_at(blank.frames[0], departures[last], time.elapsed[last], slice(-1, None))
    means = time.running_means(departures, np.array(needs.scales))[-1:].copy()
    end = History(
        time.steps[-1:], block.anomalies[-1:].copy(), frames, means, needs.scales, expected=expected[-1:].copy()
    )
    is_last = np.arange(time.runs[0].stop) == time.runs[0].stop - 1
    sums = sum(
        with_recent_errors(end, blank, (errors[run], departures[run]), is_last, error_steps) for run in time.runs
    )
    squares, counts = np.asarray(sums)
    return end, ratio(squares, counts, 0)


@dataclass
class BlockFitter(Sized):
    """All that one task needs in order to fit a block."""

    reader: BlockReader
    chosen: list[ChosenExpert]
    of_modes: ModesHindcast
    calibration: Calibration
    periods: list[float]
    error_steps: float
    of_sample: BlockResult | None = None

    def _stack(
        self, block: TrainingData, hindcast: CellHindcast, attributing: Attributing | None
    ) -> tuple[dict[int, StackEntry], BlockFit]:
        """Fit and weigh each expert in turn. Give those that are kept, and the first one's fit."""
        entries = {}
        fits: list[BlockFit] = []
        is_complete = not self.calibration.leftover.variance.any()
        for position, chosen in enumerate(self.chosen):
            fit = chosen.fit(block, hindcast.errors(slice(hindcast.count)))
            if fit is None:
                continue
            if block.variable.is_pooled and self.of_sample is not None:
                if position not in self.of_sample.entries:
                    continue
                weights = self.of_sample.entries[position].weights.of_cells(0 * fit.columns)
            else:
                weights = stack_expert(hindcast, fit, is_complete and not block.variable.is_pooled)
            if weights.gain < fit.least_gain:
                continue
            if attributing is not None:
                attributing.add(fit)
            entries[position] = StackEntry(fit.expert, block.cells[fit.columns], weights)
            fits = fits or [fit]
        return entries, fits[0]

    def fit(
        self, block: TrainingData, hindcast: CellHindcast, attributing: Attributing | None = None
    ) -> tuple[BlockResult, Array]:
        """Fit, weigh and calibrate one block. Also give the first expert's one-step errors (row, cell)."""
        entries, first = self._stack(block, hindcast, attributing)
        of_field = None if self.of_sample is None else self.of_sample.statistics
        others = [] if self.of_sample is None else list(self.of_sample.entries.values())
        needs = reduce(operator.or_, (entry.expert.needs for entry in [*entries.values(), *others]))
        expected, errors = _one_step_errors(block, np.asarray(first.next_step))
        end, usual = _history_at_end(block, needs, expected, errors, self.error_steps)
        # Training errors are raised for having been fitted.
        terms = len(self.of_modes.preprocessor.climate.coefficients) + np.array([[first.parameters / 2], [0]])
        optimism = 1 + 2 * terms / len(block.time)
        end.recent = (end.recent * optimism).astype(np.float32)
        statistics = wandering = None
        if not block.variable.is_pooled:
            statistics = error_statistics(hindcast, self.calibration, self.periods, of_field)
            wandering = cells_wandering(hindcast, int((of_field or statistics).leads[-1]))
        return BlockResult(block.cells, entries, end, usual * optimism, statistics, wandering), errors


def _for_blocks(fitter: BlockFitter, of_sample: BlockResult) -> tuple[BlockFitter, int]:
    """Keep just what the blocks need. Also count the leads that they score, which end once errors stop growing."""
    reader = fitter.reader
    modes = fitter.of_modes.modes
    cells = reader.variable.varying_cells
    kept = rows_of_blocks(reader.time.folds, modes.rows, cells)
    count = 0 if of_sample.statistics is None else len(of_sample.statistics.leads)
    if of_sample.statistics is not None and len(kept) < len(modes.rows):
        squares = of_sample.statistics.mean_square
        count = min(count, max(1 + int(np.argmax(squares >= _SATURATED * np.median(squares[-3:]))), _FEWEST_LEADS))
    some = HeldOut(modes.rows[kept], modes.leads, modes.mean[kept], np.asarray(modes.variance)[kept])
    # The leftover's patterns are as wide as the grid, and only members need them.
    calibration = replace(fitter.calibration, leftover=replace(fitter.calibration.leftover, patterns=None))
    lighter = replace(
        fitter,
        reader=replace(reader, scored=reader.scored[kept]),
        of_modes=replace(fitter.of_modes, modes=some),
        calibration=calibration,
        of_sample=of_sample,
    )
    return lighter, count


def _fit_block(
    fitter: BlockFitter, count: int, cells: Array, held: HeldCells, inputs: list[InputSeries]
) -> BlockResult:
    block = fitter.reader.data(cells, held, inputs)
    return fitter.fit(block, CellHindcast(fitter.of_modes, block, count))[0]


def _read_departures(variable: TrainingVariable, wanted: Array) -> Array:
    """Read whole fields (row, grid cell) less the drift, at the ascending rows ``wanted``."""
    source = variable.source
    preprocessor = variable.preprocessor
    # In double precision for a user's expert, which may copy it; in single for the model; and once more for a fold.
    require_room_for_result(
        24 * len(wanted) * preprocessor.grid.cells, "An expert needs whole fields: coarsen the record."
    )
    tracker = Tracker(variable.saved_drift, [], 1.0)
    parts = []
    # A run that begins within the record takes up the drift from its checkpoints.
    starts = np.flatnonzero((np.diff(wanted, prepend=-2) != 1) | (wanted % len(source.steps) == 0))
    for run in np.split(wanted, starts[1:]):
        before = tracker.fresh(source.steps[run[0] % len(source.steps)], preprocessor.grid.cells)
        for rows in blocks(len(run), block_rows(preprocessor.grid.cells)):
            block = source.run(run[rows.start], rows.stop - rows.start)
            tracked = tracker.update_history(before, preprocessor.anomalies(block), block.steps)
            parts.append(tracked.departures.astype(np.float32, copy=False))
            before = tracked.after
    return np.concatenate(parts)


def _read_anomalies(variable: TrainingVariable, first: int, count: int) -> Array:
    return variable.preprocessor.anomalies(variable.source.run(first, count))


def _inputs_at(training: TrainingSet, grid: Grid, cells: Array) -> list[InputSeries]:
    return input_series(training.outside, grid, cells, training.steps.reshape(training.members, -1))


def _fit_blocks(
    training: TrainingSet, variable: TrainingVariable, fitter: BlockFitter, count: int, progress: bool | None
) -> list[BlockResult]:
    """Fit every block as a task of its own. ``count`` is how many leads are scored."""
    source = variable.source
    preprocessor = variable.preprocessor
    shared = parallel.share(fitter)
    results = []
    for batch in read_blocks(source, preprocessor, fitter.reader.layout):
        every = np.concatenate([cells for cells, _ in batch])
        inputs = _inputs_at(training, preprocessor.grid, every)
        calls = []
        first = 0
        for cells, held in batch:
            own = [series.of_cells(first + np.arange(len(cells))) for series in inputs]
            calls.append((_fit_block, shared, count, cells, held, parallel.share(own) if own else own))
            first += len(cells)
        results += parallel.run(calls, f"fitting the cells of {preprocessor.name}", progress, reads=source.lazy)
    return results


def _fit_variable(
    training: TrainingSet,
    plan: Plan,
    user_experts: dict[str, Any],
    groups: list[FittedGroup],
    variable: TrainingVariable,
    columns: slice,
    progress: bool | None,
) -> VariableModel:
    """Choose one variable's experts on its sample, fit every block, and join the results."""
    preprocessor = variable.preprocessor
    layout = variable.layout
    time = training.time.of_members(members_for_cells(training.time))
    variable = replace(variable, source=variable.source.of_members(time.members))
    has_experts = bool(plan.choosers) and layout is not None
    rows = rows_to_score(max(map(len, layout.blocks))) if layout is not None and has_experts else None
    calibration, modes = calibrate_modes(training, groups, variable, columns, rows, time.places[-1])
    drift = variable.saved_drift
    error_steps = following_steps(
        len(variable.source.steps), time.steps_per_year, int(preprocessor.climate.varying.sum())
    )
    if modes is None or layout is None or variable.sample is None or not has_experts:
        end = variable.end if time.members == 1 else None
        return VariableModel(
            preprocessor, calibration, Tracker(drift, [], error_steps, end) if drift and modes else None
        )

    grid = preprocessor.grid
    reader = BlockReader(
        describe(preprocessor, plan.nonlinear),
        time,
        layout,
        variable.drift,
        sizes=grid.cell_weights**-0.5 if grid.is_network else None,
        scored=np.searchsorted(time.places, modes.rows),
        leads=modes.leads,
        guidance=[guidance_series(*pair, training.layout, preprocessor.name, grid) for pair in training.guidance],
    )
    data = reader.data(layout.sample, variable.sample, _inputs_at(training, grid, layout.sample))
    readers = partial(_read_departures, variable), partial(_read_anomalies, variable)
    floor = preprocessor.floor or 0.0
    sample = Sample(
        data, layout.neighbours, preprocessor.climate.masked, grid.levels, grid.raster, floor, *readers, user_experts
    )
    choosers = plan.choosers_beside_field if any(fitted.saturation_lead for fitted in groups) else plan.choosers
    chosen = [expert for choose in choosers for expert in choose(sample)]
    for source, gain in (pair for expert in chosen for pair in expert.input_gains.items()):
        training.outside[source][0].gain += gain / len(training.variables)

    of_modes = ModesHindcast.of(variable, modes, data)
    fitter = BlockFitter(reader, chosen, of_modes, calibration, error_periods(training.axis, len(time)), error_steps)
    hindcast = CellHindcast(of_modes, data)
    attributing = Attributing(hindcast)
    of_sample, one_step = fitter.fit(data, hindcast, attributing)
    attribution = attributing.result([effect for expert in chosen for effect in expert.input_effects])
    results = [of_sample]
    if len(layout.blocks) > 1:
        results = _fit_blocks(training, variable, *_for_blocks(fitter, of_sample), progress)

    tracker = Tracker(drift, join_stack(chosen, results, layout, preprocessor.climate.varying), error_steps)
    tracker.end = join_end(tracker, results, variable.end, grid.cells) if time.members == 1 else None
    if of_sample.statistics is None:
        return VariableModel(preprocessor, calibrate_pooled(calibration, hindcast), tracker, attribution)
    probed = one_step[:, probes_of(data)], data.departures[:, probes_of(data)]
    analysis = analysis_variance(training, groups, variable, columns)
    calibration = field_factors(calibration, hindcast, of_sample.statistics, probed[0], analysis)
    sampling_variance = np.column_stack([running_mean_variance(kind, error_steps) for kind in probed])
    recent = RecentErrors(np.zeros((2, 0)), sampling_variance.astype(np.float32), of_sample.statistics.far_share)
    assert calibration.verified is not None
    calibration.verified = join_factors(replace(calibration.verified, recent=recent), results, layout)
    calibration = with_saturation(calibration, max(fitted.saturation_lead for fitted in groups))
    return VariableModel(preprocessor, calibration, tracker, attribution)


def fit_cells(
    training: TrainingSet, plan: Plan, user_experts: dict[str, Any], groups: list[FittedGroup], progress: bool | None
) -> list[VariableModel]:
    """Learn each variable's experts, their weights and its spread, once the modes have been fitted."""
    fit = partial(_fit_variable, training, plan, user_experts, groups, progress=progress)
    return parallel.overlapping(fit, training.variables, column_slices(training.preprocessors))
