"""What the correlation between the modes' errors does to the variance on the grid.

    ratio(cell) = mean((sum over modes of error pattern)^2) / sum over modes of mean(error^2) pattern^2

It is measured on the held-out errors, and kept as far as two halves of the record agree on it.
"""

from collections.abc import Callable
from typing import Annotated

import numpy as np

from ..core.arithmetic import blocks
from ..core.saved import saved
from ..core.series import interpolate_leads
from ..core.types import Array
from ..stats.noise import less_noise, relative_sampling_variance, shrunk_for_noise

# Patterns can all but cancel in a cell, or add up there; a ratio beyond these is sampling noise.
_RANGE = (0.01, 10.0)
# So many errors are on the grid at a time.
_VALUES = 2**20


@saved("correlation")
class Correlation:
    """The factors by which the variance of uncorrelated modes is multiplied in each cell."""

    leads: Annotated[Array, "int: entry"]
    ratios: Annotated[Array, "entry cell"]
    shrinkage: Annotated[Array, "cell"]
    """EOFs hold less of new data than they did of their own record."""
    in_paths: bool
    """Whether the forecasters' paths are correlated already, being past errors drawn by date."""

    def at(self, leads: Array, cells: Array | slice = slice(None)) -> Array:
        return interpolate_leads(self.leads, self.ratios[:, cells], leads) * self.shrinkage[cells]

    def for_paths(self, leads: Array) -> Array:
        """Give the factor for the variance of the modes' paths, which may be correlated already."""
        return self.shrinkage if self.in_paths else self.at(leads)


def variance_ratio(
    errors: Array, noise: Array, field: Callable[[Array], Array], field_variance: Callable[[Array], Array]
) -> Array:
    """Measure each cell's ratio, from the modes' ``errors`` (row by date, column)."""
    uncorrelated = field_variance(less_noise((errors**2).mean(axis=0, keepdims=True), noise))[0] + 1e-30

    def excess(half: Array) -> Array:
        squares = sum((field(half[rows]) ** 2).sum(axis=0) for rows in blocks(len(half), _VALUES // len(uncorrelated)))
        return (squares / len(half) - field_variance((half**2).mean(axis=0, keepdims=True))[0]) / uncorrelated

    # Keep only the share of the pattern on which the two halves of the record agree.
    first, second = map(excess, np.array_split(errors, 2))
    both = (first + second) / 2
    agreed = 1 + np.clip(first @ second / (both @ both + 1e-30), 0, 1) * both
    relative_variance = relative_sampling_variance(uncorrelated, field_variance(noise[None])[0], len(errors))
    return np.clip(shrunk_for_noise(agreed, np.ones(1), relative_variance), *_RANGE).astype(np.float32)
