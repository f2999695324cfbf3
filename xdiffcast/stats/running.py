"""Exponential running means, which carry on from one block of time to the next."""

import numpy as np

from ..core.compiled import compiled, require_fitting
from ..core.types import Array


@compiled(fastmath={"contract"})
def _recur(values: Array, rates: Array, start: Array, elapsed: Array, means: Array) -> None:
    """Write the running means (row, scale, cell) of values (row, cell). They decay through a gap."""
    for row in range(len(values)):
        for scale in range(len(rates)):
            rate = rates[scale]
            kept = np.float32((1 - rate) ** elapsed[row])
            before = start[scale] if row == 0 else means[row - 1, scale]
            after = means[row, scale]
            for cell in range(values.shape[1]):
                value = values[row, cell]
                after[cell] = kept * before[cell] + rate * (value if value == value else np.float32(0))


def running_means(values: Array, scales: Array, start: Array, elapsed: Array) -> Array:
    """Compute m(t) = m(t - 1) + (x(t) - m(t - 1)) / scale, in which missing values and skipped steps count as zero.

    Parameters
    ----------
    values
        (row, cell)
    scales
        (scale,), in steps.
    start
        (scale, cell): the means before the first row.
    elapsed
        (row,): the steps since the row before.

    Returns
    -------
    (row, scale, cell)
    """
    values = np.require(values, np.float32, ["C", "W"])
    start = np.array(start, np.float32, order="C")
    require_fitting(len(values) == len(elapsed) and start.shape == (len(scales), values.shape[1]))
    means = np.empty((len(values), *start.shape), np.float32)
    _recur(values, (1 / np.asarray(scales)).astype(np.float32), start, np.array(elapsed, np.int64), means)
    return means


def slots_of(kept: Array) -> Array:
    """Give each row's place among those that are ``kept``, or -1."""
    return np.where(kept, kept.cumsum() - 1, -1)
