"""Telling how alike two moments are, from their forecasts and the time of year."""

from typing import Annotated

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from ....core.saved import derived
from ....core.seasons import annual_waves
from ....core.types import Array
from . import record


def descriptors_of(forecast: Array, shares: Array, season: Array | None) -> Array:
    """A situation is known by its forecast (row, lead, column), then by the phase of the year if there is one."""
    parts = [(forecast * np.sqrt(shares)).reshape(len(forecast), -1)]
    return np.hstack(parts if season is None else [*parts, annual_waves(season, 1)[:, 1:]])


@record("situations")
class Situations:
    """The past situations, as points among which to search."""

    projection: Annotated[Array, "descriptor axis"]
    points: Annotated[Array, "situation axis"]

    @classmethod
    def of(cls, descriptors: Array, projection: Array) -> "Situations":
        return cls(projection, descriptors @ projection)

    @derived
    def tree(self) -> KDTree:
        return KDTree(self.points)

    def nearest(self, descriptors: Array, count: int) -> tuple[Array, Array]:
        """Distances and indices."""
        return self.tree.query(descriptors @ self.projection, count)

    def distinct(self, dates: Array, queries: Array, query_dates: Array, count: int, gap: int) -> tuple[Array, Array]:
        """The same for points of the training record, leaving out the situations that overlap them in time."""
        overlapping = (2 * gap + 1) * np.bincount(dates).max()
        distances, found = self.tree.query(queries, min(len(dates), count + overlapping))
        order = np.argsort(np.abs(dates[found] - query_dates[:, None]) <= gap, axis=1, kind="stable")[:, :count]
        return np.take_along_axis(distances, order, axis=1), np.take_along_axis(found, order, axis=1)


def weighted_mean(nearest: Array, values: Array, weights: Array | None = None) -> Array:
    """The mean of ``values`` over each row of indices."""
    rows, count = nearest.shape
    weights = np.full(nearest.shape, 1 / count) if weights is None else weights
    picker = scipy.sparse.csr_array(
        (weights.astype(np.float32).ravel(), nearest.ravel(), np.arange(rows + 1) * count),
        shape=(rows, len(values)),
    )
    return (picker @ values.reshape(len(values), -1)).reshape(rows, *values.shape[1:])
