"""The stack: how much weight each expert gets, and the forecast that results (Wolpert 1992; Breiman 1996).

The modes' forecast f comes first. Each further expert, with a forecast e, then moves it in turn:

    f <- f + (1 - missing) (w (e - f) + w_modes P(e - f) + w_increment increment)

So a weight of 0 leaves f as it was, one of 1 replaces it, and where an expert has no forecast the others share its
weight. P projects onto the modes. At each lead, a weight's least-squares estimate on held-out forecasts is
sum(d r) / sum(d d), for its term d and the residual r. The weight is the posterior mean given that estimate and its
jackknife variance, under a normal prior that is a random walk in the logarithm of the lead.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from ..core.arithmetic import has_nan, ratio
from ..core.saved import saved
from ..core.series import interpolate_leads
from ..core.types import Array
from .jackknife import jackknife, stretches
from .shrinkage import shrinkage_factor

# The deviation of the prior's random walk, from one lead to twice that.
_CHANGE_PER_OCTAVE = 0.2
# Folds in the past rank two forecasts of the future only to within this share of their squared error,
# on a record this short; a longer one does better.
_CV_ERROR_FLOOR, _SHORT_RECORD = 0.03, 500


@dataclass(frozen=True)
class Prior:
    mean: float
    deviation: float
    threshold: float = 0.0
    """Of ``shrinkage_factor``. Above 0, a weight that could be chance is exactly 0."""
    most: float = 1.0
    cv_error_floor: float = _CV_ERROR_FLOOR
    after_lead: int = 0
    """Up to this lead, the weight is 0."""


@dataclass
class ExpertForecast:
    """Departures from the drift (init, lead, cell), in the climatology's unit. Using one overwrites nothing."""

    mean: Array
    """NaN where the expert has no forecast."""
    increment: Array | None = None
    """What information that no other expert has would add to any forecast."""
    missing: Array | None = None
    """The share of the expert's information that is missing, from 0 to 1."""
    activity: Array | None = None
    """Positive, and large where large errors are to be expected. Calibration may learn a spread from it."""
    variance: Array | None = None
    """Its own, if that knows more than a few held-out errors can. It counts by the expert's weight."""
    growth: Array | None = None
    """The share by which the variance has grown since the last lead that could be validated."""
    has_own_climatology: bool = False
    """For a held-out forecast: whether it has learnt the mean and the seasons without its fold."""

    def terms(self, forecast: Array) -> tuple[Array, Array | None, Array | None]:
        """Its difference from ``forecast`` and its increment, each times what is not missing; and that share."""
        difference, missing = self.mean - forecast, self.missing
        if has_nan(difference):
            missing = np.where(absent := np.isnan(difference), np.float32(1), 0 if missing is None else missing)
            difference[absent] = 0
        if self.missing is not None:
            difference *= 1 - self.missing
        if self.increment is None or missing is None:
            return difference, self.increment, missing
        return difference, np.where(missing < 1, (1 - missing) * self.increment, 0), missing


@saved("stacking_weights")
class Weights:
    """One expert's place in the stack. It is interpolated between the leads, and constant beyond."""

    leads: Annotated[Array, "int: entry"]
    weights: Annotated[Array, "entry 3"]
    """w, w_modes and w_increment."""
    inflation: Annotated[Array, "entry sampled"] | None
    """The variance without the expert, over that with it. None if the calibration allows for its absence."""
    in_constant_cells: float
    """Its weight where training saw no change. Such a cell is in no mode, so it needs an expert should it vary."""
    mean_weight: float
    gain: float
    """Over the first leads: the larger of w and w_increment, and the share of the held-out RMSE that it removed."""

    def active(self, leads: Array) -> slice | None:
        """The span of these leads in which the expert counts."""
        used = np.flatnonzero(interpolate_leads(self.leads, self.weights, leads).any(axis=1) & (leads > 0))
        return slice(used[0], used[-1] + 1) if used.size else None

    def apply(
        self,
        forecast: Array,
        expert: ExpertForecast,
        leads: Array,
        project: Callable[[Array], Array],
        varying: Array,
        nearest_sampled: Array,
    ) -> Array | None:
        """Move ``forecast`` in place. Return the factor for the variance, if there is one."""
        weight, in_modes, of_increment = interpolate_leads(self.leads, self.weights, leads).T[..., None]
        change, increment, missing = expert.terms(forecast)
        if in_modes.any():
            forecast += in_modes * project(change) * (1 if missing is None else missing < 1)
        change *= np.where(varying, weight, np.float32(self.in_constant_cells))
        forecast += change
        if increment is not None:
            forecast += of_increment * varying * increment
        if missing is None or self.inflation is None:
            return None
        lost = missing * (interpolate_leads(self.leads, self.inflation, leads).take(nearest_sampled, axis=1) - 1)
        return 1 + lost + (0 if expert.growth is None else weight * (1 - missing) * expert.growth)


def sums_of_products(terms: list[Array], area: Array) -> Array:
    """(stretch, term, term), from terms (row by date, cell). The last term is the error."""
    root, sums = np.sqrt(area), []
    for stretch in zip(*map(stretches, terms)):
        weighted = np.multiply(stretch, root, dtype=float).reshape(len(terms), -1)
        sums.append(weighted @ weighted.T)
    return np.array(sums)


class Solution(NamedTuple):
    weights: Array
    """(lead, term)"""
    squared_error: Array
    """By lead, with those weights."""


def _posterior(leads: Array, overlaps: Array, squares: Array, errors: Array, steps: int, prior: Prior) -> Array:
    """From the sums (stretch, lead) of d r, d d and r r."""
    estimate, variance = jackknife(lambda top, bottom: ratio(top, bottom, prior.mean), overlaps, squares)
    least_error = np.maximum(errors.sum(axis=0) - estimate * overlaps.sum(axis=0), 0)
    floor = prior.cv_error_floor * min(1, np.sqrt(_SHORT_RECORD / steps))
    variance += (floor * ratio(least_error, 2 * squares.sum(axis=0))) ** 2
    precision = (squares.sum(axis=0) > 0) / (variance + 1e-10)
    changes = np.diff(np.eye(len(leads)), axis=0) / (_CHANGE_PER_OCTAVE * np.sqrt(np.diff(np.log2(leads))))[:, None]
    # The prior counts once at each lead, since the leads' estimates all come from the same weather.
    system = np.diag(precision + prior.deviation**-2) + changes.T @ changes
    weights = np.linalg.solve(system, precision * estimate + prior.mean * prior.deviation**-2)
    if prior.threshold:
        weights *= shrinkage_factor(np.maximum(estimate, 0) ** 2, variance, prior.threshold)
    return np.clip(weights, 0, prior.most * (leads > prior.after_lead))


def solve_weights(leads: Array, products: Array, steps: int, priors: list[Prior]) -> Solution:
    """From ``sums_of_products`` (lead, stretch, term, term) on a record of so many steps.

    Each weight is found in turn, given the others.
    """
    residual = np.zeros((len(leads), len(priors) + 1))
    residual[:, -1] = 1
    for term, prior in list(enumerate(priors))[::-1] * len(priors):
        residual[:, term] = 0
        overlaps = np.einsum("lsj,lj->sl", products[:, :, term], residual)
        errors = np.einsum("li,lsij,lj->sl", residual, products, residual)
        residual[:, term] = -_posterior(leads, overlaps, products[:, :, term, term].T, errors, steps, prior)
    squared_error = np.einsum("li,lsij,lj->l", residual, products, residual)
    return Solution(np.abs(residual[:, :-1]), np.maximum(squared_error, 0))
