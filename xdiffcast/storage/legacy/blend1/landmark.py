"""A diffusion basis from a bistochastic kernel between the points and a few landmarks."""

from typing import Annotated

import numpy as np

from ....core.arithmetic import blocks
from ....core.saved import derived
from ....core.types import Array
from ....stats.linalg import squared_distances
from . import record

# As for the paper's pilot bandwidth.
_NEIGHBOURS = 8
# Kernel entries at a time, since each is passed over six times.
_CACHE_CELLS = 2**17
# Smaller kernel values add nothing in single precision, and their products are slow denormals.
_LOWEST_EXPONENT = -30.0


@record("landmark_kernel")
class LandmarkKernel:
    """exp(-|y - l|^2 / (r(y) r(l))) with rows that sum to 1, where r is the distance to near landmarks."""

    landmarks: Annotated[Array, "landmark coordinate"]
    neighbours: int = _NEIGHBOURS

    def consistent(self) -> bool:
        return self.neighbours > 0 and len(self.landmarks) > 0

    def _radii(self, distances: Array) -> Array:
        count = min(self.neighbours, distances.shape[1])
        nearest = np.partition(distances, count - 1, axis=1)[:, :count]
        return np.sqrt(np.maximum(nearest.mean(axis=1), 1e-6))

    @derived
    def _landmark_radii(self) -> Array:
        return self._radii(squared_distances(self.landmarks, self.landmarks))

    def __call__(self, points: Array) -> Array:
        kernel = np.empty((len(points), len(self.landmarks)), np.float32)
        for rows in blocks(len(points), _CACHE_CELLS // len(self.landmarks)):
            block = squared_distances(points[rows].astype(np.float32), self.landmarks)
            radii = self._radii(block)
            block *= -1 / self._landmark_radii
            block -= block.max(axis=1, keepdims=True)
            block *= 1 / radii[:, None]
            np.exp(np.maximum(block, _LOWEST_EXPONENT, out=block), out=block)
            np.multiply(block, 1 / block.sum(axis=1, keepdims=True), out=kernel[rows])
        return kernel
