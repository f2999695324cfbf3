"""The normal score that gives a wanted mean and deviation, through one table that all cells share."""

import numpy as np

from ..core.raster import Raster
from ..core.types import Array
from .latent import moments
from .limits import Limits

# Wider than the climatology's, since a storm may be heavier than any in training.
_SPREADS = np.append(0, np.geomspace(0.01, 2, 40))
_CENTRES = 400
_MEANS = 200
_VARIATIONS = np.linspace(np.log(0.003), np.log(100), 80)


class MomentMatching:
    """A table of centres and spreads, by the logarithms of the mean above the lower limit and of its variation."""

    def __init__(self, knots: Array, table: Array, limits: Limits) -> None:
        """Tabulate the moments for a grid of centres and spreads, and invert that table."""
        self.low = limits[0]
        centres = np.linspace(knots[0] - 3, knots[-1] + 3, _CENTRES)
        grid = np.meshgrid(_SPREADS, centres, indexing="ij")
        mean, deviation = moments(knots, table, np.zeros(grid[0].shape, int), grid[1], grid[0], limits, None)
        mean = np.log(np.maximum(mean - self.low, 1e-300)) + 1e-9 * centres
        typical = mean[-10, np.abs(centres).argmin()]
        self.means = np.linspace(max(typical - 9, mean[-10].min()), mean[0, -1], _MEANS)
        centre, deviation = (
            np.array([np.interp(self.means, x, y) for x, y in zip(mean, np.broadcast_to(part, mean.shape))])
            for part in (centres, deviation)
        )
        variation = np.maximum.accumulate(np.log(np.maximum(deviation, 1e-300)) - self.means, axis=0)
        spreads = np.array([np.interp(_VARIATIONS, column, _SPREADS) for column in variation.T])
        matched = [np.interp(row, _SPREADS, column) for row, column in zip(spreads, centre.T)]
        self.table = np.stack([matched, spreads], axis=-1).astype(np.float32)

    def __call__(self, mean: Array, deviation: Array) -> tuple[Array, Array]:
        """Look up the score's centre and spread for a ``mean`` and a ``deviation`` of any one shape."""
        level = np.maximum(np.log(np.maximum(mean - self.low, 1e-30)), self.means[0])
        variation = np.log(np.maximum(deviation, 1e-30)) - level
        axes = (level, self.means), (variation, _VARIATIONS)
        points = np.array([(values.ravel() - axis[0]) / (axis[1] - axis[0]) for values, axis in axes], np.float32)
        found = Raster(_MEANS, len(_VARIATIONS), (False, False)).sample(self.table, points)
        centre, spread = np.where(np.isnan(mean + deviation), np.nan, found.T.reshape(2, *mean.shape)).astype(float)
        return centre, spread
