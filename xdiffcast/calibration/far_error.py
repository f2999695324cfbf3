"""How the error goes on growing past the last lead that a record can validate (after Müller and Watson 2016).

Only a record's slowest changes bear on that, so it is cut into a few stretches. Their means are taken to be

    a constant + white noise + a red noise, whose time scale may be anything up to a random walk's

Each share of red noise and each time scale gives a likelihood, and a growth of the error of the best forecast. The
growth that is issued is the posterior median, so a record that is plainly steady gets none. The prior is learnt from
all the cells together.

A trend and a forced level have errors of their own, from the sampling variance of their slopes.
"""

from typing import Annotated

import numpy as np

from ..core.arithmetic import ratio
from ..core.saved import saved
from ..core.types import Array
from ..stats.sampling_error import redness

# More stretches would let the weather's own memory pass for a slow change.
_STRETCHES = 24
# Both in stretches: the time scales of the red noise, and the variance that it gains in one over the white noise's.
_TIME_SCALES = np.array([0.5, 1.5, 4, 12, 48, 1e6])
_GAINS = np.array([1e-6, 1e-6, 1e-6, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 30])
# So many points stand for each stretch's mean.
_POINTS = 4
# In independent cells: the worth of the flat prior.
_FLAT_PRIOR = 2.0
# The leads of the table, over the last validated one. It is interpolated linearly, which is exact for a random walk.
_FURTHER = np.array([1, 2, 4, 8, 16, 64, 1024, 2**20])
# Of a cell's variance, at sixteen times that lead.
_NEGLIGIBLE = 0.01

# Outside the range of training a response bends. Pattern scaling errs locally by about this share of the change
# (Tebaldi and Arblaster 2014).
_BENDING = 0.15


@saved("wandering")
class Wandering:
    """The variance that a wandering level adds to the error, past the last validated lead."""

    leads: Annotated[Array, "int: entry"]
    variance: Annotated[Array, "entry fitted"]


def _half_squared_changes(apart: Array, time_scale: float) -> Array:
    """Give the red noise's variogram, which at first grows by 1 in a stretch."""
    return -time_scale * np.expm1(-np.abs(apart) / time_scale) / 2


def _candidate(means: Array, time_scale: float, gain: float, horizons: Array) -> tuple[Array, Array]:
    """Give one model's log likelihood (cell,) and error variance (horizon, cell), from means (stretch, cell)."""
    count = len(means)
    times = (np.arange(count * _POINTS) + 0.5) / _POINTS
    among = _half_squared_changes(times[:, None] - times, time_scale).reshape(count, _POINTS, count, _POINTS)
    among = gain * among.mean(axis=(1, 3)) - np.eye(count)
    ahead = _half_squared_changes(count + horizons[:, None] - times, time_scale).reshape(-1, count, _POINTS)
    ahead = gain * ahead.mean(axis=2)

    # Differences from the last stretch are free of the constant.
    contrasts = np.column_stack([np.eye(count - 1), -np.ones(count - 1)])
    covariance = -contrasts @ among @ contrasts.T
    differences = contrasts @ means
    size = (differences * np.linalg.solve(covariance, differences)).sum(axis=0) / (count - 1) + 1e-30
    likelihood = -((count - 1) * np.log(size) + np.linalg.slogdet(covariance)[1]) / 2

    cross = -(ahead - among[-1]) @ contrasts.T
    explained = (cross * np.linalg.solve(covariance, cross.T).T).sum(axis=1)
    return likelihood, np.outer(2 * ahead[:, -1] - explained, size)


def _stretch_means(anomalies: Array, steps: Array) -> Array:
    """Average the anomalies in each stretch, giving (stretch, cell). One that a cell lacks is interpolated."""
    is_inside = (steps - steps[0]) * _STRETCHES // (np.ptp(steps) + 1) == np.arange(_STRETCHES)[:, None]
    weights = is_inside.astype(np.float32)
    means = ratio(weights @ np.nan_to_num(anomalies), weights @ np.isfinite(anomalies), np.nan).astype(float)
    for cell in np.flatnonzero(np.isnan(means).any(axis=0)):
        seen = np.flatnonzero(np.isfinite(means[:, cell]))
        means[:, cell] = np.interp(np.arange(_STRETCHES), seen, means[seen, cell]) if seen.size else 0
    return means


def _posterior(likelihoods: Array, means: Array) -> Array:
    """Give the models' probabilities (candidate, cell), with a prior that is learnt by expectation-maximisation."""
    centred = means - means.mean(axis=0)
    unit = ratio(centred, np.linalg.norm(centred, axis=0), 0)
    gram = unit @ unit.T
    others = max(float(ratio(np.trace(gram) ** 2, (gram**2).sum())) - 1, 0)  # Bretherton et al. (1999)
    relative = np.exp(likelihoods - likelihoods.max(axis=0))
    prior = np.ones(len(likelihoods))
    for _ in range(20):
        posterior = prior[:, None] * relative / (prior @ relative)
        prior = _FLAT_PRIOR / len(prior) + others * posterior.mean(axis=1)
    return posterior


def learn_wandering(anomalies: Array, steps: Array, last_lead: int) -> Wandering | None:
    """Learn the growth from one run's anomalies (ascending step, cell). Give None if there is none."""
    if len(steps) < _STRETCHES:
        return None
    means = _stretch_means(anomalies, steps)
    leads = last_lead * _FURTHER
    horizons = leads * _STRETCHES / (np.ptp(steps) + 1)
    candidates = [_candidate(means, scale, gain, horizons) for scale in _TIME_SCALES for gain in _GAINS]
    likelihoods, variances = (np.array(part) for part in zip(*candidates))
    growth = np.maximum(variances - variances[:, :1], 0)

    order = growth.argsort(axis=0)
    weights = np.take_along_axis(np.broadcast_to(_posterior(likelihoods, means)[:, None], growth.shape), order, axis=0)
    middle = (weights.cumsum(axis=0) >= 0.5).argmax(axis=0)
    median = np.take_along_axis(np.take_along_axis(growth, order, axis=0), middle[None], axis=0)[0]
    squares = ratio(np.nansum(anomalies**2, axis=0), np.isfinite(anomalies).sum(axis=0), 0)
    median *= median[_FURTHER == 16] > _NEGLIGIBLE * squares
    return Wandering(leads, median.astype(np.float32)) if median.any() else None


@saved("trend_error")
class TrendError:
    """The error of an extrapolated trend, from its slope's sampling variance."""

    slope_variance: Annotated[Array, "cell"]
    centre: float
    """The step at which the line is best known."""
    longest_lag: float
    """A drift takes up what the line has missed, all but this many steps' worth."""
    persistence: float
    """And the forecast keeps this share of it from each step to the next."""

    def variance(self, inits: Array, leads: Array) -> Array:
        """Give the variance (init, lead, cell) that it adds."""
        lag = np.clip(inits - self.centre, -self.longest_lag, self.longest_lag)[:, None]
        return ((leads + lag * (1 - self.persistence**leads)) ** 2).astype(np.float32)[..., None] * self.slope_variance


def learn_trend_error(series: Array, variance: Array, steps: Array, longest_lag: float) -> TrendError:
    """Learn it from the detrended modes (step, column), each cell's variance, and the steps with data."""
    red = redness(series, len(steps))
    relative = (1 + red) / (1 - red) / (len(steps) * steps.var())
    return TrendError((relative * variance).astype(np.float32), float(steps.mean()), longest_lag, red)


@saved("forced_error")
class ForcedError:
    """The error of a forced level: its slopes' sampling error, and its bending beyond their range."""

    covariance: Annotated[Array, "forced_term forced_term"]
    """Of the slopes, for each unit of a cell's variance."""
    cell_variance: Annotated[Array, "cell"]
    slopes: Annotated[Array, "forced_term cell"]
    extremes: Annotated[Array, "2 forced_term"]
    """Of the terms in training."""

    def variance(self, at_init: Array, at_valid: Array) -> Array:
        """Give the variance (init, lead, cell), from the terms (init, term) and (init, lead, term).

        What had built up by an init beyond the range of training has been observed, and the drift has it.
        """
        terms = at_valid - (at_init - at_init.clip(*self.extremes))[:, None]
        sampling = ((terms @ self.covariance) * terms).sum(axis=2, keepdims=True).astype(np.float32)
        beyond = np.square((terms - terms.clip(*self.extremes)).astype(np.float32) @ self.slopes)
        # A cell that has hardly responded so far may yet do so as the others have.
        shared = ratio(beyond.sum(axis=2, keepdims=True), self.cell_variance.sum(), 0) * self.cell_variance
        return sampling * self.cell_variance + np.float32(_BENDING**2 / 2) * (beyond + shared)


def learn_forced_error(series: Array, variance: Array, terms: Array, slopes: Array) -> ForcedError:
    """Learn it from the modes (step, column), each cell's variance, the terms (row, term) and slopes."""
    red = redness(series, len(terms))
    covariance = np.linalg.pinv(np.atleast_2d(np.cov(terms.T)) * len(terms)) * (1 + red) / (1 - red)
    extremes = np.array([terms.min(axis=0), terms.max(axis=0)])
    return ForcedError(covariance, variance.astype(np.float32), slopes.astype(np.float32), extremes)
