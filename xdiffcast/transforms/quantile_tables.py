"""A bounded variable's climatological quantiles, by cell and season, and with their sampling noise taken out.

The quantiles of n values have a CRPS 1 / n above that of their distribution, which for a few decades of one month is
as much as a seasonal forecast gains. So an amount's table is split into annual harmonics times Hermite polynomials of
the score, and each term is kept as far as it stands out from the disagreement between two halves of the record.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.special import ndtr, ndtri

from ..core.arithmetic import blocks
from ..core.sharing import each
from ..core.types import Array
from ..stats.distributions import look_up
from ..stats.sampling_error import shrinkage_factor
from .limits import Limits

# Normal scores out to a chance of one in 6000, about the rarest value that a season's record holds.
KNOTS = np.linspace(-3.6, 3.6, 37)
# A limit on the size of a model file. Quantiles change little within ten days.
_TABLE_VALUES = 10**7
_MOST_PHASES = 36
# A season's quantiles take in its neighbours until they have this many values, and at least a month of days.
FEWEST_VALUES = 20
SHORTEST_SEASON = 1 / 12
# Quantiles rise by at least this share of the cell's deviation to a unit of score: beyond the record, and within it.
_LEAST_TAIL_SLOPE = 0.3
_LEAST_SLOPE = 1e-3
# In a cell's deviations to a unit of score: the slope past the last knot.
_STEEP = 20
# Below this score a season's record says little. So many more knots reach flows far under any that were seen.
_DROUGHT_SCORE = -2.2
_DROUGHT_KNOTS = 32
# A few hundred of them lie beyond the last knot.
_POOLED_VALUES = 2 * 10**6
# A level, a width, a skew and a tail weight; whatever is left is a fifth term.
_ORDERS = 4
# Polynomials run wild past the record's extremes, so the correction is held constant there.
_FURTHEST_SCORE = 2.2
# A term that the other cells lack must be this many times its noise to be kept in one.
_THRESHOLD_ALONE = 3.0


def _table(ordered: Array, limits: Limits, scale: Array) -> Array:
    """Tabulate quantiles (cell, knot) from values (cell, sample) that are sorted with NaN last."""
    counts = np.maximum(np.isfinite(ordered).sum(axis=1, keepdims=True), 1)
    scores = ndtri(np.minimum(np.arange(ordered.shape[1]) + 0.5, counts - 0.5) / counts)
    ordered = np.fmax.accumulate(ordered, axis=1)
    position = np.clip(ndtr(KNOTS) * counts - 0.5, 0, counts - 1)
    below = position.astype(int)
    lower, upper = (np.take_along_axis(ordered, np.minimum(below + k, counts - 1), 1) for k in (0, 1))
    table = lower + (position - below) * (upper - lower)

    # Beyond the record the line goes on as it ran over its last unit of score.
    def slope(first: Array, last: Array) -> Array:
        a, b = (np.take_along_axis(table, np.abs(KNOTS - z).argmin(axis=1)[:, None], 1) for z in (first, last))
        return np.maximum(b - a, _LEAST_TAIL_SLOPE * scale)

    first = scores[:, :1]
    last = scores[:, -1:]
    upper_tail = np.maximum(KNOTS - last, 0) * slope(last - 1, last)
    lower_tail = np.minimum(KNOTS - first, 0) * slope(first, first + 1)
    table += upper_tail + lower_tail
    known = np.where(np.arange(ordered.shape[1]) < counts, ordered, np.nan)
    for sign, limit in zip((1, -1), limits):
        # The line is made to cross each limit at the score of the share that lies there, and to go on past it.
        piled = (sign * known <= sign * limit).sum(axis=1, keepdims=True)
        if piled.any():
            beyond = sign * KNOTS - ndtri(np.clip(piled, 0.5, counts - 0.5) / counts)
            inside = np.abs(beyond - 0.4).argmin(axis=1)[:, None]
            rise = sign * (np.take_along_axis(table, inside, 1) - limit) / 0.4
            rise = np.where(piled == counts, _LEAST_TAIL_SLOPE * scale, np.maximum(rise, _LEAST_SLOPE * scale))
            line = limit + sign * beyond * rise
            table = np.where((piled > 0) & ((beyond < 0.3) | (piled == counts)), line, table)
    return table


def _rising(table: Array, scale: Array) -> Array:
    """Make a table (..., knot) rise strictly."""
    ramp = _LEAST_SLOPE * scale * KNOTS / 2
    return np.maximum.accumulate(table - ramp, axis=-1) + ramp


def climatological_quantiles(
    sample: Array, steps: Array, limits: Limits, year: float, whole_record: Array, hours: int
) -> Array:
    """Tabulate quantiles (phase, cell, knot) from a ``sample`` (row, cell).

    The sample is one of so many ``hours`` of the ``whole_record``. Its values near a limit are already at it.
    """
    cells = sample.shape[1]
    phases = int(np.clip(min(round(year), _TABLE_VALUES // (hours * cells * len(KNOTS))), 1, _MOST_PHASES))
    distance = np.abs((steps % year / year - np.arange(phases)[:, None] / phases + 0.5) % 1 - 0.5)
    enough = np.sort(distance, axis=1)[:, min(FEWEST_VALUES, len(steps)) - 1, None]
    seasons = distance <= np.maximum(enough, max(SHORTEST_SEASON, 1 / phases) / 2) + 1e-9
    present = np.isfinite(whole_record).any(axis=0)
    deviation = np.zeros(cells)
    deviation[present] = np.nanstd(whole_record[:, present], axis=0)
    # A cell that never varied is given the others' scale, should it ever begin to.
    scale = np.where(deviation > 0, deviation, np.median(deviation[deviation > 0]))[:, None]
    # A value unlike any in its cell and season must not get a score so large that it swamps the whole field's.
    if np.isinf(limits).any():
        steepest = np.minimum(_STEEP * scale, deviation.max())
    else:
        steepest = np.full_like(scale, (limits[1] - limits[0]) / 3)

    inner = np.abs(KNOTS) < 1.3

    def tables(part: slice) -> Array:
        values = sample[:, part].T.astype(float)
        whole = _table(np.sort(values, axis=1), limits, scale[part])

        def by_season(used: Array | bool) -> Array:
            chosen = (rows & used if (rows & used).any() else rows for rows in seasons)
            found = np.stack([_table(np.sort(values[:, rows], axis=1), limits, scale[part]) for rows in chosen])
            return np.where(np.isnan(found) | (deviation[part, None] == 0), whole, found)

        found = by_season(True)
        if phases > 1 and hours == 1 and np.isfinite(limits[0]) and np.isinf(limits[1]):
            amounts = np.where(whole[:, inner] > limits[0], whole[:, inner] - limits[0], np.inf)
            typical = np.minimum(amounts.min(axis=1, keepdims=True), scale[part])
            halves = [by_season(steps // year % 2 == half) for half in range(2)]
            found = np.where(np.isnan(found), found, smoothed(KNOTS, np.nan_to_num(found), halves, limits[0], typical))
        found = _rising(found, scale[part])
        found[..., -1:] = np.maximum(found[..., -1:], found[..., -2:-1] + steepest[part] * np.diff(KNOTS[:2]))
        found[..., :1] = np.minimum(found[..., :1], found[..., 1:2] - steepest[part] * np.diff(KNOTS[:2]))
        return found

    return np.concatenate(each(tables, blocks(cells, 2**20 // len(steps))), axis=1)


def with_geometric_low_tail(quantiles: Array, low: float, cells: Array) -> tuple[Array, Array]:
    """Extend the knots and tables downward, so that ``cells`` that never ran dry near zero by ratios."""
    step = KNOTS[1] - KNOTS[0]
    knots = np.append(KNOTS[0] - step * np.arange(_DROUGHT_KNOTS, 0, -1), KNOTS)
    tables = look_up(KNOTS, quantiles[:, :, None], knots)
    logs = np.log(np.maximum(tables[:, cells] - low, 1e-300))
    start, dry, wet = (logs[..., [np.abs(knots - score).argmin()]] for score in (_DROUGHT_SCORE, _DROUGHT_SCORE + 1, 1))
    slope = np.maximum(dry - start, (wet - dry) / (-_DROUGHT_SCORE) / 2).clip(0.02, 1)
    usable = (knots < _DROUGHT_SCORE - step / 2) & (start > wet - 12)
    tables[:, cells] = np.where(usable, low + np.exp(start + slope * (knots - _DROUGHT_SCORE)), tables[:, cells])
    return knots, tables


def pooled_quantiles(sample: Array, limits: Limits) -> tuple[Array, Array]:
    """Give the knots and one table for all values. It goes on past the heaviest storm as a cubic."""
    values = sample[np.isfinite(sample)]
    values = np.sort(values[:: len(values) // _POOLED_VALUES | 1]).astype(float)[None]
    scale = np.full((1, 1), values.std() + 1e-30)
    table = _rising(_table(values, limits, scale), scale)[0]
    if np.isfinite(limits[1]) or np.isinf(limits[0]):
        return KNOTS, table
    beyond = KNOTS[1:] - KNOTS[0]
    top = table[-1] - limits[0]
    slope = table[-1] - table[-6]
    growth = (1 + beyond * min(slope / top, 1) / 3) ** 3
    return np.append(KNOTS, KNOTS[-1] + beyond), np.append(table, limits[0] + top * growth)


def _terms(knots: Array, table: Array) -> list[Array]:
    """Split the table's Fourier transform over its phases into terms (harmonic, cell, knot) that add up to it."""
    weights = np.exp(-(knots**2) / 4)
    spectrum = np.fft.rfft(table, axis=0)
    basis = np.linalg.qr(weights[:, None] * hermevander(knots, _ORDERS - 1))[0].T
    terms = [(spectrum @ (row * weights))[..., None] * (row / weights) for row in basis]
    return [*terms, spectrum - np.sum(terms, axis=0)]


def smoothed(knots: Array, table: Array, halves: list[Array], low: float, typical: Array) -> Array:
    """Take the sampling noise out of a table (phase, cell, knot), given the tables of two halves of the record.

    Amounts well above ``typical`` (cell, 1) are smoothed as logarithms.
    """
    whole, first, second = (np.arcsinh((part - low) / typical) for part in (table, *halves))
    weights = np.exp(-(knots**2) / 2)
    noise = np.zeros((len(table) // 2 + 1, *table.shape[1:]), complex)
    for term, error in zip(_terms(knots, whole), _terms(knots, np.nan_to_num(first - second) / 2)):
        power, chance = (np.abs(part) ** 2 @ weights for part in (term, error))
        # One pair of halves says little about one harmonic's noise, so its neighbours lend their evidence.
        nearness = np.exp(-0.5 * (np.subtract.outer(*[np.arange(len(chance))] * 2) / 2.5) ** 2)
        chance = nearness @ chance / nearness.sum(axis=1, keepdims=True)
        size = chance.mean(axis=0) + 1e-30
        common = shrinkage_factor(np.median(power / size, axis=1) / np.log(2), np.median(chance / size, axis=1))
        kept = np.maximum(common[:, None], shrinkage_factor(power, chance, _THRESHOLD_ALONE))
        kept[0] = np.maximum(kept[0], shrinkage_factor(power[0], chance[0]))
        noise += (1 - kept)[..., None] * term
    inside = np.flatnonzero(np.abs(knots) <= _FURTHEST_SCORE + 1e-9)
    change = np.fft.irfft(noise, len(table), axis=0)[..., np.clip(np.arange(len(knots)), inside[0], inside[-1])]
    return low + typical * np.sinh(whole - change)
