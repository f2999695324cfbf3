"""One variable's training record, as the experts of fields are given it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..core.arithmetic import evenly
from ..core.issues import Issues
from ..core.panel import Panel
from ..core.raster import Raster
from ..core.saved import derived
from ..core.series import lagged_products
from ..core.types import Array
from ..stats.splits import LONGEST_LEAD, Folds

# Statistics that are pooled over the sampled cells take only a sample of them.
_POOLED_CELLS = 96
# From seasons to months, until validation has enough years to go by. A large field has no room for whole histories.
_SHORT_YEARS, _STEPS_PER_YEAR, _MOST_CELLS = 9, (3.5, 13), 20_000


def is_short_and_seasonal(steps: int, steps_per_year: float | None, cells: int) -> bool:
    """Whether a record's level and seasonal cycle should go on being learnt after the fit."""
    year = steps_per_year or 0
    return _STEPS_PER_YEAR[0] < year < _STEPS_PER_YEAR[1] and steps <= _SHORT_YEARS * year and cells <= _MOST_CELLS


class Transform(Protocol):
    """The way between departures and the variable."""

    def cycle(self, steps: Array, cells: Array | slice) -> Array:
        """(step, cell): the climatology less its mean."""

    def to_grid(self, departures: Array) -> Array:
        """From (..., cell) to (..., *grid) in the variable's units, with NaN where it is masked."""

    def from_grid(self, values: Array) -> Array:
        """From (row, *grid) back to (row, cell)."""


class DriftTerms(NamedTuple):
    """The drift that is expected is a weighted sum of terms, of which there may be none."""

    terms: Array
    """(cell, term, row)"""
    weights: Callable[[Array], Array]
    """From leads to (row, lead, term)."""

    @classmethod
    def none(cls, rows: int, sampled: int) -> "DriftTerms":
        return cls(np.zeros((sampled, 0, rows), np.float32), lambda leads: np.zeros((rows, len(leads), 0), np.float32))


class InputSeries(NamedTuple):
    """Some channels of a predictor or a forcing: its modes, or its value at each cell."""

    source: int
    is_local: bool
    is_forcing: bool
    values: Array
    """(row of the training track, channel, cell or 1)"""
    earlier: Array
    """The same for the steps that lead up to the track."""
    cycle: Callable[[Array], Array]
    """From steps to the climatology that was taken out of the values, less its mean."""
    errors: Array | None = None
    """(row of the training track, channel x channel): for modes, the covariance of the errors that holes left."""


class GuidanceSeries(NamedTuple):
    """One variable of other systems' forecasts, as standardised anomalies on its own grid."""

    name: str
    issues: Issues
    neighbours: Array
    """(grid cell, neighbour): the nearest of its cells; none if it is of other places."""
    weights: Array
    """(kind, grid cell, neighbour): to interpolate it, and perhaps to smooth it."""


@dataclass
class FieldProblem:
    panel: Panel
    departures: Array
    """(row, panel cell)"""
    drift: DriftTerms
    folds: Folds
    neighbours: Array
    """(neighbour, grid cell)"""
    nearest_sampled: Array
    """Each grid cell's cell, or the nearest one."""
    transform: Transform
    frames: Callable[[Array], Array]
    """Reads the departures (row, grid cell) at ascending rows. The panel may hold only some cells."""
    glimpse: Callable[[int, int], Array]
    """Reads the anomalies of so many rows from a first one, without a pass over the record."""
    masked: Array
    """By grid cell."""
    raster: Raster | None = None
    """If the grid is two-dimensional, and large enough to show motion."""
    is_pooled: bool = False
    """Whether all cells share one climatology."""
    floor: float = 0.0
    """If so, and they have a lower limit, its departure."""
    is_noisy: bool = False
    """Whether the record has observation noise."""
    steps_per_year: float | None = None
    inputs: list[InputSeries] = field(default_factory=list)
    nonlinear: bool = False
    """Whether nonlinear models are to be tried."""
    user_experts: dict[str, Any] = field(default_factory=dict)
    sizes: Array | None = None
    """By grid cell, in a network of gauges of unlike size."""
    guidance: list[GuidanceSeries] = field(default_factory=list)
    has_only_lower_limit: bool = False
    """As rain has, or a river's flow."""

    @derived
    def sample(self) -> Array:
        """Some sampled cells."""
        return evenly(len(self.panel.sampled), _POOLED_CELLS)

    @derived
    def sample_series(self) -> Array:
        return self.panel.on_track(self.departures[:, self.panel.sampled[self.sample]])

    @derived
    def autocorrelation(self) -> Array:
        """Pooled over the sampled cells, by lag up to the longest validated lead."""
        sums, pairs = (part.sum(axis=1) for part in lagged_products(self.sample_series, LONGEST_LEAD))
        return np.clip(sums / np.maximum(pairs, 1) * pairs[0] / (sums[0] + 1e-300), -1, 1).astype(np.float32)

    def autocovariance(self, noise: float) -> Array:
        """The same times the departures' variance, less that of the observation noise."""
        autocovariance = np.nanmean(self.sample_series**2, dtype=float) * self.autocorrelation.astype(float)
        autocovariance[0] = max(autocovariance[0] - noise, *np.abs(autocovariance[1:2]))
        return autocovariance

    @derived
    def _by_leads(self) -> dict[bytes, tuple[Array, Array]]:
        return {}

    def ahead(self, leads: Array) -> tuple[Array, Array]:
        """Each row's later rows (lead, row), and the weights (lead, term, row) of its drift's terms."""
        if (found := self._by_leads.get(key := leads.tobytes())) is None:
            later = np.array([self.panel.later(np.arange(len(self.departures)), lead) for lead in leads])
            found = self._by_leads[key] = later, np.ascontiguousarray(self.drift.weights(leads).transpose(1, 2, 0))
        return found

    def expected_drift(self, rows: Array, sampled: Array | slice, lead: int) -> Array:
        """(row, cell)"""
        weights = self.ahead(np.array([lead]))[1][0]
        # An index would put the rows first in memory, which makes the sum slow.
        terms, weights = self.drift.terms[sampled].take(rows, axis=2), weights.take(rows, axis=1)
        return np.einsum("str,tr->sr", terms, weights).T

    def targets(self, rows: Array, sampled: Array | slice, lead: int) -> Array:
        """(row, cell): what followed, less the drift that was expected; NaN if that or the init is missing."""
        later, cells = self.panel.later(rows, lead), self.panel.sampled[sampled]
        targets = self.panel.anomalies[np.ix_(later, cells)] - self.expected_drift(rows, sampled, lead)
        targets[np.isnan(self.departures[np.ix_(rows, cells)]) | (later < 0)[:, None]] = np.nan
        return targets
