"""The shape of the predictive distribution, as the quantiles of held-out standardised errors.

At each lead and normal score, the quantile's departure from a smooth shape is pooled over the cells, and shrunk by
``stats.shrinkage`` with its jackknife variance. So a short record keeps the smooth shape.
"""

from typing import Annotated

import numpy as np
from scipy.special import ndtr

from ..core.saved import saved
from ..core.series import interpolate_leads
from ..core.types import Array
from ..stats.distributions import skewed
from ..stats.jackknife import jackknife, stretches
from ..stats.shrinkage import shrinkage_factor

_KNOTS = np.linspace(-4, 4, 33)
# Errors are counted in bins of their inverse hyperbolic sine, out to a hundred deviations.
_EDGES = np.linspace(-5.3, 5.3, 1061)
# A quantile is read only where so many errors lie beyond it. Further out, its departure goes on in a straight line.
_FEWEST_BEYOND = 4
# In normal scores, over which neighbouring quantiles lend their evidence.
_SMOOTHING = 0.6
# Of the quantiles, by normal score.
_LEAST_SLOPE = 0.05


@saved("tails")
class Tails:
    leads: Annotated[Array, "int: entry"]
    knots: Annotated[Array, "score"]
    """Evenly spaced normal scores."""
    departures: Annotated[Array, "entry score"]

    def consistent(self) -> bool:
        return len(gaps := np.diff(self.knots)) > 0 and bool(gaps[0] > 0) and np.allclose(gaps, gaps[0])

    def quantiles(self, smooth: Array, departures: Array) -> Array:
        """(..., knot), which rise."""
        ramp = _LEAST_SLOPE * self.knots
        table = smooth + departures - ramp
        return (
            np.maximum.accumulate(table, axis=-1) + np.minimum.accumulate(table[..., ::-1], axis=-1)[..., ::-1]
        ) / 2 + ramp

    def at(self, leads: Array) -> Array:
        return interpolate_leads(self.leads, self.departures, leads)


def _quantiles(counts: Array) -> Array:
    return np.sinh(np.interp(ndtr(_KNOTS) * counts.sum(), np.append(0, np.cumsum(counts + 1e-9)), _EDGES))


def _departures(errors: Array, lognormal_shape: float) -> Array:
    """From errors (row by date, cell)."""
    parts = (np.arcsinh(part[np.isfinite(part)]).clip(_EDGES[1], _EDGES[-2]) for part in stretches(errors))
    counts = np.stack([np.histogram(part, len(_EDGES) - 1, (_EDGES[0], _EDGES[-1]))[0] for part in parts])
    inside = np.flatnonzero(ndtr(-np.abs(_KNOTS)) * counts.sum() >= _FEWEST_BEYOND)
    if len(inside) < 9:
        return np.zeros(len(_KNOTS))
    found, variance = (part[inside] for part in jackknife(_quantiles, counts))
    found -= skewed(knots := _KNOTS[inside], np.array(lognormal_shape))
    nearness = np.exp(-0.5 * (np.subtract.outer(knots, knots) / _SMOOTHING) ** 2)
    found *= shrinkage_factor(nearness @ (found**2 / (variance + 1e-6)), nearness.sum(axis=1), 2)
    # A tail that is thin as far as it was seen may not stay so.
    low, high = max(found[4] - found[0], 0), max(found[-1] - found[-5], 0)
    beyond = low * np.minimum(_KNOTS - knots[0], 0) + high * np.maximum(_KNOTS - knots[-1], 0)
    return np.interp(_KNOTS, knots, found) + beyond / (knots[4] - knots[0])


def learn_tails(leads: Array, errors: Array, lognormal_shapes: Array) -> Tails:
    """From standardised errors (row by date, lead, cell), and the smooth shape at each lead."""
    found = [_departures(*pair) for pair in zip(errors.swapaxes(0, 1), lognormal_shapes)]
    return Tails(leads, _KNOTS, np.array(found, np.float32))
