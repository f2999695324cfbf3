"""Whether a record shows that a dim is periodic: its ends join, and its statistics are uniform along it.

The evidence is the structure function: the mean of (a[t + h, i + d] - a[t, i])^2 for standardised anomalies a.
On a ring it is the same for the pairs that span the seam as for all others. In a box those pairs are far apart.
"""

from functools import cache
from itertools import product

import numpy as np

from ..core.arithmetic import TINY
from ..core.types import Array

FEWEST_POINTS = 8
"""With fewer, the pairs inside are too few to show how much the structure function scatters."""
_FEWEST_STEPS = 24
# Neighbours in Lorenz-96 are all but uncorrelated, and second neighbours are not. Lags in time show what travels.
_OFFSETS = (1, 2, 3)
_LAGS = (-3, -1, 0, 1, 3)
# In deviations of the pairs inside, the most by which those across the seam may differ from them.
_SEAM_TOLERANCE = 4.0
# The seam must also fit a ring better than a box that lacks so many points, by this much of the squared deviations.
_MISSING_POINTS = (1, 2, 3, 5)
_LEAST_EVIDENCE = 25.0
# The most by which the variance of a step's change may vary along the dim.
_MOST_UNEVEN = 3.0


def _log_structure(anomalies: Array, offset: int, lag: int) -> Array:
    """Give the log of the structure function (position,) of anomalies (step, position, other cell)."""
    first = max(_LAGS)
    stop = len(anomalies) - max(_LAGS)
    later = np.roll(anomalies[first + lag : stop + lag], -offset, axis=1)
    return np.log(np.nanmean((later - anomalies[first:stop]) ** 2, axis=(0, 2), dtype=float) + TINY)


def is_periodic(values: Array, axis: int) -> bool:
    """Test one ``axis`` of consecutive fields (step, *grid), which may have scattered holes."""
    values = np.moveaxis(values, axis, 1).reshape(len(values), values.shape[axis], -1)
    changes = np.diff(values, axis=0)
    if values.shape[1] < FEWEST_POINTS or np.isfinite(changes).sum(axis=0).min() < _FEWEST_STEPS:
        return False
    activity = np.nanmean(changes**2, axis=(0, 2), dtype=float)
    if not activity.max() < _MOST_UNEVEN * activity.min():
        return False
    # The changes have more independent cases, and the values show the large scales.
    anomalies = [(part - np.nanmean(part, axis=0)) / (np.nanstd(part, axis=0) + TINY) for part in (values, changes)]

    @cache
    def structure(offset: int) -> Array:
        """Give the log of the structure function (kind of pair, position)."""
        return np.array([_log_structure(fields, offset, lag) for fields, lag in product(anomalies, _LAGS)])

    def misfit(missing: int) -> Array:
        """Measure, in deviations, how ill the pairs across the seam fit so many points between the ends."""
        found = []
        for offset in _OFFSETS:
            farther = min(offset + missing, values.shape[1] // 2 + 1)
            inside = [structure(one)[:, :-one] for one in (offset, farther)]
            scatter = np.maximum(*(pairs.std(axis=1, ddof=1) for pairs in inside)) + 1e-6
            found.append((structure(offset)[:, -offset:].mean(axis=1) - inside[1].mean(axis=1)) / scatter)
        return np.concatenate(found)

    as_ring = misfit(0)
    if np.abs(as_ring).max() > _SEAM_TOLERANCE:
        return False
    as_boxes = map(misfit, (*_MISSING_POINTS, values.shape[1]))
    return all(as_box @ as_box > _LEAST_EVIDENCE + 2 * as_ring @ as_ring for as_box in as_boxes)
