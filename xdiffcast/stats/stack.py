"""The weights between the cells' forecast and the modes'."""

from typing import NamedTuple

import numpy as np

from ..core.arithmetic import ratio
from ..core.saved import saved
from ..core.series import LeadTable
from ..core.types import Array
from .jackknife import jackknife

# The prior's mean and deviation: about equal weights. But where the modes leave nothing out, as for a plain series,
# their own candidates have already tried much the same regression.
_PRIOR, _PRIOR_IF_COMPLETE = (0.5, 0.3), (0.0, 0.1)
# The deviation of the prior's random walk, from one lead to twice that.
_CHANGE_PER_OCTAVE = 0.2
# Folds in the past rank two forecasts of the future only to within this share of their squared error,
# on a record this short; a longer one is fairer.
_UNFAIRNESS, _SHORT_RECORD = 0.03, 500


@saved("joining")
class Joining:
    """The cells' weight against the modes, by lead."""

    weights: LeadTable
    within_modes: LeadTable | None = None
    """The weight for what lies in the span of the modes, if that has one of its own."""


class Products(NamedTuple):
    """Sums (stretch, lead) of d e, d d and e e; d is the cells' forecast less the modes', and e the modes' miss."""

    overlaps: Array
    squares: Array
    misses: Array

    def remaining(self, weights: Array) -> Array:
        """The squared error by lead, once the cells have these weights."""
        return np.maximum((self.misses - 2 * weights * self.overlaps + weights**2 * self.squares).sum(axis=0), 0)


def joining_weights(leads: Array, products: Products, steps: int, complete: bool) -> Array:
    """The cells' weight by lead: the posterior mean under that prior, of the least-squares weight Σ d e / Σ d d."""
    overlaps, squares, misses = products
    prior, deviation = _PRIOR_IF_COMPLETE if complete else _PRIOR
    estimate, variance = jackknife(lambda top, bottom: ratio(top, bottom, prior), overlaps, squares)
    variance += (
        _UNFAIRNESS * min(1, np.sqrt(_SHORT_RECORD / steps)) * ratio(misses.sum(axis=0), 2 * squares.sum(axis=0))
    ) ** 2
    precision = (squares.sum(axis=0) > 0) / (variance + 1e-10)
    changes = np.diff(np.eye(len(leads)), axis=0) / (_CHANGE_PER_OCTAVE * np.sqrt(np.diff(np.log2(leads))))[:, None]
    # The prior counts once at each lead, since the leads' estimates all come from the same weather.
    system = np.diag(precision + deviation**-2) + changes.T @ changes
    weights = np.linalg.solve(system, precision * estimate + prior * deviation**-2)
    return np.clip(weights, 0, 1).astype(np.float32)
