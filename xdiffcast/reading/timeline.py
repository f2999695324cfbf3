"""The calendar of an axis's steps: when each begins, how long it lasts, and its season and year."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..core.months import Season
from ..core.target import Target
from ..core.types import Array
from .calendars import DAY, add_microseconds, format_stamp, month_starts, to_microseconds, to_months
from .periods import PERIODS
from .time_axis import TimeAxis, months_in
from .units import time_unit

_DAYS = {"s": 1 / 86400, "min": 1 / 1440, "h": 1 / 24, "d": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
# Weekdays and leap years repeat after so many years.
_CALENDAR_CYCLE = 28


@dataclass
class Timeline:
    """An axis with one stamp on it, from which any step's dates follow."""

    axis: TimeAxis
    anchor: Array
    """One stamp on the axis, whose type and habit the others follow."""

    @property
    def has_dates(self) -> bool:
        return self.axis.calendar not in ("numeric", "timedelta")

    def stamps(self, steps: Array) -> Array:
        distinct, inverse = np.unique(steps, return_inverse=True)
        found = self.axis.later(self.anchor, distinct - self.axis.locate(self.anchor)[0][0])[0]
        return found[inverse].reshape(steps.shape)

    @property
    def _first_month(self) -> int:
        """The first month of step 0, on an axis of months."""
        axis = self.axis
        inside = self.axis.months_in
        if axis.bounds is not None:
            return int(axis.origin + axis.bounds[0])
        if inside is None:
            inside = 0 if axis.step == 1 else months_in(self.anchor, int(axis.step), axis.stamping)
        return int(axis.origin) - inside

    def starts(self, steps: Array) -> Array:
        """Give the times at which the steps' periods begin."""
        axis = self.axis
        distinct, inverse = np.unique(steps, return_inverse=True)
        if axis.kind == "numeric":
            return self.stamps(steps)
        if axis.kind == "months":
            found = month_starts(self._first_month + distinct * int(axis.step), self.anchor)
        elif axis.kind == "periods":
            found = PERIODS[axis.units].start(int(axis.origin) + distinct * int(axis.step), self.anchor)
        elif axis.lower_bound is not None:
            stamps = self.stamps(distinct)
            lower = axis.origin + distinct * axis.step + axis.lower_bound
            found = add_microseconds(stamps, np.round(lower - axis.scale(stamps)).astype(np.int64))
        else:
            inside = int(to_microseconds(self.anchor)[0] % DAY % axis.step)
            inside = inside if axis.step == DAY or 2 * inside == axis.step else 0
            found = add_microseconds(self.stamps(distinct), np.full(len(distinct), -inside))
        return found[inverse].reshape(steps.shape)

    @property
    def _months(self) -> int:
        """The months that a step lasts, on an axis of months. One value a year may be of a season."""
        lower, upper = self.axis.bounds or (0, self.axis.step)
        return int(min(upper - lower, self.axis.step))

    def ends(self, steps: Array) -> Array:
        """Give the times at which the steps' periods end."""
        if self.axis.kind != "months":
            return self.starts(steps + 1)
        months = self._first_month + steps.ravel() * int(self.axis.step) + self._months
        return month_starts(months, self.anchor).reshape(steps.shape)

    def lengths(self, steps: Array, unit: str) -> Array:
        """Give the steps' lengths, in a unit of time as ``units.as_total`` names it."""
        axis = self.axis
        months = {"month": 1, "year": 12}.get(unit)
        if axis.kind == "numeric":
            counted = time_unit(axis.units)
            if counted is None and not axis.steps_per_year:
                raise ValueError(
                    "The total of a rate needs the length of a step, and the time coordinate has no units. Give it "
                    "some, as in `ds.time.attrs['units'] = 'days'`, and fit again; or ask for the mean."
                )
            return np.full(steps.shape, axis.step * _DAYS[counted or "year"] / _DAYS[unit])
        if axis.kind == "months" and months:
            return np.full(steps.shape, self._months / months)
        distinct, inverse = np.unique(steps, return_inverse=True)
        starts = self.starts(distinct)
        lengths = np.full(len(distinct), axis.step)
        size = np.array(_DAYS[unit] * DAY)
        if axis.kind in ("months", "periods"):
            lengths = to_microseconds(self.ends(distinct)) - to_microseconds(starts)
        if months and self.has_dates:
            first = to_months(starts)[0] // months * months
            size = to_microseconds(month_starts(first + months, starts)) - to_microseconds(month_starts(first, starts))
        return (lengths / size)[inverse].reshape(steps.shape)

    def _from_months(self, months: Array) -> Array:
        """Give the first step of each month."""
        if self.axis.kind == "months":
            return (months - self._first_month) // int(self.axis.step)
        distinct, inverse = np.unique(months, return_inverse=True)
        near = self.axis.locate(month_starts(distinct, self.anchor))[0][:, None] + np.arange(-2, 3)
        early = to_months(self.stamps(near.ravel()))[0].reshape(near.shape) < distinct[:, None]
        return (near[:, 0] + early.sum(axis=1))[inverse]

    def _require_season(self, season: Season) -> None:
        axis = self.axis
        if not self.has_dates:
            raise ValueError("season= needs a record with dates. Give it a calendar, or pass leads= and window=.")
        whole = axis.length <= 32 * DAY
        if axis.kind == "months":
            whole = not (12 % axis.step or season.months % axis.step or (season.first - self._first_month) % axis.step)
        if not whole:
            raise ValueError(
                f"{season.name} is not made of whole steps of {axis.describe()}. Pass leads= in place of season=, as "
                "in leads=[1] for the next step; or fit on monthly values."
            )

    def next_season(self, season: Season, inits: Array) -> tuple[Array, Array]:
        """Give the first step of the next season that begins after each init, and how many steps it has."""
        self._require_season(season)
        stamps = self.starts(inits) if self.axis.kind == "months" else self.stamps(inits)
        months = (to_months(stamps)[0] - season.first) // 12 * 12 + season.first + 12
        first = self._from_months(months)
        return first, self._from_months(months + season.months) - first

    def longest(self, season: Season) -> int:
        """Count the most steps that the season can have."""
        self._require_season(season)
        months = (to_months(self.anchor)[0][0] // 12 + np.arange(_CALENDAR_CYCLE)) * 12 + season.first
        return int((self._from_months(months + season.months) - self._from_months(months)).max())

    def firsts(self, target: Target, inits: Array) -> Array:
        """Give the first step (init, lead) of each window."""
        if target.season is None:
            return inits[:, None] + target.leads
        return self.next_season(target.season, inits)[0][:, None]

    def counts(self, target: Target, firsts: Array) -> Array:
        """Count the steps of the windows that begin at ``firsts``."""
        if target.season is None:
            return np.full(firsts.shape, target.window)
        return self.next_season(target.season, firsts.ravel() - 1)[1].reshape(firsts.shape)

    def windows(self, target: Target, inits: Array) -> Iterator[tuple[Array, Target]]:
        """Yield the positions of the inits that share their leads and window, and the target with those."""
        if target.season is None:
            yield np.arange(len(inits)), target
            return
        first, count = self.next_season(target.season, inits)
        for lead, window in np.unique(np.column_stack([first - inits, count]), axis=0).tolist():
            rows = np.flatnonzero((first - inits == lead) & (count == window))
            yield rows, replace(target, leads=np.array([lead]), window=window)

    def max_leads(self, target: Target, inits: Array) -> Array:
        """Count the steps from each init to the end of its last window."""
        last = self.firsts(target, inits)[:, -1]
        return last + self.counts(target, last) - 1 - inits

    def years(self, steps: Array) -> Array | None:
        """Give each step's year; None if the axis does not count years."""
        if self.has_dates:
            return to_months(self.stamps(steps))[0] // 12
        counts_years = self.axis.kind == "numeric" and (time_unit(self.axis.units) == "year" or not self.axis.units)
        return np.floor(self.stamps(steps) + 1e-6).astype(int) if counts_years and self.axis.steps_per_year else None

    def period(self, steps: Array) -> str:
        """Say in words when the first and the last of these steps are."""
        ends = np.array([steps.min(), steps.max()])
        years = self.years(ends)
        if years is not None and years[1] > years[0]:
            return f"{years[0]}-{years[1]}"
        return " to ".join(map(format_stamp, self.axis.labelled("time", self.stamps(ends), {}).values))
