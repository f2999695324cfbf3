"""The last pass over a training record: it is tracked, and becomes mode columns and sums by cell."""

from dataclasses import dataclass, replace
from itertools import islice
from operator import add, itemgetter
from typing import NamedTuple

import numpy as np

from ...core.arithmetic import evenly, has_nan, tiles
from ...core.sizes import Sized
from ...core.types import Array
from ...experts.history import History
from ...reading.source import Block, Source
from ...runtime import parallel, scheduler
from ...runtime.progress import bar
from ...transforms.preprocessor import Preprocessor
from ..tracking import Tracker

# With n snapshots, the leftover's part in the variance of an area mean is known to within (2 / n) ** 0.5.
_SNAPSHOT_VALUES = 2**20
_SNAPSHOTS = (48, 256)
# Cells whose whole series are kept, for statistics that are pooled; and times at which the slow drift is kept.
_PROBES = 64
_CHECKPOINTS = 8
# Blocks are tracked one after another, and a scheduler that was given them all would read far ahead and hoard them.
_BLOCKS_PER_WORKER = 6
MOST_KEPT = 2 * 10**7
"""A model keeps a record of up to this many values, from which terciles take their edges."""


@dataclass
class Kept:
    """Where the last pass keeps more than sums."""

    snapshots: Array
    checkpoints: Array
    """Steps, as are ``snapshots``."""
    probes: Array
    """Cells."""

    @classmethod
    def of(cls, source: Source, preprocessor: Preprocessor) -> "Kept":
        steps = source.steps
        snapshots = -(-int(np.clip(_SNAPSHOT_VALUES // preprocessor.grid.cells, *_SNAPSHOTS)) // len(source.members))
        checkpoints = steps[np.linspace(0, len(steps) - 1, _CHECKPOINTS).astype(int)]
        live = np.flatnonzero(preprocessor.climate.varying)
        return cls(steps[evenly(len(steps), snapshots)], checkpoints, live[evenly(len(live), _PROBES)])


@dataclass
class RecordSums(Sized):
    """What the last pass gathers from some steps. Sums are by cell, and lists are joined in time."""

    columns: list[Array]
    count: Array
    squares: Array
    left_out: Array
    snapshots: list[Array]
    probed: list[Array]
    """The leftover at the probes."""
    checkpoints: list[History]
    values: list[Array]
    """The record as it came, if it is small enough to keep."""
    holes: list[Array]
    """Where values are missing, if the modes are the whole of a periodic field."""

    def __add__(self, other: "RecordSums") -> "RecordSums":
        return RecordSums(*map(add, vars(self).values(), vars(other).values()))


def _cell_sums(departures: Array, residuals: Array) -> Array:
    """Count the known departures, and sum their squares and the squared residuals, as (3, cell)."""
    sums = np.zeros((3, departures.shape[1]))
    for rows, cells in tiles(*departures.shape):
        parts = [departures[rows, cells], residuals[rows, cells]]
        sums[0, cells] += len(parts[0])
        if has_nan(parts[0]):
            missing = np.isnan(parts[0])
            sums[0, cells] -= missing.sum(axis=0)
            parts = [np.where(missing, 0, part) for part in parts]
        sums[1:, cells] += [np.einsum("rc,rc->c", part, part) for part in parts]
    return sums


def _summarise(departures: Array, steps: Array, preprocessor: Preprocessor, sample: Kept) -> RecordSums:
    """Project a block of ``departures`` (row, cell) onto the modes, and sum up what those leave."""
    columns = preprocessor.project(departures)
    holes = [np.isnan(departures)] if preprocessor.is_complete else []
    if has_nan(departures):
        departures = np.where(preprocessor.climate.varying, departures, 0)
        departures[np.isnan(columns).any(axis=1) & (preprocessor.basis.kind != "none")] = np.nan
    fitted = preprocessor.field(np.nan_to_num(columns), preprocessor.precision)
    residual = np.subtract(departures, fitted, out=fitted)
    sums = _cell_sums(departures, residual)
    count = sums[0]
    squares, left_out = sums[1:] * preprocessor.climate.varying
    snapshots = (residual[np.isin(steps, sample.snapshots)] * preprocessor.climate.varying).astype("f4")
    probed = residual[:, sample.probes].astype("f4")
    return RecordSums([columns], count, squares, left_out, [snapshots], [probed], [], [], holes)


class _Read(NamedTuple):
    anomalies: Array
    steps: Array
    values: list[Array]


def _read(block: Block, preprocessor: Preprocessor, keep: bool) -> _Read:
    return _Read(
        preprocessor.anomalies(block), block.steps, [block.values if block.original is None else block.original] * keep
    )


def _advance(tracker: Tracker, before: History | None, read: _Read) -> History:
    """Move just the drift's state through a block, which is all that the next block must wait for."""
    assert tracker.drift is not None
    before = before or tracker.fresh(read.steps[0], read.anomalies.shape[1])
    is_last = np.arange(len(read.steps)) == len(read.steps) - 1
    states, _ = tracker.drift.rule.advance(np.asarray(before.drift)[0], read.anomalies, read.steps, is_last, 0)
    return replace(before, steps=read.steps[-1:], drift=states)


def _encode(
    tracker: Tracker | None, before: History | None, read: _Read, preprocessor: Preprocessor, sample: Kept
) -> tuple[RecordSums, History | None]:
    """Take the drift out of a block and summarise it, in one task so that the departures stay on one worker."""
    if tracker is None:
        return replace(_summarise(read.anomalies, read.steps, preprocessor, sample), values=read.values), None
    before = before or tracker.fresh(read.steps[0], preprocessor.grid.cells)
    tracked = tracker.update_history(before, read.anomalies, read.steps, sample.checkpoints)
    encoded = _summarise(tracked.departures, read.steps, preprocessor, sample)
    encoded.values = read.values
    encoded.checkpoints = [tracked.wanted]
    return encoded, tracked.after


def encode_training(
    source: Source, preprocessor: Preprocessor, tracker: Tracker | None
) -> tuple[RecordSums, History | None]:
    """Make the last pass over a record. Also give the history at its end."""
    call, share = parallel.caller(source.lazy)
    shared_preprocessor = share(preprocessor)
    shared_tracker = share(tracker)
    sample = Kept.of(source, preprocessor)
    reads = source.through(_read, preprocessor, source.field.size <= MOST_KEPT)
    at_once = _BLOCKS_PER_WORKER * scheduler.workers() if source.lazy else 1
    total: RecordSums | None = None
    memory = None
    with bar(None, f"reading {preprocessor.name}", source.lazy and source.progress) as meter:
        while batch := list(islice(reads, at_once)):
            parts = []
            before = share(memory)
            for rows, read in batch:
                before = before if rows.start and tracker else None
                both = call(_encode, shared_tracker, before, read, shared_preprocessor, sample)
                parts.append(call(itemgetter(0), both))
                before = call(_advance, shared_tracker, before, read) if source.lazy and tracker else None
            if source.lazy:
                both = parallel.read(parallel.together(parallel.fold(parts), call(itemgetter(1), both)))
            encoded, memory = both
            total = encoded if total is None else total + encoded
            meter.update(len(batch))
    assert total is not None
    return total, memory
