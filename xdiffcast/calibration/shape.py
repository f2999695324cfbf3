"""The shape of the predictive distribution, learnt from held-out standardised errors. It has three parts.

``Skew`` is each cell's skewness, as the shape of a shifted lognormal distribution. It is shrunk toward the field's, and
that toward zero.

``Tails`` adds the departures of the errors' quantiles from that smooth shape, pooled over the cells. Each is shrunk by
``shrinkage_factor`` with its jackknife variance, so a short record keeps the smooth shape.

``LevelFactor`` is for a variable with limits. Its climatological quantiles widen the spread where they are steep, which
may be too much or too little. So the spread of its normal score is corrected by a gamma regression of the errors'
sizes:

    spread' = spread exp(a + b centre + c log spread)
"""

from typing import Annotated

import numpy as np
from scipy.special import ndtr

from ..core.arithmetic import ratio
from ..core.saved import saved
from ..core.series import interpolate_leads
from ..core.types import Array
from ..stats.distributions import skewed
from ..stats.ridge import log_linear
from ..stats.sampling_error import jackknife, shrinkage_factor, stretches

_KNOTS = np.linspace(-4, 4, 33)
# Errors are counted in bins of their inverse hyperbolic sine, out to a hundred deviations.
_EDGES = np.linspace(-5.3, 5.3, 1061)
# A quantile is read only where so many errors lie beyond it. Further out, its departure goes on in a straight line.
_FEWEST_BEYOND = 4
# In normal scores, over which neighbouring quantiles lend their evidence.
_SMOOTHING = 0.6
# Of the quantiles, by normal score.
_LEAST_SLOPE = 0.05
# A skewness of about 0.1 moves no tercile's probability by 1%; past about 3 the lognormal's tail runs wild.
_LEAST_SHAPE = 0.03
_MOST_SHAPE = 0.75
# The regression is not extrapolated beyond these centres, and these spreads.
_RANGES = (-2.5, 2.5, 0.02, 1.5)


@saved("tails")
class Tails:
    """The departures of the standardised errors' quantiles from a smooth shape, by lead."""

    leads: Annotated[Array, "int: entry"]
    knots: Annotated[Array, "score"]
    """Evenly spaced normal scores."""
    departures: Annotated[Array, "entry score"]

    def consistent(self) -> bool:
        gaps = np.diff(self.knots)
        return len(gaps) > 0 and bool(gaps[0] > 0) and np.allclose(gaps, gaps[0])

    def quantiles(self, smooth: Array, departures: Array) -> Array:
        """Add the departures to the smooth quantiles (..., knot), and make the sum rise."""
        ramp = _LEAST_SLOPE * self.knots
        table = smooth + departures - ramp
        from_below = np.maximum.accumulate(table, axis=-1)
        from_above = np.minimum.accumulate(table[..., ::-1], axis=-1)[..., ::-1]
        return (from_below + from_above) / 2 + ramp

    def at(self, leads: Array) -> Array:
        return interpolate_leads(self.leads, self.departures, leads)


def _quantiles(counts: Array) -> Array:
    """Read the quantiles at the knots from a histogram of the errors."""
    return np.sinh(np.interp(ndtr(_KNOTS) * counts.sum(), np.append(0, np.cumsum(counts + 1e-9)), _EDGES))


def _departures(errors: Array, lognormal_shape: float) -> Array:
    """Measure one lead's departures at the knots, from errors (row by date, cell)."""
    parts = (np.arcsinh(part[np.isfinite(part)]).clip(_EDGES[1], _EDGES[-2]) for part in stretches(errors))
    counts = np.stack([np.histogram(part, len(_EDGES) - 1, (_EDGES[0], _EDGES[-1]))[0] for part in parts])
    inside = np.flatnonzero(ndtr(-np.abs(_KNOTS)) * counts.sum() >= _FEWEST_BEYOND)
    if len(inside) < 9:
        return np.zeros(len(_KNOTS))
    found, variance = (part[inside] for part in jackknife(_quantiles, counts))
    knots = _KNOTS[inside]
    found -= skewed(knots, np.array(lognormal_shape))
    nearness = np.exp(-0.5 * (np.subtract.outer(knots, knots) / _SMOOTHING) ** 2)
    found *= shrinkage_factor(nearness @ (found**2 / (variance + 1e-6)), nearness.sum(axis=1), 2)
    # A tail that is thin as far as it was seen may not stay so.
    low = max(found[4] - found[0], 0)
    high = max(found[-1] - found[-5], 0)
    beyond = low * np.minimum(_KNOTS - knots[0], 0) + high * np.maximum(_KNOTS - knots[-1], 0)
    return np.interp(_KNOTS, knots, found) + beyond / (knots[4] - knots[0])


def learn_tails(leads: Array, errors: Array, lognormal_shapes: Array) -> Tails:
    """Learn the tails from standardised errors (row by date, lead, cell), and each lead's smooth shape."""
    found = [_departures(*pair) for pair in zip(errors.swapaxes(0, 1), lognormal_shapes)]
    return Tails(leads, _KNOTS, np.array(found, np.float32))


@saved("skew")
class Skew:
    """The lognormal shape of each cell's errors, by lead."""

    leads: Annotated[Array, "int: entry"]
    shapes: Annotated[Array, "entry fitted"]
    """As ``stats.distributions.skewed`` takes them."""

    def at(self, leads: Array) -> Array:
        return interpolate_leads(self.leads, self.shapes, leads)


def _lognormal_shape(count: Array, first: Array, second: Array, third: Array) -> Array:
    """Find the lognormal shape that has the skewness of these sums of powers.

    That skewness is (w + 2) (w - 1)^0.5 with w = exp(shape^2), a cubic with one real root.
    """
    mean, square, cube = (ratio(moment, count, 0) for moment in (first, second, third))
    skewness = ratio(cube - 3 * mean * square + 2 * mean**3, np.maximum(square - mean**2, 0) ** 1.5, 0)
    return np.sign(skewness) * np.sqrt(np.log1p((2 * np.sinh(np.arcsinh(skewness / 2) / 3)) ** 2))


def learn_skew(leads: Array, sums: Array) -> Skew | None:
    """Learn the shapes from sums (lead, power 0 to 3, stretch, cell) of standardised errors, if they matter."""
    shapes = []
    for powers in sums:
        shape, noise = jackknife(_lognormal_shape, *powers)
        common, common_noise = jackknife(lambda *parts: np.asarray(_lognormal_shape(*parts).mean()), *powers)
        common = common * shrinkage_factor(common**2, common_noise, 2)
        kept = shrinkage_factor(np.mean((shape - common) ** 2), noise.mean(), 1.2)
        shapes.append(np.clip(common + kept * (shape - common), -_MOST_SHAPE, _MOST_SHAPE))
    return Skew(leads, np.array(shapes, np.float32)) if np.sqrt(np.mean(np.square(shapes))) > _LEAST_SHAPE else None


@saved("level_factor")
class LevelFactor:
    """The coefficients a, b and c, by lead."""

    leads: Annotated[Array, "int: entry"]
    coefficients: Annotated[Array, "entry 3"]

    def terms(self, centre: Array, spread: Array) -> Array:
        level = np.clip(centre, _RANGES[0], _RANGES[1])
        size = np.clip(spread, _RANGES[2], _RANGES[3])
        return np.stack([np.ones_like(level), level, np.log(size)], axis=-1)

    def at(self, leads: Array, centre: Array, spread: Array) -> Array:
        """Give the factor for the score's spread, from its centre and spread. All are (init, lead, cell)."""
        coefficients = interpolate_leads(self.leads, self.coefficients, leads)
        return np.exp(np.einsum("ilct,lt->ilc", self.terms(centre, spread), coefficients))


def learn_level_factor(leads: Array, errors: Array, centre: Array, spread: Array) -> LevelFactor:
    """Learn it from the scores' standardised errors (row, lead, cell), which are NaN where unknown."""
    factor = LevelFactor(leads, np.zeros((len(leads), 3)))
    for index, coefficients in enumerate(factor.coefficients):
        known = np.isfinite(errors[:, index])
        terms = factor.terms(centre[:, index][known], spread[:, index][known])
        sizes = np.abs(errors[:, index][known])
        if sizes.any():
            coefficients[:] = log_linear(terms[:, 1:], sizes / sizes.mean(), 2)
    return factor
