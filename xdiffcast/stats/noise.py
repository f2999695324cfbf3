"""Taking observation noise off squared errors, and making red noise.

Against observations with noise of variance R, a mean squared error is v + R, where v is that against the truth. Taking
R off n squared errors leaves their mean with an extra sampling variance of (2 R^2 + 4 R v) / n. So where R is large
beside v, the estimate is cut off at zero and shrunk toward what was expected.
"""

import numpy as np
import scipy.special

from ..core.types import Array

# If the stated noise explains nearly all of an error, this share is still counted as real.
_LEAST_ERROR_SHARE = 0.02
# A cell's or a season's variance is taken to differ from what is expected by about half, until the errors show more.
_PRIOR_VARIANCE = 0.25


def less_noise(mean_square: Array | float, noise: Array | float) -> Array:
    """Turn a mean squared error against noisy observations into one against the truth."""
    return np.maximum(mean_square - noise, _LEAST_ERROR_SHARE * mean_square)


def positive_mean(estimate: Array | float, deviation: Array | float) -> Array:
    """Give the mean of a normal distribution that is cut off at zero."""
    scaled = estimate / (np.sqrt(2) * deviation + 1e-100)
    return np.maximum(estimate + deviation * np.sqrt(2 / np.pi) / scipy.special.erfcx(-scaled), 0)


def expected_less_noise(squares: float, noise: float, count: int) -> float:
    """Estimate a sum of ``count`` squared errors against the truth, knowing that it is positive."""
    if not noise:
        return squares
    mean = positive_mean(squares - noise * count, noise * np.sqrt(2 * count))
    return float(np.clip(mean, less_noise(squares, noise * count), squares))


def scatter(variance: Array | float, noise: Array, count: Array | float) -> Array:
    """Give the sampling variance that noise, once taken off, adds to the mean of ``count`` squared errors."""
    return (2 * noise**2 + 4 * noise * variance) / np.maximum(count, 1)


def relative_sampling_variance(variance: Array, noise: Array | float, count: Array | float) -> Array:
    """Give ``scatter`` relative to the square of the errors' ``variance``."""
    return scatter(1.0, noise / (variance + 1e-30 + 1e-6 * noise), count)


def shrunk_for_noise(found: Array, expected: Array, relative_variance: Array) -> Array:
    """Shrink the squared errors that were ``found`` toward those ``expected``, as their noise warrants."""
    return found + relative_variance / (relative_variance + _PRIOR_VARIANCE) * (expected - found)


def redden(white: Array, correlations: Array) -> Array:
    """Turn white noise (lead, ...) in place into unit-variance noise whose successive leads correlate so."""
    for index, memory in enumerate(correlations):
        white[index + 1] = memory * white[index] + np.sqrt(1 - memory**2) * white[index + 1]
    return white
