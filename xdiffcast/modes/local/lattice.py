"""The periodic grid on which the local model runs, with its Fourier transform."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from typing import Annotated

import numpy as np
import scipy.fft
import scipy.sparse

from ...core.saved import derived, saved
from ...core.types import Array

LARGEST = 2**14
"""Values in a field: 128 by 128 points, or 64 by 64 in four layers."""


@saved("lattice")
class Lattice:
    """A periodic grid. A field on it is a vector by (channel, point), where a channel is one layer of a variable.

    A few series without a grid are the channels of a lattice of one point.
    """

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

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    @property
    def wave_shape(self) -> tuple[int, ...]:
        return (*self.shape[:-1], self.shape[-1] // 2 + 1)

    @derived
    def wavenumbers(self) -> Array:
        """The whole numbers (axis, wave) of waves round the lattice, in a real Fourier transform's order."""
        index = np.indices(self.wave_shape).reshape(len(self.shape), -1)
        sizes = np.array(self.shape)[:, None]
        return np.where(2 * index > sizes, index - sizes, index)

    @property
    def angles(self) -> Array:
        """The wavenumbers (axis, wave) in radians per grid step."""
        return 2 * np.pi * self.wavenumbers / np.array(self.shape)[:, None]

    def to_waves(self, fields: Array) -> Array:
        """Turn fields (..., size) into their Fourier coefficients (..., channel, wave)."""
        on_grid = fields.reshape(*fields.shape[:-1], self.channels, *self.shape)
        waves = scipy.fft.rfftn(on_grid, axes=self.axes, norm="forward")
        return waves.reshape(*fields.shape[:-1], self.channels, -1)

    def to_fields(self, waves: Array) -> Array:
        """Undo ``to_waves``."""
        on_grid = waves.reshape(*waves.shape[:-1], *self.wave_shape)
        fields = scipy.fft.irfftn(on_grid, self.shape, axes=self.axes, norm="forward")
        return fields.reshape(*waves.shape[:-2], -1)

    @property
    def positions(self) -> Array:
        """Each point's indices (axis, point)."""
        return np.indices(self.shape).reshape(len(self.shape), -1)

    def neighbours(self, radius: float) -> Array:
        """List the points (point, neighbour) within ``radius`` of each, in the same relative order."""
        positions = self.positions
        distances = np.minimum(positions, np.array(self.shape)[:, None] - positions)
        offsets = positions[:, (distances**2).sum(axis=0) <= radius**2]
        return np.ravel_multi_index(tuple(positions[:, :, None] + offsets[:, None]), self.shape, mode="wrap")

    @derived
    def nearest_first(self) -> tuple[Array, Array]:
        """Every offset (point, 2), as rows and columns, and its squared chord on the torus, by ascending chord."""
        sizes = np.array(self.shape)[:, None]
        chords = ((sizes / np.pi * np.sin(np.pi * self.positions / sizes)) ** 2).sum(axis=0)
        order = np.argsort(chords, kind="stable")
        return np.column_stack(np.divmod(order, self.shape[-1])), chords[order].astype(np.float32)

    def _fourier(self, fields: Array) -> Array:
        return scipy.fft.fftn(fields.reshape(-1, self.channels, *self.shape), axes=self.axes, norm="ortho")

    def spectrum(self, fields: Array) -> Array:
        """Give the mean power (channel, *shape) of fields (..., size). Unit white noise has 1 everywhere.

        Holes at random count as zero, which weakens the spectrum and adds a white part; both are made up for.
        """
        power = (np.abs(self._fourier(np.nan_to_num(fields))) ** 2).mean(axis=0, dtype=float)
        seen = np.isfinite(fields).mean()
        return (power - (1 - seen) * power.mean(axis=self.axes, keepdims=True)) / seen**2

    def smooth(self, spectrum: Array) -> Array:
        """Average neighbouring wavenumbers."""
        for axis, size in enumerate(self.shape, 1):
            for _ in range(size // 10):
                spectrum = (np.roll(spectrum, 1, axis) + 2 * spectrum + np.roll(spectrum, -1, axis)) / 4
        return spectrum

    def noise(self, spectrum: Array, count: int, rng: np.random.Generator) -> Array:
        """Draw Gaussian fields (count, size) that have this spectrum."""
        amplitudes = np.sqrt(spectrum[..., : self.wave_shape[-1]], dtype=np.float32).reshape(self.channels, -1)
        return self.to_fields(self.to_waves(rng.standard_normal((count, self.size), np.float32)) * amplitudes)


@saved("column_map")
class ColumnMap:
    """The linear map from the columns of the modes to fields on a lattice.

    Each column is one wave, so the map is a sparse matrix to the real and imaginary parts of the Fourier coefficients.
    """

    lattice: Lattice
    columns: Annotated[Array, "int: entry"]
    parts: Annotated[Array, "int: entry"]
    values: Annotated[Array, "entry"]

    @classmethod
    def of(cls, lattice: Lattice, blocks: Iterable[Array]) -> "ColumnMap":
        """Make the map from the field that each column stands for, in consecutive blocks (column, size)."""
        matrices = []
        for fields in blocks:
            parts = lattice.to_waves(fields.astype(float)).reshape(len(fields), -1).view(float)
            is_rounding = np.abs(parts) < 1e-6 * np.abs(parts).max(axis=1, keepdims=True)
            matrices.append(scipy.sparse.coo_array(np.where(is_rounding, 0, parts)))
        matrix = scipy.sparse.vstack(matrices).tocoo()
        return cls(lattice, matrix.row.astype(int), matrix.col.astype(int), matrix.data)

    def divided(self, scale: Array) -> "ColumnMap":
        """Make the map to fields that are divided by a ``scale`` (size), which is uniform in each channel."""
        channels = self.parts // (self._part_count // self.lattice.channels)
        return replace(self, values=self.values / scale[channels * self.lattice.points])

    @property
    def count(self) -> int:
        """The number of columns."""
        return int(self.columns.max()) + 1

    @property
    def _part_count(self) -> int:
        return 2 * self.lattice.channels * math.prod(self.lattice.wave_shape)

    def consistent(self) -> bool:
        has_every_column = np.array_equal(np.unique(self.columns), np.arange(len(np.unique(self.columns))))
        return has_every_column and len(self.parts) > 0 <= self.parts.min() and self.parts.max() < self._part_count

    @derived
    def _matrix(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((self.values, (self.columns, self.parts)), (self.count, self._part_count))

    @derived
    def _inverse(self) -> scipy.sparse.csr_array:
        """The least-squares inverse (column, part), which is solved for each wave's few columns apart."""
        waves = np.zeros(self.count, int)
        np.maximum.at(waves, self.columns, self.parts // 2 % math.prod(self.lattice.wave_shape))
        order = np.argsort(waves, kind="stable")
        gram = (self._matrix @ self._matrix.T)[order][:, order]
        edges = np.flatnonzero(np.diff(waves[order], prepend=-1, append=-1))
        inverses = [np.linalg.inv(gram[first:stop, first:stop].toarray()) for first, stop in pairwise(edges)]
        return scipy.sparse.csr_array(scipy.sparse.block_diag(inverses) @ self._matrix[order])[np.argsort(order)]

    def to_fields(self, columns: Array) -> Array:
        """Turn columns (..., column) into fields (..., size)."""
        parts = np.ascontiguousarray(columns.reshape(-1, self.count) @ self._matrix)
        return self.lattice.to_fields(parts.view(complex).reshape(*columns.shape[:-1], self.lattice.channels, -1))

    def to_columns(self, fields: Array) -> Array:
        """Undo ``to_fields`` by least squares, in the precision of the fields."""
        parts = self.lattice.to_waves(fields).reshape(math.prod(fields.shape[:-1]), -1).view(fields.dtype)
        return (parts @ self._inverse.T).astype(fields.dtype).reshape(*fields.shape[:-1], -1)

    def noise_spectrum(self, variances: Array) -> Array:
        """Give the spectrum (channel, *shape) of fields whose columns are noises of these variances."""
        lattice = self.lattice
        power = (variances @ self._matrix**2).reshape(lattice.channels, -1, 2).sum(axis=2) * lattice.points
        spectrum = np.zeros((lattice.channels, *lattice.shape))
        for sign in (-1, 1):
            spectrum[(slice(None), *(sign * lattice.wavenumbers))] = power
        return spectrum

    def column_variances(self, variances: Array) -> Array:
        """Give each column's variance under white noise with these ``variances`` (size) at the points."""
        lattice = self.lattice
        is_real = (2 * lattice.wavenumbers % np.array(lattice.shape)[:, None] == 0).all(axis=0)
        # Along the first axis a wave and its conjugate are both held, and the inverse averages two equal values.
        is_twice = 2 * lattice.wavenumbers[-1] % lattice.shape[-1] == 0
        shares = np.where(is_real | is_twice, 1.0, 0.5) / lattice.points
        return self._inverse**2 @ np.outer(variances[:: lattice.points], shares).repeat(2)
