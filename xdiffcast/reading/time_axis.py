"""Reading a time coordinate as whole steps along a regular axis."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.saved import saved
from ..core.types import Array
from .calendars import (
    DAY,
    MONTH_STARTS,
    add_microseconds,
    calendar_of,
    is_month_end,
    month_starts,
    to_leapless_microseconds,
    to_microseconds,
    to_months,
)

_MICROSECONDS = {
    "weeks": 7 * DAY,
    "days": DAY,
    "hours": DAY // 24,
    "minutes": 60_000_000,
    "seconds": 1_000_000,
    "milliseconds": 1000,
    "microseconds": 1,
}
_YEAR_DAYS = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0, "julian": 365.25}
_MEAN_YEAR = 365.2425
_STEPS_PER_YEAR = {"day": 365.25, "hour": 8766.0, "month": 12.0, "year": 1.0}
# A stamp may stray this far, in steps, from the regular axis.
TOLERANCE = 0.1


@saved("time_axis")
class TimeAxis:
    """Step i lies at origin + i * step, on the scale that ``kind`` names."""

    calendar: str
    kind: str
    """"months", "fixed" (microseconds), "leapless" (the same without 29 February) or "numeric"."""
    origin: float
    step: float
    units: str = ""
    """Of a numeric axis."""

    def consistent(self) -> bool:
        return self.step > 0 and self.kind in ("months", "fixed", "leapless", "numeric")

    def _scale(self, values: Array) -> Array:
        if self.kind == "numeric":
            return values.astype(float)
        if self.kind == "months":
            return to_months(values)[0]
        return to_leapless_microseconds(values) if self.kind == "leapless" else to_microseconds(values)

    def locate(self, values: Array) -> tuple[Array, Array]:
        """The nearest step to each stamp, and whether the stamp counts as lying on it."""
        scale = self._scale(values)
        exact = (scale - self.origin) / self.step
        steps = np.floor(exact + 0.5).astype(np.int64)
        # A yearly or seasonal mean may be stamped anywhere in its period, and a daily mean at any hour.
        tolerance = 0.5 if self.kind == "months" else TOLERANCE
        if self.kind == "months" and self.step == 12:
            steps, exact = (scale // 12 - int(self.origin) // 12), (scale // 12 - int(self.origin) // 12)
        if self.kind != "numeric" and self.step == DAY and (np.abs(exact - steps) > tolerance).any():
            steps = exact = scale // DAY - int(self.origin) // DAY
        on_axis = np.abs(exact - steps) <= tolerance
        if self.kind == "leapless":
            months, within = to_months(values)
            on_axis &= (months % 12 != 1) | (within < 28 * DAY)
        return steps, on_axis

    def later(self, stamps: Array, leads: Array) -> Array:
        """The stamps (stamp, lead) that lie ``leads`` steps on, of the same type and habit."""
        if self.kind == "numeric":
            if stamps.dtype.kind in "iu" and float(self.step).is_integer():
                return stamps.astype(np.int64)[:, None] + leads * int(self.step)
            return stamps[:, None] + leads * self.step
        if self.kind == "fixed":
            result = add_microseconds(stamps[:, None], np.round(leads * self.step).astype(np.int64))
        else:
            months, within = to_months(stamps)
            if self.kind == "months":
                months = months[:, None] + leads * int(self.step)
            else:
                ahead = to_leapless_microseconds(stamps)[:, None] + np.round(leads * self.step).astype(np.int64)
                years, inside = np.divmod(ahead, 365 * DAY)
                month = np.searchsorted(MONTH_STARTS * DAY, inside, side="right") - 1
                months, within = 12 * years + month, inside - MONTH_STARTS[month] * DAY
            unique, inverse = np.unique(months, return_inverse=True)
            starts = month_starts(unique, stamps)
            if self.kind == "months":
                last_day = (to_microseconds(month_starts(unique + 1, stamps)) - to_microseconds(starts)) // DAY - 1
                day = np.where(is_month_end(stamps), 31, within // DAY)[:, None]
                within = np.minimum(day, last_day[inverse].reshape(months.shape)) * DAY + (within % DAY)[:, None]
            result = add_microseconds(starts[inverse].reshape(months.shape), within)
        if stamps.dtype.kind in "mM":
            narrowed = result.astype(stamps.dtype)
            # Past the year 2262, nanoseconds would wrap round in silence.
            result = narrowed if (narrowed.astype(result.dtype) == result).all() else result
        return result

    def lead_coordinate(self, leads: Array) -> xr.Variable:
        attrs = {"standard_name": "forecast_period", "long_name": "lead"}
        if self.kind == "numeric":
            step = int(self.step) if float(self.step).is_integer() else self.step
            return xr.Variable("lead", leads * step, attrs | ({"units": self.units} if self.units else {}))
        count, units = self._step_in_units()
        return xr.Variable("lead", leads * count, attrs | {"units": units})

    def _step_in_units(self) -> tuple[int, str]:
        if self.kind == "months":
            return (int(self.step) // 12, "years") if self.step % 12 == 0 else (int(self.step), "months")
        for units, days in (("months", _MEAN_YEAR / 12), ("years", _MEAN_YEAR)):
            if abs(self.step / (days * DAY) - 1) < 0.004 and self.step % DAY:
                return 1, units
        units = next(name for name, size in list(_MICROSECONDS.items())[1:] if round(self.step) % size == 0)
        return round(self.step) // _MICROSECONDS[units], units

    def describe(self) -> str:
        if self.kind == "numeric":
            return f"{self.step:g} {self.units}".strip()
        count, units = self._step_in_units()
        return f"{count} {units.removesuffix('s') if count == 1 else units}"

    @property
    def steps_per_year(self) -> float | None:
        """None where the axis says nothing of the year."""
        if self.kind == "months":
            return 12 / self.step
        if self.kind == "numeric":
            per_year = _STEPS_PER_YEAR.get(self.units.lower().partition(" ")[0].removesuffix("s"))
            if per_year is None:
                return round(1 / self.step) if self._in_decimal_years else None
            per_year /= self.step
            return 12.0 if abs(per_year - 12) < 0.2 else per_year
        if self.calendar == "timedelta":
            return None
        return (365.0 if self.kind == "leapless" else _YEAR_DAYS.get(self.calendar, _MEAN_YEAR)) * DAY / self.step

    @property
    def _in_decimal_years(self) -> bool:
        """Index files often count years, or label months as 1950.04, 1950.125 and so on, without units."""
        return not self.units and 1500 < self.origin < 2300 and (self.step == 1 or abs(12 * self.step - 1) < 0.01)

    @property
    def steps_per_day(self) -> float | None:
        return DAY / self.step if self.kind in ("fixed", "leapless") else None

    def season(self, steps: Array) -> Array | None:
        """The phase of the year, from an arbitrary but fixed start, if steps are shorter than half a year."""
        per_year = self.steps_per_year
        return None if per_year is None or per_year < 1.9 else steps % per_year / per_year


def _regular(scale: Array) -> tuple[float, float] | None:
    """The origin and step of a regular axis through the ascending ``scale``, if there is one."""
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


def read_axis(values: Array, name: str, units: str = "") -> TimeAxis:
    """The axis of at least two ascending, distinct stamps."""
    calendar = calendar_of(values)
    found: tuple[float, float] | None
    if calendar == "numeric":
        _refuse_packed_dates(values, name)
        if found := _regular(values.astype(np.int64 if values.dtype.kind in "iu" else float)):
            return TimeAxis(calendar, "numeric", *found, units.partition(" since ")[0].strip())
    else:
        scale = to_microseconds(values)
        shortest = int(np.diff(scale).min())
        if calendar != "timedelta" and shortest >= 13 * DAY and (axis := _monthly(values, calendar, scale)):
            return axis
        if calendar == "standard" and _skips_leap_days(values, scale):
            leapless = to_leapless_microseconds(values)
            if found := _regular(leapless):
                return TimeAxis(calendar, "leapless", *found)
        if found := _regular(scale):
            origin, step = found
            if (np.diff(scale) % step).any():  # stamps decoded from floats jitter round a plain step
                sizes = (size for size in _MICROSECONDS.values() if step >= 0.99 * size)
                drift = {size: abs(round(step / size) * size - step) * len(scale) for size in sizes}
                size = next((size for size in drift if drift[size] < TOLERANCE * step), 1)
                step = round(step / size) * size
            return TimeAxis(calendar, "fixed", int(origin), int(step))
        days = scale // DAY
        if shortest >= DAY // 2 and np.diff(days).min() == 1 and np.median(np.diff(days)) == 1:
            return TimeAxis(calendar, "fixed", int(scale[0]), DAY)
    gaps = np.diff(values)
    shown: Any = [pd.Timedelta(gap) if calendar != "numeric" else gap for gap in (gaps.min(), gaps.max())]
    raise ValueError(
        f"{name!r} is irregularly sampled: its steps range from {shown[0]} to {shown[1]} and share no common "
        f"step. Put it on a regular axis first, as in ds.resample({name}='1D').mean() or ds.interp({name}=...)."
    )


def _refuse_packed_dates(values: Array, name: str) -> None:
    """Dates written as 199012 or 19901231 look like a regular axis with a long gap every year."""
    for pattern, months in (("%Y%m", values), ("%Y%m%d", values // 100)):
        years, month = np.divmod(months, 100)
        dated = (values % 1 == 0) & (years >= 1000) & (years < 3000) & (month >= 1) & (month <= 12)
        if dated.all() and np.ptp(months) > 1 and np.ptp(month) > 0 and np.ptp(np.diff(values)) > 50:
            raise ValueError(
                f"{name!r} holds dates written as numbers, such as {values[0]}. Convert them: "
                f"ds[{name!r}] = pandas.to_datetime(ds[{name!r}].values.astype(int), format={pattern!r})."
            )


def _monthly(values: Array, calendar: str, scale: Array) -> TimeAxis | None:
    months, within = to_months(values)
    gaps, lengths = np.diff(months), np.diff(scale)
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
    """Whether the record steps straight over 29 February, and never lands on it."""
    months, within = to_months(values)
    if ((months % 12 == 1) & (within >= 28 * DAY)).any():
        return False
    gaps, leapless = np.diff(scale), np.diff(to_leapless_microseconds(values))
    return bool(((gaps != leapless) & (leapless == np.median(leapless))).any())
