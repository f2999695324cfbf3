"""Whether a record shows that a dim is periodic: its ends join, and its statistics are uniform along it.

The evidence is the structure function D(i, d, h), the mean of (a[t + h, i + d] - a[t, i])^2 for anomalies a. On a ring
it is the same for the pairs that span the seam as for all others. In a regional box those pairs are far apart.
"""

import numpy as np

from ..core.arithmetic import TINY
from ..core.types import Array

FEWEST_POINTS = 8
"""With fewer, the pairs inside are too few to show how much the structure function scatters."""
_FEWEST_STEPS = 24
# Neighbours in Lorenz-96 are all but uncorrelated, and second neighbours are not. Lags in time show what travels.
_OFFSETS, _LAGS = (1, 2, 3), (-1, 0, 1)
# In deviations of the pairs inside: how far the seam may be from them, and how far distant pairs must be.
_SEAM_TOLERANCE, _LEAST_CONTRAST = 5.0, 8.0
# The most by which the variance of a step's change may vary along the dim.
_MOST_UNEVEN = 3.0


def _log_structure(anomalies: Array, offset: int, lag: int) -> Array:
    """By position, for anomalies (step, position, other cell)."""
    later = np.roll(anomalies, -offset, axis=1)[1 + lag : len(anomalies) - 1 + lag]
    return np.log(np.nanmean((later - anomalies[1:-1]) ** 2, axis=(0, 2), dtype=float) + TINY)


def is_periodic(values: Array, axis: int) -> bool:
    """Of one ``axis`` of consecutive fields (step, *grid), which may have scattered holes."""
    values = np.moveaxis(values, axis, 1).reshape(len(values), values.shape[axis], -1)
    changes = np.diff(values, axis=0)
    if values.shape[1] < FEWEST_POINTS or np.isfinite(changes).sum(axis=0).min() < _FEWEST_STEPS:
        return False
    activity = np.nanmean(changes**2, axis=(0, 2), dtype=float)
    if not activity.max() < _MOST_UNEVEN * activity.min():
        return False
    anomalies = values - np.nanmean(values, axis=0)
    contrast = 0.0
    for lag in _LAGS:
        far = _log_structure(anomalies, values.shape[1] // 2, lag).mean()
        for offset in _OFFSETS:
            inside, seam = np.split(_log_structure(anomalies, offset, lag), [-offset])
            scatter = inside.std(ddof=1) + 1e-6
            if np.abs(seam - inside.mean()).max() > _SEAM_TOLERANCE * scatter:
                return False
            contrast = max(contrast, abs(far - inside.mean()) / scatter)
    return contrast > _LEAST_CONTRAST
