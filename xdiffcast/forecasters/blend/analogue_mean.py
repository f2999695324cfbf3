"""Pulling a forecast toward what followed its few closest analogues.

On a long record of deterministic chaos, single neighbours resolve the attractor more finely than a kernel
on landmarks does.
"""

import numpy as np
from scipy.spatial import KDTree

from ...core.saved import saved
from ...core.series import interpolate_leads
from ...core.types import Array
from .analogues import distinct_neighbours, principal_directions, weighted_mean

_NEIGHBOURS = 5
# The share of the squared error that it must remove, averaged over the validated leads.
_WORTHWHILE = 0.03


def _analogue_mean(distances: Array, nearest: Array, futures: Array) -> Array:
    closeness = np.exp(-distances / (distances[:, :1] + 1e-6))
    return weighted_mean(nearest, futures, closeness / closeness.sum(axis=1, keepdims=True))


@saved("nudge")
class AnalogueMean:
    projection: Array
    leads: Array
    weights: Array
    """(lead, column)"""
    gap: int

    def _pull(self, forecast: Array, analogue: Array, leads: Array) -> Array:
        return forecast + interpolate_leads(self.leads, self.weights, leads) * (analogue - forecast)

    def apply(self, forecast: Array, descriptors: Array, leads: Array, tree: KDTree, futures: Array) -> Array:
        distances, nearest = tree.query(descriptors @ self.projection, _NEIGHBOURS)
        return self._pull(forecast, _analogue_mean(distances, nearest, futures), leads)

    def apply_to_past(self, forecast: Array, descriptors: Array, leads: Array, rows: Array, futures: Array) -> Array:
        """For the past situations themselves, each without its neighbours in time."""
        found = distinct_neighbours(descriptors @ self.projection, rows, np.arange(len(rows)), _NEIGHBOURS, self.gap)
        return self._pull(forecast, _analogue_mean(*found, futures), leads)


def choose_analogue_mean(
    forecast: Array,
    futures: Array,
    descriptors: Array,
    seasonal: bool,
    leads: Array,
    rows: Array,
    shares: Array,
    gap: int,
) -> AnalogueMean | None:
    """``forecast`` and ``futures`` have axes (past situation, lead in ``leads``, column)."""
    if len(rows) < 10 * (_NEIGHBOURS + gap):
        return None
    projection = principal_directions(descriptors[:, :-2] if seasonal else descriptors)
    nudge = AnalogueMean(np.pad(projection, ((0, 2 * seasonal), (0, 0))), leads, np.ones(forecast.shape[1:]), gap)
    pull, miss = (
        nudge.apply_to_past(forecast, descriptors, leads, rows, futures) - forecast,
        futures - forecast,
    )
    nudge.weights = np.clip((pull * miss).sum(axis=0) / ((pull**2).sum(axis=0) + 1e-30), 0, 1)
    left = ((miss - nudge.weights * pull) ** 2).sum(axis=0) @ shares / ((miss**2).sum(axis=0) @ shares + 1e-30)
    return nudge if left.mean() < 1 - _WORTHWHILE else None
