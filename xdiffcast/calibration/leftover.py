"""What the modes leave out, as noise with its own correlations in space and time.

In space it is a random sum of its own past fields. In time it is a sum of red noises, whose autocorrelation
sum(share memory^lag) is fitted by non-negative least squares.
"""

from typing import Annotated

import numpy as np
import scipy.optimize

from ..core.arithmetic import blocks, ratio
from ..core.saved import saved
from ..core.series import lagged_products
from ..core.types import Array
from ..stats.noise import positive_mean, redden, scatter

# The one-step correlations of the red noises whose sum is fitted to the autocorrelation.
_MEMORIES = np.append(0, np.exp(-1 / np.array([1.0, 2.5, 6, 16, 50, 200])))
# Enough to tell those memories apart. Later lags hold mostly sampling noise.
_LONGEST_LAG = 48
# EOFs fit their own record better than new data; the correction for that is applied up to this share.
_MOST_FITTED = 0.5
# The modes keep at least this share of the variance that they had in training.
_LEAST_KEPT = 0.1
# Of a matrix for a long window, so many values are held at once.
_BLOCK_VALUES = 2**20


@saved("leftover")
class Leftover:
    """The variance that the modes leave out of each cell, and its correlations."""

    variance: Annotated[Array, "cell"]
    memories: Annotated[Array, "component"]
    shares: Annotated[Array, "component"]
    patterns: Annotated[Array, "_ cell"] | None
    """Fields whose random sums have the leftover's correlations and unit variance; None if it is white in space."""

    def _autocorrelation(self, lags: Array) -> Array:
        return self.memories ** lags[..., None] @ self.shares

    def variance_of_mean(self, leads: Array, deviations: Array, observed: bool) -> Array:
        """Give the variance (row, cell) of the mean of ``paths`` with deviations (row, lead, cell)."""
        kept = self._autocorrelation(leads) * (leads > 0) * observed
        scaled = deviations / np.sqrt(1 - kept**2)[:, None]
        by_lag = self._autocorrelation(np.arange(np.ptp(leads) + 1))
        total = -((kept @ scaled) ** 2)
        for rows in blocks(len(leads), _BLOCK_VALUES // len(leads)):
            total += (by_lag[np.abs(leads[rows, None] - leads)] @ scaled * scaled[:, rows]).sum(axis=1)
        return total / len(leads) ** 2

    def paths(self, leads: Array, members: int, rng: np.random.Generator, observed: bool) -> Array:
        """Draw noise (lead, member, cell) of unit variance; if the init was ``observed``, a forecast's error."""
        size = len(self.variance if self.patterns is None else self.patterns)
        steps = np.append(0, leads)
        white = rng.standard_normal((len(steps), len(self.memories), members, size), np.float32)
        red = redden(white, (self.memories ** np.diff(steps)[:, None])[:, :, None, None])
        start, noise = np.split(np.einsum("c,lcmk->lmk", np.sqrt(self.shares, dtype="f4"), red), [1])
        if observed:
            kept = np.where(leads > 0, self._autocorrelation(leads), 0)[:, None, None]
            noise = ((noise - kept * start) / np.sqrt(1 - kept**2)).astype(np.float32)
        return noise if self.patterns is None else noise @ self.patterns


def learn_leftover(variance: Array, snapshots: Array, series: Array) -> Leftover:
    """Learn the correlations from the leftover's fields (some steps, cell) and series (step, some cells)."""
    if not variance.any():
        return Leftover(variance.astype(np.float32), np.zeros(1), np.ones(1), None)
    patterns = np.nan_to_num(snapshots).astype(float)
    if len(patterns) > patterns.shape[1]:
        patterns = np.array(np.linalg.qr(patterns, mode="r"))
        patterns *= np.where(np.diag(patterns) < 0, -1, 1)[:, None]
    # A cell that is missing from every snapshot borrows one of them.
    lacking = np.flatnonzero(~patterns.any(axis=0))
    patterns[lacking % len(patterns), lacking] = 1
    patterns /= np.linalg.norm(patterns, axis=0)

    longest = int(np.clip(len(series) // 8, 2, _LONGEST_LAG))
    sums, pairs = (part.sum(axis=1) for part in lagged_products(series, longest))
    lags = np.flatnonzero(pairs)
    emphasis = 1 / np.sqrt(1 + lags)
    correlation = sums[lags] / pairs[lags] * pairs[0] / (sums[0] + 1e-300)
    shares = scipy.optimize.nnls(emphasis[:, None] * _MEMORIES ** lags[:, None], emphasis * correlation)[0]
    shares[0] += 1e-6
    used = shares > 0
    return Leftover(variance.astype("f4"), _MEMORIES[used], shares[used] / shares.sum(), patterns.astype(np.float32))


def without_noise(left_out: Array, noise: Array, count: Array) -> Array:
    """Take the noise off each cell's variance, and shrink the result by empirical Bayes."""
    result = np.zeros_like(left_out)
    used = left_out > 0
    if not noise.any() or not used.any():
        return left_out
    excess = (left_out - noise)[used]
    noise = np.maximum(noise[used], 0)
    sampling = scatter(np.maximum(excess, 0), noise, count[used])
    between = max(excess.var() - sampling.mean(), 0)
    pooled = ratio(sampling, sampling + between, 0)
    posterior_deviation = np.sqrt(sampling * (1 - pooled + pooled / len(excess)))
    # A few cells may be far above the rest, so none falls by more than its sampling error (Efron and Morris).
    shift = np.maximum(pooled * (excess.mean() - excess), -np.sqrt(sampling))
    result[used] = positive_mean(excess + shift, posterior_deviation)
    return result


def out_of_sample(left_out: Array, total: Array, patterns: float, independent: float) -> tuple[Array, Array]:
    """Estimate the variance that EOFs will leave out of new data, and the factor by which their own shrinks.

    For k patterns from m independent steps, the in-sample residual is raised by (1 - k / m)^-2, as in generalised
    cross-validation. What it gains the modes lose, since the total does not depend on how it is split.
    """
    kept = np.maximum(total - left_out, 0)
    raised = (1 - min(_MOST_FITTED, patterns / independent)) ** -2
    gained = np.minimum(left_out * (raised - 1), (1 - _LEAST_KEPT) * kept)
    return left_out + gained, 1 - gained / (kept + 1e-300)
