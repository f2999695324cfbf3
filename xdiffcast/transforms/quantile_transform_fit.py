"""Learning a variable's limits, and the space in which it is best regressed.

The regressions may work on the normal scores, the square roots or the values. The one is chosen with which a simple
regression has the lowest CRPS on the last third of the training record.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..core.arithmetic import evenly, ratio
from ..core.seasons import NEARLY_TWO, season_bins
from ..core.sharing import each
from ..core.types import Array
from ..reading.source import Block, Source, add_each
from ..reading.time_axis import TimeAxis
from ..stats.ridge import solve_least_norm
from ..stats.running import running_means
from ..stats.splits import equal_edges, forward
from .limits import NONE, Extremes, as_limits, find_limits, is_a_pile
from .quantile_tables import (
    FEWEST_VALUES,
    KNOTS,
    SHORTEST_SEASON,
    climatological_quantiles,
    pooled_quantiles,
    with_geometric_low_tail,
)
from .quantile_transform import ROOT, SCORES, VALUES, AlwaysAtLimit, NormalQuantileTransform

# The quantiles come from a sample that fits in memory.
_SAMPLE_VALUES = 2 * 10**7
# Below this the seasons are as good as alike, and tables of their own would only add noise.
_LEAST_SEASONAL_SHIFT = 0.02
# The same for the hours, whose tables each have far fewer values; and the most tables to a season.
_LEAST_DAILY_SHIFT = 0.1
_HOURLY_TABLES = 24_000
# The chance, at a cell's usual share of values at the limit, that an hour would have had no others.
_BY_CHANCE = 1e-4
# A longer table is worth its size if this share of the cells never reached the limit.
_NEVER_DRY_SHARE = 0.25
# Choosing among three spaces takes only a sample, at the leads that have skill.
_JUDGING_CELLS = 32
_JUDGING_ROWS = 600
_JUDGING_LEADS = (1, 3)
# Validation cannot see that scores treat dry and wet seasons alike, which helps with amounts; nor that they bend the
# straight relations between a fraction's cells, which hurts.
_FAVOUR = 0.985
_HANDICAP_BETWEEN_LIMITS = 1.05


def _tables(transform: NormalQuantileTransform, values: Array, steps: Array) -> Array:
    """Tabulate quantiles (phase and hour, cell, knot) from values (row, cell)."""
    parts = (steps % transform.hours == hour for hour in range(transform.hours))
    found = [
        climatological_quantiles(values[rows], steps[rows], transform.limits, transform.year, values, transform.hours)
        for rows in parts
    ]
    return np.stack(found, axis=1).reshape(-1, *found[0].shape[1:])


def _hours(series: Array, steps: Array, per_day: float | None, cells: int) -> int:
    """Count the steps of a day if each needs its own quantiles and has enough values for them; otherwise 1."""
    hours = int(per_day or 0)
    if (
        hours < 2
        or hours != per_day
        or hours * cells > _HOURLY_TABLES
        or np.bincount(steps % hours, minlength=hours).min() < 3 * FEWEST_VALUES
    ):
        return 1
    return hours if _seasonal_shift(series, steps, hours) > _LEAST_DAILY_SHIFT else 1


def _crps(transform: NormalQuantileTransform, values: Array, steps: Array, seen: Array) -> float:
    """Score a pooled regression on each cell's own past, in the transform's space, at the rows not ``seen``."""
    quantity = transform(values, steps)
    phase = transform.rows(steps)[:, 0]
    alike = csr_array((np.ones(len(phase)), (np.unique(phase, return_inverse=True)[1], np.arange(len(phase)))))

    def by_season(series: Array) -> Array:
        sums, counts = (alike @ (seen[:, None] * part) for part in (np.nan_to_num(series), 1.0 * np.isfinite(series)))
        return alike.T @ ratio(sums, counts, np.nan)

    normal = by_season(quantity)
    variability = np.nanstd(values, axis=0)
    size = np.sqrt(np.nanmean((quantity - normal) ** 2, axis=0)) + 1e-300
    anomalies = (quantity - normal) / size
    total = 0.0
    means = running_means(anomalies, np.array([3, 16]), np.zeros((2, len(size))), np.ones(len(steps))).swapaxes(0, 1)
    features = np.nan_to_num(np.stack([anomalies, *means], axis=-1))
    for lead in _JUDGING_LEADS:
        valid = lead + np.flatnonzero(steps[lead:] - steps[:-lead] == lead)
        fitted = valid[seen[valid]]
        scored = valid[~seen[valid]]
        if not (fitted.size and scored.size):
            continue
        x = features[fitted - lead].reshape(-1, features.shape[2])
        y = np.nan_to_num(anomalies[fitted]).ravel()
        forecast = np.full(values.shape, np.nan)
        scored = scored[evenly(len(scored), _JUDGING_ROWS)]
        forecast[valid] = features[valid - lead] @ solve_least_norm(x.T @ x, x.T @ y) * size + normal[valid]
        deviation = np.sqrt(by_season((quantity - forecast) ** 2))
        distribution = transform.distribution(*transform.latent(forecast[scored], deviation[scored], steps[scored]))
        for level in np.arange(0.05, 1, 0.1):
            # A quiet cell counts for more than its errors' size, but not as much as a lively one.
            miss = (values[scored] - distribution.quantile(level)) / (variability + variability.mean())
            total += np.nansum(np.maximum(level * miss, (level - 1) * miss))
    return total


def _best_space(transform: NormalQuantileTransform, values: Array, steps: Array) -> float:
    """Choose the space on the last third, with quantiles from the rest: scores flatter the values that set them."""
    seen = np.isin(np.arange(len(steps)), forward(steps, equal_edges(steps, 3))[-1].training)
    usable = np.nansum(np.abs(np.diff(values[seen], axis=0)), axis=0) > 0
    if not usable.any():
        return VALUES
    values = transform.at_limits(values[:, usable])
    transform = replace(transform, quantiles=_tables(transform, values[seen], steps[seen]))
    spaces = [SCORES, VALUES]
    if np.isfinite(transform.low) and np.isinf(transform.high):
        spaces.append(ROOT)
    losses = np.array(each(lambda space: _crps(replace(transform, space=space), values, steps, seen), spaces))
    losses[0] *= _HANDICAP_BETWEEN_LIMITS if np.isfinite(transform.limits).all() else _FAVOUR
    if transform.year > 1 and len(steps) * max(SHORTEST_SEASON, 1 / transform.year) < 0.7 * FEWEST_VALUES:
        losses[0] = np.inf  # quantiles that pool unlike seasons leave a jagged cycle in the scores
    return spaces[int(losses.argmin())]


def _seasonal_shift(series: Array, steps: Array, year: float) -> float:
    """Measure how far the seasons' shares above each quartile stray from the year's, where they do most."""
    bins = season_bins(steps, year, min(round(year), 12))
    member = (bins == np.unique(bins)[:, None]).astype(float)
    above = series > np.nanquantile(series, [0.25, 0.5, 0.75], axis=0)[:, None]
    return float(np.nanstd(ratio(member @ above, member @ np.isfinite(series), np.nan), axis=1).max())


def _always_low(at_low: Array, known: Array, steps: Array, axis: TimeAxis) -> AlwaysAtLimit | None:
    """Find the hours that were always at the lower limit. Dawn moves, so the months on each side must agree."""
    per_day = axis.steps_per_day or 0
    year = axis.steps_per_year or 1.0
    if per_day < NEARLY_TWO or per_day % 1 or not at_low.any():
        return None
    counts = np.zeros((2, 12, int(per_day), at_low.shape[1]), np.int32)
    for count, marks in zip(counts, (at_low, known)):
        np.add.at(count, (season_bins(steps, year, 12), steps % int(per_day)), marks)
    low, seen = counts + np.roll(counts, 1, axis=1) + np.roll(counts, -1, axis=1)
    table = (low == seen) & (seen >= FEWEST_VALUES)
    # An hour that was dry by chance is no night, which lasts.
    table &= np.roll(table, 1, axis=1) | np.roll(table, -1, axis=1)
    share = at_low.sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    table &= share**seen < _BY_CHANCE
    return AlwaysAtLimit(year, table) if table.any() else None


def _gather(block: Block, steps: Array, cells: Array) -> tuple[list[Array], list[Array], list[Array]]:
    chosen = np.isin(block.steps, steps)
    return [block.values[chosen]], [block.steps[chosen]], [block.values[:, cells]]


def learn_quantile_transform(
    source: Source,
    axis: TimeAxis,
    asked: Any,
    extremes: Extremes,
    varying: Array,
    noisy: bool,
    space: float | None,
    seasonal: bool | str,
    pooled: bool = False,
) -> NormalQuantileTransform | None:
    """Find a variable's limits and tabulate its quantiles; None if it has no limits.

    ``asked`` is "auto", or the user's limits. By default validation picks the ``space``. Cells may be ``pooled``.
    """
    name = str(source.field.name)
    rounding = extremes.rounding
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
    members = len(source.members)
    live = np.flatnonzero(varying)
    kept = source.steps[
        evenly(len(source.steps), max(_SAMPLE_VALUES // source.grid.cells // members, 2 * FEWEST_VALUES))
    ]
    judged = live[evenly(len(live), _JUDGING_CELLS)]
    sample, steps, series = map(np.concatenate, source.fold(_gather, kept, judged, merge=add_each))
    tested = sample[np.ix_(evenly(len(sample), 2000), live[evenly(len(live), 500)])]
    low, high = (
        end if np.isinf(limit) and np.isfinite(end) and is_a_pile(tested, end, rounding) else limit
        for limit, end in zip(stated, piled)
    )
    if (low, high) == NONE:
        return None
    year = axis.steps_per_year or 1.0
    every = np.tile(source.steps, members)
    hours = 1
    if seasonal and len(kept) == len(source.steps):
        hours = _hours(series, every, axis.steps_per_day, source.grid.cells)
    # The sun keeps to its seasons, so where the hours matter one year shows them.
    fewest_years = NEARLY_TWO if hours == 1 else 1
    has_seasons = seasonal and year > NEARLY_TWO and np.ptp(source.steps) >= fewest_years * year
    if not has_seasons or (seasonal == "auto" and _seasonal_shift(series, every, year) < _LEAST_SEASONAL_SHIFT):
        year = 1.0
    misses = [miss for miss in (abs(extremes.low - low), abs(extremes.high - high)) if miss <= rounding]
    transform = NormalQuantileTransform(
        low=low,
        high=high,
        rounding=rounding,
        year=year,
        knots=KNOTS,
        quantiles=np.zeros((1, 1, len(KNOTS))),
        space=VALUES,
        inner_rounding=2 * max(misses, default=0.0),
        years=len(source.steps) * members / (axis.steps_per_year or np.inf),
    )
    if pooled and np.isinf(low):
        return None
    if pooled:  # advection conserves the values themselves
        knots, table = pooled_quantiles(transform(sample[:, live], steps), transform.limits)
        return replace(transform, year=1.0, knots=knots, quantiles=table[None, None], pooled=True)
    transform.hours = hours
    transform.quantiles = _tables(transform, transform(sample, steps), steps)
    if noisy:
        return replace(transform, noisy=True)
    at_low = sample <= low + transform.inner_rounding
    transform.always_low = _always_low(at_low, np.isfinite(sample), steps, axis)
    if space is None or (space == ROOT and np.isfinite(high)):
        space = _best_space(transform, series, every)
    never_dry = ~at_low[:, live].any(axis=0)
    if np.isinf(high) and never_dry.mean() > _NEVER_DRY_SHARE:
        transform.knots, transform.quantiles = with_geometric_low_tail(transform.quantiles, low, live[never_dry])
    return replace(transform, space=space)
