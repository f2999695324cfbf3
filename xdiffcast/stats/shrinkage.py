"""The one rule by which an estimate is shrunk toward its prior.

    factor = max(1 - threshold * sampling variance / estimate^2, 0)

This is the positive-part James-Stein factor (James and Stein 1961). At a threshold of 1 it is the share of the
estimate's square that is not noise. A higher one asks for more evidence, as where many things are tried.
"""

import numpy as np

from ..core.arithmetic import ratio
from ..core.types import Array


def shrinkage_factor(square: Array | float, sampling_variance: Array | float, threshold: float = 1.0) -> Array:
    """From the square of an estimate's departure from its prior."""
    return np.maximum(1 - ratio(threshold * sampling_variance, square, np.inf), 0)
