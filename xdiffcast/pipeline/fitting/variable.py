"""Learning one variable: its codec, its drift and its cells, and then its record as mode columns."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...calibration.leftover import Leftover, learn_leftover, out_of_sample, without_noise
from ...calibration.recent import following_steps
from ...core.arithmetic import blocks, ratio
from ...core.panel import Panel
from ...core.series import lagged_products
from ...core.sharing import each
from ...core.types import Array
from ...experts.cells.fit import CellProblem, DriftTerms, memory_scales
from ...experts.cells.forecaster import CellForecaster
from ...experts.modes.iterated.search import is_deterministic
from ...reading.source import Source
from ...reading.time_axis import TimeAxis
from ...stats.splits import Folds
from ...transforms.codec import FieldCodec
from ...transforms.drift import Drift, DriftRule
from ...transforms.drift_choice import candidate_rules, choose_rule, follow_panel
from ..tracking import Memory, Tracker
from .last_pass import Encoded, encode_training
from .sites import Sites, read_sites

# So few may be a chaotic system and not a field; so many cells' drift is followed at a time.
_FEW_SERIES, _DRIFT_CELLS = 8, 64


@dataclass
class CellStage:
    """What the hindcast needs in order to fit the cells again."""

    sites: Sites
    problem: CellProblem
    pooling: float


@dataclass
class TrainingVariable:
    codec: FieldCodec
    tracker: Tracker | None
    stage: CellStage | None
    encoded: Encoded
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
    terms = np.empty((len(panel.sites), rule.parts - 1, len(panel.rows)), np.float32)

    def follow(cells: slice) -> None:
        states = follow_panel(panel, rule, opening[cells], panel.anomalies[:, cells])
        departures[:, cells] = panel.anomalies[:, cells] - rule.level(states, panel.steps)
        sites = slice(*np.searchsorted(panel.sites, [cells.start, cells.stop]))
        terms[sites] = rule.terms(states[:, :, panel.sites[sites] - cells.start]).T

    # How far a wary drift is believed depends on all the cells together.
    each(follow, blocks(len(panel.cells), len(panel.cells) if rule.threshold else _DRIFT_CELLS))
    return departures, DriftTerms(terms, partial(rule.weights, panel.steps))


def _learn_tracker(
    source: Source, codec: FieldCodec, axis: TimeAxis, folds: Folds, rows: Array, drift: bool | str, cells: bool
) -> tuple[Tracker | None, CellStage | None]:
    if not (drift or cells) or not codec.climate.varying.any():
        return None, None
    per_year, length = axis.steps_per_year, len(source.steps)
    rules = candidate_rules(length, per_year) if drift else []
    sites = read_sites(source, codec, rows, rules)
    panel, tracker = sites.panel, Tracker(None, None, following_steps(length, per_year, len(sites.cells)))
    departures, terms = panel.anomalies, DriftTerms.none(len(rows), len(panel.sites))
    is_amount = codec.bounds is not None and math.isinf(codec.bounds.high)
    # The wandering of a chaotic series is part of its dynamics, which taking out a running mean would blur.
    if (
        rules
        and drift is not True
        and len(panel.cells) <= _FEW_SERIES
        and is_deterministic(panel.on_track(panel.anomalies).astype(float))
    ):
        rules = []
    if rules and (choice := choose_rule(panel, rules, codec.climate.cycles, per_year, drift is True, is_amount)):
        position, rule, gain = choice
        tracker.drift = Drift(rule, source.steps[:1], rule.start(sites.openings[position])[None], gain)
        departures, terms = _without_drift(panel, rule, sites.openings[position, panel.cells])
    if not cells:
        return (tracker if tracker.drift else None), None

    neighbours = np.searchsorted(panel.cells, sites.neighbours[:, sites.cells])
    problem = CellProblem(panel, departures, terms, neighbours, memory_scales(per_year), folds)
    pooling = problem.choose_pooling()
    tracker.cells = CellForecaster(
        problem.scales, sites.neighbours, sites.site_of, problem.leads, problem.coefficients(pooling)
    )
    return tracker, CellStage(sites, problem, pooling)


def learn_variable(
    source: Source, codec: FieldCodec, axis: TimeAxis, folds: Folds, rows: Array, drift: bool | str, cells: bool
) -> TrainingVariable:
    """``rows`` are the record's places in the training track."""
    tracker, stage = _learn_tracker(source, codec, axis, folds, rows, drift, cells)
    steps, members = source.steps, len(source.members)
    encoded, end = encode_training(source, codec, tracker)
    if tracker is not None:
        tracker.end = end if members == 1 else None
        if tracker.drift is not None:
            passed = Memory.join(encoded.checkpoints)
            states = np.reshape(np.asarray(passed.drift), (members, -1, *tracker.drift.states.shape[1:])).mean(axis=0)
            tracker.drift.steps = np.append(steps[0], passed.steps[: len(states)] + 1)
            tracker.drift.states = np.concatenate([tracker.drift.states, states])

    variable = TrainingVariable(codec, tracker, stage, encoded, np.concatenate(encoded.columns))
    basis, counted = codec.basis, codec.basis.live.repeat(math.prod(codec.basis.shape))
    variance = float(
        ratio(variable.cell_variance * counted @ codec.grid.cell_areas, counted @ codec.grid.cell_areas, 0)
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
