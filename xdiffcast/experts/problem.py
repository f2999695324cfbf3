"""One variable's training record, as the experts of fields are given it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..core.arithmetic import evenly
from ..core.panel import Panel
from ..core.saved import derived
from ..core.series import lagged_products
from ..core.types import Array
from ..stats.splits import LONGEST_LEAD, Folds

# Statistics that are pooled over the sites take only a sample of them.
_POOLED_SITES = 96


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
    """(site, term, row)"""
    weights: Callable[[Array], Array]
    """From leads to (row, lead, term)."""

    @classmethod
    def none(cls, rows: int, sites: int) -> "DriftTerms":
        return cls(np.zeros((sites, 0, rows), np.float32), lambda leads: np.zeros((rows, len(leads), 0), np.float32))


class InputSeries(NamedTuple):
    """Some channels of a predictor or a forcing: its modes, or its value at each site."""

    source: int
    is_local: bool
    is_forcing: bool
    values: Array
    """(row of the training track, channel, site or 1)"""


@dataclass
class FieldProblem:
    panel: Panel
    departures: Array
    """(row, panel cell)"""
    drift: DriftTerms
    folds: Folds
    neighbours: Array
    """(neighbour, grid cell)"""
    site_of: Array
    """Each grid cell's site, or the nearest one."""
    transform: Transform
    whole_record: Callable[[], Array]
    """Reads the departures (row, grid cell), of which the panel may hold only some."""
    steps_per_year: float | None = None
    inputs: list[InputSeries] = field(default_factory=list)
    nonlinear: bool = False
    """Whether nonlinear models are to be tried."""
    user_experts: dict[str, Any] = field(default_factory=dict)

    @derived
    def sample(self) -> Array:
        """Some sites."""
        return evenly(len(self.panel.sites), _POOLED_SITES)

    @derived
    def sample_series(self) -> Array:
        return self.panel.on_track(self.departures[:, self.panel.sites[self.sample]])

    @derived
    def autocorrelation(self) -> Array:
        """Pooled over the sites, by lag up to the longest validated lead."""
        sums, pairs = (part.sum(axis=1) for part in lagged_products(self.sample_series, LONGEST_LEAD))
        return np.clip(sums / np.maximum(pairs, 1) * pairs[0] / (sums[0] + 1e-300), -1, 1).astype(np.float32)

    @derived
    def _by_leads(self) -> dict[bytes, tuple[Array, Array]]:
        return {}

    def ahead(self, leads: Array) -> tuple[Array, Array]:
        """Each row's later rows (lead, row), and the weights (lead, term, row) of its drift's terms."""
        if (found := self._by_leads.get(key := leads.tobytes())) is None:
            later = np.array([self.panel.later(np.arange(len(self.departures)), lead) for lead in leads])
            found = self._by_leads[key] = later, np.ascontiguousarray(self.drift.weights(leads).transpose(1, 2, 0))
        return found

    def expected_drift(self, rows: Array | slice, sites: Array | slice, lead: int) -> Array:
        """(row, site)"""
        weights = self.ahead(np.array([lead]))[1][0]
        return np.einsum("str,tr->rs", self.drift.terms[sites][:, :, rows], weights[:, rows])

    def targets(self, rows: Array, sites: Array | slice, lead: int) -> Array:
        """(row, site): what followed, less the drift that was expected; NaN if that or the init is missing."""
        later, cells = self.panel.later(rows, lead), self.panel.sites[sites]
        targets = self.panel.anomalies[np.ix_(later, cells)] - self.expected_drift(rows, sites, lead)
        targets[np.isnan(self.departures[np.ix_(rows, cells)]) | (later < 0)[:, None]] = np.nan
        return targets
