"""Carrying a variable's history along its observations: the drift, the last fields and the recent errors."""

import math
import operator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Annotated, Any

import numpy as np

from ..calibration.recent import SPELL_STEPS, follow_errors
from ..core.saved import derived, saved
from ..core.sizes import Sized
from ..core.types import Array
from ..experts.history import History, HistorySpec, frames_at, unknown
from ..experts.protocol import FittedExpert
from ..stats.ridge import as_run
from ..stats.running import running_means
from ..stats.stack import Weights
from ..transforms.drift import Drift

_NONE = np.zeros(0, int)


@saved("stack_entry")
class StackEntry:
    """A fitted expert, the cells that it forecasts, and its weights in them."""

    expert: FittedExpert
    cells: Annotated[Array, "int: _"]
    weights: Weights

    def dims(self) -> dict[str, int]:
        return {"cell": len(self.cells)}

    def consistent(self) -> bool:
        return len(self.cells) > 0 and self.cells[0] >= 0 and bool((np.diff(self.cells) > 0).all())

    @property
    def index(self) -> Array | slice:
        return as_run(self.cells)

    def shown(self, history: History) -> History:
        """Select the part of a history that this expert is shown."""
        return history.of_cells(self.index, self.expert.needs.frames)


def with_recent_errors(
    history: History, before: History, errors: tuple[Array, Array], kept: Array, error_steps: float
) -> Array:
    """Add the running means of the squared errors to ``history``, which is at the rows that are ``kept``.

    ``errors`` (row, cell) are those of the forecasts from one step earlier, and the departures. Returns the sums
    (2, kind, cell) of their squares, and of 1 for each that is known.
    """
    nothing = np.zeros((1, 2, errors[0].shape[1]), np.float32)
    recent, evidence, spell = (
        nothing if one is None else one for one in (before.recent, before.evidence, before.spell)
    )
    starts = zip(errors, recent[0], evidence[0])
    means, sums = zip(*(follow_errors(kind, error_steps, squares, seen, kept) for kind, squares, seen in starts))
    history.recent, history.evidence = np.stack(means, axis=2)
    history.spell = follow_errors(errors[0], SPELL_STEPS, spell[0, 0], spell[0, 1], kept)[0].swapaxes(0, 1)
    return np.stack(sums, axis=1)


@dataclass
class TrackedBlock(Sized):
    """What comes of following a block of observations."""

    after: History
    departures: Array
    """The anomalies less the drift."""
    wanted: History


@saved("tracker")
class Tracker:
    """What follows one variable's observations: its drift, and the experts whose history must be kept."""

    drift: Drift | None
    stack: list[StackEntry]
    """In the order in which they move the modes' forecast. The first is the cells' regression."""
    error_steps: float
    end: History | None = None
    """At the end of the training record; None after training on several members, or if another run is followed."""

    def dims(self) -> dict[str, int]:
        return {"row": 1} | ({} if self.drift is None else self.drift.dims())

    def consistent(self) -> bool:
        if self.end is None:
            return self.error_steps >= 1
        fresh = self.fresh(0, self.end.observed.shape[1])
        shapes = [{name: values.shape for name, values in one.arrays.items()} for one in (self.end, fresh)]
        return shapes[0] == shapes[1] and self.end.scales == fresh.scales and self.error_steps >= 1

    @derived
    def needs(self) -> HistorySpec:
        return reduce(operator.or_, (entry.expert.needs for entry in self.stack), HistorySpec())

    @property
    def depth(self) -> int:
        """The number of fields that the history at one step is as large as."""
        return sum(math.prod(values.shape[:-1]) for values in self.fresh(0, 0).arrays.values())

    def fresh(self, step: int, cells: int) -> History:
        """Make the history just before the first ``step`` of observations that have none."""
        history = History.blank(step - 1, cells, self.needs)
        history.drift = None if self.drift is None else self.drift.before(step)[None]
        if self.stack:
            history.expected = unknown(1, cells)
            history.recent, history.evidence, history.spell = np.zeros((3, 1, 2, cells), np.float32)
        return history

    def without_starts(self) -> "Tracker":
        """Drop the states from which a history may start. On a large grid they are a sixth of what a worker holds."""
        if self.drift is None:
            return replace(self, end=None)
        drift = replace(self.drift, steps=self.drift.steps[:1], states=self.drift.states[:1].copy())
        return replace(self, drift=drift, end=None)

    def moving_mean(self, history: History, leads: Array) -> Array | float:
        """Forecast the drift (row, lead, cell)."""
        if self.drift is None or history.drift is None:
            return 0.0
        return self.drift.rule.ahead(history.drift, history.steps, leads)

    def _through(self, before: History, anomalies: Array, steps: Array, kept: Array) -> TrackedBlock:
        """Follow ``anomalies`` (row, cell), and keep the history at the rows ``kept``, the last among them."""
        departures = anomalies
        states = None
        upcoming: Array | float = 0.0
        if self.drift is not None and before.drift is not None:
            leads = 1 + bool(self.stack)
            states, levels = self.drift.rule.advance(
                before.drift[0], anomalies, steps, kept, leads, self.drift.followed
            )
            departures = np.subtract(anomalies, levels[0], out=levels[0] if anomalies.dtype == levels.dtype else None)
            upcoming = levels[-1]
        elapsed = np.diff(steps, prepend=before.steps)
        if not self.stack:
            frames = departures[kept, None].astype(np.float32)
            history = History(steps[kept], anomalies[kept], frames, frames[:, :0], (), states)
            return TrackedBlock(history.rows(np.array([-1])), departures, history)
        now = departures.astype(np.float32, copy=False)
        means = running_means(now, np.array(before.scales), before.means[0], elapsed)
        frames = frames_at(before.frames[0], now, elapsed, kept)
        history = History(steps[kept], anomalies[kept], frames, means[kept], before.scales, states)
        # The spread follows the first expert's errors, so it forecasts from every row.
        pairs = frames_at(before.frames[0, -2:], now, elapsed, slice(None))
        first: Any = self.stack[0].expert
        at_every_row = History(steps, anomalies, pairs, means, before.scales)
        expected = first.predict(at_every_row, None, np.ones(1, int)).mean[:, 0]
        expected += upcoming
        history.expected = expected[kept]
        errors = np.concatenate([np.asarray(before.expected), expected[:-1]], dtype=np.float32)
        errors -= anomalies
        errors[elapsed != 1] = np.nan
        with_recent_errors(history, before, (errors, now), kept, self.error_steps)
        return TrackedBlock(history.rows(np.array([-1])), departures, history)

    def update_history(self, before: History, anomalies: Array, steps: Array, wanted: Array = _NONE) -> TrackedBlock:
        """Follow a block of ``anomalies`` (row, cell) in time, and keep the history at ``wanted`` steps."""
        resumed = self._rows_to_end(steps)
        parts = []
        cuts = np.unique([0, resumed, len(steps)])
        for rows in map(slice, cuts[:-1], cuts[1:]):
            kept = np.isin(steps[rows], np.append(wanted, steps[rows][-1]))
            part = self._through(before, anomalies[rows], steps[rows], kept)
            parts.append(part)
            if self.end is not None and rows.stop == resumed:
                part.after = self.end
                part.wanted = History.join([part.wanted.rows(slice(-1)), self.end])
            if not np.isin(part.wanted.steps[-1], wanted):
                part.wanted = part.wanted.rows(np.arange(len(part.wanted.steps) - 1))
            before = part.after
        if len(parts) == 1:
            return parts[0]
        departures = np.concatenate([part.departures for part in parts])
        return TrackedBlock(before, departures, History.join([part.wanted for part in parts]))

    def _rows_to_end(self, steps: Array) -> int:
        """Count the rows up to the end of training. From there on, all that training remembered is taken up."""
        if self.end is None or self.end.steps[0] not in steps:
            return 0
        return int(np.searchsorted(steps, self.end.steps[0])) + 1
