"""Learning one variable's drift, and then reading its record as mode columns."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...calibration.leftover import Leftover, learn_leftover, out_of_sample, without_noise
from ...core.arithmetic import blocks, ratio
from ...core.series import lagged_products
from ...core.sharing import each
from ...core.types import Array
from ...experts.history import History
from ...experts.training_data import DriftTerms, TrainingTime, Variable, is_short_and_seasonal
from ...reading.source import Source
from ...transforms.drift import Drift, DriftRule
from ...transforms.drift_choice import candidate_rules, choose_rule, follow_record
from ...transforms.preprocessor import Preprocessor
from ..tracking import Tracker
from .blocks import CellLayout, HeldCells, read_sample
from .last_pass import RecordSums, encode_training

# So many cells' drift is followed at a time, since its states are several times the size of the values.
_DRIFT_CELLS = 64
# A cell's few coefficients gain little from members past so many rows. Runs this short are the folds, so all count.
_ENOUGH_ROWS = 7000
_SHORT_RUN = 30


def members_for_cells(time: TrainingTime) -> int:
    """Count the members that the drift and the cells' experts learn from. The modes learn from all."""
    steps = len(time) // time.members
    return time.members if steps < _SHORT_RUN else min(max(math.ceil(_ENOUGH_ROWS / steps), 2), time.members)


@dataclass
class TrainingDrift:
    """A drift, with what a block of cells needs in order to follow it without the rest of the field."""

    drift: Drift
    openings: Array
    """By grid cell."""
    shrinkage: Array
    """(row,): the field's factor, as the sample gives it."""

    def remove(self, time: TrainingTime, anomalies: Array, cells: Array, count: int) -> tuple[Array, DriftTerms]:
        """Give the departures (row, cell) of some grid cells, and the drift's terms for the first ``count``."""
        rule = self.drift.rule
        followed = self.drift.followed
        departures = np.empty_like(anomalies)
        terms = np.empty((count, rule.parts - 1, len(time)), np.float32)

        def follow(part: slice) -> None:
            states = follow_record(time, replace(rule, threshold=0), self.openings[cells[part]], anomalies[:, part])
            rule.shrink(states, np.maximum(self.shrinkage[:, None], 0 if followed is None else followed[cells[part]]))
            departures[:, part] = anomalies[:, part] - rule.level(states, time.steps)
            if part.start < count:
                terms[part] = rule.terms(states[:, :, : count - part.start]).T

        each(follow, blocks(len(cells), _DRIFT_CELLS))
        return departures, DriftTerms(terms, partial(rule.weights, time.steps))


@dataclass
class TrainingVariable:
    """A variable whose modes are ready to be fitted, and whose cells come after."""

    source: Source
    preprocessor: Preprocessor
    encoded: RecordSums
    columns: Array
    """(row of the record, column)"""
    drift: TrainingDrift | None
    end: History | None
    """Of the drift alone, at the end of the record."""
    layout: CellLayout | None
    sample: HeldCells | None

    @property
    def saved_drift(self) -> Drift | None:
        return None if self.drift is None else self.drift.drift

    @property
    def points(self) -> Array:
        """The anomalies (row of the record, cell) that complete modes were made from."""
        return np.where(np.concatenate(self.encoded.holes), np.nan, self.preprocessor.basis.field(self.columns))

    @property
    def cell_variance(self) -> Array:
        return self.encoded.squares / np.maximum(self.encoded.count, 1)


def describe(preprocessor: Preprocessor, nonlinear: bool) -> Variable:
    """Sum up what the experts are told of a variable."""
    return Variable(
        preprocessor,
        varying_cells=int(preprocessor.climate.varying.sum()),
        is_network=preprocessor.grid.is_network,
        is_pooled=preprocessor.climate.is_pooled,
        is_noisy=bool(preprocessor.noise),
        is_amount=preprocessor.quantile_transform is not None and math.isinf(preprocessor.quantile_transform.high),
        nonlinear=nonlinear,
    )


def _choose_drift(
    preprocessor: Preprocessor,
    time: TrainingTime,
    held: HeldCells,
    rules: list[DriftRule],
    openings: Array,
    required: bool,
) -> TrainingDrift | None:
    """Choose the drift's rule on the sample, or give None for no drift."""
    choice = choose_rule(
        time, held.anomalies, rules, preprocessor.climate.cycles, describe(preprocessor, False), required
    )
    if choice is None:
        return None
    rule = choice.rule
    opening = openings[choice.position]
    followed = None if choice.followed is None else np.isin(np.arange(len(opening)), held.cells[choice.followed])
    shrinkage = np.ones(len(time), np.float32)
    if rule.threshold:
        shrinkage = rule.shrinkage(follow_record(time, rule, opening[held.cells], held.anomalies))
    return TrainingDrift(
        Drift(rule, time.steps[:1], rule.start(opening)[None], choice.gain, followed), opening, shrinkage
    )


def _with_checkpoints(drift: Drift, checkpoints: list[History], members: int) -> None:
    """Add to the drift its states at a few times of training, from which later observations may start."""
    passed = History.join(checkpoints)
    states = np.reshape(np.asarray(passed.drift), (members, -1, *drift.states.shape[1:])).mean(axis=0)
    drift.steps = np.append(drift.steps, passed.steps[: len(states)] + 1)
    drift.states = np.concatenate([drift.states, states])


def _with_variance(variable: TrainingVariable) -> Preprocessor:
    """Add the variable's variance, and each mode's share of it, to its preprocessor."""
    preprocessor = variable.preprocessor
    basis = variable.preprocessor.basis
    weights = basis.live.repeat(math.prod(basis.shape)) * preprocessor.grid.cell_weights
    variance = float(ratio(variable.cell_variance @ weights, weights.sum(), 0))
    power = np.nanmean(np.abs(basis.from_columns(variable.columns / preprocessor.climate.unit)) ** 2, axis=0)
    return replace(preprocessor, shares=power * basis.importance / (variance or 1), variance=variance)


def learn_variable(
    source: Source, preprocessor: Preprocessor, time: TrainingTime, asked: bool | str, has_experts: bool
) -> TrainingVariable:
    """Choose a variable's drift, and make the last pass over its record. ``asked`` is the user's ``drift=``."""
    # A pooled cell's running mean would be of the storms that crossed it; structural models have their own level.
    has_own_level = is_short_and_seasonal(len(time), time.steps_per_year) and not preprocessor.noise
    is_sought = asked is True or (bool(asked) and has_experts and not (preprocessor.climate.is_pooled or has_own_level))
    layout = held = drift = None
    if (is_sought or has_experts) and preprocessor.climate.varying.any():
        rules = candidate_rules(len(source.steps), time.steps_per_year) if is_sought else []
        members = members_for_cells(time)
        layout, held, openings = read_sample(source.of_members(members), preprocessor, rules)
        if rules:
            judged = held if preprocessor.grid.is_network else HeldCells(layout.sample, held.at(layout.sample))
            drift = _choose_drift(preprocessor, time.of_members(members), judged, rules, openings, asked is True)
    encoded, end = encode_training(source, preprocessor, None if drift is None else Tracker(drift.drift, [], 1.0))
    if drift is not None:
        _with_checkpoints(drift.drift, encoded.checkpoints, time.members)
    variable = TrainingVariable(
        source, preprocessor, encoded, np.concatenate(encoded.columns), drift, end, layout, held
    )
    variable.preprocessor = _with_variance(variable)
    return variable


def leftover_of(variable: TrainingVariable) -> tuple[Leftover, Array]:
    """Learn what the modes will leave out of new data, and the factor (cell,) by which their variance shrinks."""
    preprocessor = variable.preprocessor
    encoded = variable.encoded
    basis = variable.preprocessor.basis
    left_out = encoded.left_out / np.maximum(encoded.count, 1)
    shrinkage = np.ones(preprocessor.grid.cells)
    left_out[left_out < 1e-11 * preprocessor.variance] = 0
    noise = preprocessor.noise_left_out
    if basis.patterns is not None and len(basis) and not preprocessor.is_borrowed:
        # The weakest modes kept are the best guide to how many independent fields the patterns were drawn from.
        sums, _ = lagged_products(basis.from_columns(variable.columns)[:, np.argsort(preprocessor.shares)[:3]], 1)
        memory = float(np.clip(sums[1].real.sum() / (sums[0].real.sum() or 1), 0, 0.99))
        independent = encoded.count.max() * (1 - memory**2) / (1 + memory**2)
        patterns = len(basis) / len(np.unique(basis.wave))
        raised, shrinkage = out_of_sample(left_out, variable.cell_variance, patterns, independent)
        # The noise was raised with the rest, although every step of it is independent.
        noise = noise * ratio(raised, left_out) * (1 - min(patterns / encoded.count.max(), 1)) ** 2
        left_out = raised
    left_out = without_noise(left_out, noise, encoded.count)
    return learn_leftover(left_out, np.concatenate(encoded.snapshots), np.concatenate(encoded.probed)), shrinkage
