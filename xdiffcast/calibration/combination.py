"""Joining our forecast with other systems', learning only from errors that were verified by each init.

Each system loses its bias, by lead and season. They are averaged with weights that fall as the square of their mean
squared errors. The stack then weighs that average, and the climatology, against our forecast (Bates and Granger 1969):

    combined = ours + w1 (average - ours) + w2 (climatology - ours)

The spread is ours, rescaled by what the present weights would have left of the verified errors. Forecasts that overlap
in time count as fractions of one, and old evidence fades.
"""

import numpy as np

from ..core.arithmetic import ratio
from ..core.types import Array
from ..stats.sampling_error import STRETCHES, shrinkage_factor, stretch_sums
from ..stats.stack import Prior, solve_weights

# In independent verified forecasts, the worth of the starting points: no bias; equal systems; and the prior's spread.
_NO_BIAS = 30.0
_EQUAL_SYSTEMS = 8.0
_PRIOR_SPREAD = 3.0
# A bias of this many standard errors is taken out without waiting.
_CLEAR = 2.0
# Systems change, and the first combinations are the worst, so evidence fades over this many independent forecasts.
_MEMORY = 60
# Two skilful forecasts of the same thing have errors that correlate about so.
_CORRELATION = 0.7
# In our deviations. A system that is mostly further from us than this holds anomalies, or is in other units.
_FAR = 8.0
# Of the systems' average, and of the climatology, which damps a system whose anomalies are too large.
_PRIORS = [Prior(0.5, 0.2), Prior(0.0, 0.2, threshold=2.0)]
# The weights are found again whenever the verified inits have grown by this share.
_GROWTH = 0.03
_MONTHS = 12


class _Errors:
    """Sums of each system's errors (lead, system, cell) so far, each counted by how little it overlaps others."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.whole = np.zeros((3, *shape))
        self.monthly = np.zeros((3, _MONTHS, *shape))

    @staticmethod
    def _add(sums: Array, errors: Array, weight: float) -> None:
        sums *= 1 - weight * np.isfinite(errors) / _MEMORY
        sums += weight * np.array([np.isfinite(errors), np.nan_to_num(errors), np.nan_to_num(errors) ** 2])

    def add(self, lead: int, shares: Array, errors: Array, weight: float) -> None:
        """Count one verified forecast. ``shares`` are those of the months in its init's season."""
        self._add(self.whole[:, lead], errors - self._seasonal(shares, lead), weight)
        for month in np.flatnonzero(shares):
            self._add(self.monthly[:, month, lead], errors, weight * shares[month])

    def _seasonal(self, shares: Array, lead: int | slice) -> Array:
        """Give the season's departure from the mean error, shrunk by its sampling error."""
        count, total, squares = self.monthly[:, :, lead]
        means = ratio(total, count, 0)
        seen = np.minimum(count, 1)
        departures = (means - ratio((seen * means).sum(axis=0), seen.sum(axis=0), 0)) * seen
        within = ratio((squares - total * means).sum(axis=0), (count - seen).sum(axis=0) - 2, np.inf)
        between = ratio((count * departures**2).sum(axis=0), seen.sum(axis=0) - 1, 0)
        return np.tensordot(shares, departures, 1) * shrinkage_factor(between, within, _CLEAR)

    def bias(self, shares: Array, usual: Array) -> Array:
        """Give the mean error, shrunk by its sampling error. One that is not clear is taken out only slowly."""
        count, total, squares = self.whole
        mean = ratio(total, count, 0)
        noise = ratio(np.maximum(squares - total * mean, 0) + usual, count * (count + 1), np.inf)
        factor = np.maximum(count / (count + _NO_BIAS), shrinkage_factor(mean**2, noise, _CLEAR**2))
        return mean * factor + self._seasonal(shares, slice(None))


def _system_weights(sums: Array) -> Array:
    """Weigh the systems (lead, system), from sums of the cases, their squared errors, and ours in those cases."""
    places = np.arange(sums.shape[1])
    nearness = np.exp(-0.5 * np.subtract.outer(places, places) ** 2)
    count, theirs, ours = nearness / nearness.sum(axis=1, keepdims=True) @ sums
    relative = np.log(ratio(theirs, ours) + 1e-12)
    usual = ratio((count * relative).sum(axis=1, keepdims=True), count.sum(axis=1, keepdims=True), 0)
    untried = np.maximum(usual, 0)  # until a system has shown otherwise, it is no better than our own forecast
    return np.exp(-2 * (relative - untried) * count / (count + _EQUAL_SYSTEMS))


def _stacked(products: Array, counts: Array) -> tuple[Array, Array]:
    """Solve for w1 and w2 (lead, 2) and the variance's factor, from verified products (init, lead, term, term)."""
    count = counts.sum(axis=0)
    expected = (1 + _CORRELATION) / 2
    if len(products) < STRETCHES:
        return np.tile([prior.mean for prior in _PRIORS], (len(count), 1)), np.full(len(count), expected)
    leads = np.arange(1, len(count) + 1)
    weights, squares = solve_weights(leads, stretch_sums(products).swapaxes(0, 1), len(products), _PRIORS)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1)
    # What today's weights would have left of the past errors, over what two equals leave.
    return weights, expected * ((squares / expected + 0.5) / (count + 0.5)) ** -np.expm1(-count / _PRIOR_SPREAD)


def far_off(systems: Array, ours: Array, spread: Array) -> Array:
    """Tell, by (init, system), whether most of an issue is far from ours."""
    distance = ratio(np.abs(systems - ours[:, :, None]), spread[:, :, None], np.nan)
    return (distance > _FAR).sum(axis=(1, 3)) > (distance <= _FAR).sum(axis=(1, 3))


def _over_cells(values: Array) -> Array:
    return ratio(np.nansum(values, axis=-1), np.isfinite(values).sum(axis=-1), 0)


def join(
    ours: Array, spread: Array, systems: Array, truth: Array, starts: Array, ends: Array, months: Array
) -> tuple[Array, Array]:
    """Combine the forecasts into a mean and a deviation, both (init, lead, cell).

    Parameters
    ----------
    ours, spread, truth
        (init, lead, cell)
    systems
        (init, lead, system, cell)
    starts, ends
        (init,) and (init, lead): times. A forecast is verified once its end is reached.
    months
        (init,): each init's time of year, from 0 to 12.
    """
    inits, leads, cells = ours.shape
    count = systems.shape[2]
    mean = np.full(ours.shape, np.nan)
    deviation = np.full(ours.shape, np.nan)
    variance = spread.astype(float) ** 2
    shares = np.maximum(1 - np.abs((months[:, None] - np.arange(_MONTHS) + 6) % _MONTHS - 6), 0)
    # The climatology is the bias of a system that always says zero.
    errors = _Errors((leads, count + 1, cells))
    far = far_off(systems, ours, spread)
    corrected = np.full(systems.shape, np.nan, np.float32)
    terms = np.zeros((inits, leads, 2, cells))
    products = np.zeros((inits, leads, 3, 3))
    counts = np.zeros((inits, leads))
    by_system = np.zeros((3, leads, count))
    order = np.argsort(starts, kind="stable")
    line_ups = np.zeros((inits, count))
    solutions: dict[bytes, tuple[int, Array, Array]] = {}
    interval = np.diff(starts[order], prepend=-np.inf)[np.argsort(order)]
    waiting = sorted(zip(*(part.ravel().tolist() for part in (ends, *np.indices(ends.shape)))), reverse=True)
    for init in order:
        while waiting and waiting[-1][0] <= starts[init]:
            end, earlier, lead = waiting.pop()
            if starts[earlier] >= end:  # at lead 0, or with no truth
                continue
            # Forecasts that overlap in time share their errors.
            weight = min(1.0, interval[earlier] / (end - starts[earlier]))
            happened = truth[earlier, lead]
            errors.add(lead, shares[earlier], np.vstack([systems[earlier, lead], 0 * happened]) - happened, weight)
            size = np.where(variance[earlier, lead] > 0, np.sqrt(variance[earlier, lead]), np.nan)
            both = np.vstack([terms[earlier, lead], happened - ours[earlier, lead]]) / size
            known = np.isfinite(both).all(axis=0)
            if known.any():
                products[earlier, lead] = weight * both[:, known] @ both[:, known].T / known.sum()
                counts[earlier, lead] = weight
                theirs = ((corrected[earlier, lead] - happened) / size) ** 2
                found = weight * _over_cells(np.array([0 * theirs + 1, theirs, 0 * theirs + both[2] ** 2]))
                by_system[:, lead] = by_system[:, lead] * (1 - found[0] / _MEMORY) + found
        bias = errors.bias(shares[init], variance[init][:, None])
        is_verified = errors.whole[0] > 0
        corrected[init] = np.where(is_verified[:, :-1] | ~far[init, :, None], systems[init] - bias[:, :-1], np.nan)
        of_systems = _system_weights(by_system)[..., None] * np.isfinite(corrected[init])
        average = ratio((of_systems * np.nan_to_num(corrected[init])).sum(axis=1), of_systems.sum(axis=1), np.nan)
        line_ups[init] = ratio(of_systems.sum(axis=(0, 2)), of_systems.sum(), 0)
        verified = order[counts[order].any(axis=1)]
        present = (line_ups[init] > 0).tobytes()
        if present not in solutions or len(verified) > (1 + _GROWTH) * solutions[present][0]:
            # Past errors tell of this average only as far as it was of the same systems.
            evidence = np.minimum(line_ups[verified], line_ups[init]).sum(axis=1, keepdims=True) ** 2
            # Each lead's evidence fades as later forecasts are verified.
            evidence = evidence * np.exp(-(evidence * counts[verified])[::-1].cumsum(axis=0)[::-1] / _MEMORY)
            alike = evidence.any(axis=1)
            stacked = _stacked(
                (products[verified] * evidence[..., None, None])[alike], (counts[verified] * evidence)[alike]
            )
            solutions[present] = len(verified), *stacked
        _, weights, factor = solutions[present]
        terms[init, :, 0] = average - ours[init]
        terms[init, :, 1] = (-bias[:, -1] - ours[init]) * (errors.whole[0, :, -1] > _MONTHS)
        is_joined = np.isfinite(average) & (variance[init] > 0)
        mean[init] = ours[init] + np.where(is_joined, np.einsum("lt,ltc->lc", weights, terms[init]), 0)
        deviation[init] = np.sqrt(variance[init] * np.where(is_joined, factor[:, None], 1))
    return mean, deviation
