"""Observation noise, and random paths."""

import numpy as np

from .types import Array

# If the stated noise explains nearly all of an error, this share is still counted as real.
_LEAST_ERROR_SHARE = 0.02


def of_truth(mean_square: Array | float, noise: Array | float) -> Array:
    """A mean square against noisy observations, as one against the truth."""
    return np.maximum(mean_square - noise, _LEAST_ERROR_SHARE * mean_square)


def redden(white: Array, correlations: Array) -> Array:
    """Turn white noise (lead, ...) in place into unit-variance noise whose successive leads correlate so."""
    for index, memory in enumerate(correlations):
        white[index + 1] = memory * white[index] + np.sqrt(1 - memory**2) * white[index + 1]
    return white
