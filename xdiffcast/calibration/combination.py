"""Joining our forecast with other systems', learning only from errors that were verified by each init.

The weight of their mean is (sum(d r) + k / 2) / (sum(d d) + k), for its difference d from ours, our error r and a
prior k of equal weights (Bates and Granger 1969). Unlike the stack's, it changes from init to init.
"""

import numpy as np

from ..core.arithmetic import ratio
from ..core.types import Array
from ..stats.shrinkage import shrinkage_factor

# In independent verified forecasts, the worth of the starting points: no bias; equal weights; and the prior's spread.
_NO_BIAS, _EQUAL_WEIGHTS, _PRIOR_SPREAD = 30.0, 12.0, 3.0
# A bias of this many standard errors is taken out without waiting.
_CLEAR = 2.0
# Systems change, and the first combinations are the worst, so evidence fades over this many independent forecasts.
_MEMORY = 60
# Two skilful forecasts of the same thing have errors that correlate about so.
_CORRELATION = 0.7
# Of a field's cells, this many at most count as independent.
_INDEPENDENT_CELLS = 10
# In our deviations. A system that is mostly further from us than this holds anomalies, or is in other units.
_FAR = 8.0


class _Evidence:
    """Sums (lead, ..., cell) over the forecasts verified so far, each counted by how little it overlaps the others."""

    def __init__(self) -> None:
        self.sums: dict[str, Array] = {}

    def add(self, name: str, lead: int, leads: int, values: Array, weight: float) -> None:
        sums = self.sums.setdefault(name, np.zeros((2, leads, *values.shape)))
        sums[:, lead] *= 1 - weight * np.isfinite(values) / _MEMORY
        sums[:, lead] += weight * np.array([np.nan_to_num(values), np.isfinite(values)])

    def of(self, name: str, like: Array) -> Array:
        return self.sums.get(name, np.zeros((2, *like.shape)))

    def pooled(self, name: str, like: Array) -> Array:
        """Over the cells, and over neighbouring leads."""
        sums, places = self.of(name, like), np.arange(len(like))
        nearness = np.exp(-0.5 * (np.subtract.outer(places, places) / 1.0) ** 2)
        cells = max((sums[1] > 0).any(axis=0).sum(), 1)
        return (
            (nearness / nearness.sum(axis=1, keepdims=True))
            @ sums.sum(axis=2, keepdims=True)
            * min(1, _INDEPENDENT_CELLS / cells)
        )


def _bias(evidence: _Evidence, like: Array, usual: Array) -> Array:
    """The mean error, shrunk by its sampling error; one that is not clear is taken out only slowly."""
    (total, count), (squares, _) = evidence.of("bias", like), evidence.of("bias squared", like)
    mean = ratio(total, count, 0)
    noise = ratio(np.maximum(ratio(squares, count, 0) - mean**2, 0) * count + usual, count * (count + 1), np.inf)
    return mean * np.maximum(count / (count + _NO_BIAS), shrinkage_factor(mean**2, noise, _CLEAR**2))


def far_off(systems: Array, ours: Array, spread: Array) -> Array:
    """(init, system): whether most of an issue is far from ours."""
    distance = ratio(np.abs(systems - ours[:, :, None]), spread[:, :, None], np.nan)
    return (distance > _FAR).sum(axis=(1, 3)) > (distance <= _FAR).sum(axis=(1, 3))


def join(ours: Array, spread: Array, systems: Array, truth: Array, starts: Array, ends: Array) -> tuple[Array, Array]:
    """The mean and the deviation (init, lead, cell). ``systems`` is (init, lead, system, cell).

    ``starts`` (init) and ``ends`` (init, lead) are times: a forecast is verified once its end is reached.
    """
    mean, deviation = np.full(ours.shape, np.nan), np.full(ours.shape, np.nan)
    evidence, leads, variance = _Evidence(), ours.shape[1], spread.astype(float) ** 2
    difference, far = np.full(ours.shape, np.nan), far_off(systems, ours, spread)
    interval = np.diff(np.sort(starts), prepend=-np.inf)[np.argsort(np.argsort(starts))]
    waiting = sorted(
        zip(ends.ravel().tolist(), *(index.ravel().tolist() for index in np.indices(ends.shape))), reverse=True
    )
    for init in np.argsort(starts, kind="stable"):
        while waiting and waiting[-1][0] <= starts[init]:
            end, earlier, lead = waiting.pop()
            if starts[earlier] >= end:  # at lead 0, or with no truth
                continue
            # Forecasts that overlap in time share their errors.
            weight = min(1.0, interval[earlier] / max(end - starts[earlier], 1e-30))
            miss = truth[earlier, lead] - ours[earlier, lead]
            size, errors = variance[earlier, lead] + 1e-30, systems[earlier, lead] - truth[earlier, lead]
            found = {
                "bias": errors,
                "bias squared": errors**2,
                "overlap": miss * difference[earlier, lead] / size,
                "apart": difference[earlier, lead] ** 2 / size + 0 * miss,
                "missed": miss**2 / size + 0 * difference[earlier, lead],
            }
            for name, values in found.items():
                evidence.add(name, lead, leads, values, weight)
        corrected = systems[init] - _bias(evidence, systems[init], variance[init][:, None])
        present = np.isfinite(corrected) & ((evidence.of("bias", corrected)[1] > 0) | ~far[init, :, None])
        difference[init] = ratio(np.where(present, corrected, 0).sum(axis=1), present.sum(axis=1), np.nan) - ours[init]
        (overlap, _), (apart, _), (missed, count) = (
            evidence.pooled(name, ours[init]) for name in ("overlap", "apart", "missed")
        )
        prior = _EQUAL_WEIGHTS * 2 * (1 - _CORRELATION)
        weight = np.clip((overlap + prior / 2) / (apart + prior), 0, 1) * (variance[init] > 0)
        alone = np.isnan(difference[init])
        mean[init] = ours[init] + weight * np.where(alone, 0, difference[init])
        # What today's weight would have left of the past errors, over what two equals leave.
        expected = (1 + _CORRELATION) / 2
        squares = np.maximum(missed - 2 * weight * overlap + weight**2 * apart, 0) / expected
        rescaling = ((squares + 0.5) / (count + 0.5)) ** -np.expm1(-count / _PRIOR_SPREAD)
        deviation[init] = np.sqrt(variance[init] * np.where(alone, 1, expected * rescaling))
    return mean, deviation
