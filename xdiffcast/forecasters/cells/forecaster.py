"""The fitted regressions of a variable's cells."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from ...core.compiled import compiled
from ...core.running import running_mean
from ...core.saved import derived, saved
from ...core.series import interpolate_leads
from ...core.types import Array

_TILE = 256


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
        unknown = np.full((1, cells), np.nan, np.float32)
        return cls(unknown, unknown, np.zeros((1, scales, cells), np.float32))


def feature_count(scales: int, neighbours: int) -> int:
    """A cell's last two values and its running means; its neighbours now; and the nearer half of them a step ago."""
    return 2 + scales + neighbours + neighbours // 2


@compiled(fastmath={"contract"})
def _regress(now: Array, previous: Array, means: Array, neighbours: Array, coefficients: Array, result: Array) -> None:
    """A tile of cells at a time, so that its coefficients stay in cache and the sums vectorise."""
    own, count = 2 + means.shape[1], len(neighbours)
    features = np.empty((coefficients.shape[1], _TILE), np.float32)
    for start in range(0, now.shape[1], _TILE):
        size = min(_TILE, now.shape[1] - start)
        for row in range(len(now)):
            for i in range(size):
                value, before = now[row, start + i], previous[row, start + i]
                features[0, i], features[1, i] = value, value if np.isnan(before) else before
            for scale in range(own - 2):
                for i in range(size):
                    features[2 + scale, i] = means[row, scale, start + i]
            for k in range(count + count // 2):
                source, others = now[row] if k < count else previous[row], neighbours[k % count, start : start + size]
                filled, stand_in = features[own + k], features[k // count]
                for i in range(size):
                    value = source[np.uint64(others[i])]
                    filled[i] = stand_in[i] if np.isnan(value) else value
            for lead in range(len(coefficients)):
                total = result[row, lead, start : start + size]
                for k in range(len(features)):
                    weights, feature = coefficients[lead, k, start : start + size], features[k]
                    for i in range(size):
                        total[i] += weights[i] * feature[i]


@saved("cells")
class CellForecaster:
    """A value that is missing is replaced by the cell's own; a cell that is missing now has no forecast."""

    scales: Annotated[Array, "scale"]
    """Of the running means, in steps."""
    neighbours: Annotated[Array, "int: _ cell"]
    site_of: Annotated[Array, "int: cell"]
    """Whose coefficients each cell uses: on a large grid, those of a cell nearby."""
    leads: Annotated[Array, "int: knot"]
    coefficients: Annotated[Array, "knot _ site"]

    def consistent(self) -> bool:
        inside = bool(((self.neighbours >= 0) & (self.neighbours < len(self.site_of))).all())
        features = feature_count(len(self.scales), len(self.neighbours))
        inside &= bool(((self.site_of >= 0) & (self.site_of < self.coefficients.shape[2])).all())
        return inside and self.coefficients.shape[1] == features and bool((self.scales >= 1).all())

    def _at(self, leads: Array) -> Array:
        return interpolate_leads(self.leads, self.coefficients, leads).take(self.site_of, axis=2)

    @derived
    def _one_step(self) -> Array:
        return self._at(np.ones(1, int))

    def predict(self, past: CellPast, leads: Array) -> Array:
        """Departures (row, lead, cell) from the drift as it is expected at each row."""
        now, previous, means = (np.ascontiguousarray(part, np.float32) for part in vars(past).values())
        if (
            now.shape != previous.shape
            or means.shape != (len(now), len(self.scales), len(self.site_of))
            or now.shape[1] != means.shape[2]
        ):
            raise ValueError("The observations' cells are not the model's.")  # the loop would not notice
        coefficients = self._one_step if leads.tolist() == [1] else self._at(leads)
        result = np.zeros((len(now), len(leads), now.shape[1]), np.float32)
        _regress(now, previous, means, np.ascontiguousarray(self.neighbours, np.int32), coefficients, result)
        return result
