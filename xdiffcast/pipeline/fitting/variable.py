"""Learning one variable: its drift and its experts, and then its record as mode columns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...calibration.leftover import Leftover, learn_leftover, out_of_sample, without_noise
from ...calibration.recent import following_steps
from ...core.arithmetic import blocks, ratio
from ...core.issues import Issues
from ...core.panel import Panel
from ...core.series import lagged_products
from ...core.sharing import each
from ...core.sizes import Sized
from ...core.types import Array
from ...experts.problem import DriftTerms, FieldProblem, is_short_and_seasonal
from ...experts.protocol import Expert, Learner, Trainer
from ...reading.layout import Layout
from ...reading.record import Record
from ...reading.source import Source
from ...reading.time_axis import TimeAxis
from ...runtime.memory import require_room_for_result
from ...stats.splits import Folds
from ...transforms.codec import FieldCodec
from ...transforms.drift import Drift, DriftRule
from ...transforms.drift_choice import candidate_rules, choose_rule, follow_panel
from ..exogenous import OutsideInput, input_series
from ..guidance import GuidanceInput, guidance_series
from ..recipe import Recipe
from ..tracking import Memory, Tracker
from .last_pass import RecordSums, encode_training
from .sampling import CellSample, sample_cells

# So many cells' drift is followed at a time.
_DRIFT_CELLS = 64


@dataclass
class Setting:
    """What the variables of one fit share."""

    recipe: Recipe
    learners: Sequence[Learner]
    nonlinear: bool
    axis: TimeAxis
    folds: Folds
    rows: Array
    """The record's places in the training track."""
    steps: Array
    """(member, row): of each row of that track."""
    inputs: list[tuple[OutsideInput, Record]]
    layout: Layout
    guidance: list[tuple[GuidanceInput, Issues]]


@dataclass
class Trained(Sized):
    """A variable's drift and experts, with the data that they are yet to be validated on."""

    drift: Drift | None
    problem: FieldProblem | None
    trainers: list[Trainer]


@dataclass
class TrainingVariable:
    codec: FieldCodec
    tracker: Tracker | None
    trained: Any
    """A ``Trained``, or on a cluster the task that holds one."""
    encoded: RecordSums
    columns: Array
    """(row of the record, column)"""

    @property
    def points(self) -> Array:
        """(row of the record, cell): what complete modes were made from."""
        return np.where(np.concatenate(self.encoded.holes), np.nan, self.codec.basis.field(self.columns))

    @property
    def cell_variance(self) -> Array:
        return self.encoded.squares / np.maximum(self.encoded.count, 1)


def _without_drift(panel: Panel, rule: DriftRule, opening: Array) -> tuple[Array, DriftTerms]:
    """A few cells at a time, since a drift's states are several times the size of the values."""
    departures = np.empty_like(panel.anomalies)
    terms = np.empty((len(panel.sampled), rule.parts - 1, len(panel.rows)), np.float32)

    def follow(cells: slice) -> None:
        states = follow_panel(panel, rule, opening[cells], panel.anomalies[:, cells])
        departures[:, cells] = panel.anomalies[:, cells] - rule.level(states, panel.steps)
        sampled = slice(*np.searchsorted(panel.sampled, [cells.start, cells.stop]))
        terms[sampled] = rule.terms(states[:, :, panel.sampled[sampled] - cells.start]).T

    # A thresholded drift's shrinkage factor is field-wide, so the cells cannot then be split into blocks.
    each(follow, blocks(len(panel.cells), len(panel.cells) if rule.threshold else _DRIFT_CELLS))
    return departures, DriftTerms(terms, partial(rule.weights, panel.steps))


def _frames(source: Source, codec: FieldCodec, drift: Drift | None, wanted: Array) -> Array:
    # In double precision for a user's expert, which may copy it; in single for the model; and once more for a fold.
    require_room_for_result(24 * len(wanted) * codec.grid.cells, "An expert needs whole fields: coarsen the record.")
    tracker, parts, first = Tracker(drift, [], 1.0), [], 0
    for rows, block in source.blocks(lazy=False):
        if not rows.start:
            before = tracker.fresh(block.steps[0], codec.grid.cells)
        tracked = tracker.follow(before, codec.anomalies(block), block.steps)
        here = np.isin(first + np.arange(len(block.steps)), wanted)
        before, first = tracked.after, first + len(here)
        parts.append(tracked.departures[here].astype(np.float32, copy=False))
    return np.concatenate(parts)


def _glimpse(source: Source, codec: FieldCodec, first: int, count: int) -> Array:
    return codec.anomalies(source.run(first, count))


def _with_drift(
    problem: FieldProblem, source: Source, codec: FieldCodec, rules: list[DriftRule], openings: Array, forced: bool
) -> tuple[Drift | None, FieldProblem]:
    panel = problem.panel
    choice = rules and choose_rule(
        panel, rules, codec.climate.cycles, problem.steps_per_year, forced, problem.has_only_lower_limit
    )
    if not choice:
        return None, problem
    position, rule, gain = choice
    drift = Drift(rule, source.steps[:1], rule.start(openings[position])[None], gain)
    departures, terms = _without_drift(panel, rule, openings[position, panel.cells])
    return drift, replace(problem, departures=departures, drift=terms, frames=partial(_frames, source, codec, drift))


def _learn_experts(learners: Sequence[Learner], *arguments: Any) -> Trained:
    """The arguments are those of ``_with_drift``."""
    drift, problem = _with_drift(*arguments)
    return Trained(drift, problem if learners else None, [trainer for learn in learners for trainer in learn(problem)])


def _outline(trained: Trained) -> tuple[Drift | None, list[Expert], int]:
    """The little that tracking a record needs: the drift, the experts and how many cells are sampled."""
    sampled = 0 if trained.problem is None else len(trained.problem.panel.sampled)
    return trained.drift, [trainer.expert for trainer in trained.trainers], sampled


def _field_problem(source: Source, codec: FieldCodec, sampled: CellSample, setting: Setting) -> FieldProblem:
    """As if there were no drift."""
    panel = sampled.panel
    return FieldProblem(
        panel,
        panel.anomalies,
        DriftTerms.none(len(panel.rows), len(panel.sampled)),
        setting.folds,
        sampled.neighbours,
        sampled.nearest_sampled,
        codec,
        partial(_frames, source, codec, None),
        partial(_glimpse, source, codec),
        codec.climate.masked,
        codec.grid.raster,
        codec.climate.is_pooled,
        codec.floor or 0.0,
        bool(codec.noise),
        setting.axis.steps_per_year,
        input_series(setting.inputs, codec.grid, sampled.cells, setting.steps),
        setting.nonlinear,
        setting.recipe.experts,
        codec.grid.cell_weights**-0.5 if codec.grid.is_network else None,
        [guidance_series(*pair, setting.layout, codec.name, codec.grid) for pair in setting.guidance],
        codec.bounds is not None and math.isinf(codec.bounds.high),
    )


def _drift_and_experts(source: Source, codec: FieldCodec, setting: Setting) -> Any:
    # A pooled cell's running mean would be of the storms that crossed it; structural models have their own level.
    short = is_short_and_seasonal(len(setting.rows), setting.axis.steps_per_year, codec.grid.cells) and not codec.noise
    is_forced = setting.recipe.drift is True
    asked = setting.recipe.drift if setting.learners and not (codec.climate.is_pooled or short) else is_forced
    if not (asked or setting.learners) or not codec.climate.varying.any():
        return Trained(None, None, [])
    rules = candidate_rules(len(source.steps), setting.axis.steps_per_year) if asked else []
    sampled = sample_cells(source, codec, setting.rows, rules)
    problem = _field_problem(source, codec, sampled, setting)
    return _learn_experts(setting.learners, problem, source, codec, rules, sampled.openings, is_forced)


def learn_variable(source: Source, codec: FieldCodec, setting: Setting) -> TrainingVariable:
    trained = _drift_and_experts(source, codec, setting)
    drift, experts, sampled = _outline(trained)
    error_steps = following_steps(len(source.steps), setting.axis.steps_per_year, sampled)
    tracker = Tracker(drift, experts, error_steps) if drift or experts else None
    steps, members = source.steps, len(source.members)
    encoded, end = encode_training(source, codec, tracker)
    if tracker is not None:
        tracker.end = end if members == 1 else None
        if tracker.drift is not None:
            passed = Memory.join(encoded.checkpoints)
            states = np.reshape(np.asarray(passed.drift), (members, -1, *tracker.drift.states.shape[1:])).mean(axis=0)
            tracker.drift.steps = np.append(steps[0], passed.steps[: len(states)] + 1)
            tracker.drift.states = np.concatenate([tracker.drift.states, states])

    variable = TrainingVariable(codec, tracker, trained, encoded, np.concatenate(encoded.columns))
    basis, counted = codec.basis, codec.basis.live.repeat(math.prod(codec.basis.shape))
    variance = float(
        ratio(variable.cell_variance * counted @ codec.grid.cell_weights, counted @ codec.grid.cell_weights, 0)
    )
    power = np.nanmean(np.abs(basis.from_columns(variable.columns / codec.climate.unit)) ** 2, axis=0)
    variable.codec = replace(codec, shares=power * basis.importance / (variance or 1), variance=variance)
    return variable


def leftover_of(variable: TrainingVariable) -> tuple[Leftover, Array]:
    """What the modes will leave out of new data, and by how much their own variance then shrinks in each cell."""
    codec, encoded, basis = variable.codec, variable.encoded, variable.codec.basis
    left_out, shrinkage = encoded.left_out / np.maximum(encoded.count, 1), np.ones(codec.grid.cells)
    left_out[left_out < 1e-11 * codec.variance] = 0
    noise = codec.noise_left_out
    if basis.patterns is not None and len(basis):
        # The weakest modes kept are the best guide to how many independent fields the patterns were drawn from.
        sums, _ = lagged_products(basis.from_columns(variable.columns)[:, np.argsort(codec.shares)[:3]], 1)
        memory = float(np.clip(sums[1].real.sum() / (sums[0].real.sum() or 1), 0, 0.99))
        independent = encoded.count.max() * (1 - memory**2) / (1 + memory**2)
        patterns = len(basis) / len(np.unique(basis.wave))
        raised, shrinkage = out_of_sample(left_out, variable.cell_variance, patterns, independent)
        # The noise was raised with the rest, although every step of it is independent.
        noise = noise * ratio(raised, left_out) * (1 - min(patterns / encoded.count.max(), 1)) ** 2
        left_out = raised
    left_out = without_noise(left_out, noise, encoded.count)
    return learn_leftover(left_out, np.concatenate(encoded.snapshots), np.concatenate(encoded.probed)), shrinkage
