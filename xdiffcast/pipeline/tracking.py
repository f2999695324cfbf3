"""What is carried along a variable's observations: its drift, its cells' past and its recent errors."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from ..calibration.recent import follow_errors
from ..core.saved import saved
from ..core.sizes import Weighed
from ..core.types import Array
from ..experts.cells.forecaster import CellForecaster, CellPast
from ..transforms.drift import Drift

_NONE = np.zeros(0, int)


@saved("memory")
class Memory(Weighed):
    """All that is known of a variable at some steps, but for its modes. Values are anomalies."""

    steps: Annotated[Array, "int: row"]
    observed: Annotated[Array, "row cell"]
    drift: Annotated[Array, "row drift_part cell"] | None = None
    previous: Annotated[Array, "row cell"] | None = None
    means: Annotated[Array, "row scale cell"] | None = None
    """These two are the rest of the cells' past."""
    expected: Annotated[Array, "row cell"] | None = None
    """The cells' forecast of the next step."""
    recent: Annotated[Array, "row 2 cell"] | None = None
    evidence: Annotated[Array, "row 2 cell"] | None = None

    def rows(self, index: Array | slice) -> "Memory":
        return Memory(**{name: part[index] for name, part in vars(self).items() if part is not None})

    @staticmethod
    def join(parts: list["Memory"]) -> "Memory":
        if len(parts) == 1:
            return parts[0]
        names = [name for name, part in vars(parts[0]).items() if part is not None]
        return Memory(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in names})


@dataclass
class Errors:
    """Of the two kinds that the spread follows."""

    sums: Array
    """(2, kind, cell): of their squares, and of 1 for each that is known."""
    probed: Array
    """(row, kind, probe)"""


@dataclass
class Followed(Weighed):
    """What comes of following a block of observations."""

    after: Memory
    departures: Array
    """The anomalies less the drift."""
    wanted: Memory
    errors: Errors | None


@saved("tracker")
class Tracker:
    drift: Drift | None
    cells: CellForecaster | None
    error_steps: float
    end: Memory | None = None
    """At the end of the training record; None after training on several members."""

    def dims(self) -> dict[str, int]:
        drift = {} if self.drift is None else self.drift.dims()
        return {"row": 1} | drift | ({} if self.cells is None else {"scale": self.cells.scales.size})

    def consistent(self) -> bool:
        def held(memory: Memory) -> list[bool]:
            return [part is None for part in vars(memory).values()]

        same = self.end is None or held(self.end) == held(self.fresh(0, self.end.observed.shape[1]))
        return same and self.error_steps >= 1

    def fresh(self, step: int, cells: int) -> Memory:
        """Just before the first step of observations that have no history."""
        unknown = np.full((1, cells), np.nan, np.float32)
        memory = Memory(np.array([step - 1]), unknown, None if self.drift is None else self.drift.before(step)[None])
        if self.cells is not None:
            memory.previous, memory.expected = unknown, unknown
            memory.means = CellPast.blank(len(self.cells.scales), cells).means
            memory.recent, memory.evidence = np.zeros((2, 1, 2, cells), np.float32)
        return memory

    def moving_mean(self, memory: Memory, leads: Array) -> Array | float:
        """The drift (row, lead, cell) that is expected."""
        return (
            0.0
            if self.drift is None or memory.drift is None
            else self.drift.rule.ahead(memory.drift, memory.steps, leads)
        )

    def departures(self, memory: Memory) -> Array:
        return (memory.observed[:, None] - self.moving_mean(memory, np.zeros(1)))[:, 0]

    def past(self, memory: Memory) -> CellPast:
        assert memory.previous is not None and memory.means is not None
        return CellPast(self.departures(memory), memory.previous, memory.means)

    def _through(self, before: Memory, anomalies: Array, steps: Array, kept: Array, probes: Array) -> Followed:
        """The memory is kept at some rows, the last among them."""
        memory, departures, upcoming = Memory(steps[kept], anomalies[kept]), anomalies, None
        if self.drift is not None and before.drift is not None:
            leads = 1 + (self.cells is not None)
            memory.drift, levels = self.drift.rule.advance(before.drift[0], anomalies, steps, kept, leads)
            in_place = levels[0] if anomalies.dtype == levels.dtype else None
            departures, upcoming = np.subtract(anomalies, levels[0], out=in_place), levels[-1]
        if self.cells is None:
            return Followed(memory.rows(np.array([-1])), departures, memory, None)
        assert before.expected is not None and before.recent is not None and before.evidence is not None
        elapsed, now = np.diff(steps, prepend=before.steps), departures.astype(np.float32, copy=False)
        past, misses = self.cells.follow(self.past(before), now, elapsed, kept)
        if upcoming is not None:
            misses += upcoming
        memory.previous, memory.means, memory.expected = past.previous, past.means, misses[kept]
        misses[:-1] -= anomalies[1:]
        errors = np.concatenate([before.expected - anomalies[:1], misses[:-1]], dtype=np.float32), now
        errors[0][elapsed != 1] = np.nan
        starts = zip(errors, before.recent[0], before.evidence[0])
        means, sums = zip(*(follow_errors(kind, self.error_steps, a, b, kept) for kind, a, b in starts))
        memory.recent, memory.evidence = np.stack(means, axis=2)
        found = Errors(np.stack(sums, axis=1), np.stack([kind[:, probes] for kind in errors], axis=1))
        return Followed(memory.rows(np.array([-1])), departures, memory, found)

    def follow(
        self, before: Memory, anomalies: Array, steps: Array, wanted: Array = _NONE, probes: Array = _NONE
    ) -> Followed:
        """Go through a block in time order, keeping the memory at the ``wanted`` steps."""
        resumed, parts = self._rows_to_end(anomalies, steps), []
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
        return Followed(before, departures, Memory.join([part.wanted for part in parts]), None)

    def _rows_to_end(self, anomalies: Array, steps: Array) -> int:
        """Observations that run through the last training field take up from there all that training remembered."""
        if self.end is None or not (rows := np.flatnonzero(steps == self.end.steps[0])).size:
            return 0
        same = np.allclose(anomalies[rows[0]], self.end.observed[0], rtol=0, atol=1e-5, equal_nan=True)
        return int(rows[0]) + 1 if same else 0
