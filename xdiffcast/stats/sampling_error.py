"""Sampling errors, and the one rule by which an estimate is shrunk toward its prior.

A sampling variance comes from the disagreement between long stretches of a record, and so holds whatever its
autocorrelation. An estimate's departure from its prior is then multiplied by

    factor = max(1 - threshold * sampling variance / departure^2, 0)

This is the positive-part James-Stein factor (James and Stein 1961). At a threshold of 1 it is the share of the
departure's square that is not noise. A higher one asks for more evidence, as where many things are tried.
"""

from collections.abc import Callable

import numpy as np

from ..core.arithmetic import ratio
from ..core.series import lagged_products
from ..core.types import Array

# Enough to estimate a variance, and few enough that each stretch outlasts most correlation.
STRETCHES = 8


def stretches(values: Array) -> list[Array]:
    """Cut the first axis into consecutive stretches."""
    return np.array_split(values, STRETCHES)


def stretch_sums(values: Array) -> Array:
    """Sum values (row, ...) within each stretch, giving (stretch, ...)."""
    return np.stack([part.sum(axis=0, dtype=float) for part in stretches(values)])


def jackknife(statistic: Callable[..., Array], *sums: Array) -> tuple[Array, Array]:
    """Compute a statistic of the totals of ``sums`` (stretch, ...), and its jackknife sampling variance."""
    totals = [part.sum(axis=0) for part in sums]
    without = np.stack([statistic(*(t - part[i] for t, part in zip(totals, sums))) for i in range(len(sums[0]))])
    return statistic(*totals), (len(without) - 1) * without.var(axis=0)


def shrinkage_factor(square: Array | float, sampling_variance: Array | float, threshold: float = 1.0) -> Array:
    """Compute the James-Stein factor, from the ``square`` of an estimate's departure from its prior."""
    return np.maximum(1 - ratio(threshold * sampling_variance, square, np.inf), 0)


def redness(series: Array, steps: int) -> float:
    """Estimate the pooled lag-1 correlation r of detrended series (step, column), of which ``steps`` had data.

    A slope then has (1 + r) / (1 - r) times the variance that it would under white noise. Detrending lowers the
    sample's r by about (2 + 4 r) / n (Marriott and Pope 1954, with a slope too).
    """
    sums, pairs = (part.sum(axis=1) for part in lagged_products(series, 1))
    sample = sums[1] / max(pairs[1], 1) * pairs[0] / (sums[0] + 1e-300)
    return float(np.clip(sample + (2 + 4 * sample) / steps, 0, 1 - 4 / steps))
