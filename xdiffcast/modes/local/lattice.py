"""The periodic grid on which the local model runs."""

import math

import numpy as np

from ...core.saved import saved
from ...core.types import Array

LARGEST = 1200
"""Values in a field: the filter's cost is cubic in it."""


@saved("lattice")
class Lattice:
    """A field is (channel, point), a channel being one layer of one variable."""

    shape: tuple[int, ...]
    channels: int

    def consistent(self) -> bool:
        return len(self.shape) in (1, 2) and min(*self.shape, self.channels) > 0 and self.size <= LARGEST

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def size(self) -> int:
        return self.channels * self.points

    def _positions(self) -> Array:
        return np.indices(self.shape).reshape(len(self.shape), -1)

    def neighbours(self, radius: float) -> Array:
        """(point, neighbour): the points within ``radius`` of each, in the same relative order."""
        sizes, positions = np.array(self.shape)[:, None], self._positions()
        offsets = positions[:, (np.minimum(positions, sizes - positions) ** 2).sum(axis=0) <= radius**2]
        return np.ravel_multi_index(tuple(positions[:, :, None] + offsets[:, None]), self.shape, mode="wrap")

    def taper(self, width: float) -> Array:
        """(point, point): a Gaussian of the chord between them, which is positive definite on a torus."""
        sizes, positions = np.array(self.shape)[:, None, None], self._positions()
        chords = sizes / np.pi * np.sin(np.pi * (positions[:, :, None] - positions[:, None]) / sizes)
        taper = np.exp(-(chords**2).sum(axis=0) / (2 * width**2))
        return np.where(taper > 1e-8, taper, 0).astype(np.float32)

    def _fourier(self, fields: Array) -> Array:
        axes = tuple(range(2, 2 + len(self.shape)))
        return np.fft.fftn(fields.reshape(-1, self.channels, *self.shape), axes=axes, norm="ortho")

    def spectrum(self, fields: Array) -> Array:
        """The mean power (channel, *shape) of fields (..., size); unit white noise has 1 everywhere.

        Holes at random count as zero, which weakens the spectrum and adds a white part; both are made up for.
        """
        power = (np.abs(self._fourier(np.nan_to_num(fields))) ** 2).mean(axis=0, dtype=float)
        seen = np.isfinite(fields).mean()
        return (
            power
            if seen == 1
            else (power - (1 - seen) * power.mean(axis=tuple(range(1, power.ndim)), keepdims=True)) / seen**2
        )

    def smooth(self, spectrum: Array) -> Array:
        """Average neighbouring wavenumbers."""
        for axis, size in enumerate(self.shape, 1):
            for _ in range(size // 10):
                spectrum = (np.roll(spectrum, 1, axis) + 2 * spectrum + np.roll(spectrum, -1, axis)) / 4
        return spectrum

    def noise(self, spectrum: Array, count: int, rng: np.random.Generator) -> Array:
        """(count, size): Gaussian fields with this spectrum."""
        coloured = self._fourier(rng.standard_normal((count, self.size))) * np.sqrt(spectrum)
        fields = np.fft.ifftn(coloured, axes=tuple(range(2, coloured.ndim)), norm="ortho").real
        return fields.reshape(count, -1).astype(np.float32)
