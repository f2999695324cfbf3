"""Pulling a forecast toward what followed its few closest analogues.

On a long record of deterministic chaos, single neighbours resolve the attractor more finely than a kernel
on landmarks does.
"""

from typing import Annotated

import numpy as np

from ....core.saved import saved
from ....core.series import interpolate_leads
from ....core.types import Array
from .situations import Situations, weighted_mean

# The corners of a simplex on an attractor of up to four dimensions (Sugihara and May 1990).
_NEIGHBOURS = 5
# Enough to show two peaks, and few enough to be close.
FOR_MEMBERS = 16
# The share of the squared error that it must remove, averaged over the validated leads.
_WORTHWHILE = 0.03


@saved("analogue_mean")
class AnalogueMean:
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
        """``futures`` (situation, lead, column) are what followed the past situations."""
        return self._pull(forecast, leads, futures, *self.situations.nearest(descriptors, _NEIGHBOURS))

    def apply_to_past(self, forecast: Array, leads: Array, futures: Array, points: Array, dates: Array) -> Array:
        """For rows of the training record, each without its neighbours in time."""
        found = self.situations.distinct(self.dates, points, dates, _NEIGHBOURS, self.gap)
        return self._pull(forecast, leads, futures, *found)


def choose_analogue_mean(
    forecast: Array, futures: Array, situations: Situations, leads: Array, dates: Array, shares: Array, gap: int
) -> AnalogueMean | None:
    """``forecast`` and ``futures`` have axes (past situation, lead in ``leads``, column)."""
    if len(np.unique(dates)) < 10 * (_NEIGHBOURS + gap):
        return None
    chosen = AnalogueMean(situations, dates, leads, np.ones(forecast.shape[1:]), gap)
    pull = chosen.apply_to_past(forecast, leads, futures, situations.points, dates) - forecast
    miss = futures - forecast
    chosen.weights = np.clip((pull * miss).sum(axis=0) / ((pull**2).sum(axis=0) + 1e-30), 0, 1)
    left = ((miss - chosen.weights * pull) ** 2).sum(axis=0) @ shares / ((miss**2).sum(axis=0) @ shares + 1e-30)
    return chosen if left.mean() < 1 - _WORTHWHILE else None
