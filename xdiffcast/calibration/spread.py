"""From the modes' own variance to the spread that is issued. This is where ``v_std`` comes from.

    variance = gain season recent spell (mode_scale correlation modes + leftover_scale leftover) + far error

``modes`` is the forecasters' own variance on the grid, and ``leftover`` is that of what they leave out. Each factor is
a ratio of held-out squared errors to the variance that was issued, and is explained where it is learnt:

- ``mode_scale`` and ``leftover_scale`` by lead, and ``gain`` by cell and lead, in ``learning.py``;
- ``correlation``, for modes whose errors are not independent, in ``correlation.py``;
- ``season``, by the time of year and of day, in ``seasons.py``;
- ``recent`` and ``spell``, by the size of the latest errors, in ``recent.py``;
- the far error, of a trend, a forced level or a level that wanders, in ``far_error.py``.

A method that is not validated as a whole has only the correlation, the leftover and the trend's error.
"""

import math
from dataclasses import dataclass, field
from functools import reduce
from typing import Annotated

import numpy as np

from ..core.arithmetic import ratio
from ..core.saved import saved
from ..core.series import LeadTable, interpolate_leads
from ..core.types import Array
from .correlation import Correlation
from .far_error import ForcedError, TrendError, Wandering
from .leftover import Leftover
from .pooled import PooledSpread
from .recent import SLOW_CYCLE_STEPS, RecentErrors, Volatility
from .seasons import SeasonalFactor
from .serial import SerialCorrelation
from .shape import LevelFactor, Skew, Tails


@dataclass
class Conditions:
    """What is known at the inits, besides the modes' forecast."""

    steps: Array
    leads: Array
    missing: Array | None = None
    """(init, cell): where the cells' regression has no forecast."""
    recent: Array | None = None
    """(init, 2, cell): the running mean squares of verified errors."""
    evidence: Array | None = None
    """The same shape: how much of those running means has been observed."""
    spell: Array | None = None
    """The same shape: those two, for just the last few one-step errors."""
    imputed: Array | None = None
    """(init, lead, cell): the variance that comes of having estimated the cells that were missing."""
    inflation: Array | None = None
    """(init, lead, cell): the factor for the variance that comes of predictors or forcing that were missing."""
    mean: Array | None = None
    activity: Array | None = None
    """The same shape: the anomalies that are forecast, and any expert's activity."""
    expert_variance: tuple[Array, Array] | None = None
    """The same shape: an expert's share of the variance, and its own variance."""
    forced: tuple[Array, Array] | None = None
    """The terms of a forced level, at the inits (init, term) and at the valid times (init, lead, term)."""


@dataclass
class Spread:
    """The variance (init, lead, cell), and its two parts in forms that broadcast to it."""

    variance: Array
    factor: Array
    mode_scale: Array
    """The modes' part is ``factor * mode_scale`` times the variance that their paths have on the grid."""
    floor: Array
    """The part that lies outside the modes is ``factor * floor``."""
    lasting: Array | None = None
    """The share of the variance that is a forced level's error, and so is the same from one step to the next."""


@saved("held_out_factors")
class HeldOutFactors:
    """The factors for the variance that were learnt from the stack's held-out errors."""

    leads: Annotated[Array, "int: validated"]
    """From 0."""
    gain: Annotated[Array, "validated fitted"]
    leftover_scale: Annotated[Array, "validated"]
    """The share of the leftover's variance that the forecast misses."""
    owners: Annotated[Array, "int: cell"]
    observation_weight: Annotated[Array, "cell"]
    """Of the observation in the result at lead 0; 1 without noise."""
    seasons: list[SeasonalFactor]
    recent: RecentErrors | None
    skew: Skew | None = None
    volatility: Volatility | None = None
    tails: Tails | None = None
    serial: SerialCorrelation | None = None
    level: LevelFactor | None = None
    wandering: Wandering | None = None

    def consistent(self) -> bool:
        return bool(((self.owners >= 0) & (self.owners < self.gain.shape[1])).all())

    def slow_seasons(self, steps: Array, cells: Array) -> Array | float:
        """Give the slow cycles' factor (step, cell) for one-step errors that are verified then."""
        slow = [season for season in self.seasons if season.period > SLOW_CYCLE_STEPS]
        return math.prod(season.at(steps - 1, np.ones(1, int))[:, 0].take(cells, axis=1) for season in slow)

    def changing(self, conditions: Conditions) -> Array:
        """Multiply together the factors (init, lead, cell) that change from init to init."""
        assert self.recent is not None
        leads = conditions.leads
        factor = self.recent.factor(conditions.recent, conditions.evidence, conditions.leads)
        for season in self.seasons:
            factor *= season.at(conditions.steps, leads).take(self.owners, axis=2)
        if self.volatility is not None and conditions.spell is not None:
            expected = self.recent.factor(conditions.recent, conditions.evidence, np.zeros(1, int))[:, 0]
            expected *= self.recent.usual[0] * self.slow_seasons(conditions.steps, self.owners)
            factor *= self.volatility.factor(
                ratio(conditions.spell[:, 0], expected) + 1 - conditions.spell[:, 1], leads
            )
        return factor


@saved("calibration")
class Calibration:
    """All the terms of one variable's variance, in the climatology's unit."""

    leftover: Leftover
    correlation: Correlation | None = None
    mode_scale: LeadTable = field(default_factory=lambda: LeadTable.constant(1))
    verified: HeldOutFactors | None = None
    trend: TrendError | None = None
    pooled: PooledSpread | None = None
    """If the cells share one climatology, this takes the place of all the factors."""
    forced: ForcedError | None = None

    def _pooled_spread(self, pooled: PooledSpread, conditions: Conditions) -> Spread:
        assert conditions.mean is not None and conditions.missing is not None
        floor = self.leftover.variance
        variance = pooled.variance(conditions.leads, conditions.mean, conditions.activity)
        variance[:, conditions.leads == 0] *= conditions.missing[:, None]
        variance = np.where(floor > 0, variance, 0)
        return Spread(variance, ratio(variance, floor), np.zeros((len(conditions.leads), 1), np.float32), floor)

    def _far_error(self, conditions: Conditions) -> Array | None:
        errors = [] if self.trend is None else [self.trend.variance(conditions.steps, conditions.leads)]
        wandering = None if self.verified is None else self.verified.wandering
        if self.verified is not None and wandering is not None and conditions.leads[-1] > wandering.leads[0]:
            by_cell = interpolate_leads(wandering.leads, wandering.variance, conditions.leads)
            errors.append(by_cell.take(self.verified.owners, axis=1))
        return reduce(np.add, errors) if errors else None

    def spread(self, mode_variance: Array, conditions: Conditions) -> Spread:
        """Calibrate ``mode_variance`` (init, lead, cell), which is that of uncorrelated modes on the grid."""
        if self.pooled is not None:
            return self._pooled_spread(self.pooled, conditions)
        leads = conditions.leads
        factor = np.ones((), np.float32)
        floor = self.leftover.variance.astype(mode_variance.dtype)
        scale = self.mode_scale.at(leads)[:, None]
        verified = self.verified
        if verified is not None:
            factor = interpolate_leads(verified.leads, verified.gain, leads).take(verified.owners, axis=1)
            floor = interpolate_leads(verified.leads, verified.leftover_scale, leads)[:, None] * floor
            floor[leads == 0] *= 1 - verified.observation_weight
            # An analysis errs by what the noise hides, whatever the season or the weather.
            varies = (leads > 0)[:, None]
            if conditions.missing is not None and conditions.missing.any():
                # There the forecast is the modes' alone, and gets no credit for what the cells would have added.
                unobserved = conditions.missing[:, None]
                factor = np.where(unobserved, np.maximum(factor, 1), factor)
                floor = np.where(unobserved, self.leftover.variance, floor)
                scale = np.where(unobserved, np.maximum(scale, 1), scale)
                varies = varies | unobserved
            weather = verified.changing(conditions)
            # A value that was observed without noise is simply known.
            if not varies.all():
                weather[:, 0] = np.where(varies[..., 0, :], weather[:, 0], verified.observation_weight < 1)
            factor = np.multiply(weather, factor, out=weather)

        if conditions.inflation is not None:
            factor = factor * conditions.inflation
        correlation = 1 if self.correlation is None else self.correlation.at(leads)
        variance = np.multiply(scale, correlation, dtype=mode_variance.dtype) * mode_variance
        variance += floor
        variance *= factor
        far_error = self._far_error(conditions)
        if far_error is not None:
            total = variance + far_error
            factor = factor * ratio(total, variance)
            variance = total
        lasting = None
        if self.forced is not None and conditions.forced is not None:
            of_level = self.forced.variance(*conditions.forced) * (leads > 0)[:, None]
            total = variance + of_level
            factor = factor * ratio(total, variance)
            lasting = ratio(of_level, total, 0)
            variance = total
        if conditions.expert_variance is not None:
            share, of_expert = conditions.expert_variance
            total = (1 - share) * variance + share * of_expert
            factor = factor * ratio(total, variance)
            variance = total
        recent = None if verified is None else verified.recent
        new = None if recent is None else recent.newly_varying(conditions.recent, leads)
        if new is not None:
            variance = variance + new
            factor = np.where(new > 0, 1, factor)
            floor = floor + new
        if conditions.imputed is not None:
            added = np.maximum(conditions.imputed - factor * floor, 0)
            variance = variance + added
            floor = floor + ratio(added, factor, 0)
        if self.correlation is not None:
            scale = scale * self.correlation.for_paths(leads)
        return Spread(variance, factor, scale, floor, lasting)

    def departures(self, spread: Spread, modes: Array, leftover: Array | None) -> Array:
        """Scale the modes' and the leftover's paths into members less their mean (init, lead, member, cell)."""
        total = modes * np.sqrt(spread.factor * spread.mode_scale)[..., None, :]
        if leftover is not None:
            total += (
                leftover * np.sqrt(np.broadcast_to(spread.factor * spread.floor, spread.variance.shape))[:, :, None]
            )
        return total
