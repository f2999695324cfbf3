"""Observations as mode columns and memories, and the steps of them from which forecasts start."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ...core.series import Track, complete_rows
from ...core.types import Array, warn
from ...experts.history import History
from ...reading.alignment import with_unobserved_points
from ...reading.record import Record, read_observations
from ...reading.source import Block, Source
from ...reading.stamps import Times
from ...reading.time_axis import TimeAxis
from ...runtime import parallel
from ...transforms.data_warnings import MASK_STEPS, DataWarnings, check_mask
from ...transforms.preprocessor import Preprocessor
from ..state import ModelState, VariableModel, column_slices
from ..tracking import Tracker
from .inits import choose_inits, inits_among
from .outside import Given, OutsideValues, RawInputs, read_given

# Each chunk of a lazy result replays its block from the start. A memory is as large as a dozen steps, though.
_REPLAYED_VALUES = 2**20
_REPLAYED_STEPS = 12
# Observations that overlap training by this many steps bring most of the history that they need.
_OWN_HISTORY = 24
# A revision's mean square, as a share of that of the change over a step; each step counts up to 1. Another run of the
# same system differs by at least that change, and so has about 0.7.
_REVISION = 0.1


@dataclass
class Piece:
    """Some columns at some steps."""

    steps: Array
    columns: slice
    values: Array
    data_warnings: DataWarnings = field(default_factory=DataWarnings)
    points: Array | None = None

    def of(self, columns: slice) -> "Piece":
        """Select some columns of a piece that has them all."""
        points = None if self.points is None else self.points[:, columns]
        return Piece(self.steps, columns, self.values[:, columns], points=points)

    def rows(self, index: Array | slice) -> "Piece":
        points = None if self.points is None else self.points[index]
        return Piece(self.steps[index], self.columns, self.values[index], points=points)


def assemble(first: int, stop: int, columns: int, axis: TimeAxis, *pieces: Piece) -> Track:
    """Make the track of steps ``first`` to ``stop``, which is missing wherever no piece covers it."""
    values = np.full((stop - first, columns), np.nan)
    points = values.copy() if any(piece.points is not None for piece in pieces) else None
    for piece in pieces:
        rows = slice(*np.searchsorted(piece.steps, [first, stop]))
        values[piece.steps[rows] - first, piece.columns] = piece.values[rows]
        if points is not None and piece.points is not None:
            points[piece.steps[rows] - first, piece.columns] = piece.points[rows]
    return Track(values, first, axis.season(np.arange(first, stop)), points)


@dataclass
class EncodedBlock:
    """One variable's block of observations. If they are lazy, all but the steps are tasks."""

    steps: Array
    piece: Any
    before: Any = None
    anomalies: Any = None
    """With the memory ``before`` them, these give the memory at any of the steps."""


@dataclass
class EncodedVariable:
    """One variable's blocks, its tracker, and the history after them."""

    parts: list[EncodedBlock]
    tracker: Any = None
    after: Any = None
    lazy: bool = False


def _piece(
    preprocessor: Preprocessor,
    departures: Array,
    steps: Array,
    columns: slice,
    data_warnings: DataWarnings,
    limits: Array,
    with_points: bool,
) -> Piece:
    """Project a block of departures (row, cell) on the modes, and note what lies outside the training range."""
    values = preprocessor.project(departures)
    if with_points:  # a filter of the points takes just those that were seen
        data_warnings = replace(data_warnings, holes=0)
    return Piece(
        steps,
        columns,
        values,
        data_warnings.with_columns(values, limits),
        departures * preprocessor.climate.unit if with_points else None,
    )


def _reported(piece: Piece, name: str, _checked: None) -> Piece:
    piece.data_warnings.report(name)
    return piece


def _anomalies(
    source: Source, preprocessor: Any, lazy: bool, recalled: Array | None
) -> Iterator[tuple[Array, Any, Any]]:
    """Yield each block's steps, anomalies and warnings. Those that tasks replay to ``recalled`` steps are short."""
    call = parallel.caller(lazy)[0]
    shortest = max(_REPLAYED_VALUES // source.grid.cells, _REPLAYED_STEPS)
    for rows, block in source.blocks(lazy):
        steps = source.steps[rows]
        anomalies = call(Preprocessor.anomalies, preprocessor, block)
        data_warnings = call(DataWarnings.of, block, preprocessor)
        if not lazy or recalled is None or len(steps) <= shortest or not np.isin(steps, recalled).any():
            yield steps, anomalies, data_warnings
            continue
        for part in np.array_split(np.arange(len(steps)), -(-len(steps) // shortest)):
            yield steps[part], call(np.take, anomalies, part, 0), data_warnings if part[0] == 0 else DataWarnings()


def _source(preprocessor: Preprocessor, record: Record) -> Source:
    return Source(
        record.fields[preprocessor.name],
        preprocessor.grid,
        record.steps,
        transform=preprocessor.quantile_transform,
        learnt=preprocessor.screen,
    )


class Overlap(NamedTuple):
    """What training knew that still holds, for one variable whose observations run through its end."""

    tail: Piece
    end: History | None


def _resuming(tracker: Tracker, overlap: Overlap) -> Tracker:
    return replace(tracker, end=overlap.end)


def encode_variable(
    model: ModelState,
    number: int,
    record: Record,
    before: History | None,
    lazy: bool,
    inits: Array | None = None,
    overlap: Any = None,
) -> EncodedVariable:
    """Track and project all that the ascending steps ``inits`` depend on; by default all of the record.

    ``before`` is its history. If it runs through the end of training, ``overlap`` is that Overlap, or its task.
    """
    variable = model.variables[number]
    columns = column_slices(model.preprocessors)[number]
    preprocessor = variable.preprocessor
    tracker = variable.tracker
    limits = model.limits[:, columns]
    whole = _source(preprocessor, record)
    # The modes have a short memory; what is tracked has no end to it.
    first = 0 if inits is None or tracker is not None else np.searchsorted(record.steps, inits[0] - model.memory)
    source = whole.rows(first, len(record.steps) if inits is None else np.searchsorted(record.steps, inits[-1]) + 1)
    lazy = lazy and source.lazy
    call, share = parallel.caller(lazy)
    shared = share(preprocessor)
    if tracker is not None and before is None:
        before = tracker.fresh(record.steps[0], preprocessor.grid.cells)
    if tracker is not None and lazy:
        tracker = tracker.without_starts()
    encoded = EncodedVariable([], tracker and share(tracker), share(before), lazy)
    if tracker is not None and overlap is not None:
        encoded.tracker = call(_resuming, encoded.tracker, overlap)
    checked = None
    if len(record.steps) >= MASK_STEPS and not model.uses_points:
        checked = call(check_mask, whole.opening(MASK_STEPS, lazy), shared)
    for steps, anomalies, data_warnings in _anomalies(source, shared, lazy, None if tracker is None else inits):
        departures = anomalies
        part = EncodedBlock(steps, None)
        encoded.parts.append(part)
        if tracker is not None:
            if inits is not None and np.isin(steps, inits).any():
                part.before = encoded.after
                part.anomalies = anomalies
            tracked = call(Tracker.update_history, encoded.tracker, encoded.after, anomalies, steps)
            encoded.after = call(attrgetter("after"), tracked)
            departures = call(attrgetter("departures"), tracked)
        part.piece = call(_piece, shared, departures, steps, columns, data_warnings, limits, model.uses_points)
        if lazy:
            part.piece = call(_reported, part.piece, preprocessor.name, checked)
    if not lazy:
        sum((part.piece.data_warnings for part in encoded.parts), DataWarnings()).report(preprocessor.name)
    return encoded


def recall(tracker: Tracker, blocks: list[list[Any]], wanted: Array) -> History:
    """Rebuild the history at the ``wanted`` steps, from what ``EncodedObservations.blocks_at`` gives."""
    found = []
    for before, anomalies, steps in blocks:
        rows = slice(np.searchsorted(steps, wanted[-1], side="right"))
        found.append(tracker.update_history(before, anomalies[rows], steps[rows], wanted).wanted)
    return History.join(found)


@dataclass
class EncodedObservations:
    """Observations that fit a model, and the inits chosen among them."""

    model: ModelState
    times: Times
    steps: Array
    """Of the inits, as are ``times``."""
    tail: list[EncodedBlock]
    """The end of the training record, if the observations follow on from it."""
    outside: OutsideValues
    variables: list[EncodedVariable] = field(default_factory=list)
    lazy: bool = False
    chunk: int = 0
    """The observations' own chunk length in time."""
    histories: list[History | None] | None = None
    """By variable, if the only init is the end of training or of a running forecast."""
    states: list[Array] | None = None
    """By group, at the init of a running forecast."""

    def track(self, inits: slice) -> Any:
        """Make the Track of all that some inits' modes may depend on, or the task that makes it."""
        steps = self.steps[inits]
        parts = [*(part for v in self.variables for part in v.parts), *self.tail]
        first = int(steps[0]) - self.model.memory
        stop = int(steps[-1]) + 1
        needed = [part.piece for part in parts if part.steps[0] < stop and part.steps[-1] >= first]
        return parallel.caller(self.lazy)[0](assemble, first, stop, self.model.columns, self.model.axis, *needed)

    def blocks_at(self, number: int, steps: Array) -> list[list[Any]]:
        """List each block that holds some of these inits, as its history before, anomalies and steps."""
        parts = self.variables[number].parts
        return [
            [part.before, part.anomalies, part.steps]
            for part in parts
            if part.steps[0] <= steps[-1] and part.steps[-1] >= steps[0] and np.isin(steps, part.steps).any()
        ]

    def history_at(self, number: int, steps: Array) -> Any:
        """Make one variable's History at some inits, or its task; None if it has no tracker."""
        if self.histories is not None:
            return self.histories[number]
        tracker = self.variables[number].tracker
        if tracker is None:
            return None
        return parallel.caller(self.lazy)[0](recall, tracker, self.blocks_at(number, steps), steps)


def read_for(model: ModelState, data: Any, what: str = "the observations") -> Record:
    data = with_unobserved_points(data, model.layout.coords) if model.uses_points else data
    return read_observations(data, model.layout, model.axis, what, model.recipe.time)


def _history(model: ModelState) -> list[EncodedBlock]:
    tail = model.tail
    if tail is None:
        return []
    steps = np.arange(tail.start, tail.start + len(tail))
    return [EncodedBlock(steps, Piece(steps, slice(None), tail.values, points=tail.points))]


def _training_anomalies(model: ModelState, variable: VariableModel, columns: slice) -> tuple[Array, Array]:
    """Give the last steps of training, as far as the model holds them, and the anomalies there."""
    preprocessor = variable.preprocessor
    end = variable.tracker and variable.tracker.end
    tail = model.tail
    assert tail is not None
    kept = model.normals.get(preprocessor.name)
    if kept is not None:
        steps = kept.steps[-_OWN_HISTORY:]
        values = kept.values[-_OWN_HISTORY:]
        return steps, _as_anomalies(preprocessor, Block(values, steps, 0))
    last = np.array([tail.start + len(tail) - 1])
    return last, end.observed if end else preprocessor.field(tail.values[-1:, columns], "float64")


def _as_anomalies(preprocessor: Preprocessor, block: Block) -> Array:
    """Give the anomalies of values that have not been through any quantile transform."""
    return preprocessor.anomalies(
        block
        if preprocessor.quantile_transform is None
        else replace(block, values=preprocessor.quantile_transform(block.values, block.steps))
    )


def _is_revision(preprocessor: Preprocessor, known: Array, revisions: Array) -> bool:
    """Tell whether the columns (step, column) changed too little for the observations to be of another run."""
    changes = np.diff(preprocessor.project(known), axis=0) ** 2 @ preprocessor.column_importance
    changes = changes[np.isfinite(changes)]
    usual = changes.mean() if changes.size else 1.0
    return bool(np.minimum(revisions**2 @ preprocessor.column_importance / (usual + 1e-30), 1).mean() <= _REVISION)


def _overlap(variable: VariableModel, tail: Piece, trained: tuple[Array, Array], given: Block, first: int) -> Overlap:
    """Work out what still holds of the ``tail`` and the history, from the ends of training and of the observations."""
    preprocessor = variable.preprocessor
    end = None if variable.tracker is None else variable.tracker.end
    steps, in_training, in_given = np.intersect1d(trained[0], given.steps, return_indices=True)
    known = trained[1][in_training]
    found = _as_anomalies(preprocessor, given)[in_given]
    revisions = preprocessor.project(np.nan_to_num(found - known))
    is_compared = np.isfinite(found - known).any(axis=1)
    if is_compared.any() and not _is_revision(preprocessor, trained[1], revisions[is_compared]):
        if tail.steps[-1] - first < min(_OWN_HISTORY, len(tail.steps) - 1):
            warn(
                f"The observations begin just before the end of training, and {preprocessor.name!r} differs from what "
                "it was there, so they are taken for another run and have no history. If they are a revision, pass "
                "more."
            )
        return Overlap(tail.rows(slice(0)), None)
    if end and steps.size and steps[-1] == end.steps[0]:
        assert variable.tracker is not None
        observed = np.where(np.isnan(found[-1:]), end.observed, found[-1:]).astype(end.observed.dtype)
        now = observed[:, None] - variable.tracker.moving_mean(end, np.zeros(1))
        end = replace(end, observed=observed, frames=np.concatenate([end.frames[:, :-1], now], axis=1, dtype="f4"))
    if not end or end.drift is None:
        return Overlap(tail.rows(tail.steps < first), end)
    # The drift at the repeated steps is known only to the training record.
    revised = tail.rows(complete_rows(tail.values))
    is_revised = np.isin(steps, revised.steps)
    revised.values[np.searchsorted(revised.steps, steps[is_revised])] += revisions[is_revised]
    return Overlap(revised, end)


def _overlaps(model: ModelState, record: Record) -> list[Any]:
    """Make each variable's Overlap, or its task, for observations that run through the end of training."""
    (history,) = _history(model)
    call, share = parallel.caller(record.lazy)
    found = []
    stop = int(np.searchsorted(record.steps, history.steps[-1], side="right"))
    start = max(stop - _OWN_HISTORY, 0)
    for variable, columns in zip(model.variables, column_slices(model.preprocessors)):
        source = _source(variable.preprocessor, record).rows(start, stop)
        given = source.opening(stop - start, record.lazy and source.lazy)
        trained = share(_training_anomalies(model, variable, columns))
        found.append(call(_overlap, share(variable), share(history.piece.of(columns)), trained, given, record.steps[0]))
    return found


def encode_record(model: ModelState, record: Record, chosen: Array, given: Given) -> EncodedObservations:
    """Encode observations for the inits at the positions ``chosen``."""
    outside = OutsideValues.remembered(model).given(given, record.lazy)
    model = outside.model
    history = _history(model)
    overlaps = [None] * len(model.variables)
    follows_training = bool(history) and record.steps[0] > history[0].steps[-1]
    if history and not follows_training:
        steps = history[0].steps
        history = []
        if steps[-1] <= record.steps[chosen[-1]]:
            overlaps = _overlaps(model, record)
            call = parallel.caller(record.lazy)[0]
            history = [EncodedBlock(steps, call(attrgetter("tail"), overlap)) for overlap in overlaps]
    variables = []
    for number, (variable, overlap) in enumerate(zip(model.variables, overlaps)):
        before = variable.tracker.end if follows_training and variable.tracker is not None else None
        variables.append(encode_variable(model, number, record, before, record.lazy, record.steps[chosen], overlap))
    chunk = max((max(field.chunks[0]) for field in record.fields.values() if field.chunks), default=0)
    return EncodedObservations(
        model,
        record.times.rows(chosen),
        record.steps[chosen],
        history,
        outside,
        variables,
        record.lazy,
        chunk,
    )


def encode_observations(model: ModelState, obs: Any, inits: Any, raw: RawInputs | None = None) -> EncodedObservations:
    """Read and encode ``obs``; or without any, start from the end of the training record."""
    given = read_given(model, obs, raw or RawInputs())
    if obs is not None:
        record = read_for(model, obs)
        return encode_record(model, record, inits_among(record, inits), given)
    history = _history(model)
    if not history:
        raise ValueError(
            "This model was fitted on several members, so its training record has no single end. "
            "Pass observations, as in model.forecast(ds.isel(member=0), leads=...)."
        )
    stamps = model.period[1:]
    labels = model.axis.labelled("time", stamps, {}).values
    times = Times(model.layout.time, stamps, np.zeros(1, int), labels, clock=model.axis.clock)
    choose_inits(times, inits, model.axis)
    outside = OutsideValues.remembered(model).given(given, False)
    ends = [None if variable.tracker is None else variable.tracker.end for variable in model.variables]
    return EncodedObservations(outside.model, times, history[0].steps[-1:], history, outside, histories=ends)
