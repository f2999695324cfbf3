"""What is carried along a variable's observations: its drift, its cells' past and its recent errors."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from ..calibration.recent import follow_errors
from ..core.linalg import blocks
from ..core.saved import saved
from ..core.types import Array
from ..encoding.drift import Drift
from ..forecasters.cells.forecaster import CellForecaster, CellPast

# Small enough that the many passes over a part find it in cache.
_PART_VALUES, _FEWEST_ROWS = 2**17, 8
_NEXT = np.ones(1, int)


@saved("memory")
class Memory:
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
class Followed:
    """What comes of following a block of observations."""

    after: Memory
    departures: Array
    """The anomalies less the drift."""
    wanted: Memory
    errors: Array | None
    """(row, 2, cell), of the two kinds that the spread follows, if they were asked for."""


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

    def _through(self, before: Memory, anomalies: Array, steps: Array) -> tuple[Memory, Array, Array | None]:
        """The memory, the departures and the errors at every row."""
        memory = Memory(steps, anomalies)
        if self.drift is not None and before.drift is not None:
            memory.drift = self.drift.rule.follow(before.drift[0], anomalies, steps)
        departures = self.departures(memory)
        if self.cells is None:
            return memory, departures, None
        assert before.expected is not None and before.recent is not None and before.evidence is not None
        elapsed = np.diff(steps, prepend=before.steps)
        past = CellPast.following(self.past(before), departures, elapsed, self.cells.scales)
        memory.previous, memory.means = past.previous, past.means
        memory.expected = expected = (self.cells.predict(past, _NEXT) + self.moving_mean(memory, _NEXT))[:, 0]
        errors = np.stack([anomalies - np.concatenate([before.expected, expected[:-1]]), past.now], 1, dtype=np.float32)
        errors[elapsed != 1, 0] = np.nan
        memory.recent, memory.evidence = follow_errors(errors, self.error_steps, before.recent[0], before.evidence[0])
        return memory, departures, errors

    def follow(
        self, before: Memory, anomalies: Array, steps: Array, wanted: Array | None = None, with_errors: bool = False
    ) -> Followed:
        """Go through a block in time order, keeping the memory at the ``wanted`` steps."""
        rows = max(_FEWEST_ROWS, _PART_VALUES // anomalies.shape[1])
        resumed = self._rows_to_end(anomalies, steps)
        cuts = np.unique([*(part.start for part in blocks(len(steps), rows)), resumed, len(steps)])
        kept, departures, errors = [], np.empty_like(anomalies), []
        for part in map(slice, cuts[:-1], cuts[1:]):
            memory, departures[part], found = self._through(before, anomalies[part], steps[part])
            if self.end is not None and part.stop == resumed:
                memory = Memory.join([memory.rows(slice(-1)), self.end])
            before = memory.rows(np.array([-1]))
            kept.append(memory.rows(np.isin(steps[part], [] if wanted is None else wanted)))
            errors += [found] if with_errors and found is not None else []
        return Followed(before, departures, Memory.join(kept), np.concatenate(errors) if errors else None)

    def _rows_to_end(self, anomalies: Array, steps: Array) -> int:
        """Observations that run through the last training field take up from there all that training remembered."""
        if self.end is None or not (rows := np.flatnonzero(steps == self.end.steps[0])).size:
            return 0
        same = np.allclose(anomalies[rows[0]], self.end.observed[0], rtol=0, atol=1e-5, equal_nan=True)
        return int(rows[0]) + 1 if same else 0
