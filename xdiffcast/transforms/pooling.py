"""One climatology for all cells, where a cell's own would be only the few storms that happened to cross it.

That is so for under three days of rain; for under 60 days of rain whose two halves have unlike means; and for up to
500 steps of any other field that has unlike halves and moves.
"""

from dataclasses import replace

import numpy as np

from ..core.arithmetic import ratio
from ..core.types import Array
from ..experts.motion.screen import SCREEN_FRAMES, is_moving, screened_runs
from ..reading.grid import Grid
from ..reading.screening import is_amount
from ..reading.source import Block, Source, add_each
from ..reading.time_axis import TimeAxis
from .climatology import Climate

# So few days of rain show no climate, however still the storms stood; and so many may show the seasons.
_FEW_DAYS = 3
_MANY_DAYS = 60
# Of a record without a calendar, or of one that is no amount.
_MOST_STEPS = 500
# Below this correlation between the two halves' patterns, one half's mean is a better guide than its pattern.
_RECURRING = 0.5


def _halves(block: Block, middle: int) -> tuple[Array, Array, list[Array]]:
    """Give each half's sums and counts (2, cell), and the variance across the field at each step."""
    late = (block.steps >= middle)[None] == [[False], [True]]
    known = np.isfinite(block.values)
    values = np.where(known, block.values, 0).astype(float)
    return late @ values, late.astype(float) @ known, [values.var(axis=1)]


def _level_means(values: Array, grid: Grid) -> Array:
    """Replace values (row, cell) by the mean of the known ones on each cell's level."""
    by_level = values[:, grid.levels]
    means = np.empty_like(values)
    means[:, grid.levels] = ratio(np.nansum(by_level, axis=2), np.isfinite(by_level).sum(axis=2), 0)[..., None]
    return means


def should_pool(source: Source, axis: TimeAxis, climate: Climate) -> bool:
    """Decide whether all cells are to share one climatology."""
    raster = source.grid.raster
    steps = source.steps
    if raster is None or not climate.varying.any():
        return False
    days = len(source.members) * len(steps) / (axis.steps_per_day or np.nan)
    rain = (axis.steps_per_day or 0) > 1 and days < _MANY_DAYS and is_amount(str(source.field.name), source.field.attrs)
    if rain and days < _FEW_DAYS:
        return True
    if not rain and (len(source.members) * len(steps) > _MOST_STEPS or climate.cycles.cycles):
        return False
    sums, counts, activity = source.fold(_halves, steps[len(steps) // 2], merge=add_each)
    is_seen = (counts > 0).all(axis=0)
    means = np.where(is_seen, ratio(sums, counts), np.nan)
    means = (means - _level_means(means, source.grid))[:, is_seen]
    if means[0] @ means[1] >= _RECURRING * np.linalg.norm(means, axis=1).prod():
        return False
    # Anomalies have next to no pattern in their mean, and keep each cell's own spread.
    activity = np.concatenate(activity)[: len(steps)]
    if not rain and means.mean(axis=0).var() < 0.03 * activity.mean():
        return False
    starts = screened_runs(steps, activity, raster.cells)
    if rain:
        return True
    runs = [source.run(start, SCREEN_FRAMES).values for start in starts]
    return all(is_moving([run[:, cells] for run in runs], raster) for cells in source.grid.levels)


def pooled(climate: Climate, grid: Grid) -> Climate:
    """Give every cell its level's mean climatology. A cell that was dry throughout then varies too."""
    shared = np.where(climate.masked, np.nan, _level_means(climate.coefficients, grid))
    return replace(climate, coefficients=shared, varying=~climate.masked, is_pooled=True)
