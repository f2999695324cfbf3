"""The training record of some cells, as the experts are given it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..core.arithmetic import evenly
from ..core.issues import Issues
from ..core.raster import Raster
from ..core.saved import derived
from ..core.seasons import NEARLY_TWO
from ..core.series import lagged_products
from ..core.types import Array
from ..stats.running import running_means
from ..stats.splits import LONGEST_LEAD, Folds, Split

# A statistic that is pooled over the cells needs only so many of them.
_POOLED_CELLS = 96
FEWEST_IN_LEVEL = 16
"""A level of so many cells is a block of its own."""
# From seasons to months, until validation has enough years to go by.
_SHORT_YEARS = 9
_STEPS_PER_YEAR = (3.5, 13)


def is_short_and_seasonal(steps: int, steps_per_year: float | None) -> bool:
    """Tell whether a record's level and seasonal cycle should go on being learnt after the fit."""
    year = steps_per_year or 0
    return _STEPS_PER_YEAR[0] < year < _STEPS_PER_YEAR[1] and steps <= _SHORT_YEARS * year


@dataclass
class TrainingTime:
    """The rows of a training record. Its members follow one another."""

    places: Array
    """Each row's place on the track, which is a regular axis with room for the gaps."""
    steps: Array
    """Each row's step on the time axis."""
    members: int
    folds: Folds
    steps_per_year: float | None

    def __len__(self) -> int:
        return len(self.places)

    def of_members(self, count: int) -> "TrainingTime":
        """Keep the first ``count`` members."""
        rows = slice(count * len(self) // self.members)
        return replace(self, places=self.places[rows], steps=self.steps[rows], members=count)

    @property
    def runs(self) -> list[slice]:
        """Each member's rows."""
        return [slice(a, b) for a, b in pairwise(np.arange(self.members + 1) * len(self) // self.members)]

    @property
    def elapsed(self) -> Array:
        """The steps from the row before to each row."""
        return np.diff(self.places, prepend=-2)

    @property
    def track_steps(self) -> Array:
        """The step at each place of the track. In a gap they count on from the row before."""
        places = np.arange(len(self.folds.dates))
        before = np.searchsorted(self.places, places, side="right") - 1
        return places + (self.steps - self.places)[before]

    def seasonal_year(self, fewest_years: float = 0) -> float:
        """Give the steps in a year; or 0 without seasons, or with too few years to learn them from."""
        year = self.steps_per_year or 0
        return year if year >= NEARLY_TWO and len(self) >= fewest_years * year else 0.0

    def on_track(self, values: Array) -> Array:
        """Put values (row, cell) on the regular axis, with NaN in its gaps."""
        series = np.full((self.places[-1] + 1, values.shape[1]), np.nan, np.float32)
        series[self.places] = values
        return series

    def later(self, rows: Array, lead: int) -> Array:
        """Find the rows ``lead`` steps after these, or -1."""
        wanted = self.places[rows] + lead
        found = np.minimum(np.searchsorted(self.places, wanted), len(self) - 1)
        return np.where(self.places[found] == wanted, found, -1)

    def splits(self, rows: Array | slice = slice(None), behind: int = 1, ahead: int = 0) -> list[Split]:
        """Cut some rows into folds, purged as by ``Folds.splits``."""
        return self.folds.splits(self.places[rows], behind, ahead)

    def running_means(self, values: Array, scales: Array) -> Array:
        """Compute running means (row, scale, cell) of values (row, cell). Each member starts from 0."""
        start = np.zeros((len(scales), values.shape[1]))
        means = [running_means(values[run], scales, start, self.elapsed[run]) for run in self.runs]
        return means[0] if len(means) == 1 else np.concatenate(means)


class Transform(Protocol):
    """What an expert may ask of the preprocessor, to go between departures and the variable."""

    def cycle(self, steps: Array, cells: Array | slice) -> Array:
        """Give the climatology less its mean (step, cell)."""

    def in_own_unit(self, values: Array) -> Array | None:
        """Turn differences in the variable's units into departures; None if it is not regressed as it is."""

    def to_grid(self, departures: Array) -> Array:
        """Turn departures (..., cell) into (..., *grid) in the variable's units, with NaN where masked."""

    def from_grid(self, values: Array) -> Array:
        """Turn (row, *grid) back into departures (row, cell)."""


class DriftTerms(NamedTuple):
    """The drift that is expected is a weighted sum of terms, of which there may be none."""

    terms: Array
    """(cell, term, row)"""
    weights: Callable[[Array], Array]
    """From leads to (row, lead, term)."""

    @classmethod
    def none(cls, rows: int, cells: int) -> "DriftTerms":
        return cls(np.zeros((cells, 0, rows), np.float32), lambda leads: np.zeros((rows, len(leads), 0), np.float32))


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

    def of_cells(self, columns: Array) -> "InputSeries":
        if not self.is_local:
            return self
        cycle = partial(_cycle_at, self.cycle, columns)
        return self._replace(values=self.values[..., columns], earlier=self.earlier[..., columns], cycle=cycle)


def _cycle_at(cycle: Callable[[Array], Array], columns: Array, steps: Array) -> Array:
    return cycle(steps)[..., columns]


class GuidanceSeries(NamedTuple):
    """One variable of other systems' forecasts, as standardised anomalies on its own grid."""

    name: str
    issues: Issues
    neighbours: Array
    """(cell, neighbour): the nearest of its cells; none if it is of other places."""
    weights: Array
    """(kind, cell, neighbour): to interpolate it, and perhaps to smooth it."""
    deviations: Array | None = None
    """(step ahead, system, its cell): what standardised it, if it may be in the target's own units."""

    def of_cells(self, cells: Array) -> "GuidanceSeries":
        return self._replace(neighbours=self.neighbours[cells], weights=self.weights[:, cells])


class Neighbours(NamedTuple):
    """The other cells from which each cell is forecast."""

    departures: Array
    """(row, column): the block's own cells, then those about it."""
    columns: Array
    """(neighbour, cell)"""
    factors: Array | None = None
    """(neighbour, cell): in a network of unlike gauges, what brings each to the cell's own size."""


@dataclass
class Variable:
    """What is true of the whole variable."""

    transform: Transform
    varying_cells: int
    is_network: bool = False
    is_pooled: bool = False
    """Whether all cells share one climatology."""
    is_noisy: bool = False
    """Whether the record has observation noise."""
    is_amount: bool = False
    """Whether it has a lower limit and no upper one, as rain and a river's flow do."""
    nonlinear: bool = False
    """Whether nonlinear models are to be tried."""


@dataclass
class TrainingData:
    """The record of some cells that vary, over all of time."""

    variable: Variable
    time: TrainingTime
    cells: Array
    """Their positions on the grid."""
    anomalies: Array
    """(row, cell), NaN where missing."""
    drift: DriftTerms
    neighbours: Neighbours
    scored: Array
    """The rows from which held-out forecasts are wanted, in order of date."""
    leads: Array
    """At which they are wanted."""
    inputs: list[InputSeries] = field(default_factory=list)
    guidance: list[GuidanceSeries] = field(default_factory=list)

    @property
    def departures(self) -> Array:
        """The anomalies less the drift (row, cell)."""
        return self.neighbours.departures[:, : len(self.cells)]

    @property
    def columns(self) -> Array:
        return np.arange(len(self.cells))

    @derived
    def few_columns(self) -> Array:
        """Enough of the cells for a pooled statistic."""
        return evenly(len(self.cells), _POOLED_CELLS)

    @derived
    def few_series(self) -> Array:
        """The departures (place on the track, cell) of ``few_columns``."""
        return self.time.on_track(self.departures[:, self.few_columns])

    @derived
    def autocorrelation(self) -> Array:
        """The departures' autocorrelation, pooled over the cells, up to the longest lead."""
        sums, pairs = (part.sum(axis=1) for part in lagged_products(self.few_series, LONGEST_LEAD))
        return np.clip(sums / np.maximum(pairs, 1) * pairs[0] / (sums[0] + 1e-300), -1, 1).astype(np.float32)

    def autocovariance(self, noise: float) -> Array:
        """Give the pooled autocovariance by lag, less the observation noise's variance."""
        autocovariance = np.nanmean(self.few_series**2, dtype=float) * self.autocorrelation.astype(float)
        autocovariance[0] = max(autocovariance[0] - noise, *np.abs(autocovariance[1:2]))
        return autocovariance

    @derived
    def _by_leads(self) -> dict[bytes, tuple[Array, Array]]:
        return {}

    def ahead(self, leads: Array) -> tuple[Array, Array]:
        """Give each row's later rows (lead, row), and the weights (lead, term, row) of its drift's terms."""
        key = leads.tobytes()
        found = self._by_leads.get(key)
        if found is None:
            later = np.array([self.time.later(np.arange(len(self.time)), lead) for lead in leads])
            found = self._by_leads[key] = later, np.ascontiguousarray(self.drift.weights(leads).transpose(1, 2, 0))
        return found

    def expected_drift(self, rows: Array, columns: Array | slice, lead: int) -> Array:
        """Give the drift (row, cell) that was expected ``lead`` steps after each row."""
        weights = self.ahead(np.array([lead]))[1][0].take(rows, axis=1)
        terms = self.drift.terms[columns].take(rows, axis=2)  # an index would put the rows first in memory
        return np.einsum("str,tr->sr", terms, weights).T

    def targets(self, rows: Array, columns: Array | slice, lead: int) -> Array:
        """Give what followed (row, cell), less the drift that was expected; NaN if either end is missing."""
        later = self.time.later(rows, lead)
        targets = self.anomalies[:, columns][later] - self.expected_drift(rows, columns, lead)
        targets[np.isnan(self.departures[:, columns][rows]) | (later < 0)[:, None]] = np.nan
        return targets

    def own_past(self, columns: Array, scales: Array) -> Array:
        """Give the features (row, 2 + scale, cell) that ``history.own_past`` gives at an init."""
        now = self.departures[:, columns]
        previous = np.roll(now, 1, axis=0)
        np.copyto(previous, now, where=np.isnan(previous) | (self.time.elapsed != 1)[:, None])
        return np.concatenate([now[:, None], previous[:, None], self.time.running_means(now, scales)], axis=1)


@dataclass
class Sample:
    """What an expert is chosen on: cells from all over the grid, and the means to read whole fields."""

    data: TrainingData
    neighbours: Array
    """(neighbour, grid cell)"""
    masked: Array
    """By grid cell."""
    levels: Array
    """(level, cell of a level): the grid cells."""
    raster: Raster | None
    """Of one level, if that is two-dimensional and large enough to show motion."""
    floor: float
    """If the cells share one climatology and have a lower limit, its departure."""
    read_departures: Callable[[Array], Array]
    """From ascending rows to whole fields (row, grid cell), reading only those."""
    read_anomalies: Callable[[int, int], Array]
    """From a first row and a count to whole fields, reading only those."""
    user_experts: dict[str, Any]
