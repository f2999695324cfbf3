"""A regression on a wide patch of the last three frames, with coefficients that a row of cells shares.

    z(y, x, t + h) = sum of c[y, h, l, k, i, j] z_k(y + i 2^k, x + j 2^k, t - l), for i and j from -1 to 1

z_k is level k of a pyramid, so it is as smooth as its points are far apart. Each lead h has its own coefficients:
iterating one step was as good on pressure, but grew without bound on ocean currents.
"""

from collections.abc import Iterator
from typing import Annotated

import numpy as np

from ...core.arithmetic import blocks
from ...core.raster import Raster
from ...core.saved import derived, saved
from ...core.sharing import each
from ...core.types import Array
from ...stats.stack import ExpertForecast
from ..history import History, HistorySpec
from ..protocol import FittedExpert, Known

BATCH = 16
"""So many inits are worked on side by side."""
# Three frames show a wave's speed and its change.
STENCIL_FRAMES = 3
# Of ever smoother copies. The last reaches eight cells each way.
STENCIL_LEVELS = 4


@saved("stencil")
class Stencil(FittedExpert):
    """The fitted stencil of one level."""

    raster: Raster
    masked: Annotated[Array, "bool: cell"]
    coefficients: Annotated[Array, "_ _ _"]
    """(y, lead from 1, feature)"""

    name = "stencil"

    def consistent(self) -> bool:
        sizes = self.coefficients.shape[::2] == (self.raster.height, 9 * STENCIL_FRAMES * STENCIL_LEVELS)
        return sizes and self.raster.cells == len(self.masked)

    @derived
    def _shifts(self) -> list[list[Array]]:
        """The indices (3, cell along the axis) of the stencil's points, by level and axis."""
        steps = np.outer(2 ** np.arange(STENCIL_LEVELS), [-1, 0, 1])
        return [[np.array([self.raster.shifted(axis, by) for by in row]) for axis in range(2)] for row in steps]

    def complete(self, history: Array) -> Array:
        """Tell which inits of ``history`` (init, frame, cell) lack no frame."""
        return np.isnan(history[..., ~self.masked]).mean(axis=2).max(axis=1) < 0.5

    def features(self, history: Array) -> Iterator[Array]:
        """Yield the features (feature, x times init) of each row of cells."""
        fields = self.raster.filled(np.ascontiguousarray(history.T, np.float32).reshape(*self.raster.shape, -1))
        copies = self.raster.pyramid(fields, STENCIL_LEVELS - 1)
        for y in range(self.raster.height):
            patches = np.stack(
                [copy[rows[:, y, None, None], columns] for copy, (rows, columns) in zip(copies, self._shifts)]
            )
            by_frame = patches.reshape(-1, self.raster.width, STENCIL_FRAMES, len(history)).swapaxes(1, 2)
            yield by_frame.reshape(-1, self.raster.width * len(history))

    def forecast(self, history: Array, coefficients: Array) -> Array:
        """Forecast (init, lead, cell) from ``history`` (init, frame, cell), by coefficients (y, lead, feature)."""
        rows = np.stack([weights @ features for weights, features in zip(coefficients, self.features(history))], axis=1)
        found = np.moveaxis(rows.reshape(len(rows), self.raster.cells, len(history)), 2, 0)
        return np.where(self.complete(history)[:, None, None], found, np.float32(np.nan))

    @property
    def needs(self) -> HistorySpec:
        return HistorySpec(STENCIL_FRAMES)

    def predict(self, history: History, known: Known, leads: Array) -> ExpertForecast:
        frames = history.frames
        max_lead = self.coefficients.shape[1]
        coefficients = np.where(
            leads[:, None] > max_lead, np.nan, self.coefficients[:, np.minimum(leads, max_lead) - 1]
        )
        parts = each(lambda part: self.forecast(frames[part], coefficients), blocks(len(frames), BATCH))
        return ExpertForecast(np.concatenate(parts))
