"""Automatic choice of a kernel's bandwidth, and the intrinsic dimension that comes with it.

The kernel's sum T(eps) over all pairs grows as eps^(d / 2) where it resolves the manifold. So eps is taken where
d log T / d log eps is largest, and d is twice that slope (Coifman et al. 2008; Berry and Harlim 2016, appendix A).
"""

import numpy as np

from ....core.types import Array

# The paper's grid.
_LOG2_BANDWIDTHS = np.arange(-300, 101) / 10
# The histogram is finer than that grid, and reaches well past both of its ends.
_BINS_PER_OCTAVE = 32
_LOWEST, _HIGHEST = -48, 24


def tune_bandwidth(scaled: Array) -> tuple[float, float]:
    """The epsilon at which sum(exp(-scaled / epsilon)) grows fastest, and twice that power.

    The sum is taken over a logarithmic histogram, so the distances are read once.
    """
    octaves = np.log2(np.clip(scaled.ravel(), 2.0**_LOWEST, 2.0**_HIGHEST))
    counts = np.bincount(((octaves - _LOWEST) * _BINS_PER_OCTAVE).astype(np.intp))
    filled = np.flatnonzero(counts)
    centres = _LOWEST + (filled + 0.5) / _BINS_PER_OCTAVE
    sums = np.exp(-np.exp2(centres - _LOG2_BANDWIDTHS[:, None])) @ counts[filled]
    powers = np.diff(np.log2(np.maximum(sums, 1e-300))) / np.diff(_LOG2_BANDWIDTHS)
    best = int(powers.argmax())
    return float(2 ** _LOG2_BANDWIDTHS[best + 1]), float(2 * powers[best])
