"""A diffusion basis from a bistochastic kernel between the points and a few landmarks (Coifman and Hirn 2013).

With K's rows scaled to sum to 1 and its columns by the root of their mean, its left singular vectors are orthonormal
under the plain mean, and the first is constant.
"""

from typing import Annotated

import numpy as np

from ....core.arithmetic import blocks
from ....core.saved import derived, saved
from ....core.types import Array
from ....stats.linalg import eigh_descending, squared_distances
from .bandwidth import tune_bandwidth

# As for the paper's pilot bandwidth.
_NEIGHBOURS = 8
# Kernel entries at a time, since each is passed over six times.
_CACHE_CELLS = 2**17
# Smaller kernel values add nothing in single precision, and their products are slow denormals.
_LOWEST_EXPONENT = -30.0


def choose_landmarks(points: Array, count: int, seed: int) -> Array:
    """Up to ``count`` distinct points, at random. A smaller count gives the start of the same list."""
    shuffled = np.random.default_rng(seed).permutation(len(points))[: 8 * count]
    _, first = np.unique(points[shuffled], axis=0, return_index=True)
    return shuffled[np.sort(first)[:count]]


@saved("landmark_kernel")
class LandmarkKernel:
    """exp(-|y - l|^2 / (r(y) r(l))) with rows that sum to 1, where r is the distance to near landmarks."""

    landmarks: Annotated[Array, "landmark coordinate"]

    def consistent(self) -> bool:
        return len(self.landmarks) > 0

    def _radii(self, distances: Array) -> Array:
        count = min(_NEIGHBOURS, distances.shape[1])
        nearest = np.partition(distances, count - 1, axis=1)[:, :count]
        return np.sqrt(np.maximum(nearest.mean(axis=1), 1e-6))

    @derived
    def _landmark_radii(self) -> Array:
        parts = (self.landmarks[rows] for rows in blocks(len(self.landmarks), 2048))
        return np.concatenate([self._radii(squared_distances(part, self.landmarks)) for part in parts])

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

    def dimension(self, points: Array) -> float:
        """The intrinsic dimension, from how the kernel's sum grows with its bandwidth."""
        distances = squared_distances(points[:: max(1, len(points) // 400)], self.landmarks)
        scaled = distances / (self._radii(distances)[:, None] * self._landmark_radii)
        scaled[:, 0] = np.where(scaled.min(axis=1) < 1e-3, scaled[:, 0], 0)  # each point sees itself once
        return tune_bandwidth(scaled)[1]


@saved("landmark_basis")
class LandmarkBasis:
    kernel: LandmarkKernel
    projection: Annotated[Array, "landmark function"]
    """From kernel rows to functions that are orthonormal under the sample mean; the first is 1."""
    eigenvalues: Annotated[Array, "function"]
    dimension: float

    def dims(self) -> dict[str, int]:
        return {"landmark": len(self.kernel.landmarks)}

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """The functions, and their unit weights, at any points."""
        functions = np.empty((len(points), self.projection.shape[1]), np.float32)
        for rows in blocks(len(points), 4096):
            np.matmul(self.kernel(points[rows]), self.projection, out=functions[rows])
        functions[:, 0] = 1
        return functions, np.ones(len(points), np.float32)


def landmark_basis(points: Array, size: int, landmarks: int, seed: int) -> LandmarkBasis:
    """Up to ``size`` functions: those that rounding would swamp are left out."""
    points = points.astype(np.float32)
    kernel = LandmarkKernel(points[choose_landmarks(points, landmarks, seed)])
    gram = np.zeros((len(kernel.landmarks),) * 2)
    for rows in blocks(len(points), 4096):
        # Double precision, since the smallest eigenvalues kept are far below single's resolution.
        block = kernel(points[rows]).astype(float)
        gram += block.T @ block / len(points)
    root_mean = np.sqrt(gram.sum(axis=1))
    constant = root_mean / np.linalg.norm(root_mean)
    # Lifting the constant's eigenvalue keeps it first even when separate regimes share it.
    eigenvalues, vectors = eigh_descending(gram / np.outer(root_mean, root_mean) + np.outer(constant, constant))
    eigenvalues[0] -= 1
    kept = min(size, int((eigenvalues > 1e-8).sum()))
    projection = vectors[:, :kept] / np.sqrt(eigenvalues[:kept]) / root_mean[:, None]
    projection[:, 0] = 1
    return LandmarkBasis(kernel, projection.astype(np.float32), eigenvalues[:kept], kernel.dimension(points))
