"""Sampling errors from the disagreement between stretches of a record, whatever its autocorrelation."""

from collections.abc import Callable

import numpy as np

from ..core.types import Array

# Enough to estimate a variance, and few enough that each stretch outlasts most correlation.
STRETCHES = 8


def stretches(values: Array) -> list[Array]:
    """Consecutive parts of the first axis."""
    return np.array_split(values, STRETCHES)


def stretch_sums(values: Array) -> Array:
    return np.stack([part.sum(axis=0, dtype=float) for part in stretches(values)])


def jackknife(statistic: Callable[..., Array], *sums: Array) -> tuple[Array, Array]:
    """A statistic of the totals of ``sums`` (stretch, ...), and its sampling variance (Quenouille and Tukey)."""
    totals = [part.sum(axis=0) for part in sums]
    without = np.stack([statistic(*(t - part[i] for t, part in zip(totals, sums))) for i in range(len(sums[0]))])
    return statistic(*totals), (len(without) - 1) * without.var(axis=0)
