"""What is carried along a variable's observations: its drift, its experts' states and its recent errors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np

from ..calibration.recent import follow_errors
from ..calibration.volatility import SPELL_STEPS
from ..core.saved import saved
from ..core.sizes import Sized
from ..core.types import Array
from ..experts.protocol import Expert, State, unknown
from ..transforms.drift import Drift

_NONE = np.zeros(0, int)


@saved("memory")
class Memory(Sized):
    """All that is known of a variable at some steps, but for its modes. Values are anomalies."""

    steps: Annotated[Array, "int: row"]
    observed: Annotated[Array, "row cell"]
    drift: Annotated[Array, "row drift_part cell"] | None = None
    expected: Annotated[Array, "row cell"] | None = None
    """An expert's forecast of the next step."""
    recent: Annotated[Array, "row 2 cell"] | None = None
    evidence: Annotated[Array, "row 2 cell"] | None = None
    states: list[State] = field(default_factory=list)
    spell: Annotated[Array, "row 2 cell"] | None = None
    """As ``recent`` and ``evidence``, for just the last few one-step errors."""

    @staticmethod
    def _merge(parts: Sequence["Memory"], merge: Callable[[list[Array]], Array]) -> "Memory":
        def merged(records: Sequence[dict[str, Any]]) -> dict[str, Any]:
            names = [name for name, value in records[0].items() if isinstance(value, np.ndarray)]
            return {name: merge([record[name] for record in records]) for name in names}

        states = list(map(merged, zip(*(part.states for part in parts))))
        return Memory(**merged(list(map(vars, parts))), states=states)

    def rows(self, index: Array | slice) -> "Memory":
        return self._merge([self], lambda arrays: arrays[0][index])

    @staticmethod
    def join(parts: list["Memory"]) -> "Memory":
        return parts[0] if len(parts) == 1 else Memory._merge(parts, np.concatenate)

    @property
    def shapes(self) -> list[dict[str, tuple[int, ...]]]:
        return [
            {k: v.shape for k, v in part.items() if isinstance(v, np.ndarray)} for part in (vars(self), *self.states)
        ]


@dataclass
class Errors:
    """Of the two kinds that the spread follows."""

    sums: Array
    """(2, kind, cell): of their squares, and of 1 for each that is known."""
    probed: Array
    """(row, kind, probe)"""


@dataclass
class TrackedBlock(Sized):
    """What comes of following a block of observations."""

    after: Memory
    departures: Array
    """The anomalies less the drift."""
    wanted: Memory
    errors: Errors | None


@saved("tracker")
class Tracker:
    drift: Drift | None
    experts: list[Expert]
    error_steps: float
    end: Memory | None = None
    """At the end of the training record; None after training on several members, or if another run is followed."""

    def dims(self) -> dict[str, int]:
        return {"row": 1} | ({} if self.drift is None else self.drift.dims())

    def consistent(self) -> bool:
        same = self.end is None or self.end.shapes == self.fresh(0, self.end.observed.shape[1]).shapes
        return same and self.error_steps >= 1

    @property
    def depth(self) -> int:
        """How many fields the memory of one step is as large as."""
        return sum(math.prod(shape[:-1]) for part in self.fresh(0, 0).shapes for shape in part.values())

    def fresh(self, step: int, cells: int) -> Memory:
        """Just before the first step of observations that have no history."""
        memory = Memory(
            np.array([step - 1]), unknown(cells), None if self.drift is None else self.drift.before(step)[None]
        )
        if self.experts:
            memory.expected, memory.states = unknown(cells), [expert.start(cells) for expert in self.experts]
            memory.recent, memory.evidence = np.zeros((2, 1, 2, cells), np.float32)
            memory.spell = np.zeros((1, 2, cells), np.float32)
        return memory

    def moving_mean(self, memory: Memory, leads: Array) -> Array | float:
        """The drift (row, lead, cell) that is expected."""
        return (
            0.0
            if self.drift is None or memory.drift is None
            else self.drift.rule.ahead(memory.drift, memory.steps, leads)
        )

    def states(self, memory: Memory) -> list[State]:
        """As the experts are handed them."""
        now = (memory.observed[:, None] - self.moving_mean(memory, np.zeros(1)))[:, 0]
        return [state | {"now": now} for state in memory.states]

    def _through(self, before: Memory, anomalies: Array, steps: Array, kept: Array, probes: Array) -> TrackedBlock:
        """The memory is kept at some rows, the last among them."""
        memory, departures, upcoming = Memory(steps[kept], anomalies[kept]), anomalies, None
        if self.drift is not None and before.drift is not None:
            leads = 1 + bool(self.experts)
            memory.drift, levels = self.drift.rule.advance(before.drift[0], anomalies, steps, kept, leads)
            in_place = levels[0] if anomalies.dtype == levels.dtype else None
            departures, upcoming = np.subtract(anomalies, levels[0], out=in_place), levels[-1]
        if not self.experts:
            return TrackedBlock(memory.rows(np.array([-1])), departures, memory, None)
        assert before.expected is not None and before.recent is not None and before.evidence is not None
        assert before.spell is not None
        elapsed, now = np.diff(steps, prepend=before.steps), departures.astype(np.float32, copy=False)
        tracked = [expert.follow(state, now, elapsed, kept) for expert, state in zip(self.experts, self.states(before))]
        misses = next((ahead for _, ahead in tracked if ahead is not None), None)
        misses = now.copy() if misses is None else misses
        if upcoming is not None:
            misses += upcoming
        memory.states, memory.expected = [state for state, _ in tracked], misses[kept]
        misses[:-1] -= anomalies[1:]
        errors = np.concatenate([before.expected - anomalies[:1], misses[:-1]], dtype=np.float32), now
        errors[0][elapsed != 1] = np.nan
        starts = zip(errors, before.recent[0], before.evidence[0])
        means, sums = zip(*(follow_errors(kind, self.error_steps, a, b, kept) for kind, a, b in starts))
        memory.recent, memory.evidence = np.stack(means, axis=2)
        spell, _ = follow_errors(errors[0], SPELL_STEPS, before.spell[0, 0], before.spell[0, 1], kept)
        memory.spell = spell.swapaxes(0, 1)
        found = Errors(np.stack(sums, axis=1), np.stack([kind[:, probes] for kind in errors], axis=1))
        return TrackedBlock(memory.rows(np.array([-1])), departures, memory, found)

    def follow(
        self, before: Memory, anomalies: Array, steps: Array, wanted: Array = _NONE, probes: Array = _NONE
    ) -> TrackedBlock:
        """Go through a block in time order, keeping the memory at the ``wanted`` steps."""
        resumed, parts = self._rows_to_end(steps), []
        cuts = np.unique([0, resumed, len(steps)])
        for rows in map(slice, cuts[:-1], cuts[1:]):
            kept = np.isin(steps[rows], np.append(wanted, steps[rows][-1]))
            parts.append(part := self._through(before, anomalies[rows], steps[rows], kept, probes))
            if self.end is not None and rows.stop == resumed:
                part.after, part.wanted = self.end, Memory.join([part.wanted.rows(slice(-1)), self.end])
            if not np.isin(part.wanted.steps[-1], wanted):
                part.wanted = part.wanted.rows(np.arange(len(part.wanted.steps) - 1))
            before = part.after
        if len(parts) == 1:
            return parts[0]
        departures = np.concatenate([part.departures for part in parts])
        return TrackedBlock(before, departures, Memory.join([part.wanted for part in parts]), None)

    def _rows_to_end(self, steps: Array) -> int:
        """Observations that run through the step of ``end`` take up from there all that training remembered."""
        if self.end is None or self.end.steps[0] not in steps:
            return 0
        return int(np.searchsorted(steps, self.end.steps[0])) + 1
