"""Telling how alike two moments are, from their forecasts and the time of year."""

from typing import Annotated

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from ....core.saved import derived, saved
from ....core.seasons import annual_waves
from ....core.types import Array

# A search among a few thousand points finds nothing close in more dimensions than this.
_DIMENSIONS = 6


def descriptors_of(forecast: Array, shares: Array, season: Array | None) -> Array:
    """A situation is known by its forecast (row, lead, column), then by the phase of the year if there is one."""
    parts = [(forecast * np.sqrt(shares)).reshape(len(forecast), -1)]
    return np.hstack(parts if season is None else [*parts, annual_waves(season, 1)[:, 1:]])


@saved("situations")
class Situations:
    """The past situations, as points among which to search."""

    projection: Annotated[Array, "descriptor axis"]
    points: Annotated[Array, "situation axis"]

    @classmethod
    def of(cls, descriptors: Array, projection: Array) -> "Situations":
        return cls(projection, descriptors @ projection)

    @classmethod
    def by_forecast(cls, descriptors: Array, seasonal: bool) -> "Situations":
        """Along the forecasts' leading patterns, with a total variance of about 1. The season is the calibration's."""
        variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(descriptors[:, : -2 if seasonal else None].T)))
        projection = directions[:, ::-1][:, :_DIMENSIONS] / np.sqrt(max(variances.sum(), 1e-30))
        return cls.of(descriptors, np.pad(projection, ((0, 2 * seasonal), (0, 0))))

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
