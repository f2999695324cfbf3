"""Finding the regular axis that some stamps lie on."""

from typing import Any

import numpy as np
import pandas as pd

from ..core.types import Array
from .calendars import (
    DAY,
    MICROSECONDS,
    calendar_of,
    format_stamp,
    to_leapless_microseconds,
    to_microseconds,
    to_months,
)
from .finer import axis_of_visits, elapsed
from .periods import PERIODS, find_periods
from .time_axis import TOLERANCE, TimeAxis, is_schedule

# Stamps that are this few, and lie this many times the span of the rest away from them, are slips.
_MOST_STRAYS = 2
_FEWEST_OTHERS = 10


def _regular(scale: Array) -> tuple[float, float] | None:
    """Find the origin and the step of a regular axis through the ascending ``scale``, if there is one."""
    gaps = np.diff(scale)
    shortest = gaps[gaps <= 1.25 * gaps.min()]
    # An axis on which few neighbours are one step apart is only an artefact of rounding.
    if len(shortest) < 0.3 * len(gaps):
        return None
    if scale.dtype.kind == "i" and not (gaps % gaps.min()).any():
        return int(scale[0]), int(gaps.min())
    steps = np.append(0, np.cumsum(np.round(gaps / shortest.mean())))
    step, origin = np.polyfit(steps, scale - scale[0], 1)
    if np.abs((scale - scale[0] - origin) / step - steps).max() > TOLERANCE:
        return None
    for digits in range(12):
        # The shortest decimal that the stamps cannot tell from the fit: 0.1, not 0.1000000014.
        plain = float(f"{step:.{digits}e}")
        if abs(plain - step) * steps[-1] < 1e-3 * step:
            return float(scale[0] + origin), plain
    return float(scale[0] + origin), float(step)


def _fixed_axis(values: Array, calendar: str, scale: Array) -> TimeAxis | None:
    """Find an axis of steps of one length, allowing for a schedule that moves and for stamps that jitter."""
    gaps = np.diff(scale)
    usual = int(np.median(gaps))
    if (gaps % usual).any() and np.mean(gaps == usual) > 0.8 and is_schedule(usual, scale):
        latest = int(scale[-1] - round(np.ptp(scale) / usual) * usual)  # the origin of the schedule now in use
        axis = TimeAxis(calendar, "fixed", latest, usual)
        steps, on_axis = axis.locate(values)
        if on_axis.all() and np.diff(steps).all():
            return axis
    found = _regular(scale)
    if found:
        origin, step = found
        if (gaps % step).any():  # stamps decoded from floats jitter round a plain step
            sizes = (size for size in MICROSECONDS.values() if step >= 0.99 * size)
            drift = {size: abs(round(step / size) * size - step) * len(scale) for size in sizes}
            size = next((size for size in drift if drift[size] < TOLERANCE * step), 1)
            step = round(step / size) * size
        return TimeAxis(calendar, "fixed", int(origin), int(step))
    days_apart = np.diff(scale // DAY)
    if gaps.min() >= DAY // 2 and days_apart.min() == 1 and np.median(days_apart) == 1:
        return TimeAxis(calendar, "fixed", int(scale[0]), DAY)
    return None


def _dated_axis(values: Array, calendar: str, name: str) -> TimeAxis | None:
    """Try periods, months, days without 29 February and fixed steps, in that order."""
    scale = to_microseconds(values)
    shortest = int(np.diff(scale).min())
    if shortest < 1:
        raise ValueError(
            f"{name!r} has steps of less than a microsecond, which dates cannot count. Use plain numbers: "
            f"`ds[{name!r}] = (ds[{name!r}] - ds[{name!r}][0]) / numpy.timedelta64(1, 'ns')`."
        )
    if calendar != "timedelta":
        axis = _in_periods(values, calendar, scale)
        if axis is None and shortest >= 13 * DAY:
            axis = _monthly(values, calendar, scale)
        if axis is not None:
            return axis
    if calendar == "standard" and _skips_leap_days(values, scale):
        found = _regular(to_leapless_microseconds(values))
        if found:
            return TimeAxis(calendar, "leapless", *found)
    return _fixed_axis(values, calendar, scale)


def _numeric_axis(values: Array, name: str, units: str) -> TimeAxis | None:
    _refuse_packed_dates(values, name)
    found = _regular(values.astype(np.int64 if values.dtype.kind in "iu" else float))
    return TimeAxis("numeric", "numeric", *found, units.partition(" since ")[0].strip()) if found else None


def read_axis(values: Array, name: str, units: str = "", visits: bool = False) -> TimeAxis:
    """Find the axis of at least two ascending, distinct stamps. Irregular ones may perhaps be taken for ``visits``."""
    calendar = calendar_of(values)
    axis = _numeric_axis(values, name, units) if calendar == "numeric" else _dated_axis(values, calendar, name)
    if axis is None and visits:
        axis = axis_of_visits(values)
    if axis is not None:
        return axis
    gaps = np.diff(values)
    shown: Any = [pd.Timedelta(gap) if calendar != "numeric" else gap for gap in (gaps.min(), gaps.max())]
    raise ValueError(
        f"{name!r} is irregularly sampled: its steps range from {shown[0]} to {shown[1]} and share no common "
        f"step. Put it on a regular axis first, by a resample or an interp: `ds = {_regularising(values, name)}`."
    )


def _regularising(values: Array, name: str) -> str:
    """Write the code that puts a record on a regular axis, at a step that leaves few gaps."""
    if calendar_of(values) == "numeric":
        step = float(f"{np.median(np.diff(values)):.2g}")
        return f"ds.interp({name}=numpy.arange({values[0]}, {values[-1]}, {step}))"
    usual = np.quantile(np.diff(to_microseconds(values)), 0.75)
    codes = {"D": DAY, "h": DAY // 24, "min": 60_000_000, "s": 1_000_000, "ms": 1000, "us": 1}
    code = next(code for code, size in codes.items() if usual >= size)
    step_text = "MS" if 20 * DAY < usual < 35 * DAY else f"{int(np.ceil(usual / codes[code]))}{code}"
    return f"ds.resample({name}={step_text!r}).mean()"


def _in_periods(values: Array, calendar: str, scale: Array) -> TimeAxis | None:
    """Find an axis of pentads, dekads or the like."""
    gaps = np.diff(scale)
    name = find_periods(values, gaps) if 4 * DAY <= np.median(gaps) <= 17 * DAY else None
    if name is None:
        return None
    # An even step is just that; but a year or more of pentads is even too, until it meets a leap day.
    pentads = name == "pentad" and calendar == "standard" and len(gaps) > 73 and not PERIODS[name].misfit(values)
    if not (gaps % np.median(gaps)).any() and not pentads:
        return None
    return TimeAxis(calendar, "periods", int(PERIODS[name].index(values[:1])[0]), 1, name)


def _refuse_packed_dates(values: Array, name: str) -> None:
    """Refuse dates written as 199012 or 19901231, which look like an axis with a long gap every year."""
    for pattern, months in (("%Y%m", values // 1), ("%Y%m%d", values // 100)):
        years, month = np.divmod(months, 100)
        dated = (years >= 1000) & (years < 3000) & (month >= 1) & (month <= 12)
        if dated.all() and np.ptp(months) > 0 and np.ptp(month) > 0 and np.ptp(np.diff(values)) > 50:
            raise ValueError(
                f"{name!r} seems to hold dates written as numbers, such as {values[0]}. Say so: "
                f"`ds[{name!r}].attrs['units'] = '{'day' if 'd' in pattern else 'month'} as {pattern}.%f'`; or convert "
                f"them with pandas.to_datetime(..., format={pattern!r})."
            )


def _monthly(values: Array, calendar: str, scale: Array) -> TimeAxis | None:
    """Find an axis of whole months or years."""
    months, within = to_months(values)
    gaps = np.diff(months)
    lengths = np.diff(scale)
    if gaps.min() < 1:
        return None
    if np.diff(months // 12).min() == 1 and 11 <= np.median(gaps) <= 13 and gaps.min() >= 6:
        return TimeAxis(calendar, "months", int(months[0]), 12)
    step = int(gaps.min())
    if (gaps % step).any() or (gaps == step).mean() < 0.3:
        return None
    # Every 30 days is a fixed step that drifts through the month, unless all months have 30 days.
    drifting = (lengths == lengths[0]).all() and np.ptp(within) > 0
    return None if drifting else TimeAxis(calendar, "months", int(months[0]), step)


def _skips_leap_days(values: Array, scale: Array) -> bool:
    """Test whether the record steps straight over 29 February, and never lands on it."""
    months, within = to_months(values)
    if ((months % 12 == 1) & (within >= 28 * DAY)).any():
        return False
    gaps = np.diff(scale)
    leapless = np.diff(to_leapless_microseconds(values))
    return bool(((gaps != leapless) & (leapless == np.median(leapless))).any())


def refuse_strays(stamps: Array, order: Array, name: str, distance: float) -> None:
    """Refuse a stamp or two that lie ``distance`` times the span of all the others away from them."""
    scale = elapsed(stamps).astype(float)
    count = len(scale)
    for early, late in sorted(np.ndindex(_MOST_STRAYS + 1, _MOST_STRAYS + 1), key=sum)[1:]:
        if count - early - late < _FEWEST_OTHERS:
            return
        first = scale[early]
        last = scale[count - 1 - late]
        gap_before = first - scale[early - 1] if early else np.inf
        gap_after = scale[-late] - last if late else np.inf
        if min(gap_before, gap_after) > distance * (last - first):
            rows = np.r_[:early, count - late : count]
            raise ValueError(
                f"{name!r} holds {format_stamp(stamps[rows[0]])}, far from the rest, which run from "
                f"{format_stamp(stamps[early])} to {format_stamp(stamps[count - 1 - late])}. Correct that stamp, or "
                f"drop it: `ds = ds.drop_isel({name}={order[rows].tolist()})`."
            )
