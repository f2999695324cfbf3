"""Calendars of so many periods a year: pentads, dekads, half-months and satellite composites."""

from dataclasses import dataclass

import numpy as np

from ..core.types import Array
from .calendars import DAY, add_microseconds, month_starts, to_microseconds, to_months

# Stamps keep to the start, the middle or the end of their periods, give or take a leap day.
_JITTER = 1.1 * DAY
_END_OF_FEBRUARY = 59


@dataclass(frozen=True)
class Periods:
    """Periods of ``days`` begin again every ``months``, and the last of each ``count`` takes what is left."""

    days: int
    count: int
    months: int
    absorbs_leap_day: bool = False
    """Whether 29 February lengthens its own period, and leaves the later ones on their dates."""

    @property
    def per_year(self) -> int:
        return 12 // self.months * self.count

    def _cycles(self, cycles: Array, like: Array) -> tuple[Array, Array]:
        """Give the starts of some cycles, and whether each has a leap day to absorb."""
        unique, inverse = np.unique(cycles, return_inverse=True)
        starts, ends = (month_starts((unique + k) * self.months, like) for k in (0, 1))
        leap = self.absorbs_leap_day & (to_microseconds(ends) - to_microseconds(starts) == 366 * DAY)
        return starts[inverse], leap[inverse]

    def index(self, stamps: Array) -> Array:
        """Number each stamp's period, from the year 0."""
        cycles = to_months(stamps)[0] // self.months
        starts, leap = self._cycles(cycles, stamps)
        day = (to_microseconds(stamps) - to_microseconds(starts)) // DAY
        return cycles * self.count + np.minimum((day - leap * (day >= _END_OF_FEBRUARY)) // self.days, self.count - 1)

    def start(self, index: Array, like: Array) -> Array:
        starts, leap = self._cycles(index // self.count, like)
        day = index % self.count * self.days
        return add_microseconds(starts, (day + leap * (day >= _END_OF_FEBRUARY)) * DAY)

    def _places(self, stamps: Array) -> tuple[Array, Array, Array]:
        """Give each stamp's period, how far into it the stamp lies, and that period's length."""
        index = self.index(stamps)
        start, end = (to_microseconds(self.start(index + k, stamps)) for k in (0, 1))
        return index, to_microseconds(stamps) - start, end - start

    def misfit(self, stamps: Array) -> float:
        """Measure how far stamps stray from the start, the middle or the end of their periods."""
        index, inside, length = self._places(stamps)
        if np.diff(index).min() < 1 or np.mean(np.diff(index) == 1) < 0.6:
            return np.inf
        return min(float(np.ptp(inside - anchor * length)) for anchor in (0, 0.5, 1))

    def later(self, stamps: Array, leads: Array) -> Array:
        """Give the stamps (stamp, lead) at the same place in later periods."""
        index, inside, length = (part[:, None] for part in self._places(stamps))
        wanted = (index + leads).ravel()
        starts = self.start(wanted, stamps)
        room = (to_microseconds(self.start(wanted + 1, stamps)) - to_microseconds(starts)).reshape(len(stamps), -1)
        last_day = room - DAY + inside % DAY
        inside = np.where(length - inside <= DAY, last_day, np.minimum(inside, last_day))
        return add_microseconds(starts.reshape(room.shape), inside)


PERIODS = {
    "pentad": Periods(5, 73, 12, absorbs_leap_day=True),
    "5-day period": Periods(5, 73, 12),
    "sixth of a month": Periods(5, 6, 1),
    "week of the year": Periods(7, 52, 12),
    "week of the common year": Periods(7, 52, 12, absorbs_leap_day=True),
    "7-day period": Periods(7, 53, 12),
    "8-day period": Periods(8, 46, 12),
    "dekad": Periods(10, 3, 1),
    "10-day period": Periods(10, 37, 12),
    "half-month": Periods(15, 2, 1),
    "half-month from the 15th": Periods(14, 2, 1),
    "16-day period": Periods(16, 23, 12),
}


def find_periods(stamps: Array, gaps: Array) -> str | None:
    """Find the calendar that ascending stamps keep to best, if any. ``gaps`` are the microseconds between them."""
    usual = np.median(gaps) / DAY
    misfits = {name: periods.misfit(stamps) for name, periods in PERIODS.items() if abs(usual - periods.days) <= 2}
    best = min(misfits, key=misfits.__getitem__, default=None)
    return best if best is not None and misfits[best] <= _JITTER else None
