"""How the size of the errors follows the time of year, or of day.

The root of the squared errors over the variances issued, by phase, is split into harmonics. ``shrinkage_factor`` takes
each toward the field's, and those toward zero.
"""

from typing import Annotated

import numpy as np

from ..core.arithmetic import ratio
from ..core.saved import saved
from ..core.series import interpolate_leads
from ..core.types import Array
from ..stats.noise import shrunk_for_noise
from ..stats.sampling_error import jackknife, shrinkage_factor

# A few decades of errors resolve nothing finer than months.
MOST_PHASES = 12
# Errors at neighbouring leads share their seasons, so they are pooled about these.
_ANCHORS = np.array([1, 3, 8, 32])
# Of the year's. Smoothed harmonics may undershoot, and no season is certain.
_LEAST_DEVIATION = 0.1
# A harmonic is kept so far as its power exceeds this many times its sampling variance.
_THRESHOLD = 1.5
_THRESHOLD_ALONE = 5.0


def phase_weights(steps: Array, period: float, phases: int) -> Array:
    """Give the weights (..., phase) that interpolate linearly round a cycle."""
    position = (steps % period / period * phases)[..., None] - np.arange(phases)
    return np.maximum(1 - np.abs((position + phases / 2) % phases - phases / 2), 0).astype(np.float32)


@saved("seasonal_factor")
class SeasonalFactor:
    """The variance's factor in each cell, by the phase of one cycle."""

    period: float
    """In steps."""
    leads: Annotated[Array, "int: anchor"]
    factors: Annotated[Array, "anchor _ fitted"]
    """Of the variance, by the phase of the valid time."""

    def consistent(self) -> bool:
        return self.period > 1

    def at(self, inits: Array, leads: Array) -> Array:
        """Give the factor (init, lead, cell)."""
        anchors, phases, cells = self.factors.shape
        by_anchor = interpolate_leads(self.leads, np.eye(anchors), leads)
        by_phase = phase_weights(inits[:, None] + leads, self.period, phases)
        # The weights are joined first, since the factors at every lead and phase would be larger than the result.
        weights = by_anchor[:, :, None] * by_phase[:, :, None, :]
        factors = weights.reshape(-1, anchors * phases) @ self.factors.reshape(anchors * phases, cells)
        return factors.reshape(len(inits), len(leads), cells)


def _pattern(errors: Array, issued: Array) -> Array:
    """Give the root of errors over issued (phase, cell), relative to all phases'. Roots have lighter tails."""
    overall = ratio(errors.sum(axis=0), issued.sum(axis=0))
    return np.sqrt(np.maximum(ratio(errors, issued * overall), 0))


def _shrunk(errors: Array, issued: Array, prior: Array | float, relative_variance: Array) -> Array:
    """Give the pattern of sums (stretch, phase, cell), each harmonic shrunk toward ``prior`` as by James and Stein."""
    of_phase = errors.shape[1] * relative_variance  # a phase has few of the errors
    errors = shrunk_for_noise(errors, issued * prior**2, of_phase)
    harmonics, noise = jackknife(lambda e, i: np.fft.rfft(_pattern(e, i) - prior, axis=0), errors, issued)
    # Eight stretches say little about one harmonic's noise, so all of a cell's harmonics lend their evidence.
    noise = (noise + noise[1:].mean(axis=0)) / 2
    power = np.abs(harmonics) ** 2
    # Of many sampled cells some show a harmonic by chance, so one that the others lack must be far clearer.
    common = shrinkage_factor(power.mean(axis=1, keepdims=True), noise.mean(axis=1, keepdims=True), _THRESHOLD)
    kept = np.maximum(common, shrinkage_factor(power, noise, _THRESHOLD_ALONE))
    return prior + np.fft.irfft(kept * harmonics, errors.shape[1], axis=0)


def learn_seasons(
    period: float, leads: Array, relative_variances: Array, errors: Array, issued: Array
) -> SeasonalFactor:
    """Learn the factors from sums (lead, stretch, phase, cell) of squared errors and of the variances issued.

    The two have equal totals. ``relative_variances`` (lead, cell) are what observation noise does to a cell's total.
    """
    anchors = _ANCHORS[: np.searchsorted(_ANCHORS, leads[-1], side="right")]
    nearness = interpolate_leads(anchors, np.eye(len(anchors)), leads) / (issued.sum(axis=(1, 2, 3))[:, None] + 1e-300)
    tables = []
    for weights in nearness.T:
        happened = np.tensordot(weights, errors, 1)
        expected = np.tensordot(weights, issued, 1)
        # Each cell counts alike in the common pattern, unless noise hides its errors.
        size = expected.sum(axis=(0, 1)) + 1e-300
        relative_variance = np.average(
            relative_variances, axis=0, weights=weights * issued.sum(axis=(1, 2, 3)) + 1e-300
        )
        say = 1 / (1 + errors.shape[2] * relative_variance)
        pooling = (say / size)[:, None]
        pattern = _shrunk(happened @ pooling, expected @ pooling, 1.0, say**2 @ relative_variance / say.sum() ** 2)
        if errors.shape[3] > 1:
            pattern = _shrunk(happened, expected, pattern, relative_variance)
        factors = np.maximum(pattern, _LEAST_DEVIATION) ** 2
        total = expected.sum(axis=0)
        tables.append(factors * ratio(total.sum(axis=0), (factors * total).sum(axis=0)))
    return SeasonalFactor(period, anchors, np.array(tables, np.float32))
