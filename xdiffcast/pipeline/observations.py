"""Observations as mode columns, and the rows of them from which forecasts start."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..core.series import Track
from ..core.types import Array
from ..encoding.codec import FieldCodec, Findings
from ..reading.record import Record, read_observations
from ..reading.source import Block, Source, add_each
from ..reading.time_axis import TimeAxis
from ..runtime import parallel
from ..runtime.scheduler import warn_user
from .state import ModelState, column_slices


@dataclass
class Piece:
    """Some columns at some steps."""

    steps: Array
    columns: slice
    values: Array


def _encode(block: Block, variable: FieldCodec, columns: slice) -> tuple[list[Piece], Findings]:
    values, findings = variable.encode(block)
    return [Piece(block.steps, columns, values)], findings


def _report(name: str, findings: Findings, pieces: list[Piece], limits: Array) -> None:
    absent, intruding = int(findings.absent.sum()) * (findings.steps > 1), int(findings.intruding.sum())
    if absent or intruding:
        raise ValueError(
            f"{name!r} has another mask than in training: {absent} cells that had data are always missing, and "
            f"{intruding} masked cells have data. Fill the former, mask the latter with "
            f"obs.where(training[{name!r}].notnull().any('time')), or fit again on the common mask."
        )
    if findings.screened:
        warn_user(f"{name!r} holds {findings.screened} infinite or fill values, which are treated as missing.")
    if findings.holes:
        warn_user(
            f"{name!r} has {findings.holes} scattered missing values. They are estimated from the other cells; "
            "a step that lacks more than half of its cells counts as a gap."
        )
    if outside := sum(int(((p.values < limits[0]) | (p.values > limits[1])).any(axis=1).sum()) for p in pieces):
        warn_user(
            f"At {outside} steps {name!r} lies well outside the range seen in training, so forecasts from them are "
            "extrapolations. Check its units; for a drifting record, fit with trend=True or on later data."
        )


def _encode_and_report(block: Block, variable: FieldCodec, columns: slice, limits: Array) -> list[Piece]:
    pieces, findings = _encode(block, variable, columns)
    _report(variable.name, findings, pieces, limits)
    return pieces


def assemble(pieces: list[list[Piece]], first: int, stop: int, columns: int, axis: TimeAxis) -> Track:
    """The track of steps ``first`` to ``stop``, missing wherever no piece covers it."""
    values = np.full((stop - first, columns), np.nan)
    for piece in (piece for group in pieces for piece in group):
        rows = slice(*np.searchsorted(piece.steps, [first, stop]))
        values[piece.steps[rows] - first, piece.columns] = piece.values[rows]
    return Track(values, first, axis.season(np.arange(first, stop)))


@dataclass
class EncodedObservations:
    """Observations that fit a model, and the inits chosen among them."""

    model: ModelState
    stamps: Array
    steps: Array
    """Of the inits, as are ``stamps``."""
    parts: list[tuple[int, int, Any]]
    """The first and last step of each list of pieces, or of each task that makes one."""
    lazy: bool = False
    chunk: int = 0
    """The observations' own chunk length in time."""

    def track(self, inits: slice) -> Any:
        """All that some inits may depend on: a Track, or for lazy observations a task that makes one."""
        steps = self.steps[inits]
        first, stop = int(steps[0]) - self.model.memory, int(steps[-1]) + 1
        needed = [part for start, end, part in self.parts if start < stop and end >= first]
        arguments = first, stop, self.model.columns, self.model.axis
        return parallel.task(_assemble_parts, *arguments, *needed) if self.lazy else assemble(needed, *arguments)


def _assemble_parts(first: int, stop: int, columns: int, axis: TimeAxis, *parts: list[Piece]) -> Track:
    return assemble(list(parts), first, stop, columns, axis)


def encode_record(model: ModelState, record: Record, lazy: bool) -> list[tuple[int, int, Any]]:
    parts: list[tuple[int, int, Any]] = []
    for variable, columns in zip(model.variables, column_slices(model.variables)):
        source, limits = (
            Source(record.fields[variable.name], variable.grid, record.steps),
            model.limits[:, columns],
        )
        if lazy and source.lazy:
            tasks = source.tasks(_encode_and_report, variable, columns, limits)
            parts += [(record.steps[rows.start], record.steps[rows.stop - 1], item) for rows, item in tasks]
        else:
            pieces, findings = source.fold(_encode, variable, columns, merge=add_each)
            _report(variable.name, findings, pieces, limits)
            parts += [(piece.steps[0], piece.steps[-1], [piece]) for piece in pieces]
    return parts


def _choose_inits(stamps: Array, inits: Any, axis: TimeAxis) -> Array:
    """Ascending positions of ``inits``, which are labels as ``.sel`` takes them."""
    positions = xr.DataArray(np.arange(len(stamps)), {"time": stamps}, "time")
    if inits is None:
        return positions.values
    if isinstance(inits, slice):
        found = [positions.sel(time=inits).values]
    else:
        labels = np.atleast_1d(np.asarray(inits, object if isinstance(inits, list | tuple) else None)).ravel()
        if labels.dtype == stamps.dtype and np.isin(labels, stamps).all():
            return np.unique(np.searchsorted(stamps, labels))
        found = [_find_init(positions, label, axis) for label in labels]
    if not sum(map(len, found)):
        raise ValueError(f"inits={inits!r} selects none of the times from {stamps[0]} to {stamps[-1]}.")
    return np.unique(np.concatenate(found))


def _find_init(positions: xr.DataArray, label: Any, axis: TimeAxis) -> Array:
    stamps = positions["time"].values
    try:
        if axis.kind == "numeric":
            return np.atleast_1d(positions.sel(time=label, method="nearest", tolerance=0.01 * axis.step).values)
        if not isinstance(label, int | float | np.number):
            return np.atleast_1d(positions.sel(time=str(label) if isinstance(label, str) else label).values)
    except (KeyError, TypeError, ValueError):
        pass
    raise ValueError(
        f"The init {label!r} is not among the times from {stamps[0]} to {stamps[-1]}. "
        "Pass time labels of the observations, such as obs.time[::10], or a slice of them."
    )


def encode_observations(model: ModelState, obs: Any, inits: Any) -> EncodedObservations:
    parts: list[tuple[int, int, Any]] = []
    tail, last = model.tail, None
    if tail is not None:
        steps = np.arange(tail.start, tail.start + len(tail))
        parts, last = [(steps[0], steps[-1], [Piece(steps, slice(None), tail.values)])], steps[-1:]
    if obs is None:
        if last is None:
            raise ValueError(
                "This model was fitted on several members, so its training record has no single end. "
                "Pass observations, as in model.forecast(ds.isel(member=0), leads=...)."
            )
        _choose_inits(model.period[1:], inits, model.axis)
        return EncodedObservations(model, model.period[1:], last, parts)

    record = read_observations(obs, model.layout, model.axis)
    chosen = _choose_inits(record.stamps, inits, model.axis)
    # Observations that overlap the training period may be of another run, so its end is no history for them.
    if last is None or record.steps[0] <= last[0]:
        parts = []
    wanted = slice(int(np.searchsorted(record.steps, record.steps[chosen[0]] - model.memory)), chosen[-1] + 1)
    used = Record({n: field[wanted] for n, field in record.fields.items()}, record.stamps[wanted], record.steps[wanted])
    chunk = max((max(field.chunks[0]) for field in used.fields.values() if field.chunks), default=0)
    parts += encode_record(model, used, record.lazy)
    return EncodedObservations(model, record.stamps[chosen], record.steps[chosen], parts, record.lazy, chunk)
