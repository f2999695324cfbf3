"""The fitted regressions of a variable's cells."""

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np

from ...core.compiled import compiled, require_fitting
from ...core.saved import derived, saved
from ...core.series import interpolate_leads
from ...core.types import Array
from ...stats.running import running_mean, slots_of
from ...stats.stack import ExpertForecast
from ..protocol import Expert, Inits, State, unknown

# The loops take this many cells at a time, so that their work stays in cache and vectorises.
_TILE = 1024


@dataclass
class CellPast:
    """Departures from the drift (row, cell), NaN where missing."""

    now: Array
    previous: Array
    means: Array
    """(row, time scale, cell)"""

    @classmethod
    def following(cls, start: "CellPast", departures: Array, elapsed: Array, scales: Array) -> "CellPast":
        """At each row of ``departures``, going on from the last row of ``start``."""
        now = np.ascontiguousarray(departures, np.float32)
        previous = np.concatenate([start.now[-1:], now[:-1]])
        previous[elapsed != 1] = np.nan
        means = [running_mean(now, steps, mean, elapsed) for steps, mean in zip(scales, start.means[-1])]
        return cls(now, previous, np.stack(means, axis=1))

    @classmethod
    def blank(cls, scales: int, cells: int) -> "CellPast":
        return cls(unknown(cells), unknown(cells), np.zeros((1, scales, cells), np.float32))

    @property
    def state(self) -> State:
        return {"previous": self.previous, "means": self.means}


def feature_count(scales: int, neighbours: int) -> int:
    """A cell's last two values and its running means; its neighbours now; and the nearer half of them a step ago."""
    return 2 + scales + neighbours + neighbours // 2


class _Shifts(NamedTuple):
    """Neighbours as the offset that most cells share, which is far faster to read, and the exceptions to it."""

    offsets: Array
    """(neighbour)"""
    starts: Array
    """(neighbour, tile + 1): where each tile's exceptions begin."""
    cells: Array
    others: Array

    @classmethod
    def of(cls, neighbours: Array) -> "_Shifts":
        count = neighbours.shape[1]
        steps = neighbours - np.arange(count)
        # Land is its own neighbour, and says nothing of the grid.
        offsets = np.array([np.bincount(row[row != 0] + count, minlength=1).argmax() - count for row in steps], int)
        kinds, cells = np.nonzero(steps != offsets[:, None])
        edges = np.arange(len(neighbours))[:, None] * count + np.append(np.arange(0, count, _TILE), count)
        others = neighbours[kinds, cells].astype(np.uint32)
        return cls(offsets, np.searchsorted(kinds * count + cells, edges), (cells % _TILE).astype(np.uint32), others)


@compiled(fastmath={"contract"})
def _regress(
    now: Array,
    previous: Array,
    means: Array,
    fading: Array,
    slots: Array,
    shifts: Any,
    model: Any,
    work: Any,
    result: Array,
) -> None:
    """Without ``fading``, ``previous`` and ``means`` are given at every row.

    With it they are carried on from their first row, and the means are kept in the slots after that. It is (row,
    1 + scale): whether the row follows on from the last, and what is left of each mean across the gap if not.
    """
    (offsets, starts, exceptions, others), (coefficients, nearest_sampled, rates) = shifts, model
    past_features, count, cells, carried = 2 + len(rates), len(offsets), now.shape[1], len(fading) > 0
    features, weights, nothing = work
    for tile in range((cells + _TILE - 1) // _TILE):
        start, size = tile * _TILE, min(_TILE, cells - tile * _TILE)
        for lead in range(len(weights)):
            for k in range(len(features)):
                for i in range(size):
                    weights[lead, k, i] = coefficients[lead, k, nearest_sampled[start + i]]
        for row in range(len(now)):
            before = previous[row if not carried else 0]
            if carried and (row > 0 or fading[row, 0] == 0):
                before = now[row - 1] if fading[row, 0] else nothing
            present, earlier, first, second = now[row, start:], before[start:], features[0], features[1]
            for i in range(size):
                first[i], second[i] = present[i], present[i] if np.isnan(earlier[i]) else earlier[i]
            for scale in range(len(rates)):
                mean = features[2 + scale]
                if not carried or row == 0:
                    given = means[0 if carried else row, scale, start:]
                    for i in range(size):
                        mean[i] = given[i]
                if carried:
                    kept, rate = fading[row, 1 + scale], rates[scale]
                    for i in range(size):
                        value = np.float32(0) if np.isnan(first[i]) else first[i]
                        mean[i] = kept * mean[i] + rate * (value - kept * mean[i])
                    if slots[row] >= 0:
                        for i in range(size):
                            means[1 + slots[row], scale, start + i] = mean[i]
            for k in range(count + count // 2):
                source, filled, stand_in = (
                    now[row] if k < count else before,
                    features[past_features + k],
                    features[k // count],
                )
                shifted = start + offsets[k % count]
                skipped = min(max(-shifted, 0), size)
                line, inside = source[max(shifted, 0) :], filled[skipped:]
                for i in range(min(size - skipped, len(line))):
                    inside[i] = line[i]
                for entry in range(starts[k % count, tile], starts[k % count, tile + 1]):
                    filled[exceptions[entry]] = source[others[entry]]
                for i in range(size):
                    filled[i] = stand_in[i] if np.isnan(filled[i]) else filled[i]
            for lead in range(len(weights)):
                total = result[row, lead, start : start + size]
                for i in range(size):
                    total[i] = 0
                for k in range(len(features)):
                    weight, feature = weights[lead, k], features[k]
                    for i in range(size):
                        total[i] += weight[i] * feature[i]


@saved("cells")
class CellRegression(Expert):
    """A value that is missing is replaced by the cell's own; a cell that is missing now has no forecast."""

    scales: Annotated[Array, "scale"]
    """Of the running means, in steps."""
    neighbours: Annotated[Array, "int: _ cell"]
    nearest_sampled: Annotated[Array, "int: cell"]
    """Whose coefficients each cell uses: on a large grid, those of a cell nearby."""
    leads: Annotated[Array, "int: knot"]
    coefficients: Annotated[Array, "knot _ sampled"]

    name = "local regression"

    def consistent(self) -> bool:
        inside = bool(((self.neighbours >= 0) & (self.neighbours < len(self.nearest_sampled))).all())
        features = feature_count(len(self.scales), len(self.neighbours))
        inside &= bool(((self.nearest_sampled >= 0) & (self.nearest_sampled < self.coefficients.shape[2])).all())
        return inside and self.coefficients.shape[1] == features and bool((self.scales >= 1).all())

    @derived
    def _shifts(self) -> _Shifts:
        return _Shifts.of(self.neighbours)

    def _run(self, past: CellPast, fading: Array, slots: Array, leads: Array) -> Array:
        now, previous, means = (np.ascontiguousarray(part, np.float32) for part in vars(past).values())
        cells, rows = len(self.nearest_sampled), (1, slots.max() + 2) if len(fading) else (len(now), len(now))
        require_fitting(
            (now.shape[1], previous.shape, means.shape) == (cells, (rows[0], cells), (rows[1], len(self.scales), cells))
        )
        coefficients = np.ascontiguousarray(interpolate_leads(self.leads, self.coefficients, leads))
        model = coefficients, self.nearest_sampled.astype(np.uint32), (1 / self.scales).astype(np.float32)
        result = np.empty((len(now), len(leads), cells), np.float32)
        tiles = (np.empty((*shape, _TILE), np.float32) for shape in (coefficients.shape[1:2], coefficients.shape[:2]))
        work = *tiles, np.full(cells, np.nan, np.float32)
        _regress(now, previous, means, fading.astype(np.float32), slots, tuple(self._shifts), model, work, result)
        return result

    @property
    def parameters(self) -> int:
        return self.coefficients.shape[1]

    def start(self, cells: int) -> State:
        return CellPast.blank(len(self.scales), cells).state

    def predict(self, state: State, inits: Inits, leads: Array) -> ExpertForecast:
        shares = interpolate_leads(self.leads, np.eye(len(self.leads)), leads)
        # The forecast is linear in the coefficients, so between their leads it can be interpolated itself.
        run = self.leads[used] if (used := shares.any(axis=0)).sum() < len(leads) else leads
        found = self._run(CellPast(**state), np.zeros((0, 0)), np.zeros(0, int), run)
        return ExpertForecast(found if run is leads else shares[:, used] @ found)

    def follow(self, before: State, departures: Array, elapsed: Array, kept: Array) -> tuple[State, Array]:
        """As ``CellPast.following``, in one compiled loop with the forecast of the next step."""
        rows, means = np.flatnonzero(kept), np.empty((1 + kept.sum(), *before["means"].shape[1:]), np.float32)
        means[0] = before["means"][0]
        fading = np.column_stack([elapsed == 1, (1 - 1 / self.scales) ** (elapsed[:, None] - 1)])
        ahead = self._run(CellPast(departures, before["now"], means), fading, slots_of(kept), np.ones(1, int))
        previous = np.where(rows[:, None] > 0, departures[rows - 1], before["now"]).astype(np.float32)
        previous[elapsed[rows] != 1] = np.nan
        return {"previous": previous, "means": means[1:]}, ahead[:, 0]
