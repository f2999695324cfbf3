"""Empirical orthogonal functions (Lorenz 1956), one set for each wave.

They are the leading eigenvectors of the area-weighted covariance. On a large grid they are found by a randomised
singular value decomposition (Halko, Martinsson and Tropp 2011), in which the bands of cells share only thin matrices.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arithmetic import ratio
from ..core.types import Array
from ..stats.ridge import FoldProducts
from ..stats.splits import Split

# Covariance matrices with up to this many entries in all are formed outright.
_DENSE_ENTRIES = 3_000_000
# Spare random directions, and power iterations. The spectra of fields fall slowly, so they are many.
_OVERSAMPLING = 30
_ITERATIONS = 2
# Leaving out a fold mixes an EOF only with those of like variance.
_FOLD_DIRECTIONS = 3


def is_dense(waves: int, rows: int) -> bool:
    """Say whether covariances of this size are formed outright."""
    return waves * rows**2 <= _DENSE_ENTRIES


def covariance(spectra: Array) -> Array:
    """Sum the products of ``spectra`` (step, row, wave) into matrices (wave, row, row)."""
    samples = spectra.transpose(2, 1, 0)
    if samples.shape[0] > 1:
        samples = np.ascontiguousarray(samples)
    return samples @ _adjoint(samples)


def _adjoint(matrices: Array) -> Array:
    return (matrices.conj() if np.iscomplexobj(matrices) else matrices).swapaxes(-1, -2)


def _leading(power: Array, patterns: Array, real: Array, count: int) -> tuple[Array, Array]:
    """Keep the leading patterns, and fix their phase: the first of each one's largest entries is made positive."""
    power = np.maximum(power[:, :count], 0)
    patterns = patterns[:, :, :count]
    size = np.abs(patterns)
    peak = np.take_along_axis(patterns, (size > 0.999 * size.max(1, keepdims=True)).argmax(1)[:, None], 1)
    patterns = patterns * (np.abs(peak) / peak)
    patterns[real] = patterns[real].real
    return power.astype(float), patterns


def of_covariance(sums: Array, real: Array, count: int) -> tuple[Array, Array]:
    """Find the sums of squares (wave, rank) and the orthonormal patterns (wave, row, rank), largest first.

    ``sums`` are as ``covariance`` gives them, and ``real`` says which waves are their own conjugates.
    """
    power, patterns = np.linalg.eigh(sums.astype(np.result_type(sums, float)))
    return _leading(power[:, ::-1], patterns[:, :, ::-1], real, count)


def _band_times(band: Array, series: Array) -> Array:
    return band @ series.astype(band.dtype, copy=False)


def _band_square_times(band: Array, series: Array) -> Array:
    return _adjoint(_adjoint(_band_times(band, series)) @ band)


def _orthonormal_sum(*parts: Array) -> Array:
    return np.linalg.qr(sum(parts[1:], parts[0]))[0]


def _of_thin(real: Array, count: int, *parts: Array) -> tuple[Array, Array]:
    patterns, singular, _ = np.linalg.svd(np.concatenate(parts, axis=1), full_matrices=False)
    return _leading(singular**2, patterns, real, count)


def of_bands(call: Callable[..., Any], bands: list[Any], steps: int, real: Array, count: int) -> Any:
    """Find what ``of_covariance`` does, from bands (wave, row, step) of the record.

    It is exact once ``count`` nears the number of steps. ``call(function, *arguments)`` makes each call, or a task of
    it.
    """
    series = np.random.default_rng(0).standard_normal((1, steps, min(count + _OVERSAMPLING, steps)), np.float32)
    for _ in range(_ITERATIONS):
        series = call(_orthonormal_sum, *(call(_band_square_times, band, series) for band in bands))
    return call(_of_thin, real, count, *(call(_band_times, band, series) for band in bands))


@dataclass
class FoldPatterns:
    """The EOFs as far as they could have been found without each fold, in any cell.

    A fold's EOFs are found on a sample of the cells, among several times as many directions that are strong in the
    whole record. Any other cell's part in them is its regression on their time series.
    """

    series: Array
    """(row, direction)"""
    splits: list[Split]
    maps: Array
    """(split, rank, direction): from a cell's products with the series to its patterns."""

    @classmethod
    def of(cls, patterns: Array, anomalies: Array, area: Array, splits: list[Split]) -> "FoldPatterns":
        """Learn them from the sample's patterns (rank, cell), anomalies (row, cell) and areas (cell,)."""
        root = np.sqrt(area / area.max()).astype(np.float32)
        weighted = np.nan_to_num(anomalies) * root
        count = len(patterns)
        size = min(_FOLD_DIRECTIONS * count + _OVERSAMPLING, *weighted.shape)
        directions = weighted.T @ np.random.default_rng(0).standard_normal((len(weighted), size), np.float32)
        is_complete = size == min(weighted.shape)
        for _ in range(0 if is_complete else 2):
            directions = weighted.T @ (weighted @ np.linalg.qr(directions)[0])
        directions = np.linalg.qr(directions)[0]
        series = weighted @ directions
        maps = []
        for covariance in FoldProducts.of(series, None, splits).without_each(splits):
            power, vectors = (part[..., -count:] for part in np.linalg.eigh(covariance))
            inverse = ratio(1, power * (power > 1e-6 * power[-1]), 0)
            maps.append((patterns * root) @ directions @ (vectors * inverse) @ vectors.T)
        return cls(series, splits, np.array(maps))

    def at(self, anomalies: Array) -> Array:
        """Give each fold's patterns (split, rank, cell) in some cells, from their anomalies (row, cell)."""
        products = FoldProducts.of(self.series, np.nan_to_num(anomalies), self.splits).without_each(self.splits)
        return (self.maps @ products).astype(np.float32)
