"""Reading a time coordinate as whole steps along a regular axis."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..core.saved import saved
from ..core.seasons import NEARLY_TWO
from ..core.types import Array
from .calendars import (
    DAY,
    MICROSECONDS,
    MONTH_STARTS,
    add_microseconds,
    is_month_end,
    month_starts,
    to_leapless_microseconds,
    to_microseconds,
    to_months,
)
from .clock import Clock
from .periods import PERIODS

_YEAR_DAYS = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0, "julian": 365.25}
_MEAN_YEAR = 365.2425
_STEPS_PER_YEAR = {"day": 365.25, "hour": 8766.0, "month": 12.0, "year": 1.0}
# A stamp may stray this far, in steps, from the regular axis.
TOLERANCE = 0.1
# A radar's or a logger's schedule may move by most of half a step, if nearly all of its steps stay whole.
_SCHEDULE_TOLERANCE = 0.45
_WHOLE_STEPS = 0.9
# Bounds that span this share of a step are of all of it: a week may be given as from Monday to Sunday.
_WHOLE_STEP = 0.8


def is_schedule(step: float, microseconds: Array) -> bool:
    """Test whether stamps keep to a step of minutes, but for a few moves."""
    if not DAY / 1440 <= step < DAY / 24:
        return False
    broken = np.count_nonzero(np.abs((np.diff(microseconds.ravel()) / step + 0.5) % 1 - 0.5) > TOLERANCE)
    return bool(broken <= max((1 - _WHOLE_STEPS) * microseconds.size, microseconds.size > 3))


def _snapped_to_months(per_year: float) -> float:
    return 12.0 if abs(per_year - 12) < 0.2 else per_year


@saved("time_axis")
class TimeAxis:
    """A regular axis, whose step i lies at origin + i * step on the scale that ``kind`` names."""

    calendar: str
    kind: str
    """"months", "fixed" (microseconds), "leapless" (the same without 29 February), "periods" or "numeric"."""
    origin: float
    step: float
    units: str = ""
    """Of a numeric axis, or the name of the periods."""
    clock: Clock | None = None
    """If the training record wrote its time as numbers that mean something."""
    stamping: str = "plain"
    """Where training's stamps lay: "plain", inside their periods; "end", at the ends, from where they were moved;
    "unknown", if their bounds were named but lost."""
    months_in: int | None = None
    """For steps of several months: how many months into its period a stamp lies, judging by its day of the month."""
    visits: bool = False
    """Whether it is read at irregular times, each of which counts as the nearest step."""
    bounds: tuple[float, float] | None = None
    """Where a step begins and ends, from its place on the scale, if the training record had time bounds."""

    def consistent(self) -> bool:
        if self.kind == "periods":
            return self.step > 0 and self.units in PERIODS
        return self.step > 0 and self.kind in ("months", "fixed", "leapless", "numeric")

    def scale(self, values: Array) -> Array:
        """Turn stamps into numbers on the axis's scale."""
        if self.kind == "numeric":
            return values.astype(float)
        if self.kind == "months":
            return to_months(values)[0]
        if self.kind == "periods":
            return PERIODS[self.units].index(values)
        return to_leapless_microseconds(values) if self.kind == "leapless" else to_microseconds(values)

    def locate(self, values: Array) -> tuple[Array, Array]:
        """Give the nearest step to each stamp, and whether the stamp counts as lying on it."""
        scale = self.scale(values)
        exact = (scale - self.origin) / self.step
        steps = np.floor(exact + 0.5).astype(np.int64)
        # A yearly or seasonal mean may be stamped anywhere in its period, and a daily mean at any hour.
        tolerance = 0.5 if self.kind == "months" or self.visits else TOLERANCE
        if self.kind == "months" and self.step == 12:
            steps = exact = scale // 12 - int(self.origin) // 12
        if self.kind != "numeric" and self.step == DAY and (np.abs(exact - steps) > tolerance).any():
            steps = exact = scale // DAY - int(self.origin) // DAY
        if self.kind == "fixed" and is_schedule(self.step, scale):
            tolerance = _SCHEDULE_TOLERANCE
        on_axis = np.abs(exact - steps) <= tolerance
        if self.kind == "leapless":
            months, within = to_months(values)
            on_axis &= (months % 12 != 1) | (within < 28 * DAY)
        return steps, on_axis

    def later(self, stamps: Array, leads: Array) -> Array:
        """Give the stamps (stamp, lead) that lie ``leads`` steps on, of the same type and habit."""
        if self.kind == "numeric":
            if stamps.dtype.kind in "iu" and float(self.step).is_integer():
                return stamps.astype(np.int64)[:, None] + leads * int(self.step)
            return stamps[:, None] + leads * self.step
        if self.kind == "fixed":
            result = add_microseconds(stamps[:, None], np.round(leads * self.step).astype(np.int64))
        elif self.kind == "periods":
            result = PERIODS[self.units].later(stamps, leads)
        else:
            months, within = to_months(stamps)
            if self.kind == "months":
                months = months[:, None] + leads * int(self.step)
            else:
                ahead = to_leapless_microseconds(stamps)[:, None] + np.round(leads * self.step).astype(np.int64)
                years, inside = np.divmod(ahead, 365 * DAY)
                month = np.searchsorted(MONTH_STARTS * DAY, inside, side="right") - 1
                months = 12 * years + month
                within = inside - MONTH_STARTS[month] * DAY
            unique, inverse = np.unique(months, return_inverse=True)
            starts = month_starts(unique, stamps)
            if self.kind == "months":
                last_day = (to_microseconds(month_starts(unique + 1, stamps)) - to_microseconds(starts)) // DAY - 1
                day = np.where(is_month_end(stamps), 31, within // DAY)[:, None]
                within = np.minimum(day, last_day[inverse].reshape(months.shape)) * DAY + (within % DAY)[:, None]
            result = add_microseconds(starts[inverse].reshape(months.shape), within)
        if stamps.dtype.kind in "mM":
            # Past the year 2262 nanoseconds overflow: in silence, or with an error in later versions of NumPy.
            with suppress(OverflowError):
                narrowed = result.astype(stamps.dtype)
                result = narrowed if (narrowed.astype(result.dtype) == result).all() else result
        return result

    def lead_coordinate(self, leads: Array) -> xr.Variable:
        attrs = {"standard_name": "forecast_period", "long_name": "lead"}
        if self.kind == "numeric":
            step = int(self.step) if float(self.step).is_integer() else self.step
            return xr.Variable("lead", leads * step, attrs | ({"units": self.units} if self.units else {}))
        count, units = self._step_in_units()
        if self.clock is not None and self.kind == "fixed" and self.clock.unit in MICROSECONDS:
            size = MICROSECONDS[self.clock.unit]
            units = self.clock.unit
            count = self.step / size if self.step % size else int(self.step // size)  # type: ignore[assignment]
        return xr.Variable("lead", leads * count, attrs | {"units": units})

    def labelled(self, dims: Any, stamps: Array, attrs: dict[str, Any]) -> xr.Variable:
        """Write stamps as the training record would have written them."""
        if self.clock is None:
            return xr.Variable(dims, stamps, attrs)
        return xr.Variable(dims, self.clock.encode(stamps), attrs | self.clock.attrs)

    def stamped_like(self, stamps: Array) -> "TimeAxis":
        """Note how far into a period of several months these stamps lie."""
        if self.kind != "months" or self.step == 1:
            return self
        return replace(self, months_in=months_in(stamps, int(self.step), self.stamping))

    def bounded_like(self, stamps: Array, bounds: Array | None) -> "TimeAxis":
        """Note the usual place of these bounds (stamp, 2) round their steps."""
        if bounds is None or self.visits or self.kind not in ("months", "fixed", "leapless"):
            return self
        if self.kind == "months":  # a period may be said to end on its last day
            bounds = add_microseconds(bounds, np.full(bounds.shape, 2 * DAY))
        places = self.origin + self.locate(stamps)[0] * self.step
        lower, upper = (float(np.median(self.scale(ends) - places)) for ends in bounds.T)
        return replace(self, bounds=(lower, upper)) if upper > lower else self

    @property
    def lower_bound(self) -> float | None:
        """The first of ``bounds``, unless they leave much of the time between steps, as of one season a year."""
        if self.bounds is None or self.bounds[1] - self.bounds[0] < _WHOLE_STEP * self.step:
            return None
        return self.bounds[0]

    def beginning_at(self, step: int) -> "TimeAxis":
        return replace(self, origin=self.origin + step * self.step)

    @property
    def length(self) -> float:
        """The length of a step: in microseconds, on average, unless the axis is numeric."""
        if self.kind in ("months", "periods"):
            return _MEAN_YEAR * DAY / (self.steps_per_year or 1)
        return self.step

    def _step_in_units(self) -> tuple[int, str]:
        if self.kind == "months":
            return (int(self.step) // 12, "years") if self.step % 12 == 0 else (int(self.step), "months")
        if self.kind == "periods":
            return max(PERIODS[self.units].days, int(self.length / DAY)), "days"
        for units, days in (("months", _MEAN_YEAR / 12), ("years", _MEAN_YEAR)):
            if abs(self.step / (days * DAY) - 1) < 0.004 and self.step % DAY:
                return 1, units
        units = next(name for name, size in list(MICROSECONDS.items())[1:] if round(self.step) % size == 0)
        return round(self.step) // MICROSECONDS[units], units

    def describe(self) -> str:
        if self.kind == "numeric":
            return f"{self.step:g} {self.units}".strip()
        if self.kind == "periods":
            return f"1 {self.units}"
        count, units = self._step_in_units()
        return f"{count} {units.removesuffix('s') if count == 1 else units}"

    @property
    def steps_per_year(self) -> float | None:
        """The steps in a year; None where the axis says nothing of the year."""
        if self.kind == "months":
            return 12 / self.step
        if self.kind == "periods":
            return PERIODS[self.units].per_year
        if self.kind == "numeric":
            per_year = _STEPS_PER_YEAR.get(self.units.lower().partition(" ")[0].removesuffix("s"))
            if per_year is None:
                return round(1 / self.step) if self._in_decimal_years else None
            return _snapped_to_months(per_year / self.step)
        if self.calendar == "timedelta":  # as for plain numbers, which is what xarray may have decoded it from
            return _snapped_to_months(_STEPS_PER_YEAR["day"] * DAY / self.step) if self.step >= DAY // 24 else None
        return (365.0 if self.kind == "leapless" else _YEAR_DAYS.get(self.calendar, _MEAN_YEAR)) * DAY / self.step

    @property
    def _in_decimal_years(self) -> bool:
        """Whether it counts years without units, as index files that label months 1950.04 do."""
        return not self.units and 1500 < self.origin < 2300 and (self.step == 1 or abs(12 * self.step - 1) < 0.01)

    @property
    def steps_per_day(self) -> float | None:
        return DAY / self.step if self.kind in ("fixed", "leapless") else None

    def season(self, steps: Array) -> Array | None:
        """Give the phase of the year, from an arbitrary but fixed start, if steps are shorter than half a year."""
        per_year = self.steps_per_year
        return None if per_year is None or per_year < NEARLY_TWO else steps % per_year / per_year


def months_in(stamps: Array, step: int, stamping: str) -> int:
    """Count the months into its period that a stamp lies: on the first day, on the last, or else in the middle."""
    days = to_months(stamps)[1] / DAY
    if stamping == "end":
        return step // 2
    if is_month_end(stamps).all():
        return step - 1
    return 0 if days.max() < 1 else int(np.floor(step / 2 - np.median(days) / 30 + 0.5))
