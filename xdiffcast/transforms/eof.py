"""Empirical orthogonal functions (Lorenz 1956), one set for each wave, from sums over blocks of time.

They are the leading eigenvectors of the area-weighted covariance; on a large grid, by a randomised Nystrom method.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core.arithmetic import ratio
from ..core.types import Array
from ..stats.ridge import FoldProducts
from ..stats.splits import Split

# Covariance matrices with up to this many entries in all are formed outright.
_DENSE_ENTRIES = 3_000_000
# Spare random directions (Halko, Martinsson and Tropp 2011). The spectra of fields fall slowly, so they are many.
_OVERSAMPLING = 30
# Leaving out a fold mixes an EOF only with those of like variance.
_FOLD_DIRECTIONS = 3


def covariance_times(spectra: Array, probe: Array | None) -> Array:
    """One block's share of covariance @ probe, or of the covariance; ``spectra`` is (step, row, wave)."""
    samples = spectra.transpose(2, 1, 0)
    if samples.shape[0] > 1:
        samples = np.ascontiguousarray(samples)
    adjoint = (samples.conj() if np.iscomplexobj(samples) else samples).swapaxes(1, 2)
    return samples @ (adjoint if probe is None else adjoint @ probe.astype(samples.dtype, copy=False))


def leading_patterns(
    multiply: Callable[[Array | None], Array], real: Array, rows: int, count: int
) -> tuple[Array, Array]:
    """Sums of squares (wave, rank) and orthonormal patterns (wave, row, rank), largest first.

    ``multiply`` is one pass over the record: one is made if the covariance is small, and otherwise two, for a
    randomised Nystrom approximation, which is exact once ``count`` reaches the record's length.
    """
    if len(real) * rows**2 <= _DENSE_ENTRIES or count + _OVERSAMPLING >= rows:
        power, patterns = np.linalg.eigh(_double(multiply(None)))
        power, patterns = power[:, ::-1], patterns[:, :, ::-1]
    else:
        probe = np.random.default_rng(0).standard_normal((1, rows, count + _OVERSAMPLING), np.float32)
        probe = np.linalg.qr(multiply(probe))[0]
        image = _double(multiply(probe))
        sizes, directions = np.linalg.eigh(probe.conj().swapaxes(1, 2) @ image)
        floor = 10 * np.finfo(probe.dtype).eps * sizes[:, -1:] + 1e-300
        image = image @ (directions / np.sqrt(np.maximum(sizes, floor))[:, None, :])
        patterns, singular, _ = np.linalg.svd(image, full_matrices=False)
        power = singular**2
    power, patterns = np.maximum(power[:, :count], 0), patterns[:, :, :count]
    # A solver may return any phase: make the first of the largest entries real and positive.
    size = np.abs(patterns)
    peak = np.take_along_axis(patterns, (size > 0.999 * size.max(1, keepdims=True)).argmax(1)[:, None], 1)
    patterns = patterns * (np.abs(peak) / peak)
    patterns[real] = patterns[real].real
    return power, patterns


def _double(values: Array) -> Array:
    return values.astype(np.result_type(values, float), copy=False)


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
        """From the patterns (rank, cell), anomalies (row, cell) and areas of the sample."""
        root = np.sqrt(area / area.max()).astype(np.float32)
        weighted, count = np.nan_to_num(anomalies) * root, len(patterns)
        size = min(_FOLD_DIRECTIONS * count + _OVERSAMPLING, *weighted.shape)
        directions = weighted.T @ np.random.default_rng(0).standard_normal((len(weighted), size), np.float32)
        for _ in range(2 * (size < min(weighted.shape))):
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
        """(split, rank, cell), from the cells' anomalies (row, cell)."""
        products = FoldProducts.of(self.series, np.nan_to_num(anomalies), self.splits).without_each(self.splits)
        return (self.maps @ products).astype(np.float32)
