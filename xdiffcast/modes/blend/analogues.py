"""Analogues: past situations whose forecasts were like the present one. They have two uses.

Their errors tell whether to expect a large error or a small one (an analogue ensemble, as in Delle Monache et al.
2013). The variance is scaled by s a + 1 - s, for the mean a of the nearest analogues' squared standardised errors.
Their number and the share s maximise the Gaussian log score.

What followed the closest five also pulls the mean toward it, where that removes 3% of the squared error. On a long
record of deterministic chaos, single neighbours resolve the attractor more finely than a kernel on landmarks does.
"""

from typing import Annotated

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from ...core.saved import derived, saved
from ...core.seasons import annual_waves
from ...core.series import interpolate_leads
from ...core.types import Array

# A search among a few thousand points finds nothing close in more dimensions than this.
_DIMENSIONS = 6
# Enough situations to rank a dozen settings.
_QUERIES = 1000
# The gain in mean Gaussian log score below which one spread for all situations is kept.
_WORTHWHILE = 0.01
# The corners of a simplex on an attractor of up to four dimensions (Sugihara and May 1990).
_NEIGHBOURS = 5
# Enough to show two peaks, and few enough to be close.
FOR_MEMBERS = 16
# The share of the squared error that it must remove, averaged over the validated leads.
_WORTHWHILE_PULL = 0.03


def descriptors_of(forecast: Array, shares: Array, season: Array | None) -> Array:
    """Describe each situation (row, descriptor) by its forecast (row, lead, column) and any phase of the year."""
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
        """Place them along the forecasts' leading patterns. The season is left to the calibration."""
        variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(descriptors[:, : -2 if seasonal else None].T)))
        projection = directions[:, ::-1][:, :_DIMENSIONS] / np.sqrt(max(variances.sum(), 1e-30))
        return cls.of(descriptors, np.pad(projection, ((0, 2 * seasonal), (0, 0))))

    @derived
    def tree(self) -> KDTree:
        return KDTree(self.points)

    def nearest(self, descriptors: Array, count: int) -> tuple[Array, Array]:
        """Find the distances and the indices (row, count) of the nearest past situations."""
        return self.tree.query(descriptors @ self.projection, count)

    def distinct(self, dates: Array, queries: Array, query_dates: Array, count: int, gap: int) -> tuple[Array, Array]:
        """Do as ``nearest`` does for training points, leaving out situations within ``gap`` of their dates."""
        overlapping = (2 * gap + 1) * np.bincount(dates).max()
        distances, found = self.tree.query(queries, min(len(dates), count + overlapping))
        order = np.argsort(np.abs(dates[found] - query_dates[:, None]) <= gap, axis=1, kind="stable")[:, :count]
        return np.take_along_axis(distances, order, axis=1), np.take_along_axis(found, order, axis=1)


def weighted_mean(nearest: Array, values: Array, weights: Array | None = None) -> Array:
    """Average ``values`` (situation, ...) over each row of the indices ``nearest`` (row, count)."""
    rows, count = nearest.shape
    weights = np.full(nearest.shape, 1 / count) if weights is None else weights
    picker = scipy.sparse.csr_array(
        (weights.astype(np.float32).ravel(), nearest.ravel(), np.arange(rows + 1) * count),
        shape=(rows, len(values)),
    )
    return (picker @ values.reshape(len(values), -1)).reshape(rows, *values.shape[1:])


@saved("analogues")
class Analogues:
    """The neighbourhood whose past errors scale the variance."""

    situations: Situations
    count: int
    nearest_share: float
    """The share of errors drawn from the nearest ``count`` situations, the rest being drawn from all."""
    level: Annotated[Array, "validated column"]
    """The mean of the local variance ratio, which is divided out."""

    def consistent(self) -> bool:
        return 1 < self.count < len(self.situations.points)

    def average(self, nearest: Array, values: Array) -> Array:
        """Average ``values`` (past situation, ...) over each row's distribution of analogues."""
        return self.nearest_share * weighted_mean(nearest, values) + (1 - self.nearest_share) * values.mean(axis=0)


def choose_analogues(
    situations: Situations, dates: Array, squares: Array, emphasis: Array, gap: int
) -> Analogues | None:
    """Choose the neighbourhood that best predicts the size of errors at other times, if any does.

    ``squares`` (situation, lead, column) are squared errors of mean 1, weighted by ``emphasis``.
    """
    counts = [count for count in (8, 16, 48, 150) if count <= len(dates) / 5]
    if not counts:
        return None
    queries = np.sort(np.random.default_rng(0).permutation(len(dates))[:_QUERIES])
    _, found = situations.distinct(dates, situations.points[queries], dates[queries], counts[-1], gap)
    best = None
    best_score = 0.5 * float(np.sum(emphasis * squares[queries].mean(axis=0))) - _WORTHWHILE
    for count in counts:
        local = weighted_mean(found[:, :count], squares)
        for nearest_share in (0.5, 0.8, 0.97):
            ratio = nearest_share * local + 1 - nearest_share
            level = ratio.mean(axis=0)
            ratio /= level
            score = 0.5 * np.sum(emphasis * (np.log(ratio) + squares[queries] / ratio).mean(axis=0))
            if score < best_score:
                best = Analogues(situations, count, nearest_share, level)
                best_score = score
    return best


@saved("analogue_mean")
class AnalogueMean:
    """How far the mean is pulled toward what followed its closest analogues."""

    situations: Situations
    dates: Annotated[Array, "int: situation"]
    leads: Annotated[Array, "int: validated"]
    weights: Annotated[Array, "validated column"]
    gap: int
    """Situations this near in time overlap."""

    def consistent(self) -> bool:
        dated = bool((self.dates >= 0).all()) and self.dates.max() < 10**8 and self.gap >= 0
        return dated and len(self.dates) >= FOR_MEMBERS

    def _pull(self, forecast: Array, leads: Array, futures: Array, distances: Array, nearest: Array) -> Array:
        closeness = np.exp(-distances / (distances[:, :1] + 1e-6))
        analogue = weighted_mean(nearest, futures, closeness / closeness.sum(axis=1, keepdims=True))
        return forecast + interpolate_leads(self.leads, self.weights, leads) * (analogue - forecast)

    def apply(self, forecast: Array, leads: Array, futures: Array, descriptors: Array) -> Array:
        """Pull ``forecast`` (row, lead, column) toward the ``futures`` (situation, lead, column)."""
        return self._pull(forecast, leads, futures, *self.situations.nearest(descriptors, _NEIGHBOURS))

    def apply_to_past(self, forecast: Array, leads: Array, futures: Array, points: Array, dates: Array) -> Array:
        """Do as ``apply`` does for rows of the training record, each without its neighbours in time."""
        found = self.situations.distinct(self.dates, points, dates, _NEIGHBOURS, self.gap)
        return self._pull(forecast, leads, futures, *found)


def choose_analogue_mean(
    forecast: Array, futures: Array, situations: Situations, leads: Array, dates: Array, shares: Array, gap: int
) -> AnalogueMean | None:
    """Learn the pull, if it pays. ``forecast`` and ``futures`` are (past situation, lead, column)."""
    if len(np.unique(dates)) < 10 * (_NEIGHBOURS + gap):
        return None
    chosen = AnalogueMean(situations, dates, leads, np.ones(forecast.shape[1:]), gap)
    pull = chosen.apply_to_past(forecast, leads, futures, situations.points, dates) - forecast
    miss = futures - forecast
    chosen.weights = np.clip((pull * miss).sum(axis=0) / ((pull**2).sum(axis=0) + 1e-30), 0, 1)
    left = ((miss - chosen.weights * pull) ** 2).sum(axis=0) @ shares / ((miss**2).sum(axis=0) @ shares + 1e-30)
    return chosen if left.mean() < 1 - _WORTHWHILE_PULL else None
