"""How the errors of one forecast correlate from lead to lead.

Their covariance is a sum of red noises that start from zero at the init, of a constant, and of the errors that an
autoregression with the record's own autocorrelation would make, brought to the size of the held-out errors:

    covariance(h, k) = sum(share memory^|h - k| (1 - memory^(2 min(h, k)))) + constant + share size(h) size(k) r(h, k)

The last lets members be as smooth as the record, and swing as it does. The shares are fitted to the held-out errors by
non-negative least squares, so any set of leads has a valid matrix.
"""

from dataclasses import field, replace
from typing import Annotated

import numpy as np
import scipy.optimize
from scipy.signal import lfilter

from ..core.arithmetic import blocks, ratio
from ..core.saved import derived, saved
from ..core.series import LeadTable
from ..core.types import Array

# From white noise to nearly a random walk.
_MEMORIES = np.append(0, np.exp(-1 / np.array([0.7, 1.5, 3, 6, 12, 25, 50, 120, 400, 3000])))
# The autoregression has at most so many lags, and so many steps of the record for each. Its response to a shock is
# followed as far as any lead is validated.
_MOST_LAGS = 24
_STEPS_TO_A_LAG = 20
_RESPONSE_STEPS = 512
# Errors of this share of the record's variance have forgotten the init, and so change as the record does.
_SATURATED = 0.85
# No two long leads that were validated lie close, so the record's own changes over these lags stand in for theirs.
_SHORT_LAGS = np.array([1, 2, 4])
# Of a matrix for a long window, so many values are held at once.
_BLOCK_VALUES = 2**20


def shock_response(autocorrelation: Array, steps: int) -> Array:
    """Find the response to one shock of the autoregression with this autocorrelation (Levinson's recursion)."""
    coefficients = np.zeros(0)
    unexplained = 1.0
    for lag in range(1, min(_MOST_LAGS, steps // _STEPS_TO_A_LAG + 1, len(autocorrelation) - 1) + 1):
        partial = (autocorrelation[lag] - coefficients @ autocorrelation[lag - 1 : 0 : -1]) / unexplained
        if abs(partial) >= 1:  # a sample's autocorrelation need not be that of any process
            break
        coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
        unexplained *= 1 - partial**2
    response = lfilter([1], np.append(1, -coefficients), np.eye(1, _RESPONSE_STEPS)[0])
    return response[: np.flatnonzero(np.abs(response) > 1e-3)[-1] + 1].astype(np.float32)


@saved("serial_correlation")
class SerialCorrelation:
    """The fitted covariance of the errors between leads."""

    memories: Annotated[Array, "component"]
    shares: Annotated[Array, "_"]
    """Of each red noise, of the constant, and of the autoregression."""
    response: Annotated[Array, "_"] = field(default_factory=lambda: np.ones(1, np.float32))
    """The autoregression's, to one shock."""
    sizes: LeadTable = field(default_factory=lambda: LeadTable.constant(1))
    """The root mean square of the held-out errors."""

    def consistent(self) -> bool:
        is_counted = len(self.shares) == len(self.memories) + 2 and 0 < len(self.response) <= _RESPONSE_STEPS
        return is_counted and bool((self.shares >= 0).all())

    @derived
    def _shock_sums(self) -> Array:
        """The covariance (lead, lag) of the autoregression's errors at a lead and some steps later."""
        count = len(self.response)
        padded = np.append(self.response, np.zeros(count))
        later = np.lib.stride_tricks.sliding_window_view(padded, count + 1)[:count]
        return np.pad(np.cumsum(self.response[:, None] * later, axis=0), ((1, 0), (0, 0)))

    def component(self, index: int, first: Array, second: Array) -> Array:
        """Give one component's covariance between leads, whose arrays broadcast."""
        apart = np.abs(first - second)
        earlier = np.minimum(first, second)
        if index < len(self.memories):
            return self.memories[index] ** apart * (1 - self.memories[index] ** (2 * earlier))
        if index == len(self.memories):
            return (earlier > 0) * 1.0
        sums = self._shock_sums
        last = len(self.response)
        first_scale, second_scale = (
            ratio(self.sizes.at(leads.ravel()).reshape(leads.shape), np.sqrt(sums[leads.clip(max=last), 0]), 0)
            for leads in (first, second)
        )
        return first_scale * second_scale * sums[earlier.clip(max=last), apart.clip(max=last)]

    def _covariance(self, first: Array, second: Array) -> Array:
        used = np.flatnonzero(self.shares).tolist()
        return np.asarray(sum(self.shares[index] * self.component(index, first, second) for index in used))

    def between(self, first: Array, second: Array) -> Array:
        """Give the correlation (first lead, second lead). Lead 0 is independent of the rest."""
        first_size, second_size = (np.sqrt(self._covariance(leads, leads)) + 1e-30 for leads in (first, second))
        correlation = self._covariance(first[:, None], second) / np.outer(first_size, second_size)
        return np.where(first[:, None] == second, 1, correlation)

    def among(self, leads: Array) -> Array:
        return self.between(leads, leads)

    def variance_of_mean(self, leads: Array, deviations: Array) -> Array:
        """Give the variance of the mean of errors that have these deviations (..., lead)."""
        total = np.zeros(deviations.shape[:-1])
        for rows in blocks(len(leads), _BLOCK_VALUES // len(leads)):
            total += (deviations @ self.between(leads, leads[rows]) * deviations[..., rows]).sum(axis=-1)
        return total / len(leads) ** 2


def with_coherence(correlation: Array, coherence: float) -> Array:
    """Mix a correlation matrix with that of independent errors, or of one common error, to have this mean."""
    other = np.ones(correlation.shape) if coherence > correlation.mean() else np.eye(len(correlation))
    share = ratio(abs(coherence - correlation.mean()), abs(other.mean() - correlation.mean()), 0)
    return correlation + min(float(share), 1) * (other - correlation)


def _measured_correlation(errors: Array, noise_shares: Array) -> Array:
    """Measure the correlation (lead, lead) of standardised errors (row, lead, cell)."""
    known = np.isfinite(errors).swapaxes(0, 1).reshape(errors.shape[1], -1).astype(np.float32)
    paths = np.nan_to_num(errors).swapaxes(0, 1).reshape(errors.shape[1], -1)
    squares = (paths**2 @ known.T).astype(float) * (1 - noise_shares[:, None]) + 1e-30
    correlation = np.clip(paths @ paths.T / np.sqrt(squares * squares.T), -1, 1)
    np.fill_diagonal(correlation, 1)
    return correlation


def learn_serial_correlation(
    leads: Array, errors: Array, mean_squares: Array, noise_shares: Array, autocovariance: Array
) -> SerialCorrelation:
    """Fit the shares.

    Parameters
    ----------
    errors
        (row, lead, cell): the standardised held-out errors.
    mean_squares, noise_shares
        (lead,): their size before that, and the share of them that is observation noise.
    autocovariance
        (lag,): the record's, without that noise.
    """
    mean_squares = mean_squares + 1e-30
    variance = autocovariance[0] + 1e-30
    response = shock_response(autocovariance / variance, len(errors) * errors.shape[2])
    sizes = LeadTable(leads, np.sqrt(mean_squares).astype(np.float32))
    serial = SerialCorrelation(_MEMORIES, np.zeros(len(_MEMORIES) + 2), response, sizes)

    def components(first: Array, second: Array) -> Array:
        return np.stack([serial.component(index, first, second) for index in range(len(serial.shares))], axis=-1)

    # The variance of the change between leads decides how rough a path is, so near pairs must be the closest fit.
    emphasis = 1 / np.sqrt(1 + np.abs(leads[:, None] - leads))
    of_pairs = components(leads[:, None], leads) * (emphasis / np.sqrt(np.outer(mean_squares, mean_squares)))[..., None]
    design = [of_pairs.reshape(emphasis.size, -1)]
    wanted = [(_measured_correlation(errors, noise_shares) * emphasis).ravel()]

    lags = _SHORT_LAGS[len(autocovariance) > _SHORT_LAGS]
    changes = 2 * (variance - autocovariance[lags]) + 1e-6 * variance
    for lead in leads[mean_squares > _SATURATED * variance]:
        now = np.full(len(lags), lead)
        later = lead + lags
        of_changes = components(now, now) + components(later, later) - 2 * components(now, later)
        design.append(of_changes / (changes * lags)[:, None])
        wanted.append(1 / lags)

    matrix = np.vstack(design)
    scale = np.linalg.norm(matrix, axis=0) + 1e-300
    shares = scipy.optimize.nnls(matrix / scale, np.concatenate(wanted), maxiter=1000)[0] / scale
    shares[0] += 1e-6 * mean_squares[0]
    return replace(serial, shares=shares)
