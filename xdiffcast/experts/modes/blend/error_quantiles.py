"""The shape of the error distribution, given the forecast's mean and spread at one lead.

Close analogues are too few to describe a distribution. All past forecasts of similar mean and spread are
many, and they show whether the truth was skewed or had two peaks.
"""

import numpy as np

from ....core.types import Array


class ErrorQuantiles:
    """Built from past means, relative variances and errors, each with axes (situation, lead, column)."""

    def __init__(self, means: Array, variances: Array, errors: Array, class_size: int) -> None:
        classes = max(1, len(means) // class_size)
        by_variance = max(1, classes // 3)
        by_mean = classes // by_variance
        size = len(means) // (by_mean * by_variance)
        used = np.linspace(0, len(means) - 1, by_mean * by_variance * size).astype(int)
        table = np.stack([means[used], variances[used], errors[used] / np.sqrt(variances[used])])

        # Variances can all be equal, and how the default sort orders ties depends on NumPy and on the processor.
        table = np.take_along_axis(table, table[:1].argsort(axis=1, kind="stable"), 1)
        table = table.reshape(3, by_mean, -1, *means.shape[1:])
        self.mean_edges = table[0, 1:, 0]
        table = np.take_along_axis(table, table[1:2].argsort(axis=2, kind="stable"), 2)
        table = table.reshape(3, by_mean, by_variance, size, *means.shape[1:])
        self.variance_edges = table[1, :, 1:, 0]
        self.samples = standardised(table[2], axis=2)

    def like(self, means: Array, variances: Array) -> Array:
        """Standardised errors (lead, sample, column) of past forecasts like this one, given by (lead, column)."""
        lead, column = np.arange(len(means))[:, None], np.arange(means.shape[1])
        first = (means >= self.mean_edges).sum(axis=0)
        second = (variances[..., None] >= self.variance_edges[first, :, lead, column]).sum(axis=-1)
        return self.samples[first, second, :, lead, column].swapaxes(1, 2)


def standardised(values: Array, axis: int) -> Array:
    return (values - values.mean(axis, keepdims=True)) / (values.std(axis, keepdims=True) + 1e-30)


def quantiles(ordered: Array, levels: Array) -> Array:
    """From samples sorted along the middle axis of (lead, sample, column)."""
    return np.take_along_axis(ordered, (levels * ordered.shape[1]).astype(int), axis=1)
