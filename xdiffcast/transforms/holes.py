"""Cells that are sometimes missing: estimating them from the others, and the seasons in which they were never seen.

The estimate is the Gaussian conditional mean. With P the inverse of the cells' covariance, the missing cells m given
the observed cells o have the mean -inv(P[m, m]) P[m, o] x[o] and the covariance inv(P[m, m]).
"""

from collections.abc import Iterator
from typing import Annotated

import numpy as np

from ..core.arithmetic import ratio
from ..core.saved import saved
from ..core.seasons import season_bins
from ..core.types import Array

MOST_CELLS = 400
"""For an Infill, which holds a full matrix. On a larger grid, holes are filled from the modes."""
# A correlation from this many common steps weighs as much as what the other pairs imply for it.
_COMMON_STEPS = 10
# Keeps the correlation matrix invertible when two stations are all but the same.
_LEAST_EIGENVALUE = 1e-3
# Scattered places stand in for each other until nearly all are gone. A region that is missing is simply unknown.
MOST_MISSING_IF_SCATTERED = 0.9
MOST_MISSING = 0.5
# Hours of the day, or half-months.
MOST_BINS = 24


@saved("infill")
class Infill:
    """The Gaussian conditional mean and variance of the cells that are missing, given those that are not."""

    cells: Annotated[Array, "int: live"]
    precision: Annotated[Array, "live live"]

    def _patterns(self, missing: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the rows that lack the same cells, and those cells' positions among the live ones."""
        broken = np.flatnonzero(missing.any(axis=1))
        if broken.size:
            packed = np.ascontiguousarray(np.packbits(missing[broken], axis=1))
            inverse = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)[1]
            order = np.argsort(inverse, kind="stable")
            for rows in np.split(broken[order], np.flatnonzero(np.diff(inverse[order])) + 1):
                yield rows, np.flatnonzero(missing[rows[0]])

    def fill(self, anomalies: Array) -> Array:
        """Replace the NaN in anomalies (step, cell) by their conditional means."""
        missing = np.isnan(anomalies[:, self.cells])
        if not missing.any():
            return anomalies
        live = np.where(missing, 0, anomalies[:, self.cells])
        pull = live @ self.precision
        filled = anomalies.copy()
        for rows, holes in self._patterns(missing):
            live[rows[:, None], holes] = -np.linalg.solve(self.precision[holes][:, holes], pull[rows][:, holes].T).T
        filled[:, self.cells] = live
        return filled

    def variance(self, missing: Array) -> Array:
        """Give the error variance (step, cell) of the estimates of what is ``missing`` (step, cell)."""
        variance = np.zeros(missing.shape, np.float32)
        for rows, holes in self._patterns(missing[:, self.cells]):
            variance[rows[:, None], self.cells[holes]] = np.diag(np.linalg.inv(self.precision[holes][:, holes]))
        return variance

    def covariance(self, missing: Array, weights: Array) -> Array:
        """Give the error covariance (step, sum, sum) of sums of the estimates, with ``weights`` (cell, sum)."""
        covariance = np.zeros((len(missing), *[weights.shape[1]] * 2), np.float32)
        for rows, holes in self._patterns(missing[:, self.cells]):
            of_holes = weights[self.cells[holes]]
            covariance[rows] = of_holes.T @ np.linalg.solve(self.precision[holes][:, holes], of_holes)
        return covariance


def unknown_shares(missing: Array, patterns: Array, left_out: float) -> Array:
    """Give the covariance (step, pattern, pattern) that holes leave in orthonormal patterns (cell, pattern).

    It serves where there is no Infill, and is relative to the patterns' own variance. Of a pattern whose share h is
    hidden, the rest shows 1 - h against what the patterns leave out. If that is v of their own variance, h v / (h v + 1
    - h) of it stays unknown.
    """
    shares = np.zeros((len(missing), *[patterns.shape[1]] * 2), np.float32)
    for row in np.flatnonzero(missing.any(axis=1)):
        hidden, vectors = np.linalg.eigh(patterns[missing[row]].T @ patterns[missing[row]])
        hidden = hidden.clip(0, 1)
        shares[row] = vectors * ratio(hidden * left_out, hidden * left_out + 1 - hidden) @ vectors.T
    return shares


def pair_sums(anomalies: Array) -> Array:
    """Sum (3, cell, cell), over the steps that have both of two cells, their product, the first's square and 1."""
    present = np.isfinite(anomalies).astype(float)
    values = np.nan_to_num(anomalies).astype(float)
    return np.stack([values.T @ values, (values**2).T @ present, present.T @ present])


def learn_infill(sums: Array, cells: Array) -> Infill:
    """Estimate the precision from ``pair_sums``, with the least ridge that makes it positive.

    Correlations from different periods need not fit together, and some pairs never overlap.
    """
    products, squares, counts = sums
    measured = ratio(products, np.sqrt(squares * squares.T), 0)
    sample_weight = counts / (counts + _COMMON_STEPS)
    np.fill_diagonal(sample_weight, 1)
    correlation = sample_weight * measured
    rounds = 30 if (sample_weight < 0.5).any() else 0
    for _ in range(rounds):  # the strong patterns imply the pairs that were not seen
        values, vectors = np.linalg.eigh(correlation)
        implied = (vectors * np.maximum(values - 1, 0)) @ vectors.T
        correlation = sample_weight * measured + (1 - sample_weight) * implied
    values, vectors = np.linalg.eigh(correlation)
    # An eigenvalue below zero shows how uncertain the small ones above it are.
    values = np.maximum(values, 0) + max(-values[0], _LEAST_EIGENVALUE + 0.2 * (len(cells) / counts.max()) ** 2)
    deviation = np.sqrt(ratio(np.diag(products), np.diag(counts))) + 1e-12
    vectors = vectors / deviation[:, None]
    return Infill(cells, (vectors / values) @ vectors.T)


@saved("coverage")
class Coverage:
    """The parts of the year, or of the day, in which training saw each cell."""

    period: float
    seen: Annotated[Array, "bool: _ cell"]

    def consistent(self) -> bool:
        return self.period > 1 and len(self.seen) > 0

    def unseen(self, steps: Array) -> Array:
        """Say which cells (..., cell) training never saw in the season of each step."""
        return ~self.seen[season_bins(steps, self.period, len(self.seen))]
