"""A bounded variable's climatological quantiles, by cell and season."""

import numpy as np
from scipy.special import ndtr, ndtri

from ..core.arithmetic import blocks
from ..core.sharing import each
from ..core.types import Array
from ..stats.distributions import look_up
from .limits import Limits
from .quantile_smoothing import smoothed

# Normal scores out to a chance of one in 6000, about the rarest value that a season's record holds.
KNOTS = np.linspace(-3.6, 3.6, 37)
# A limit on the size of a model file. Quantiles change little within ten days.
_TABLE_VALUES, _MOST_PHASES = 10**7, 36
# A season's quantiles take in its neighbours until they have this many values, and at least a month of days.
FEWEST_VALUES, SHORTEST_SEASON = 20, 1 / 12
# Quantiles rise by at least this share of the cell's deviation to a unit of score: beyond the record, and within it.
_LEAST_TAIL_SLOPE, _LEAST_SLOPE = 0.3, 1e-3
# In a cell's deviations to a unit of score: the slope past the last knot.
_STEEP = 20
# Below this score a season's record says little. So many more knots reach flows far under any that were seen.
_DROUGHT_SCORE, _DROUGHT_KNOTS = -2.2, 32
# A few hundred of them lie beyond the last knot.
_POOLED_VALUES = 2 * 10**6


def _table(ordered: Array, limits: Limits, scale: Array) -> Array:
    """(cell, knot), from values (cell, sample) sorted with NaN last."""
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

    first, last = scores[:, :1], scores[:, -1:]
    table += np.maximum(KNOTS - last, 0) * slope(last - 1, last) + np.minimum(KNOTS - first, 0) * slope(
        first, first + 1
    )
    for sign, limit in zip((1, -1), limits):
        # The line is made to cross each limit at the score of the share that lies there, and to go on past it.
        piled = (sign * np.where(np.arange(ordered.shape[1]) < counts, ordered, np.nan) <= sign * limit).sum(
            axis=1, keepdims=True
        )
        if piled.any():
            beyond = sign * KNOTS - ndtri(np.clip(piled, 0.5, counts - 0.5) / counts)
            inside = np.abs(beyond - 0.4).argmin(axis=1)[:, None]
            rise = sign * (np.take_along_axis(table, inside, 1) - limit) / 0.4
            line = limit + sign * beyond * np.where(
                piled == counts, _LEAST_TAIL_SLOPE * scale, np.maximum(rise, _LEAST_SLOPE * scale)
            )
            table = np.where((piled > 0) & ((beyond < 0.3) | (piled == counts)), line, table)
    return table


def _rising(table: Array, scale: Array) -> Array:
    ramp = _LEAST_SLOPE * scale * KNOTS / 2
    return np.maximum.accumulate(table - ramp, axis=-1) + ramp


def climatological_quantiles(
    sample: Array, steps: Array, limits: Limits, year: float, whole_record: Array, hours: int
) -> Array:
    """(phase, cell, knot), from values (row, cell) that are already at their limits where they are near them.

    They are those of one of so many ``hours`` of the whole record.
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
    steepest = (
        np.minimum(_STEEP * scale, deviation.max())
        if np.isinf(limits).any()
        else (limits[1] - limits[0]) / 3 + 0 * scale
    )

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
    """Knots and tables that run further down. In ``cells``, which never ran dry, flows near the limit by ratios."""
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
    """The knots, and one table for all the values. It goes on past the heaviest as a cubic, for a heavier storm."""
    values = sample[np.isfinite(sample)]
    values = np.sort(values[:: len(values) // _POOLED_VALUES | 1]).astype(float)[None]
    scale = np.full((1, 1), values.std() + 1e-30)
    table = _rising(_table(values, limits, scale), scale)[0]
    if np.isfinite(limits[1]) or np.isinf(limits[0]):
        return KNOTS, table
    beyond = KNOTS[1:] - KNOTS[0]
    top, slope = table[-1] - limits[0], table[-1] - table[-6]
    growth = (1 + beyond * min(slope / top, 1) / 3) ** 3
    return np.append(KNOTS, KNOTS[-1] + beyond), np.append(table, limits[0] + top * growth)
