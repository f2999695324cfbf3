"""Ridge regression, on all rows or without those of a split (Hoerl and Kennard 1970).

    coefficients = (X* X + diag(penalty))^-1 X* Y

Both products are sums over rows. They are taken once for each split's held-out rows, so fitting without a split costs
only a subtraction and the product of its purged rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import iadd

import numpy as np

from ..core.arithmetic import blocks
from ..core.types import Array
from .linalg import solve_positive
from .splits import Split

# Single precision cannot tell the smooth features of a long record apart, so it adds only so many products.
_ROWS_AT_ONCE = 1024
# In cases. It leaves the slopes of a short record near zero.
_SLOPE_PENALTY = 30.0


def as_run(rows: Array) -> Array | slice:
    """Turn ascending rows into a slice, which takes no copy, if they have no gap."""
    return slice(rows[0], rows[-1] + 1) if rows.size and rows[-1] - rows[0] < rows.size else rows


def product(left: Array, right: Array | None = None, rows: Array | None = None) -> Array:
    """Compute X* Y for arrays (..., row, column), over some rows or all. Without Y it is X* X, in double precision."""
    dtype = np.result_type(left, float)
    count = left.shape[-2] if rows is None else len(rows)

    def part(block: slice) -> Array:
        at = block if rows is None else as_run(rows[block])
        x = left[..., at, :].astype(dtype, copy=False) if right is None else left[..., at, :]
        adjoint = (x.conj() if dtype.kind == "c" else x).swapaxes(-1, -2)
        return (adjoint @ (x if right is None else right[..., at, :])).astype(dtype, copy=False)

    return reduce(iadd, map(part, blocks(max(count, 1), _ROWS_AT_ONCE)))


@dataclass
class FoldProducts:
    """``product(left, right)`` for each fold. The folds' held-out rows must together be all the rows."""

    left: Array
    right: Array | None
    by_fold: list[Array]
    used: Array | None = None
    """Which rows count, if not all."""

    def __post_init__(self) -> None:
        self.total: Array = reduce(np.add, self.by_fold)

    @classmethod
    def of(cls, left: Array, right: Array | None, splits: Sequence[Split]) -> "FoldProducts":
        return cls(left, right, [product(left, right, split.held) for split in splits])

    def only(self, used: Array, splits: Sequence[Split]) -> "FoldProducts":
        """Take out the rows that are not ``used``."""
        unused = [split.held[~used[split.held]] for split in splits]
        parts = [
            whole - product(self.left, self.right, at) if at.size else whole for whole, at in zip(self.by_fold, unused)
        ]
        return FoldProducts(self.left, self.right, parts, used)

    def without(self, splits: Sequence[tuple[int, Split]]) -> Array:
        """Give the products (split, ...) over each split's training rows. Each comes with its fold's number."""
        result = np.empty((len(splits), *self.total.shape), self.total.dtype)
        for kept, (fold, split) in zip(result, splits):
            np.subtract(self.total, self.by_fold[fold], out=kept)
            purged = split.purged if self.used is None else split.purged[self.used[split.purged]]
            if purged.size:
                kept -= product(self.left, self.right, purged)
        return result

    def without_each(self, *purges: Sequence[Split]) -> Array:
        """Give the products without every fold, for each way of purging them in turn."""
        return self.without([pair for splits in purges for pair in enumerate(splits)])


def solve_ridge(gram: Array, penalty: Array | float, cross: Array) -> Array:
    """Solve for coefficients (..., feature, target), from X* X (..., feature, feature) and X* Y.

    The ``penalty`` is a number, or by (..., feature). Leading axes broadcast.
    """
    system = np.empty((*np.broadcast_shapes(gram.shape[:-2], np.shape(penalty)[:-1]), *gram.shape[-2:]), gram.dtype)
    system[:] = gram
    np.einsum("...ii->...i", system)[:] += penalty
    return solve_positive(system, cross)


def solve_least_norm(gram: Array, cross: Array) -> Array:
    """Solve with a vanishing penalty, for features that may be collinear, as one season's harmonics are."""
    return np.linalg.pinv(gram, rcond=1e-10, hermitian=True) @ cross


def log_linear(terms: Array, sizes: Array, power: int, weights: Array | float = 1.0) -> Array:
    """Regress log E[size] on ``terms`` (case, term) by Fisher scoring. Return the constant and the slopes.

    The sizes' variance goes as this ``power`` of their mean: 1 is quasi-Poisson, and 2 is gamma.
    """
    middle = terms.mean(axis=0, dtype=float)
    level = sizes.mean() + 1e-300
    design = np.column_stack([np.ones(len(terms)), terms - middle])
    sizes = sizes / level
    found = np.zeros(design.shape[1])
    penalties = np.append(1e-9, np.full(terms.shape[1], _SLOPE_PENALTY))
    for _ in range(40):
        expected = np.exp(np.clip(design @ found, -60, 60))
        weighted = design * (weights * expected ** (2 - power))[:, None]
        slope = weighted.T @ (sizes / expected - 1) - penalties * found
        step = solve_least_norm(weighted.T @ design + np.diag(penalties), slope)
        found += step / max(np.abs(design @ step).max() / 3, 1)
        if np.abs(step).max() < 1e-4:
            break
    return np.append(found[0] + np.log(level) - middle @ found[1:], found[1:])
