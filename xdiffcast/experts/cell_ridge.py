"""One ridge regression for each of many cells, on all rows and without each fold (Hoerl and Kennard 1970).

    (G + share G' + diag(penalty)) coefficients = g + share g'

G = X* W X and g = X* W Y are a cell's normal equations, for its features X, its targets Y and row weights W. G' and g'
are pooled from other cells, so a cell with a short record leans on the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ..core.arithmetic import TINY, evenly, ratio
from ..core.types import Array
from ..stats.ridge import FoldProducts, as_run, product, solve_ridge
from ..stats.splits import Split

# A screen learns from one half of its rows and scores the other. So many rows show a gain of a few per cent.
_SCREENED_ROWS = 3000
# In deviations. A storm's cube would otherwise decide a screen alone.
_LARGEST_FACTOR = 4.0


def _by_split(left: Array, right: Array, purges: Sequence[Sequence[Split]]) -> Array:
    """Compute X* Y without each split, and last on all rows, along a new first axis."""
    if not purges:
        return product(left, right)[None]
    sums = FoldProducts.of(left, right, purges[0])
    return np.concatenate([sums.without_each(*purges), sums.total[None]])


@dataclass
class CellRidge:
    """Normal equations. Their first axis is the fit: one for each split, and last the one on all rows."""

    sums: Array
    """(fit, ..., cell, feature, feature then target)"""
    with_shared: tuple[Array, Array] | None = None
    """If there are shared features: their products with the own features and the target, and with each other."""

    @classmethod
    def of(
        cls,
        features: Array,
        targets: Array,
        *purges: Sequence[Split],
        row_weights: Array | None = None,
        shared: Array | None = None,
    ) -> "CellRidge":
        """Form the equations.

        Parameters
        ----------
        features, targets
            (cell, row, feature) and (cell, row, target), with zeros in the rows that are not to count.
        purges
            Each is the same folds, with other rows purged.
        row_weights
            (window, row). Each window then has its own equations, on an axis before the cell's.
        shared
            (cell or 1, row, feature): further features, for a single target. Cells that have the same values share the
            work on them.
        """
        # With the rows last in memory, the products are fastest.
        both = np.concatenate([features.swapaxes(1, 2), targets.swapaxes(1, 2)], axis=1).swapaxes(1, 2)
        if row_weights is not None:
            by_row = np.einsum("cri,crj->rcij", features, both, order="C")
            sums = _by_split(row_weights.T.astype(by_row.dtype), by_row.reshape(len(by_row), -1), purges)
            return cls(sums.reshape(*sums.shape[:2], *by_row.shape[1:]))
        sums = _by_split(features, both, purges)
        if shared is None:
            return cls(sums)
        return cls(sums, (_by_split(shared, both, purges), _by_split(shared, shared, purges)))

    @property
    def squares(self) -> Array:
        """Each own feature's sum of squares (fit, ..., cell, feature)."""
        return np.diagonal(self.sums, axis1=-2, axis2=-1)

    def normalised(self) -> "CellRidge":
        """Scale each cell's equations to a trace of 1, so that cells of any size count alike when pooled."""
        return CellRidge(self.sums * ratio(1, self.squares.sum(axis=-1), 0)[..., None, None])

    def mean(self) -> "CellRidge":
        """Average the equations over the cells."""
        return CellRidge(self.sums.mean(axis=-3, keepdims=True))

    def pooled(self, others: "CellRidge", share: float) -> "CellRidge":
        """Mix in other equations, which count ``share`` times as much as these."""
        return CellRidge((self.sums + share * others.sums) * (1 / (1 + share)))

    def leading(self, count: int) -> "CellRidge":
        """Keep only the first ``count`` features."""
        targets = self.sums[..., :count, self.sums.shape[-2] :]
        return CellRidge(np.concatenate([self.sums[..., :count, :count], targets], axis=-1))

    def solve(self, penalty: Array | float, shared_penalty: Array | float = 0.0) -> Array:
        """Solve for the coefficients (fit, ..., cell, feature, target). Those of shared features come last.

        A penalty is a number, or broadcasts to (fit, ..., cell, feature). A feature that is always zero gets zero.
        """
        count = self.sums.shape[-2]
        sums = self.sums
        if self.with_shared is not None:  # they are eliminated first, by the Schur complement
            mixed, among = self.with_shared
            shared_penalty = shared_penalty + TINY
            if among.shape[:-2] == mixed.shape[:-2]:
                taken = solve_ridge(among, shared_penalty, mixed)
            else:
                taken = solve_ridge(among, shared_penalty, np.eye(among.shape[-1])) @ mixed
            sums = sums - mixed[..., :count].swapaxes(-1, -2) @ taken
        found = solve_ridge(sums[..., :count], penalty + TINY, sums[..., count:])
        if self.with_shared is not None:
            found = np.concatenate([found, taken[..., count:] - taken[..., :count] @ found], axis=-2)
        return found.astype(np.float32)


def held_out(features: Array, coefficients: Array, splits: Sequence[Split]) -> Array:
    """Forecast (cell, row, target) from ``features`` (cell, row, feature), each row by its split's coefficients."""
    forecasts = np.zeros((*features.shape[:2], coefficients.shape[-1]), np.float32)
    for split, of_split in zip(splits, coefficients):
        rows = as_run(split.held)
        forecasts[:, rows] = features[:, rows, : of_split.shape[-2]] @ of_split
    return forecasts


def screened_rows(count: int, most: int = _SCREENED_ROWS) -> Array:
    """Pick the rows that a screen looks at."""
    return evenly(count, most)


def cubic_terms(factors: Array) -> Array:
    """Make the monomials (cell, row, term) of ``factors`` (cell, row, factor), up to the third degree."""
    sizes = np.sqrt(np.square(factors).mean(axis=1, keepdims=True))
    factors = ratio(factors, sizes, 0).clip(-_LARGEST_FACTOR, _LARGEST_FACTOR)
    factors = np.concatenate([np.ones_like(factors[..., :1]), factors], axis=2).swapaxes(1, 2)
    first, second, third = np.array(list(combinations_with_replacement(range(factors.shape[1]), 3))).T
    return (factors[:, first] * factors[:, second] * factors[:, third]).swapaxes(1, 2)


def explained_share(features: Array, targets: Array) -> Array:
    """Measure the share (cell, target) of the targets' squares that a regression removes from unseen rows.

    This is the screen: the cheap test of whether an expert is worth fitting in a cell. The arrays are (cell, row,
    feature) and (cell, row, target), with the rows in order of date.
    """
    is_early = np.arange(features.shape[1]) < features.shape[1] // 2
    halves = [Split.of(half, half) for half in (is_early, ~is_early)]
    others = [as_run(half.training) for half in halves]
    ridge = CellRidge(np.stack([CellRidge.of(features[:, rows], targets[:, rows]).sums[0] for rows in others]))
    errors = targets - held_out(features, ridge.solve(1e-5 * ridge.squares), halves)
    return 1 - ratio(np.square(errors).sum(axis=1), np.square(targets).sum(axis=1))
