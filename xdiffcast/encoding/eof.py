"""Empirical orthogonal functions from sums over blocks of time, one set for each wave."""

from collections.abc import Callable

import numpy as np

from ..core.types import Array

# Covariance matrices with up to this many entries in all are formed outright.
_DENSE_ENTRIES = 3_000_000
_OVERSAMPLING = 30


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
