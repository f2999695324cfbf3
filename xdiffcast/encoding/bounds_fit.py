"""Learning a bounded variable's climatological quantiles, and the space in which it is best regressed."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ..core.arithmetic import blocks, evenly, ratio
from ..core.running import running_mean
from ..core.seasons import season_bins
from ..core.sharing import each
from ..core.types import Array
from ..reading.source import Block, Source, add_each
from ..reading.time_axis import TimeAxis
from .bounds import ROOT, SCORES, VALUES, Bounds
from .limits import NONE, Extremes, Limits, as_limits, find_limits, is_a_pile
from .quantile_smoothing import smoothed

# Normal scores out to a chance of one in 6000, about the rarest value that a season's record holds.
KNOTS = np.linspace(-3.6, 3.6, 37)
# Limits on memory, and on the size of a model file. Quantiles change little within ten days.
_SAMPLE_VALUES, _TABLE_VALUES, _MOST_PHASES = 2 * 10**7, 10**7, 36
# A season's quantiles take in its neighbours until they have this many values, and at least a month of days.
_FEWEST_VALUES, _SEASON = 20, 1 / 12
# Quantiles rise by at least this share of the cell's deviation to a unit of score: beyond the record, and within it.
_LEAST_TAIL_SLOPE, _LEAST_SLOPE = 0.3, 1e-3
# In a cell's deviations to a unit of score: the slope past the last knot.
_STEEP = 20
# Below this the seasons are as good as alike, and tables of their own would only add noise.
_LEAST_SEASONAL_SHIFT = 0.02
# Choosing among three spaces takes only a sample, at the leads that have skill.
_JUDGING_CELLS, _JUDGING_ROWS, _JUDGING_LEADS = 32, 600, (1, 3)
# The judge cannot see that scores treat dry and wet seasons alike, which helps with amounts; nor that they bend the
# straight relations between a fraction's cells, which hurts.
_FAVOUR, _HANDICAP_BETWEEN_LIMITS = 0.985, 1.05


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


def climatological_quantiles(sample: Array, steps: Array, limits: Limits, year: float) -> Array:
    """(phase, cell, knot), from values (row, cell) that are already at their limits where they are near them."""
    cells = sample.shape[1]
    phases = int(np.clip(min(round(year), _TABLE_VALUES // (cells * len(KNOTS))), 1, _MOST_PHASES))
    distance = np.abs((steps % year / year - np.arange(phases)[:, None] / phases + 0.5) % 1 - 0.5)
    enough = np.sort(distance, axis=1)[:, min(_FEWEST_VALUES, len(steps)) - 1, None]
    seasons = distance <= np.maximum(enough, max(_SEASON, 1 / phases) / 2) + 1e-9
    present = np.isfinite(sample).any(axis=0)
    deviation = np.zeros(cells)
    deviation[present] = np.nanstd(sample[:, present], axis=0)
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
        if phases > 1 and np.isfinite(limits[0]) and np.isinf(limits[1]):
            amounts = np.where(whole[:, inner] > limits[0], whole[:, inner] - limits[0], np.inf)
            typical = np.minimum(amounts.min(axis=1, keepdims=True), scale[part])
            halves = [by_season(steps // year % 2 == half) for half in range(2)]
            found = np.where(np.isnan(found), found, smoothed(KNOTS, np.nan_to_num(found), halves, limits[0], typical))
        found = _rising(found, scale[part])
        found[..., -1:] = np.maximum(found[..., -1:], found[..., -2:-1] + steepest[part] * np.diff(KNOTS[:2]))
        found[..., :1] = np.minimum(found[..., :1], found[..., 1:2] - steepest[part] * np.diff(KNOTS[:2]))
        return found

    return np.concatenate(each(tables, blocks(cells, 2**20 // len(steps))), axis=1)


def _crps(bounds: Bounds, values: Array, steps: Array, seen: Array) -> float:
    """Of a pooled regression on each cell's own past, in the bounds' space, at the rows that it has not ``seen``."""
    quantity, phase = bounds(values, steps), bounds.rows(steps)[:, 0]
    alike = (phase == np.unique(phase)[:, None]).astype(float)

    def by_season(series: Array) -> Array:
        return alike.T @ ratio((alike * seen) @ np.nan_to_num(series), (alike * seen) @ np.isfinite(series), np.nan)

    normal, variability = by_season(quantity), np.nanstd(values, axis=0)
    size = np.sqrt(np.nanmean((quantity - normal) ** 2, axis=0)) + 1e-300
    anomalies, total = (quantity - normal) / size, 0.0
    means = (running_mean(anomalies, n, np.zeros(len(size)), np.ones(len(steps))) for n in (3, 16))
    features = np.nan_to_num(np.stack([anomalies, *means], axis=-1))
    for lead in _JUDGING_LEADS:
        valid = lead + np.flatnonzero(steps[lead:] - steps[:-lead] == lead)
        fitted, scored = valid[seen[valid]], valid[~seen[valid]]
        if not (fitted.size and scored.size):
            continue
        x, y = features[fitted - lead].reshape(-1, features.shape[2]), np.nan_to_num(anomalies[fitted]).ravel()
        forecast, scored = np.full(values.shape, np.nan), scored[evenly(len(scored), _JUDGING_ROWS)]
        forecast[valid] = features[valid - lead] @ np.linalg.lstsq(x, y, rcond=1e-8)[0] * size + normal[valid]
        deviation = np.sqrt(by_season((quantity - forecast) ** 2))
        distribution = bounds.distribution(*bounds.latent(forecast[scored], deviation[scored], steps[scored]))
        for level in np.arange(0.05, 1, 0.1):
            # A quiet cell counts for more than its errors' size, but not as much as a lively one.
            miss = (values[scored] - distribution.quantile(level)) / (variability + variability.mean())
            total += np.nansum(np.maximum(level * miss, (level - 1) * miss))
    return total


def _best_space(bounds: Bounds, values: Array, steps: Array) -> float:
    """Judged on the last third, with quantiles from the rest: scores would flatter the values that define them."""
    seen = steps < np.quantile(steps, 2 / 3)
    usable = np.nansum(np.abs(np.diff(values[seen], axis=0)), axis=0) > 0
    if not usable.any():
        return VALUES
    values = bounds.at_limits(values[:, usable])
    bounds = replace(bounds, quantiles=climatological_quantiles(values[seen], steps[seen], bounds.limits, bounds.year))
    spaces = [SCORES, VALUES] + [ROOT] * bool(np.isfinite(bounds.low) and np.isinf(bounds.high))
    losses = np.array(each(lambda space: _crps(replace(bounds, space=space), values, steps, seen), spaces))
    losses[0] *= _HANDICAP_BETWEEN_LIMITS if np.isfinite(bounds.limits).all() else _FAVOUR
    if bounds.year > 1 and len(steps) * max(_SEASON, 1 / bounds.year) < 0.7 * _FEWEST_VALUES:
        losses[0] = np.inf  # quantiles that pool unlike seasons leave a jagged cycle in the scores
    return spaces[int(losses.argmin())]


def _seasonal_shift(series: Array, steps: Array, year: float) -> float:
    """How far the seasons' shares above each quartile stray from the year's, in the cell and quartile where most."""
    bins = season_bins(steps, year, min(round(year), 12))
    member = (bins == np.unique(bins)[:, None]).astype(float)
    above = series > np.nanquantile(series, [0.25, 0.5, 0.75], axis=0)[:, None]
    return float(np.nanstd(ratio(member @ above, member @ np.isfinite(series), np.nan), axis=1).max())


def _gather(block: Block, steps: Array, cells: Array) -> tuple[list[Array], list[Array], list[Array]]:
    chosen = np.isin(block.steps, steps)
    return [block.values[chosen]], [block.steps[chosen]], [block.values[:, cells]]


def learn_bounds(
    source: Source,
    axis: TimeAxis,
    asked: Any,
    extremes: Extremes,
    varying: Array,
    noisy: bool,
    forced: bool,
    seasonal: bool | str,
) -> Bounds | None:
    """``asked`` is "auto", or the user's limits. Declared noise keeps the regression in the variable's units."""
    name, rounding = str(source.field.name), extremes.rounding
    stated, piled = (
        find_limits(name, source.field.attrs, extremes) if asked == "auto" else (as_limits(name, asked), NONE)
    )
    if stated == piled == NONE:
        return None
    if not noisy and (extremes.low < stated[0] - rounding or extremes.high > stated[1] + rounding):
        raise ValueError(
            f"{name!r} runs from {extremes.low:g} to {extremes.high:g}, outside limits={asked!r}. Widen the limits, or "
            f"clip it first: ds[{name!r}].clip{tuple(end if np.isfinite(end) else None for end in stated)!r}."
        )
    members, live = len(source.members), np.flatnonzero(varying)
    kept = source.steps[
        evenly(len(source.steps), max(_SAMPLE_VALUES // source.grid.cells // members, 2 * _FEWEST_VALUES))
    ]
    judged = live[evenly(len(live), _JUDGING_CELLS)]
    sample, steps, series = map(np.concatenate, source.fold(_gather, kept, judged, merge=add_each))
    low, high = (
        end
        if np.isinf(limit)
        and np.isfinite(end)
        and is_a_pile(sample[evenly(len(sample), 2000)][:, live[evenly(len(live), 500)]], end, rounding)
        else limit
        for limit, end in zip(stated, piled)
    )
    if (low, high) == NONE:
        return None
    year = axis.steps_per_year or 1.0
    if not (seasonal and year > 1.9 and np.ptp(source.steps) >= 1.9 * year) or (
        seasonal == "auto" and _seasonal_shift(series, np.tile(source.steps, members), year) < _LEAST_SEASONAL_SHIFT
    ):
        year = 1.0
    misses = [miss for miss in (abs(extremes.low - low), abs(extremes.high - high)) if miss <= rounding]
    bounds = Bounds(
        low, high, rounding, year, KNOTS, np.zeros((1, 1, len(KNOTS))), VALUES, 2 * max(misses, default=0.0)
    )
    bounds.quantiles = climatological_quantiles(bounds(sample, steps), steps, bounds.limits, year)
    if noisy:
        return replace(bounds, noisy=True)
    if forced and np.isinf(high):  # water adds up alike in every season, which scores would hide
        return replace(bounds, space=ROOT)
    return replace(
        bounds,
        space=_best_space(bounds, series, np.tile(source.steps, members)),
    )
