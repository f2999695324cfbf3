"""What is known in advance about a variable: its mask, mean, trend and cycles.

In each cell the climatology at step t is the least-squares fit of

    mean + slope t + sum over the cycles and their frequencies f of a cos(2 pi f t) + b sin(2 pi f t)

with a step on each date that recurs, and perhaps a slope that changes with the season. A forced level takes the
place of the slope.
"""

from typing import Annotated

import numpy as np

from ..core.arithmetic import tiles
from ..core.compiled import require_fitting
from ..core.saved import derived, saved
from ..core.seasons import season_bins
from ..core.types import Array
from ..reading.time_axis import TimeAxis
from .dates import Dates
from .forced import ForcedTerms

# Of three days each: a record's season may begin and end on any date.
_SEASON_BINS = 120
# With more, it pays to work out each valid time just once.
_MANY_TERMS = 32


@saved("cycle")
class Cycle:
    """A named family of frequencies, such as the harmonics of the year."""

    name: str
    frequencies: Annotated[Array, "_"]
    """In cycles per step. If only some are kept, they are the first."""


@saved("cycles")
class Cycles:
    """The climatology's terms: 1, perhaps a trend, then a cosine and a sine at each frequency of each cycle."""

    cycles: list[Cycle]
    trend: Annotated[Array, "_"]
    """The step at which the trend term is 0, and the steps over which it grows by 1; or empty."""
    dates: Dates | None = None
    seasonal_trend: int = 0
    """The trend times so many of the first waves come next."""
    forced: ForcedTerms | None = None
    """These are the last terms."""

    def consistent(self) -> bool:
        return self.trend.size in (0, 2) and 0 <= self.seasonal_trend <= self.trend.size * self.frequencies.size

    @property
    def names(self) -> list[str]:
        names = list(dict.fromkeys(cycle.name for cycle in self.cycles))
        return names if self.dates is None else [*names, "dates that recur"]

    @property
    def terms(self) -> int:
        dates = 0 if self.dates is None else len(self.dates.codes)
        forced = 0 if self.forced is None else self.forced.count
        return 1 + bool(self.trend.size) + 2 * self.frequencies.size + dates + self.seasonal_trend + forced

    @derived
    def frequencies(self) -> Array:
        return np.concatenate([np.zeros(0), *(cycle.frequencies for cycle in self.cycles)])

    def __call__(self, steps: Array) -> Array:
        """Evaluate the terms at ``steps``, as a design matrix (step, term)."""
        angles = 2 * np.pi * (steps[:, None] * self.frequencies % 1)
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(steps), -1)
        trend = [(steps - self.trend[0]) / self.trend[1]] if self.trend.size else []
        dates = [] if self.dates is None else [self.dates(steps)]
        by_season = [line[:, None] * waves[:, : self.seasonal_trend] for line in trend]
        forced = [] if self.forced is None else [self.forced(steps)]
        return np.column_stack([np.ones(len(steps)), *trend, waves.round(12), *dates, *by_season, *forced])


@saved("climate")
class Climate:
    """The fitted climatology of every cell."""

    cycles: Cycles
    coefficients: Annotated[Array, "term cell"]
    """NaN at masked cells."""
    varying: Annotated[Array, "bool: cell"]
    """Which cells are neither masked nor constant."""
    gappy: Annotated[Array, "bool: cell"]
    """Which cells were missing at some training step that had data."""
    sparse: Annotated[Array, "bool: cell"]
    """Which cells are masked although they had some data."""
    unit: float
    """The largest range of any cell. Anomalies are divided by it, so that single precision can hold them."""
    is_pooled: bool = False
    """Whether all cells share one climatology and one spread, as for a few storms on a radar."""

    def consistent(self) -> bool:
        return len(self.coefficients) == self.cycles.terms and self.unit > 0

    @property
    def masked(self) -> Array:
        return np.isnan(self.coefficients[0])

    @property
    def forced_slopes(self) -> Array:
        """The coefficients (forced term, cell) of the forced level, in the climate's unit."""
        count = 0 if self.cycles.forced is None else self.cycles.forced.count
        return np.nan_to_num(self.coefficients[len(self.coefficients) - count :] / self.unit)

    def anomalies(self, values: Array, steps: Array, dtype: str) -> Array:
        """Subtract the climatology from values (step, cell), and divide by the unit.

        The result is zero at masked cells, and NaN where a cell that varies is missing.
        """
        require_fitting(values.shape == (len(steps), len(self.varying)))
        result = np.empty(values.shape, dtype)
        terms = self.cycles(steps)
        for rows, cells in tiles(*values.shape):
            normal = terms[rows] @ self.coefficients[:, cells]
            anomalies = result[rows, cells]
            np.multiply(np.subtract(values[rows, cells], normal, out=normal), 1 / self.unit, out=anomalies)
            varying = self.varying[cells]
            if not varying.all():
                np.copyto(anomalies, 0, where=np.isnan(anomalies) & ~varying)
        return result

    def at(self, steps: Array, dtype: str | np.dtype = "float64") -> Array:
        """Evaluate the climatology (step, cell). It is (1, cell) if nothing changes with time."""
        if len(self.coefficients) == 1:
            return self.coefficients.astype(dtype, copy=False)
        if len(self.coefficients) > _MANY_TERMS:
            distinct, index = np.unique(steps, return_inverse=True)
            return (self.cycles(distinct) @ self.coefficients).astype(dtype)[index]
        return self.cycles(steps).astype(dtype) @ self.coefficients.astype(dtype, copy=False)


def seasons_seen(axis: TimeAxis, steps: Array) -> Array | None:
    """Say which parts of the year a record holds, if it skips the same part of every year; otherwise None."""
    per_year = axis.steps_per_year
    if per_year is None or axis.season(steps) is None or np.ptp(steps) < per_year:
        return None
    count = min(_SEASON_BINS, round(per_year))
    seen = np.bincount(season_bins(steps, per_year, count), minlength=count) > 0
    return None if seen.all() else seen


def in_unseen_season(axis: TimeAxis, seen: Array | None, steps: Array) -> Array:
    if seen is None:
        return np.zeros(steps.shape, bool)
    return ~seen[season_bins(steps, axis.steps_per_year or 1, len(seen))]
