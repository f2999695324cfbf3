"""Real Fourier transforms over the trailing axes, with each conjugate pair counted once."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyfftw.builders
import scipy.fft

from ..core.types import Array

# pyFFTW's defaults follow the environment, and measured plans are not reproducible.
_PLANNING = {"planner_effort": "FFTW_ESTIMATE", "threads": 1}
# Up to so many along the last axis, a matrix product beats the FFT.
_FEW_WAVES = 64


class Waves(NamedTuple):
    """The independent waves of a periodic grid, by increasing total wavenumber."""

    numbers: Array
    """(wave, axis), with the halved last axis first."""
    position: Array
    """In the flattened output of rfftn."""
    mirror: Array
    """Where rfftn also holds the wave's conjugate; -1 if it does not."""
    real: Array
    """Whether the wave is its own conjugate."""


@lru_cache(maxsize=16)
def waves(shape: tuple[int, ...]) -> Waves:
    """List the independent waves of a periodic grid of this shape."""
    if not shape:
        return Waves(np.zeros((1, 0), int), np.zeros(1, int), np.full(1, -1), np.ones(1, bool))
    half = (*shape[:-1], shape[-1] // 2 + 1)
    sizes = np.array(shape)[:, None]
    index = np.indices(half).reshape(len(shape), -1)
    opposite = -index % sizes
    stored = opposite[-1] < half[-1]
    mirror = np.where(stored, np.ravel_multi_index(tuple(opposite), half, mode="clip"), -1)
    position = np.arange(index.shape[1])
    numbers = np.where(2 * index > sizes, index - sizes, index)[::-1].T
    kept = np.flatnonzero(~stored | (position <= mirror))
    kept = kept[np.lexsort((*numbers[kept].T[::-1], (numbers[kept] ** 2).sum(axis=1)))]
    return Waves(numbers[kept], kept, mirror[kept], mirror[kept] == kept)


def locate(shape: tuple[int, ...], numbers: Array) -> tuple[Array, Array]:
    """Find the wave of each wavenumber (..., axis), aliased if need be, and whether it is that wave's opposite."""
    listed = waves(shape).numbers
    table = np.empty((2, *shape[::-1]), int)
    for is_opposite, sign in ((1, -1), (0, 1)):
        table[0][tuple(sign * listed.T)] = np.arange(len(listed))
        table[1][tuple(sign * listed.T)] = is_opposite
    found, opposite = table[(slice(None), *np.moveaxis(numbers % shape[::-1], -1, 0))]
    return found, opposite.astype(bool)


def find_wave(shape: tuple[int, ...], wavenumber: tuple[int, ...]) -> int | None:
    """Find the wave with this wavenumber or its opposite."""
    sizes = np.array(shape[::-1])
    wanted = np.array(wavenumber)
    if len(wanted) != len(sizes) or (2 * np.abs(wanted) > sizes).any():
        return None
    return int(locate(shape, wanted[None])[0][0])


def _few_columns(shape: tuple[int, ...], chosen: Array, dtype: np.dtype) -> Array | None:
    """Give exp(-i k x) (point, k) along the last axis, if the ``chosen`` need so few that this beats an FFT."""
    count = int(np.abs(waves(shape).numbers[chosen, 0]).max(initial=0)) + 1
    if count > min(_FEW_WAVES, shape[-1] // 4):
        return None
    phases = np.outer(np.arange(shape[-1]), np.arange(count)) % shape[-1] / shape[-1]
    return np.exp(-2j * np.pi * phases).astype(np.result_type(dtype, "c8"))


def _within(positions: Array, shape: tuple[int, ...], count: int) -> Array:
    """Renumber positions in the output of rfftn, once its last axis is cut to ``count``."""
    outer, inner = np.divmod(positions, shape[-1] // 2 + 1)
    return outer * count + inner


def forward(values: Array, shape: tuple[int, ...], chosen: Array | None = None) -> Array:
    """Transform values (..., cell) to coefficients (..., wave) as rfftn / n, for all waves or the ``chosen``."""
    if not shape:
        return values
    field = values.reshape(-1, *shape)
    position = waves(shape).position[slice(None) if chosen is None else chosen]
    columns = None if chosen is None else _few_columns(shape, chosen, values.dtype)
    if columns is None:
        spectrum = pyfftw.builders.rfftn(field, axes=tuple(range(-len(shape), 0)), **_PLANNING)()
    else:
        spectrum = (values.reshape(-1, shape[-1]) @ columns.view(columns.real.dtype)).view(columns.dtype)
        spectrum = scipy.fft.fftn(spectrum.reshape(*field.shape[:-1], -1), axes=range(1, len(shape)))
        position = _within(position, shape, columns.shape[1])
    spectrum = spectrum.reshape(*values.shape[:-1], -1).take(position, axis=-1)
    spectrum *= 1 / math.prod(shape)
    return spectrum


def backward(coefficients: Array, chosen: Array, shape: tuple[int, ...]) -> Array:
    """Transform the coefficients (..., wave) of the ``chosen`` waves back to values (..., cell)."""
    if not shape:
        return coefficients.real
    table = waves(shape)
    columns = _few_columns(shape, chosen, coefficients.dtype)
    half = (*shape[:-1], shape[-1] // 2 + 1 if columns is None else columns.shape[1])
    spectrum = pyfftw.zeros_aligned((*coefficients.shape[:-1], math.prod(half)), np.result_type(coefficients, "c8"))
    mirror = table.mirror[chosen]
    spectrum[..., _within(mirror[mirror >= 0], shape, half[-1])] = coefficients[..., mirror >= 0].conj()
    spectrum[..., _within(table.position[chosen], shape, half[-1])] = coefficients
    if columns is None:
        plan = pyfftw.builders.irfftn(spectrum.reshape(-1, *half), shape, tuple(range(-len(shape), 0)), **_PLANNING)
        plan.execute()
        return plan.output_array.reshape(*coefficients.shape[:-1], -1)
    lines = scipy.fft.ifftn(spectrum.reshape(-1, *half), axes=range(1, len(shape)), norm="forward")
    columns[:, 1:] *= 2  # each stands for its conjugate too
    real = columns.real.dtype
    return (lines.reshape(-1, half[-1]).view(real) @ columns.view(real).T).reshape(*coefficients.shape[:-1], -1)
