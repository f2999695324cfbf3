"""Faults of raw records: a sensor that was stuck, a slipped decimal point, and totals that are reset."""

import numpy as np
import xarray as xr

from ..core.types import Array, warn
from ..reading.screening import Faults, is_amount
from ..reading.source import Block, Source

# A run of equal values is a fault if it is this long, and this many times the length both of those beside it and of
# all but 1 in 100 of the others.
_STUCK_STEPS = 24
_STUCK_FACTOR = 8
_RUNS_BESIDE = 5
_FEWEST_RUNS = 100
# A level to which a record comes back so often, and stays, is real, as the freezing point is.
_PLATEAUS = 3
# A gross error lies further from the other values than twice their range, and than 20 times the spread of the ten
# nearest. A record flood is seldom twice the one before it, and the ten largest floods spread widely.
_BEYOND_RANGE = 2
_BEYOND_TAIL = 20
_TAIL_VALUES = 10
# Errors are few, and a record with fewer distinct values shows too little of its tail.
_MOST_ERRORS = 5
_FEWEST_DISTINCT = 20
# Every series of a network of up to so many values is searched. Otherwise only the cells whose range stands out are.
_SEARCHED_VALUES = 2 * 10**7
_STANDS_OUT = 3
# Rain falls back about as often as it rises. An accumulated total does so only when it is reset.
_FEWEST_RESETS = 5
_RISES_TO_A_RESET = 2.5


def stuck(values: Array) -> Array:
    """Mark the values of a series (step,) that repeat the one at which its sensor stuck.

    A run at either end of the range may be a dry spell, or ice.
    """
    starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
    lengths = np.diff(starts, append=len(values))
    levels = values[starts]
    is_inside = (levels > np.nanmin(values)) & (levels < np.nanmax(values))
    found = np.zeros(len(values), bool)
    if is_inside.sum() <= _FEWEST_RUNS or lengths[is_inside].max() < _STUCK_STEPS:
        return found
    is_long = is_inside & (lengths >= max(_STUCK_STEPS, _STUCK_FACTOR * np.quantile(lengths[is_inside], 0.99)))
    for run in np.flatnonzero(is_long):
        beside = np.r_[lengths[max(run - _RUNS_BESIDE, 0) : run], lengths[run + 1 : run + 1 + _RUNS_BESIDE]]
        is_plateau = np.count_nonzero(levels[is_long] == levels[run]) >= _PLATEAUS
        if lengths[run] >= _STUCK_FACTOR * beside.max() and not is_plateau:
            found[starts[run] + 1 : starts[run] + lengths[run]] = True
    return found


def gross_errors(values: Array) -> Array:
    """Mark the values of a series (step,) that lie impossibly far from all the others."""
    distinct = np.unique(values[np.isfinite(values)]).astype(float)
    found = np.zeros(len(values), bool)
    if len(distinct) < _FEWEST_DISTINCT:
        return found
    inner_range = distinct[-_MOST_ERRORS - 1] - distinct[_MOST_ERRORS]
    for sign in (1, -1):
        descending = sign * distinct[::-sign]
        for count in range(_MOST_ERRORS, 0, -1):
            gap = descending[count - 1] - descending[count]
            tail = descending[count : count + _TAIL_VALUES]
            rest = inner_range + descending[count] - descending[_MOST_ERRORS]
            is_beyond = sign * values > descending[count]
            is_few = np.count_nonzero(is_beyond) <= _MOST_ERRORS
            if is_few and gap > max(_BEYOND_RANGE * rest, _BEYOND_TAIL * np.ptp(tail)):
                found |= is_beyond
                break
    return found


def _suspects(source: Source, ranges: Array) -> Array:
    """Pick the cells to search: all of a small network, or else those whose ``ranges`` (cell,) stand out."""
    live = np.flatnonzero(ranges > 0)
    if source.grid.is_network and source.field.size <= _SEARCHED_VALUES:
        return live
    usual = np.sort(ranges[live])[-min(_MOST_ERRORS, len(live) // 2) - 1 :][:1]
    return live[ranges[live] > _STANDS_OUT * usual]


def _of_cells(block: Block, cells: Array) -> list[Array]:
    return [block.values[:, cells]]


def find_faults(source: Source, ranges: Array, may_be_stuck: bool) -> Faults | None:
    """Find the training values that are no measurements, and warn of each kind. ``ranges`` are by cell."""
    cells = _suspects(source, ranges)
    if not cells.size:
        return None
    values = np.concatenate(source.fold(_of_cells, cells))
    steps = np.tile(source.steps, len(source.members))
    name = source.field.name
    is_fault = np.column_stack([gross_errors(series) for series in values.T])
    if is_fault.any():
        warn(
            f"{name!r} has {is_fault.sum()} values, such as {values[is_fault][0]:.6g}, that lie far beyond all the "
            "others, as a slipped decimal point does. They are treated as missing."
        )
    if may_be_stuck and (is_stuck := np.column_stack([stuck(series) for series in values.T])).any():
        warn(
            f"{name!r} repeats one value for {is_stuck.sum()} steps, as a stuck sensor does. "
            "They are treated as missing."
        )
        is_fault |= is_stuck
    rows, columns = np.nonzero(is_fault)
    return Faults(steps[rows], cells[columns], values[is_fault].astype(float)) if rows.size else None


def _reset_period(values: Array, steps: Array) -> int:
    """Count the steps between resets, or 0. An irregular count, such as a month of days, gives its median."""
    changes = np.where(np.diff(steps) == 1, np.diff(values), np.nan) / (np.nanmax(np.abs(values)) + 1e-300)
    drops = steps[1:][changes < -1e-4]
    if len(drops) < _FEWEST_RESETS or np.nanmin(values) < -1e-4 * np.nanmax(values):
        return 0
    period = int(np.gcd.reduce(np.diff(drops)))
    if period > 1:
        return period
    seldom = np.count_nonzero(changes > 1e-4) > _RISES_TO_A_RESET * len(drops) and np.diff(drops).min() > 2
    return int(np.median(np.diff(drops))) if seldom else 0


def warn_of_resets(field: xr.DataArray, series: Array, steps: Array) -> None:
    """Warn if most of some cells' series (step, cell) look like totals that are reset."""
    name = str(field.name)
    cells = [values for values in series.T if np.isfinite(values).any()]
    if is_amount(name, field.attrs) or "accum" in str(field.attrs).lower():
        periods = [_reset_period(values, steps) for values in cells]
        if periods and np.mean(np.array(periods) > 0) > 0.5:
            warn(
                f"{name!r} seems to be accumulated, and reset every {max(periods)} steps, which a forecast cannot "
                f"follow. Give each step's own amount: change = ds[{name!r}].diff({field.dims[0]!r}), and at the first "
                "step after each reset, the value itself."
            )
