"""What stretch of time each value of an archive is of, and what it is of that stretch: a total, a mean or an extreme.

The metadata decide: bounds, GRIB's ``stepType``, ``cell_methods``, or a name such as ``total_precipitation_6hr``.
Names and signs only ever raise the question, since a snowpack grows just as a running total of rain does.
"""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..core.arithmetic import ratio
from ..core.types import Array
from .archive import Schedule
from .calendars import DAY
from .finer import elapsed, shifted
from .layout import time_method
from .units import as_total, piles_up

_HOUR = DAY // 24
_STEP_TYPES = {"accum": "sum", "avg": "mean", "max": "max", "min": "min", "instant": "point"}
_CELL_METHODS = {"sum": "sum", "mean": "mean", "maximum": "max", "minimum": "min", "point": "point"}
_HOURS_IN_NAME = re.compile(r"_(\d+)hr?$")
_RAIN = re.compile(r"prec(?!ipitable)|rain|snowfall|(^|\W)(tp|pr|prcp|apcp)($|\W)")
_OTHER_AMOUNTS = re.compile(r"accum|evap|runoff|radiation|flux")
# Amounts that are each a step's own rise so many times without a fall in one issue of 5000.
_RISES = 6
# Packing lets a running total fall back by up to this share of its largest value.
_PACKING = 1e-3
# Systems that empty their running totals do so at least this often.
_LONGEST_BUCKET = 6 * _HOUR


@dataclass
class Stretches:
    """The times between which each value holds, both (issue, lead), and how it sums them up."""

    begins: Array
    ends: Array
    statistic: str
    """"sum", "mean", "max" or "min"."""

    @property
    def lengths(self) -> Array:
        return elapsed(self.ends) - elapsed(self.begins)


def step_type(field: xr.DataArray) -> str:
    """Give GRIB's word for what a value is of the time before its lead; empty if there is none."""
    return str(field.attrs.get("stepType", field.attrs.get("GRIB_stepType", "")))


def _stated_statistic(field: xr.DataArray) -> str:
    method = _CELL_METHODS.get(time_method(field.attrs, "time"), "")
    if method == "sum" and as_total(field.attrs.get("units")):  # a day's sum in mm/day is its mean rate
        method = "mean"
    return _STEP_TYPES.get(step_type(field), method)


def _is_named(field: xr.DataArray, words: re.Pattern[str]) -> bool:
    names = f"{field.name} {field.attrs.get('standard_name')} {field.attrs.get('long_name')}"
    return bool(words.search(names.lower()))


def is_summed(field: xr.DataArray) -> bool:
    """Say whether two values in a row add up, as depths of rain do and its rates do not."""
    statistic = _stated_statistic(field)
    if statistic:
        return statistic == "sum"
    return _is_named(field, _RAIN) and piles_up(field.attrs.get("units"))


def _changes(values: Array) -> tuple[Array, Array]:
    """Count the values that rise, and those that fall, from each lead to the next."""
    changes = np.diff(values, axis=1)
    least = _PACKING * np.nan_to_num(np.abs(values)).max()
    others = (0, *range(2, values.ndim))
    return (changes > least).sum(axis=others), (changes < -least).sum(axis=others)


def _may_be_running_total(field: xr.DataArray) -> bool:
    units = field.attrs.get("units")
    is_named = _is_named(field, _RAIN) or _is_named(field, _OTHER_AMOUNTS)
    if not is_named or (units and not piles_up(units)):
        return False
    rises, falls = _changes(np.abs(field.values))
    is_usually_one = field.name == "tp" and not _stated_statistic(field)
    return not falls.any() and rises.sum() >= (1 if is_usually_one else _RISES)


def _question(field: xr.DataArray, what: str, doubt: str) -> ValueError:
    return ValueError(
        f"{field.name!r} in {what} {doubt}, and nothing says what time each value covers. If it has accumulated since "
        f"the start, say so: `ds[{field.name!r}].attrs['stepType'] = 'accum'`; if it is a state, such as a snowpack, "
        "say 'instant'. Otherwise pass a Dataset with bounds on the lead, or give the values as a rate, such as mm/day."
    )


def _since_the_lead_before(schedule: Schedule) -> Array:
    """Let each stretch begin at the lead before. The first is as long as the second, or from the start."""
    ends = schedule.ends
    since_start = schedule.since_start
    first = since_start[:, 0]
    if ends.shape[1] > 1:
        first = np.minimum(first, since_start[:, 1] - first)
    return np.column_stack([shifted(ends[:, 0], -first), ends[:, :-1]])


def _since_emptied(field: xr.DataArray, schedule: Schedule, what: str) -> Array:
    """Let each total begin at the start; or, for rain that falls back, when its bucket was last emptied."""
    since_start = schedule.since_start
    falls = _changes(field.values)[1] > 0
    if not (falls.any() and _is_named(field, _RAIN)):
        return shifted(schedule.ends, -since_start)
    if np.diff(since_start[0]).min() > _LONGEST_BUCKET:
        raise ValueError(
            f"{field.name!r} in {what} is marked as accumulated, but falls from one lead to the next. Pass a Dataset "
            "with bounds on the lead, which say what time each value covers; or delete its stepType, if each value is "
            "the amount of the step in which it is valid."
        )
    bucket = np.gcd.reduce([_LONGEST_BUCKET, *since_start[0, :-1][falls].astype(np.int64)])
    begins = shifted(schedule.ends, -((since_start - 1) % bucket + 1))
    return np.where(since_start > 0, begins, schedule.ends)


def stretches_of(field: xr.DataArray, schedule: Schedule, step: float, what: str) -> Stretches | None:
    """Find the stretches of a field (issue, lead, ...); None if each value stands for its valid time.

    ``step`` is the length of our steps. Where nothing says what the values are and it would matter, this asks.
    """
    statistic = _stated_statistic(field)
    if statistic == "point":
        return None
    statistic = statistic or ("sum" if is_summed(field) else "mean")
    if schedule.bounds is not None:
        return Stretches(*schedule.bounds, statistic)
    hours = _HOURS_IN_NAME.search(str(field.name))
    if hours:
        return Stretches(shifted(schedule.ends, -int(hours[1]) * _HOUR), schedule.ends, statistic)
    if step_type(field) == "accum":
        return Stretches(_since_emptied(field, schedule, what), schedule.ends, statistic)
    if step_type(field) in _STEP_TYPES:
        return Stretches(_since_the_lead_before(schedule), schedule.ends, statistic)
    if _may_be_running_total(field):
        raise _question(field, what, "never falls back from one lead to the next")
    spacing = np.diff(schedule.since_start, axis=1).min(initial=DAY)
    if statistic == "sum" and spacing < min(DAY, step) and schedule.is_dated:
        if not _stated_statistic(field):
            raise _question(field, what, "seems to hold amounts of less than a day")
        if not np.nan_to_num(field.values[schedule.since_start == 0]).any():  # else the first amount begins then
            return Stretches(_since_the_lead_before(schedule), schedule.ends, statistic)
    return None


def as_rates(values: Array, stretches: Stretches) -> tuple[Array, Stretches]:
    """Turn totals into means for each unit of time, and cut a stretch that begins with an earlier one to the rest.

    So totals over the hours 0-3 and 0-6 become rates over 0-3 and 3-6. ``values`` are (issue, lead, ...).
    """
    if stretches.statistic in ("max", "min"):
        return values, stretches

    def for_each_value(lengths: Array) -> Array:
        return lengths.astype(values.dtype).reshape(*lengths.shape, *[1] * (values.ndim - 2))

    totals = values if stretches.statistic == "sum" else values * for_each_value(stretches.lengths)
    rest = Stretches(stretches.begins.copy(), stretches.ends, "mean")
    own = totals.copy()
    is_empty = stretches.lengths[0] <= 0
    for lead in range(1, values.shape[1]):
        earlier = np.flatnonzero((stretches.begins[0, :lead] == stretches.begins[0, lead]) & ~is_empty[:lead])
        if earlier.size:
            own[:, lead] -= totals[:, earlier[-1]]
            rest.begins[:, lead] = stretches.ends[:, earlier[-1]]
    return ratio(own, for_each_value(rest.lengths), np.nan).astype(values.dtype), rest
