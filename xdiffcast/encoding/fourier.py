"""Real Fourier transforms over the trailing axes, with each conjugate pair counted once."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyfftw.builders

from ..core.types import Array

# pyFFTW's defaults follow the environment, and measured plans are not reproducible.
_PLANNING = {"planner_effort": "FFTW_ESTIMATE", "threads": 1}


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
    if not shape:
        return Waves(np.zeros((1, 0), int), np.zeros(1, int), np.full(1, -1), np.ones(1, bool))
    half, sizes = (*shape[:-1], shape[-1] // 2 + 1), np.array(shape)[:, None]
    index = np.indices(half).reshape(len(shape), -1)
    opposite = -index % sizes
    stored = opposite[-1] < half[-1]
    mirror = np.where(stored, np.ravel_multi_index(tuple(opposite), half, mode="clip"), -1)
    position = np.arange(index.shape[1])
    numbers = np.where(2 * index > sizes, index - sizes, index)[::-1].T
    kept = np.flatnonzero(~stored | (position <= mirror))
    kept = kept[np.lexsort((*numbers[kept].T[::-1], (numbers[kept] ** 2).sum(axis=1)))]
    return Waves(numbers[kept], kept, mirror[kept], mirror[kept] == kept)


def find_wave(shape: tuple[int, ...], wavenumber: tuple[int, ...]) -> int | None:
    """The wave with this wavenumber or its opposite."""
    sizes, wanted = np.array(shape[::-1]), np.array(wavenumber)
    if len(wanted) != len(sizes) or (2 * np.abs(wanted) > sizes).any():
        return None
    numbers = waves(shape).numbers
    return int(np.flatnonzero(~((numbers - wanted) % sizes).any(1) | ~((numbers + wanted) % sizes).any(1))[0])


def forward(values: Array, shape: tuple[int, ...]) -> Array:
    """(..., cell) to (..., wave), as rfftn / n."""
    if not shape:
        return values
    field = values.reshape(-1, *shape)
    plan = pyfftw.builders.rfftn(field, axes=tuple(range(-len(shape), 0)), **_PLANNING)
    spectrum = plan().reshape(*values.shape[:-1], -1).take(waves(shape).position, axis=-1)
    spectrum *= 1 / math.prod(shape)
    return spectrum


def backward(coefficients: Array, chosen: Array, shape: tuple[int, ...]) -> Array:
    """(..., chosen wave) to (..., cell)."""
    if not shape:
        return coefficients.real
    table, half = waves(shape), (*shape[:-1], shape[-1] // 2 + 1)
    spectrum = pyfftw.zeros_aligned((*coefficients.shape[:-1], math.prod(half)), np.result_type(coefficients, "c8"))
    mirror = table.mirror[chosen]
    spectrum[..., mirror[mirror >= 0]] = coefficients[..., mirror >= 0].conj()
    spectrum[..., table.position[chosen]] = coefficients
    plan = pyfftw.builders.irfftn(spectrum.reshape(-1, *half), shape, tuple(range(-len(shape), 0)), **_PLANNING)
    plan.execute()
    return plan.output_array.reshape(*coefficients.shape[:-1], -1)


def angles(numbers: Array, shape: tuple[int, ...]) -> Array:
    """The phase (wave, cell) of each wave at each point of a grid."""
    if not shape:
        return np.zeros((len(numbers), 1))
    points = np.indices(shape).reshape(len(shape), -1) / np.array(shape)[:, None]
    return 2 * np.pi * numbers[:, ::-1] @ points
