"""Past errors from similar situations, which give a forecast its spread and its shape."""

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from ...core.saved import saved
from ...core.types import Array

_DIMENSIONS = 6
_QUERIES = 1000
# The gain in mean Gaussian log score below which one spread for all situations is kept.
_WORTHWHILE = 0.01


@saved("analogues")
class Analogues:
    """Situations are compared by their leading forecast patterns and by the phase of the year."""

    projection: Array
    count: int
    trust: float
    """The share of errors drawn from the nearest ``count`` situations, the rest being drawn from all."""
    level: Array
    """(lead, column): the mean of the local variance ratio, which is divided out."""

    def nearest(self, tree: KDTree, descriptors: Array) -> Array:
        return tree.query(descriptors @ self.projection, self.count)[1]

    def average(self, nearest: Array, values: Array) -> Array:
        """The mean of ``values`` (past situation, ...) under each row's distribution of analogues."""
        return self.trust * weighted_mean(nearest, values) + (1 - self.trust) * values.mean(axis=0)


def weighted_mean(nearest: Array, values: Array, weights: Array | None = None) -> Array:
    """The mean of ``values`` over each row of indices."""
    rows, count = nearest.shape
    weights = np.full(nearest.shape, 1 / count) if weights is None else weights
    picker = scipy.sparse.csr_array(
        (weights.astype(np.float32).ravel(), nearest.ravel(), np.arange(rows + 1) * count),
        shape=(rows, len(values)),
    )
    return (picker @ values.reshape(len(values), -1)).reshape(rows, *values.shape[1:])


def principal_directions(descriptors: Array) -> Array:
    """A projection onto the leading patterns, with a total variance of about 1."""
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(descriptors.T)))
    return directions[:, ::-1][:, :_DIMENSIONS] / np.sqrt(max(variances.sum(), 1e-30))


def distinct_neighbours(points: Array, rows: Array, queries: Array, count: int, gap: int) -> tuple[Array, Array]:
    """Distances and indices of some points' nearest, leaving out those that overlap them in time."""
    distances, found = KDTree(points).query(points[queries], min(len(rows), count + 2 * gap + 1))
    order = np.argsort(np.abs(rows[found] - rows[queries, None]) <= gap, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(distances, order, axis=1), np.take_along_axis(found, order, axis=1)


def choose_analogues(
    descriptors: Array, seasonal: bool, rows: Array, squares: Array, emphasis: Array, gap: int
) -> Analogues | None:
    """The neighbourhood that best predicts the size of errors at other times, if any does.

    ``squares`` (situation, lead, column) are squared errors of mean 1, weighted by ``emphasis``. If
    ``seasonal``, the last two descriptors are the phase of the year.
    """
    directions = principal_directions(descriptors[:, :-2] if seasonal else descriptors)
    projections = [directions]
    if seasonal:
        size = directions.shape[1]
        both = np.block([[directions, np.zeros((len(directions), 2))], [np.zeros((2, size)), np.eye(2)]])
        projections = [both[:, :size], both, both[:, size:]]

    queries = np.sort(np.random.default_rng(0).permutation(len(rows))[:_QUERIES])
    counts = [count for count in (8, 16, 48, 150) if count <= len(rows) / 5]
    best, best_score = None, 0.5 * float(np.sum(emphasis * squares[queries].mean(axis=0))) - _WORTHWHILE
    for projection in projections if counts else []:
        _, found = distinct_neighbours(descriptors @ projection, rows, queries, counts[-1], gap)
        for count in counts:
            local = weighted_mean(found[:, :count], squares)
            for trust in (0.5, 0.8, 0.97):
                ratio = trust * local + 1 - trust
                level = ratio.mean(axis=0)
                ratio /= level
                score = 0.5 * np.sum(emphasis * (np.log(ratio) + squares[queries] / ratio).mean(axis=0))
                if score < best_score:
                    best, best_score = Analogues(projection, count, trust, level), score
    return best
