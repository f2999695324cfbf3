"""Warning of what loggers and reanalyses deliver: a sensor that was stuck, and totals that are reset."""

import numpy as np
import xarray as xr

from ..core.types import Array, warn
from .limits import is_amount

# A run of equal values is a fault if it is this long, and this many times the length that 1 in 100 of the others reach.
_STUCK_STEPS, _STUCK_FACTOR = 24, 8
# Rain falls back about as often as it rises. An accumulated total does so only when it is reset.
_FEWEST_RESETS, _RISES_TO_A_RESET = 5, 2.5


def _longest_stuck(values: Array) -> int:
    """A run at either end of the range may be a dry spell, or ice."""
    starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
    lengths = np.diff(starts, append=len(values))[
        (values[starts] > np.nanmin(values)) & (values[starts] < np.nanmax(values))
    ]
    longest = int(lengths.max(initial=0))
    return (
        longest
        if len(lengths) > 100 and longest >= max(_STUCK_STEPS, _STUCK_FACTOR * np.quantile(lengths, 0.99))
        else 0
    )


def _reset_period(values: Array, steps: Array) -> int:
    """The steps between resets, or 0. One that is not regular, such as a month of days, is given as its median."""
    changes = np.where(np.diff(steps) == 1, np.diff(values), np.nan) / (np.nanmax(np.abs(values)) + 1e-300)
    drops = steps[1:][changes < -1e-4]
    if len(drops) < _FEWEST_RESETS or np.nanmin(values) < -1e-4 * np.nanmax(values):
        return 0
    if (period := int(np.gcd.reduce(np.diff(drops)))) > 1:
        return period
    seldom = np.count_nonzero(changes > 1e-4) > _RISES_TO_A_RESET * len(drops) and np.diff(drops).min() > 2
    return int(np.median(np.diff(drops))) if seldom else 0


def warn_of_raw_values(field: xr.DataArray, series: Array, steps: Array) -> None:
    """From some cells' values (step, cell)."""
    name, cells = str(field.name), [values for values in series.T if np.isfinite(values).any()]
    if longest := max(map(_longest_stuck, cells), default=0):
        warn(
            f"{name!r} repeats the same value for {longest} steps, as a stuck sensor does. If it was, mark the repeats "
            f"as missing: ds[{name!r}].where(ds[{name!r}].diff({field.dims[0]!r}) != 0)."
        )
    if is_amount(name, field.attrs) or "accum" in str(field.attrs).lower():
        periods = [_reset_period(values, steps) for values in cells]
        if periods and np.mean(np.array(periods) > 0) > 0.5:
            warn(
                f"{name!r} seems to be accumulated, and reset every {max(periods)} steps, which a forecast cannot "
                f"follow. Give each step's own amount: change = ds[{name!r}].diff({field.dims[0]!r}), and at the first "
                "step after each reset, the value itself."
            )
