"""Learning one variable: its codec, its drift and its cells, and then its record as mode columns."""

import math
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add, itemgetter

import numpy as np

from ..calibration.leftover import Leftover, learn_leftover, out_of_sample
from ..calibration.recent import following_steps
from ..core.compiled import compiled
from ..core.folds import Folds
from ..core.jackknife import ratio
from ..core.linalg import blocks, has_nan
from ..core.panel import Panel, evenly
from ..core.series import lagged_products
from ..core.sharing import each
from ..core.sizes import Weighed
from ..core.types import Array
from ..encoding.codec import FieldCodec
from ..encoding.drift import Drift, DriftRule
from ..encoding.drift_choice import candidate_rules, choose_rule, follow_panel
from ..forecasters.cells.fit import CellProblem, DriftTerms, memory_scales
from ..forecasters.cells.forecaster import CellForecaster
from ..forecasters.iterated.search import is_deterministic
from ..reading.source import Block, Source
from ..reading.time_axis import TimeAxis
from ..runtime import parallel
from .sites import Sites, read_sites
from .tracking import Followed, Memory, Tracker

# With n snapshots, the leftover's part in the variance of an area mean is known to within (2 / n) ** 0.5.
_SNAPSHOT_VALUES, _SNAPSHOTS = 2**20, (48, 256)
_PROBES, _CHECKPOINTS = 64, 8
_FEW_SERIES, _DRIFT_CELLS = 8, 64
MOST_KEPT = 2 * 10**7
"""A model keeps a record of up to this many values, from which terciles take their edges."""


@dataclass
class CellStage:
    """What the hindcast needs in order to fit the cells again."""

    sites: Sites
    problem: CellProblem
    pooling: float


@dataclass
class Sample:
    """Where the last pass keeps more than sums."""

    snapshots: Array
    checkpoints: Array
    """Steps, as are ``snapshots``."""
    probes: Array
    """Cells."""


@dataclass
class Encoded(Weighed):
    """Some steps of a record. Sums are by cell; lists are joined in time."""

    columns: list[Array]
    count: Array
    squares: Array
    left_out: Array
    snapshots: list[Array]
    probed: list[Array]
    """The leftover at the probes."""
    checkpoints: list[Memory]
    error_squares: Array | float
    error_count: Array | float
    probed_errors: list[Array]
    values: list[Array]
    """The record as it came, if it is small enough to keep."""
    holes: list[Array]
    """Where values are missing, if the modes are the whole of a periodic field."""

    def __add__(self, other: "Encoded") -> "Encoded":
        return Encoded(*map(add, vars(self).values(), vars(other).values()))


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


@compiled(fastmath={"contract"})
def _add_squares(departures: Array, fitted: Array, sums: Array) -> None:
    """Add to the count, the squares and the squared residuals of each cell. ``fitted`` becomes the residuals."""
    count, squares, left_out = sums[0], sums[1], sums[2]
    for row in range(len(departures)):
        line, residual = departures[row], fitted[row]
        for i in range(len(line)):
            value = line[i]
            residual[i], known = value - residual[i], value == value
            count[i] += 1 if known else 0
            squares[i] += value * value if known else 0
            left_out[i] += residual[i] * residual[i] if known else 0


def _summarise(departures: Array, steps: Array, codec: FieldCodec, sample: Sample) -> Encoded:
    columns, holes = codec.project(departures), [np.isnan(departures)] if codec.is_complete else []
    if has_nan(departures):
        departures = np.where(codec.climate.varying, departures, 0)
        departures[np.isnan(columns).any(axis=1) & (codec.basis.kind != "none")] = np.nan
    residual, sums = codec.field(np.nan_to_num(columns), codec.precision), np.zeros((3, codec.grid.cells))
    _add_squares(np.ascontiguousarray(departures), residual := np.ascontiguousarray(residual), sums)
    count, squares, left_out = sums[0], *(sums[1:] * codec.climate.varying)
    snapshots = (residual[np.isin(steps, sample.snapshots)] * codec.climate.varying).astype("f4")
    return Encoded(
        [columns],
        count,
        squares,
        left_out,
        [snapshots],
        [residual[:, sample.probes].astype("f4")],
        [],
        0.0,
        0.0,
        [],
        [],
        holes,
    )


def _summarise_followed(followed: Followed, steps: Array, codec: FieldCodec, sample: Sample) -> Encoded:
    encoded = replace(_summarise(followed.departures, steps, codec, sample), checkpoints=[followed.wanted])
    if followed.errors is not None:
        (encoded.error_squares, encoded.error_count) = followed.errors.sums
        encoded.probed_errors = [followed.errors.probed]
    return encoded


def _read(block: Block, codec: FieldCodec, keep: bool) -> tuple[Array, list[Array]]:
    return codec.anomalies(block), [block.values if block.original is None else block.original] * keep


def _follow(
    tracker: Tracker, earlier: Followed | None, read: tuple[Array, list[Array]], steps: Array, sample: Sample
) -> Followed:
    before = tracker.fresh(steps[0], read[0].shape[1]) if earlier is None else earlier.after
    return tracker.follow(before, read[0], steps, sample.checkpoints, sample.probes)


def _with_values(encoded: Encoded, read: tuple[Array, list[Array]]) -> Encoded:
    return replace(encoded, values=read[1])


def _encode(
    source: Source, codec: FieldCodec, tracker: Tracker | None, sample: Sample
) -> tuple[Encoded, Memory | None]:
    """The last pass, and the memory at its end."""
    (call, share), keep = parallel.caller(source.lazy), source.field.size <= MOST_KEPT
    shared, shared_tracker, followed, parts = share(codec), share(tracker), None, []
    for rows, read in source.through(_read, codec, keep):
        steps = source.steps[rows]
        if tracker is None:
            parts.append(call(_summarise, call(itemgetter(0), read), steps, shared, sample))
        else:
            followed = call(_follow, shared_tracker, followed if rows.start else None, read, steps, sample)
            parts.append(call(_summarise_followed, followed, steps, shared, sample))
        if keep:
            parts[-1] = call(_with_values, parts[-1], read)
        if not source.lazy:
            parts = [reduce(add, parts)]
    if not source.lazy:
        return _both(parts[0], followed)
    both = parallel.task(_both, parallel.fold(parts), followed)
    return parallel.read(both, f"reading {codec.name}", source.progress)


def _both(encoded: Encoded, followed: Followed | None) -> tuple[Encoded, Memory | None]:
    return encoded, None if followed is None else followed.after


def learn_variable(
    source: Source, codec: FieldCodec, axis: TimeAxis, folds: Folds, rows: Array, drift: bool | str, cells: bool
) -> TrainingVariable:
    """``rows`` are the record's places in the training track."""
    tracker, stage = _learn_tracker(source, codec, axis, folds, rows, drift, cells)
    steps, members, live = source.steps, len(source.members), np.flatnonzero(codec.climate.varying)
    snapshots = -(-int(np.clip(_SNAPSHOT_VALUES // codec.grid.cells, *_SNAPSHOTS)) // members)
    checkpoints = steps[np.linspace(0, len(steps) - 1, _CHECKPOINTS).astype(int)]
    sample = Sample(steps[evenly(len(steps), snapshots)], checkpoints, live[evenly(len(live), _PROBES)])
    encoded, end = _encode(source, codec, tracker, sample)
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
    if basis.patterns is not None and len(basis):
        # The weakest modes kept are the best guide to how many independent fields the patterns were drawn from.
        sums, _ = lagged_products(basis.from_columns(variable.columns)[:, np.argsort(codec.shares)[:3]], 1)
        memory = float(np.clip(sums[1].real.sum() / (sums[0].real.sum() or 1), 0, 0.99))
        independent = encoded.count.max() * (1 - memory**2) / (1 + memory**2)
        left_out, shrinkage = out_of_sample(
            left_out, variable.cell_variance, len(basis) / len(np.unique(basis.wave)), independent
        )
    if codec.noise:
        left_out = np.maximum(
            left_out - codec.relative_noise * (1 - basis.field_variance(basis.column_noise[None])[0]), 0
        )
    return learn_leftover(left_out, np.concatenate(encoded.snapshots), np.concatenate(encoded.probed)), shrinkage
