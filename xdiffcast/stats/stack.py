"""The stack: how much weight each expert gets, and the forecast that results (Wolpert 1992; Breiman 1996).

The modes' forecast f comes first. Each further expert, with a forecast e, then moves it in turn:

    f <- f + (1 - missing) (w (e - f) + w_modes P(e - f) + w_increment increment)

So a weight of 0 leaves f as it was, one of 1 replaces it, and where an expert has no forecast the others share its
weight. P projects onto the modes. At each lead, a weight's least-squares estimate on held-out forecasts is
sum(d r) / sum(d d), for its term d and the residual r. The weight is the posterior mean given that estimate and its
jackknife variance, under a normal prior that is a random walk in the logarithm of the lead.

That is the field's weight, in which each cell counts in its own scale. A cell's own estimate then departs from it as
far as its evidence goes (empirical Bayes; Efron and Morris 1975), so a field of like cells keeps one weight.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Annotated, NamedTuple

import numpy as np
from scipy.special import expit, logit

from ..core.arithmetic import has_nan, ratio
from ..core.saved import derived, saved
from ..core.series import interpolate_leads, lead_nearness
from ..core.types import Array
from .sampling_error import STRETCHES, jackknife, shrinkage_factor, stretches

# The deviation of the prior's random walk, from one lead to twice that.
_CHANGE_PER_OCTAVE = 0.2
# Folds in the past rank two forecasts of the future only to within this share of their squared error,
# on a record this short; a longer one does better.
_CV_ERROR_FLOOR = 0.03
_SHORT_RECORD = 500

# In the field's weight a cell counts in its own scale, down to this share of the mean square. Quieter ones, such as
# those that sea ice seldom reaches, are mostly outliers.
_QUIETEST = 0.1
# In octaves of the lead: over which a cell's departure from the field's weight lasts, and its sampling error does.
_DEPARTURE_OCTAVES = 8.0
_ERROR_OCTAVES = 1.5
# One cell among many leaves the field's weight if the square of its departure is this many times its sampling variance.
_OUTLIER = 16.0
# The same for the variance between all cells. It is tested at every lead, so two standard errors are often passed.
_UNLIKE = 9.0


@dataclass(frozen=True)
class Prior:
    """What is assumed of an expert's weight before the folds are seen: a normal distribution, and its limits."""

    mean: float
    deviation: float
    threshold: float = 0.0
    """Of ``shrinkage_factor``. Above 0, a weight that could be chance is exactly 0."""
    most: float = 1.0
    cv_error_floor: float = _CV_ERROR_FLOOR
    after_lead: int = 0
    """Up to this lead, the weight is 0."""
    doubt: float = 0.0
    """The prior probability that the expert is useless, so that its weight is exactly 0."""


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
        """Give the difference from ``forecast``, the increment, and the share that is missing.

        The first two have been multiplied by the share that is not missing.
        """
        difference = self.mean - forecast
        missing = self.missing
        if has_nan(difference):
            absent = np.isnan(difference)
            missing = np.where(absent, np.float32(1), 0 if missing is None else missing)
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
    weights: Annotated[Array, "entry 2 cell"]
    """w and w_increment."""
    in_modes: Annotated[Array, "entry"]
    """w_modes"""
    inflation: Annotated[Array, "entry cell"] | None
    """The variance without the expert, over that with it. None if the calibration allows for its absence."""
    mean_weight: float
    gain: float
    """Over the first leads: the larger of w and w_increment, and the share of the held-out RMSE that it removed."""

    @derived
    def _counts(self) -> Array:
        return self.weights.any(axis=(1, 2)) + np.abs(self.in_modes)

    def active(self, leads: Array) -> slice | None:
        """Find the span of these leads in which the expert counts, if any."""
        used = np.flatnonzero((interpolate_leads(self.leads, self._counts, leads) > 0) & (leads > 0))
        return slice(used[0], used[-1] + 1) if used.size else None

    def of_cells(self, columns: Array) -> "Weights":
        inflation = None if self.inflation is None else self.inflation.take(columns, axis=1)
        return replace(self, weights=self.weights.take(columns, axis=2), inflation=inflation)

    def at(self, leads: Array) -> Array:
        """Interpolate w and w_increment to these leads, giving (2, lead, cell)."""
        return interpolate_leads(self.leads, self.weights, leads).swapaxes(0, 1)

    def apply(
        self, forecast: Array, expert: ExpertForecast, leads: Array, project: Callable[[Array], Array]
    ) -> Array | None:
        """Move ``forecast`` (init, lead, cell) in place. Return the factor for the variance, if there is one."""
        weight, of_increment = self.at(leads)
        in_modes = interpolate_leads(self.leads, self.in_modes, leads)[:, None]
        change, increment, missing = expert.terms(forecast)
        if in_modes.any():
            forecast += in_modes * project(change) * (1 if missing is None else missing < 1)
        change *= weight
        forecast += change
        if increment is not None:
            forecast += of_increment * increment
        if missing is None or self.inflation is None:
            return None
        lost = missing * (interpolate_leads(self.leads, self.inflation, leads) - 1)
        return 1 + lost + (0 if expert.growth is None else weight * (1 - missing) * expert.growth)


def sums_of_products(terms: list[Array], area: Array) -> Array:
    """Sum the products (stretch, term, term) of terms (row by date, cell), of which the last is the error."""
    root = np.sqrt(area)
    sums = []
    for stretch in zip(*map(stretches, terms)):
        weighted = np.multiply(stretch, root, dtype=float).reshape(len(terms), -1)
        sums.append(weighted @ weighted.T)
    return np.array(sums)


class Solution(NamedTuple):
    """An expert's weights, and the error that they leave."""

    weights: Array
    """(lead, term)"""
    squared_error: Array
    """By lead, with those weights."""


def _log_density(error: Array, variance: Array) -> Array:
    return -(error**2 / variance + np.log(variance)) / 2


def _posterior(leads: Array, overlaps: Array, squares: Array, errors: Array, steps: int, prior: Prior) -> Array:
    """Find one weight's posterior mean by lead, from the sums (stretch, lead) of d r, d d and r r."""
    estimate, variance = jackknife(lambda top, bottom: ratio(top, bottom, prior.mean), overlaps, squares)
    least_error = np.maximum(errors.sum(axis=0) - estimate * overlaps.sum(axis=0), 0)
    floor = prior.cv_error_floor * min(1, np.sqrt(_SHORT_RECORD / steps))
    variance += (floor * ratio(least_error, 2 * squares.sum(axis=0))) ** 2
    precision = (squares.sum(axis=0) > 0) / (variance + 1e-10)
    changes = np.diff(np.eye(len(leads)), axis=0) / (_CHANGE_PER_OCTAVE * np.sqrt(np.diff(np.log2(leads))))[:, None]
    # The prior counts once at each lead, since the leads' estimates all come from the same weather.
    system = np.diag(precision + prior.deviation**-2) + changes.T @ changes
    weights = np.linalg.solve(system, precision * estimate + prior.mean * prior.deviation**-2)
    if prior.doubt:
        if_useful = _log_density(estimate - prior.mean, variance + prior.deviation**2)
        if_useless = _log_density(estimate, variance + 1e-10)
        weights *= expit(np.where(precision > 0, if_useful - if_useless, 0) - logit(prior.doubt))
    if prior.threshold:
        weights *= shrinkage_factor(np.maximum(estimate, 0) ** 2, variance, prior.threshold)
    return np.clip(weights, 0, prior.most * (leads > prior.after_lead))


def solve_weights(leads: Array, products: Array, steps: int, priors: list[Prior]) -> Solution:
    """Find the field's weights from ``sums_of_products`` (lead, stretch, term, term), on so many ``steps``.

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


def products_by_cell(terms: list[Array]) -> Array:
    """Do as ``sums_of_products`` does without summing over the cells, giving (stretch, term, term, cell)."""
    sums = np.empty((STRETCHES, len(terms), len(terms), terms[0].shape[1]))
    for i, j in combinations_with_replacement(range(len(terms)), 2):
        pairs = zip(stretches(terms[i]), stretches(terms[j]))
        sums[:, i, j] = sums[:, j, i] = [np.einsum("rc,rc->c", first, second) for first, second in pairs]
    return sums


def in_own_scale(products: Array, importance: Array) -> Array:
    """Sum products (lead, stretch, term, term, cell) over the cells, each relative to its own squared error."""
    errors = products[:, :, -1, -1].sum(axis=1) * importance
    weights = ratio(importance, errors + _QUIETEST * errors.mean(axis=1, keepdims=True), 0)
    return np.einsum("lsijc,lc->lsij", products, weights)


def _departure_from_field(leads: Array, overlaps: Array, squares: Array, errors: Array) -> tuple[Array, Array]:
    """Find the cells' mean weight (lead, 1), and each cell's departure from it (lead, cell).

    The arguments are the sums (stretch, lead, cell) of d r, d d and r r. A departure is the posterior mean of a
    Gaussian process in the lead, whose size is that of the differences between cells.
    """
    estimate, variance = jackknife(lambda top, bottom: ratio(top, bottom, 0), overlaps, squares)
    # A few stretches say little of one cell's variance, so all cells lend theirs. It falls as the cell's d d grows.
    information = ratio(squares.sum(axis=0), errors.sum(axis=0), 0)
    usual = np.median(variance * information, axis=1, keepdims=True)
    variance = (variance + ratio(usual, information, 1e6)) / 2 + 1e-6
    precision = 1 / (variance + _CHANGE_PER_OCTAVE**2)
    centre = np.average(estimate, axis=1, weights=precision, keepdims=True)
    estimate -= centre
    between = np.average(estimate**2 - variance, axis=1, weights=precision**2, keepdims=True).clip(min=0)
    # Among a few cells some differ by chance.
    between *= shrinkage_factor(between**2, 2 / (1 / variance**2).sum(axis=1, keepdims=True), _UNLIKE)
    apart = np.abs(np.subtract.outer(np.log2(leads), np.log2(leads)))
    # One stray lead makes no outlier.
    nearness = lead_nearness(leads, 1.0) / lead_nearness(leads, 1.0).sum(axis=1, keepdims=True)
    # It must differ both from the other cells and from the field's weight, which its limits may hold apart from them.
    scores = [nearness @ (departure / np.sqrt(variance)) for departure in (estimate, estimate + centre)]
    stands_out = shrinkage_factor(np.square(scores).min(axis=0), 1.0, _OUTLIER)
    own = (stands_out * estimate**2).max(axis=0).clip(max=1)
    size = np.sqrt(np.maximum(between, own)).T
    error = np.sqrt(variance).T
    prior = size[:, :, None] * np.exp(-apart / _DEPARTURE_OCTAVES) * size[:, None]
    noise = error[:, :, None] * np.exp(-apart / _ERROR_OCTAVES) * error[:, None]
    return centre, (prior @ np.linalg.solve(prior + noise, estimate.T[..., None]))[..., 0].T


def weights_by_cell(leads: Array, products: Array, of_field: Array, priors: list[Prior]) -> Array:
    """Find the weights (lead, term, cell), starting from the field's (lead, term).

    The ``products`` are (lead, stretch, term, term, cell).
    """
    weights = np.repeat(of_field[..., None], products.shape[-1], axis=2)
    for term, prior in list(enumerate(priors))[::-1]:
        residual = np.concatenate([-weights, np.ones_like(weights[:, :1])], axis=1)
        overlaps = np.einsum("lsjc,ljc->slc", products[:, :, term], residual)
        errors = np.einsum("lic,lsijc,ljc->slc", residual, products, residual)
        centre, departure = _departure_from_field(leads, overlaps, products[:, :, term, term].swapaxes(0, 1), errors)
        # Where the field's weight is held up at 0, a cell must first make up the difference.
        weights[:, term] += departure + np.minimum(centre, 0) * (of_field[:, [term]] == 0)
        weights[:, term] = weights[:, term].clip(0, prior.most * (leads > prior.after_lead)[:, None])
    return weights
