"""A variable's modes: Fourier waves along its periodic dims, times patterns across the other dims.

Cells are laid out as (row, periodic cell). The coefficient of the mode with wavenumber k and pattern e is

    c = sum over rows r of w[r] conj(e[r]) rfft(anomaly[r])[k] / n

for area weights w and n periodic cells. White noise of variance R therefore gives it the variance R sum(w^2 |e|^2) / n,
which a complex mode shares equally between its real and imaginary parts.
"""

import math
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import scipy.sparse

from ..core.saved import derived, saved
from ..core.types import Array
from . import fourier

# Up to this many entries, a matrix product back to the grid is faster than an inverse FFT.
_DENSE_ENTRIES = 2**17
# Each round leaves about the missing share of the last one's error, and that share is at most a half.
_REFILLS = 8


@saved("transform")
class Basis:
    """The map between fields and the coefficients of their modes.

    Patterns have unit mean square. Without patterns, each row is a mode of its own. Only the rows in ``live`` vary.
    """

    shape: tuple[int, ...]
    """Of the periodic dims."""
    live: Annotated[Array, "bool: row"]
    weights: Annotated[Array, "live"]
    """Of the live rows, summing to 1."""
    wave: Annotated[Array, "int: mode"]
    rank: Annotated[Array, "int: mode"]
    """Each mode's EOF number, or its position among the live rows."""
    patterns: Annotated[Array, "mode live"] | None
    ranks: int
    """How many ranks there are to a wave, chosen or not."""
    is_of_complex: bool = False
    """Whether the cells are the phases of a complex variable, whose noise lies wholly in that one wave."""

    def consistent(self) -> bool:
        if self.live.sum() != len(self.weights) or min(self.shape, default=1) < 1:
            return False
        waves = len(fourier.waves(self.shape).real)
        rows = len(self.weights) if self.patterns is None else self.ranks
        inside = (self.wave >= 0) & (self.wave < waves) & (self.rank >= 0) & (self.rank < rows)
        return bool(inside.all())

    @property
    def cells(self) -> int:
        return len(self.live) * math.prod(self.shape)

    def __len__(self) -> int:
        return len(self.wave)

    @property
    def kind(self) -> str:
        if self.shape:
            return "fourier" if self.patterns is None else "fourier+eof"
        return "none" if self.patterns is None else "eof"

    @property
    def labels(self) -> Array:
        """Mode numbers that do not depend on which modes were chosen."""
        return self.wave * self.ranks + self.rank

    @property
    def label_count(self) -> int:
        return len(fourier.waves(self.shape).real) * self.ranks

    @property
    def wavenumbers(self) -> Array:
        return fourier.waves(self.shape).numbers[self.wave]

    @property
    def widths(self) -> Array:
        """1 for a real mode and 2 for a complex one, which also stands for its conjugate."""
        return 2 - fourier.waves(self.shape).real[self.wave].astype(int)

    @property
    def importance(self) -> Array:
        """The field's area-weighted mean square per unit of a coefficient's squared modulus."""
        return self.widths * (self.weights[self.rank] if self.patterns is None else 1.0)

    @property
    def column_noise(self) -> Array:
        """Each column's variance under white noise of unit variance at each cell."""
        spread = np.ones(len(self)) if self.patterns is None else np.abs(self.patterns) ** 2 @ self.weights**2
        return (spread * (1 + self.is_of_complex) / math.prod(self.shape) / self.widths).repeat(self.widths)

    def subset(self, modes: Array) -> "Basis":
        patterns = None if self.patterns is None else self.patterns[modes]
        return replace(self, wave=self.wave[modes], rank=self.rank[modes], patterns=patterns)

    def spectra(self, anomalies: Array, chosen: Array | None = None) -> Array:
        """Transform anomalies (step, cell) to spectra (step, live row, wave), of all waves or the ``chosen``."""
        rows = anomalies.reshape(len(anomalies), len(self.live), -1)
        return fourier.forward(rows if self.live.all() else rows.compress(self.live, axis=1), self.shape, chosen)

    @derived
    def _by_wave(self) -> list[tuple[int, Array]]:
        order = np.argsort(self.wave, kind="stable")
        unique, starts = np.unique(self.wave[order], return_index=True)
        return list(zip(unique, np.split(order, starts[1:])))

    @derived
    def _maps(self) -> Array | None:
        """Plain EOFs over all cells. Multiplying by the zeros of land is faster than picking out the sea."""
        return None if self.shape or self.patterns is None else self._on_all_rows(self.patterns[:, :, None])

    @derived
    def _duals(self) -> Array:
        patterns = np.asarray(self.patterns)
        return self._on_all_rows((patterns * self.weights).astype(patterns.dtype)[:, :, None])

    @derived
    def _squared_maps(self) -> Array:
        return np.square(np.asarray(self._maps))

    def project(self, anomalies: Array) -> Array:
        """Project anomalies (step, cell) on the modes, giving coefficients (step, mode)."""
        if not len(self):
            return np.zeros((len(anomalies), 0))
        if self._maps is not None:
            return anomalies @ self._duals.astype(anomalies.dtype, copy=False).T
        waves = np.array([wave for wave, _ in self._by_wave])
        spectra = self.spectra(anomalies, waves)
        if self.patterns is None:
            return spectra[:, self.rank, np.searchsorted(waves, self.wave)]
        coefficients = np.empty((len(anomalies), len(self)), spectra.dtype)
        for index, (_, modes) in enumerate(self._by_wave):
            duals = (self.patterns[modes].conj() * self.weights).astype(spectra.dtype)
            coefficients[:, modes] = np.ascontiguousarray(spectra[:, :, index]) @ duals.T
        return coefficients

    def project_with_holes(self, anomalies: Array) -> Array:
        """Project as ``project`` does, with each missing cell set to what the others imply for it."""
        holes = np.isnan(anomalies)
        if self.kind == "none" or not holes.any():
            return self.project(anomalies)
        filled = np.where(holes, 0, anomalies)
        coefficients = self.project(filled)
        broken = np.flatnonzero(holes.any(axis=1))
        for _ in range(_REFILLS):
            coefficients[broken] = self.project(
                np.where(holes[broken], self.synthesise(coefficients[broken]), filled[broken])
            )
        return coefficients

    def _on_all_rows(self, field: Array) -> Array:
        """Lay values (step, live row, periodic cell) out as (step, cell), with zeros in the other rows."""
        if not self.live.all():
            live = field
            field = np.zeros((len(live), len(self.live), live.shape[2]), live.dtype)
            field[:, self.live] = live
        return field.reshape(len(field), len(self.live) * field.shape[2])

    def synthesise(self, coefficients: Array) -> Array:
        """Sum the modes with coefficients (step, mode) into fields (step, cell)."""
        if not len(self):
            return np.zeros((len(coefficients), self.cells), coefficients.real.dtype)
        if self._maps is not None:
            return coefficients.real @ self._maps.astype(coefficients.real.dtype, copy=False)
        waves = np.array([wave for wave, _ in self._by_wave])
        spectra = np.zeros((len(coefficients), len(self.weights), len(waves)), coefficients.dtype)
        if self.patterns is None:
            spectra[:, self.rank, np.searchsorted(waves, self.wave)] = coefficients
        else:
            for index, (_, modes) in enumerate(self._by_wave):
                spectra[:, :, index] = coefficients[:, modes] @ self.patterns[modes].astype(spectra.dtype, copy=False)
        return self._on_all_rows(fourier.backward(spectra, waves, self.shape))

    def to_columns(self, coefficients: Array) -> Array:
        """Write coefficients (step, mode) as real columns: one for a real mode, and two for a complex one."""
        parts = np.stack([coefficients.real, coefficients.imag], axis=-1).reshape(len(coefficients), -1)
        columns = parts[:, self._used_parts]
        columns[np.isnan(coefficients).repeat(self.widths, axis=1)] = np.nan
        return columns

    def from_columns(self, columns: Array) -> Array:
        """Join real columns (step, column) into coefficients (step, mode)."""
        if not self.shape:
            return columns
        parts = np.zeros((len(columns), 2 * len(self)), columns.dtype)
        parts[:, self._used_parts] = columns
        return parts.view(np.result_type(columns, "c8"))

    @property
    def _used_parts(self) -> Array:
        return np.column_stack([np.ones(len(self), bool), self.widths == 2]).ravel()

    @derived
    def _matrix(self) -> Array | None:
        """The map to the grid as a matrix (column, cell), if that is small."""
        columns = int(self.widths.sum())
        if not self.shape or columns * self.cells > _DENSE_ENTRIES:
            return None
        return self.synthesise(self.from_columns(np.eye(columns)))

    def field(self, columns: Array) -> Array:
        """Turn columns (step, column) into fields (step, cell)."""
        if self._matrix is not None:
            return columns @ self._matrix.astype(columns.dtype)
        return self.synthesise(self.from_columns(columns))

    def at_cells(self, cells: Array) -> Any:
        """The matrix (column, cell) that ``field`` applies, for some cells; sparse if each cell is a mode."""
        columns = int(self.widths.sum())
        if self.kind == "none":
            entries = np.ones(columns, np.float32), (np.arange(columns), np.flatnonzero(self.live)[self.rank])
            return scipy.sparse.csc_array(entries, (columns, self.cells))[:, cells]
        rows, points = np.divmod(cells, math.prod(self.shape))
        places = np.cumsum(self.live)[rows] - 1
        across = (self.rank[:, None] == places) if self.patterns is None else self.patterns[:, places]
        fields = across * self.live[rows] * self.widths[:, None]
        if self.shape:
            shares = np.array(np.unravel_index(points, self.shape))[::-1] / np.array(self.shape)[::-1, None]
            fields = fields * np.exp(2j * np.pi * self.wavenumbers @ shares)
        # A coefficient a + ib stands for the real part of its product with the wave.
        return np.ascontiguousarray(self.to_columns(fields.conj().T).T, np.float32)

    def field_variance(self, variances: Array) -> Array:
        """The variance (step, cell) of a field whose columns are uncorrelated, with these variances."""
        if self._matrix is not None:
            return variances @ (self._matrix**2).astype(variances.dtype)
        if not len(self) or self.kind == "none":
            return self.field(variances)
        if self._maps is not None:
            return variances @ self._squared_maps.astype(variances.dtype, copy=False)
        # The square of a wave is a constant plus the wave of twice the wavenumber.
        parts = self.from_columns(variances)
        level = (parts.real + parts.imag) * self.widths
        swing = (parts.real - parts.imag) * (self.widths - 1)
        patterns = np.eye(len(self.weights))[self.rank] if self.patterns is None else self.patterns
        doubled, is_opposite, is_real = self._doubled
        waves, place = np.unique(np.append(0, doubled), return_inverse=True)
        squares = np.where(is_opposite[:, None], patterns.conj(), patterns) ** 2 * (1 + is_real[:, None])
        spectra = np.zeros((len(variances), len(self.weights), len(waves)), parts.dtype)
        spectra[:, :, 0] = level @ np.abs(patterns) ** 2
        for index in np.unique(place[1:]):
            spectra[:, :, index] += swing[:, place[1:] == index] @ squares[place[1:] == index]
        real = fourier.waves(self.shape).real[waves]
        spectra[:, :, real] = spectra[:, :, real].real
        total = self._on_all_rows(fourier.backward(spectra, waves, self.shape))
        return np.maximum(total, 0, out=total)

    @derived
    def _doubled(self) -> tuple[Array, Array, Array]:
        """For each mode, the wave of twice its wavenumber; whether that is listed by its opposite; or is real."""
        found, is_opposite = fourier.locate(self.shape, 2 * self.wavenumbers)
        return found, is_opposite, fourier.waves(self.shape).real[found]
