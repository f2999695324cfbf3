"""A variable with limits: the space in which it is regressed, and the way back to a distribution within them.

Rain uses a normal quantile transform (Kelly and Krzysztofowicz 1997), censored at its limits:

    value = clip(Q(z)),    z ~ N(centre, spread^2)

where Q maps a standard normal z to the cell's climatology in that season. Without skill the centre is 0 and the spread
is 1. Q runs on past a limit and crosses it at the share of values that lie there, which gives dry days their chance.
"""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from scipy.special import ndtr

from ..core.saved import derived, saved
from ..core.seasons import season_bins
from ..core.types import Array
from ..stats.distributions import Tabled, look_up, score_of
from ..stats.sampling_error import shrinkage_factor
from .latent import matching_centre
from .matching import MomentMatching

SCORES = 0.0
ROOT = 0.5
VALUES = 1.0
_SPACES = {SCORES: "normal scores", ROOT: "roots", VALUES: "values"}
# Errors may grow past the climatology's, but the table says nothing of values very far beyond the record's.
_WIDEST = 1.5
# Scores beyond it are regressed as logarithms. Rain in a cell that had only traces can score a thousand.
_LARGEST_SCORE = 4.0
# A season that was at a limit up to this score, or 97% of the time, has no errors by which to widen its climatology.
# Fewer years than the second cannot show that it is so.
_NEARLY_ALWAYS = 1.9
_YEARS_TO_TELL = 20


def _tail_mean(score: Array) -> Array:
    """Give E max(z - score, 0) for a standard normal z."""
    return np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi) - score * ndtr(-score)


@saved("always_at_limit")
class AlwaysAtLimit:
    """The hours of each season, such as the night, at which a cell was always at its lower limit."""

    year: float
    """In steps."""
    table: Annotated[Array, "bool: _ _ cell"]
    """By part of the year and step of the day."""

    def consistent(self) -> bool:
        return self.year > 0 and self.table.size > 0

    def at(self, steps: Array) -> Array:
        return self.table[season_bins(steps, self.year, len(self.table)), steps % self.table.shape[1]]


@saved("quantile_transform")
class NormalQuantileTransform:
    """The tables Q of one variable, and the maps to and from the quantity that is regressed."""

    low: float
    high: float
    """Infinite where there is no limit."""
    rounding: float
    """Values up to this far beyond a limit count as at it."""
    year: float
    """In steps; 1 if the quantiles have no seasons."""
    knots: Annotated[Array, "knot"]
    """Evenly spaced scores."""
    quantiles: Annotated[Array, "_ _ knot"]
    """By phase of the year, and by cell unless all share one.

    They rise strictly and run on past the limits, which they cross at the right share.
    """
    space: float
    """What is regressed: the score, the root of the distance from the lower limit, or the value."""
    inner_rounding: float = 0.0
    """So do values this far inside one: as far as the record's own rounding was seen to reach."""
    noisy: bool = False
    """Observations may then lie beyond the limits, and are left there."""
    always_low: AlwaysAtLimit | None = None
    hours: int = 1
    """Each phase of the year has a table for each of so many steps of the day."""
    pooled: bool = False
    """Whether the cells share one table. The deviation that is forecast is then each value's own, and is matched."""
    years: float = 0.0
    """Of the record that the quantiles are of; 0 if that is not known."""

    def consistent(self) -> bool:
        gaps = np.diff(self.knots)
        is_even = gaps.size > 0 and gaps[0] > 0 and np.allclose(gaps, gaps[0])
        has_all_hours = self.hours >= 1 and len(self.quantiles) % self.hours == 0
        is_known_space = self.space in (SCORES, ROOT, VALUES)
        return bool(is_even) and has_all_hours and is_known_space and self.low < self.high and self.year > 0

    @property
    def limits(self) -> tuple[float, float]:
        return float(self.low), float(self.high)

    @derived
    def tables(self) -> Array:
        return np.ascontiguousarray(self.quantiles.reshape(-1, len(self.knots)), float)

    def rows(self, steps: Array) -> Array:
        """Give the row of ``tables`` (..., cell or 1) for each step and cell."""
        phases = len(self.quantiles) // self.hours
        cells = self.quantiles.shape[1]
        phase = np.floor(steps % self.year / self.year * phases + 0.5).astype(int) % phases
        return (phase * self.hours + steps % self.hours)[..., None] * cells + np.arange(cells)

    @derived
    def _ends(self) -> Array:
        """The scores at which each table reaches the two limits, and then the limits, as (row, 4)."""
        ones = np.ones(len(self.tables))
        scores = [
            limit * ones if np.isinf(limit) else score_of(self.knots, self.tables, limit * ones)
            for limit in self.limits
        ]
        return np.column_stack([*scores, self.low * ones, self.high * ones])

    @derived
    def _offsets(self) -> Array:
        """The mean of each row's clipped score, which is taken out so that every season has a mean of zero."""
        lowest, highest = np.clip(self._ends[:, :2], -30, 30).T
        return _tail_mean(-lowest) - _tail_mean(highest)

    def at_cells(self, cells: Array) -> "NormalQuantileTransform":
        night = self.always_low and replace(self.always_low, table=self.always_low.table[..., cells])
        return replace(self, quantiles=self.quantiles[:, cells % self.quantiles.shape[1]], always_low=night)

    def outside(self, values: Array) -> int:
        """Count the values that lie beyond a limit by more than rounding."""
        if self.noisy:
            return 0
        return int(((values < self.low - self.rounding) | (values > self.high + self.rounding)).sum())

    def at_limits(self, values: Array) -> Array:
        """Move the values that are beyond a limit, or at it but for rounding, exactly to it."""
        return np.where(
            values <= self.low + self.inner_rounding,
            self.low,
            np.where(values >= self.high - self.inner_rounding, self.high, values),
        )

    def _compressed(self, scores: Array) -> Array:
        return np.minimum(scores, _LARGEST_SCORE) + np.log1p(np.maximum(scores - _LARGEST_SCORE, 0))

    def _expanded(self, scores: Array) -> Array:
        return np.minimum(scores, _LARGEST_SCORE) + np.expm1(np.clip(scores - _LARGEST_SCORE, 0, 50))

    def __call__(self, values: Array, steps: Array) -> Array:
        """Transform values (step, cell) to the quantity that is regressed."""
        if self.noisy:
            return values
        values = self.at_limits(values)
        if self.space != SCORES:
            return values if self.space == VALUES else np.sqrt(values - self.low)
        scores = np.empty(values.shape)
        rows = self.rows(steps)
        for first in np.unique(rows[:, 0]):
            alike = rows[:, 0] == first
            tables = slice(first, first + values.shape[1])
            scores[alike] = (
                self._compressed(score_of(self.knots, self.tables[tables], values[alike])) - self._offsets[tables]
            )
        return scores

    @derived
    def _climate(self) -> tuple[Array, Array, Array]:
        """By row, the regressed quantity's variance, its share that is linear in z, and its mean."""
        nodes = np.linspace(-4, 4, 41)
        weights = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
        scores = np.clip(nodes, self._ends[:, :1], self._ends[:, 1:2])
        quantity = scores
        if self.space != SCORES:
            quantity = np.clip(look_up(self.knots, self.tables[:, None], nodes), *self.limits)
            quantity = np.sqrt(quantity - self.low) if self.space == ROOT else quantity
        mean = quantity @ weights
        quantity = quantity - mean[:, None]
        variance = quantity**2 @ weights + 1e-300
        return variance, (quantity @ (weights * nodes)) ** 2 / variance, mean

    @derived
    def _matching(self) -> MomentMatching:
        return MomentMatching(self.knots, self.tables, self.limits)

    def latent(self, mean: Array, deviation: Array, steps: Array) -> tuple[Array, Array, Array]:
        """Find the rows, centres and spreads of z, from a forecast (..., cell) of the quantity.

        If a forecast explains a share r of the score's variance, it explains a1 r + a2 r^2 + ... of the quantity's
        (Mehler's formula), and the terms after the first are taken as one.
        """
        rows = np.broadcast_to(self.rows(steps), mean.shape)
        if self.pooled and deviation.any():
            centre, spread = self._matching(mean, deviation)
            certain = deviation == 0
            if certain.any():
                centre[certain], spread[certain] = self.latent(mean[certain], deviation[certain], np.zeros((), int))[1:]
            return rows, centre, spread
        variance, linear, usual = (part[rows] for part in self._climate)
        # The way out of the limit, in a season that was nearly always at one; else 0.
        outward = ((self._ends[:, 0] > _NEARLY_ALWAYS) * 1 - (self._ends[:, 1] < -_NEARLY_ALWAYS))[rows]
        outward *= self.years >= _YEARS_TO_TELL
        left = np.minimum(deviation.astype(float) ** 2 / variance, np.where(outward, 1, _WIDEST**2))
        explained = np.ones_like(left)
        for _ in range(6):  # Newton's method
            excess = linear * explained + (1 - linear) * explained**2.5 - np.maximum(1 - left, 0)
            explained = np.clip(explained - excess / (linear + 2.5 * (1 - linear) * explained**1.5 + 1e-9), 0, 1)
        spread = np.sqrt(np.where(left > 1, left, (1 - explained) * (left > 0)))
        target = self._expanded(mean + self._offsets[rows]) if self.space == SCORES else mean
        centre = matching_centre(self.knots, self.tables, rows, self._ends, self.space, target, spread)
        leaves_limit = outward * centre > 0
        if leaves_limit.any():
            # There the smallest error of the regression would make rain likely, so it must stand out from its noise.
            centre *= np.where(leaves_limit, shrinkage_factor((target - usual) ** 2, deviation**2), 1)
        certain = spread == 0
        if certain.any():  # rounding must not turn an observed dry day into a trace of rain
            ends: dict[float, Any] = {
                SCORES: np.moveaxis(self._ends[rows, :2], -1, 0),
                ROOT: (0, np.inf),
                VALUES: self.limits,
            }
            for sign, end in zip((-1, 1), ends[self.space]):
                centre += sign * (certain & (sign * (end - target) < 1e-5 * np.sqrt(variance)))
        if self.always_low is not None:
            night = self.always_low.at(steps) & (spread > 0)
            centre = np.where(night, self._ends[rows, 0] - 1, centre)
            spread = np.where(night, 0, spread)
        return rows, centre, spread

    def score_range(self, quantity: Array, rows: Array) -> tuple[Array, Array]:
        """Give the lowest and highest z that make this quantity. They differ only at a limit."""
        ends = self._ends[rows]
        tolerance = 1e-4 * np.sqrt(self._climate[0][rows])
        if self.space == SCORES:
            scores = quantity + self._offsets[rows]
            at_low = scores < ends[..., 0] + tolerance
            at_high = scores > ends[..., 1] - tolerance
        else:
            scores = score_of(self.knots, self.tables[rows], quantity**2 + self.low if self.space == ROOT else quantity)
            at_low = quantity < (0 if self.space == ROOT else self.low) + tolerance
            at_high = quantity > self.high - tolerance
        scores = np.where(at_low, ends[..., 0], np.where(at_high, ends[..., 1], scores))
        return np.where(at_low, -np.inf, scores), np.where(at_high, np.inf, scores)

    def distribution(self, rows: Array, centre: Array, spread: Array) -> Tabled:
        return Tabled(self.knots, self.tables[rows], centre, spread, self.limits)

    def describe(self) -> str:
        span = f"{self.low:g} to {self.high:g}"
        if np.isinf(self.limits).any():
            span = f"at least {self.low:g}" if np.isinf(self.high) else f"at most {self.high:g}"
        return f"limits: {span}, regressed as {_SPACES[self.space]}"
