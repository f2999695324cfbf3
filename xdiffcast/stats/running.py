"""Exponential running means, which carry on from one block of time to the next."""

import numpy as np

from ..core.compiled import compiled
from ..core.types import Array


@compiled()
def _recur(values: Array, rate: float, start: Array, elapsed: Array, fading: bool, means: Array) -> None:
    before = start
    for row in range(len(values)):
        kept = np.float32((1 - rate) ** (elapsed[row] - 1) if fading else 1)
        for cell in range(values.shape[1]):
            mean, value = kept * before[cell], values[row, cell]
            if np.isnan(value):
                value = np.float32(0) if fading else mean
            means[row, cell] = mean + rate * (value - mean)
        before = means[row]


def running_mean(values: Array, steps: float, start: Array, elapsed: Array | None = None) -> Array:
    """m(t) = m(t - 1) + (x(t) - m(t - 1)) / steps, along the first axis of (row, cell).

    The mean holds through missing values. Given the steps ``elapsed`` since the row before, it fades instead:
    missing values and skipped steps count as zero.
    """
    values, start = np.ascontiguousarray(values, np.float32), np.array(start, np.float32)
    gaps = np.ones(len(values), np.int64) if elapsed is None else np.array(elapsed, np.int64)
    if values.shape != (len(gaps), len(start)):
        raise ValueError(f"A running mean of {len(start)} cells cannot go on with values of shape {values.shape}.")
    means = np.empty_like(values)
    _recur(values, np.float32(1 / steps), start, gaps, elapsed is not None, means)
    return means


def slots_of(kept: Array) -> Array:
    """Each row's place among those that are kept, or -1."""
    return np.where(kept, kept.cumsum() - 1, -1)
