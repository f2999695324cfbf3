"""Dates that recur, such as holidays: a day of the year, one counted from Easter, or a month's nth or last weekday."""

from typing import Annotated

import numpy as np
import pandas as pd
from dateutil.easter import easter

from ..core.arithmetic import ratio
from ..core.saved import saved
from ..core.types import Array

# A day departs from the median of the four weeks about it, which outlast the turn of the year.
_WEEKS = 29
# A date must stand out by this many standard errors of all days, and by this many of its own few.
_AMONG_ALL = 4.5
_AMONG_ITS_OWN = 3.0
_FEWEST_TIMES = 3
_MOST_DATES = 40
# From Carnival to the day after Corpus Christi.
_FROM_EASTER = (-49, 61)


def _codes(days: Array) -> Array:
    """Give each day since 1970 its code under each kind of rule, as (kind, day). Codes are unique, and 0 is none."""
    dates = days.astype("M8[D]")
    months = dates.astype("M8[M]")
    years = dates.astype("M8[Y]").astype(int) + 1970
    month = months.astype(int) % 12 + 1
    day = (dates - months).astype(int) + 1
    weekday = (days + 3) % 7
    distinct, index = np.unique(years.clip(1583, 4099), return_inverse=True)
    after = (dates - np.array([easter(int(year)) for year in distinct], "M8[D]")[index]).astype(int)
    # A holiday that falls on a day off changes far less.
    return np.array(
        [
            10_000 + 2000 * (weekday >= 5) + 100 * month + day,
            (20_100 + after) * ((after >= _FROM_EASTER[0]) & (after <= _FROM_EASTER[1])),
            30_000 + 100 * month + 10 * ((day + 6) // 7) + weekday,
            (40_000 + 100 * month + weekday) * ((dates + np.timedelta64(7, "D")).astype("M8[M]") > months),
        ]
    )


@saved("dates")
class Dates:
    """The recurring dates that were found, as terms of the climatology."""

    origin: float
    """The time of step 0, in days since 1970."""
    steps_per_day: float
    codes: Annotated[Array, "int: _"]

    def consistent(self) -> bool:
        return self.steps_per_day > 0

    def days(self, steps: Array) -> Array:
        return np.floor(self.origin + steps / self.steps_per_day + 1e-6).astype(np.int64)

    def __call__(self, steps: Array) -> Array:
        """Give an indicator (step, date) that is 1 on that date."""
        days, index = np.unique(self.days(steps), return_inverse=True)
        return (_codes(days)[..., None] == self.codes).any(axis=0)[index].astype(float)


def _daily_departures(series: Array, days: Array) -> pd.DataFrame:
    daily = pd.DataFrame(series).groupby(days).mean()
    return daily - daily.rolling(_WEEKS, min_periods=1, center=True).median()


def cells_with_dates(dates: Dates, series: Array, steps: Array) -> Array:
    """Say which cells of anomalies (step, cell) stand out on these dates, taken together."""
    departures = _daily_departures(series, dates.days(steps))
    is_date = (_codes(departures.index.values)[..., None] == dates.codes).any(axis=0).T
    values = departures.fillna(0).to_numpy()
    squares = (is_date @ values) ** 2 / is_date.sum(axis=1, keepdims=True)
    return np.asarray(squares.mean(axis=0) > (1 + _AMONG_ITS_OWN * np.sqrt(2 / len(is_date))) * values.var(axis=0))


def find_dates(series: Array, steps: Array, origin: float, steps_per_day: float) -> Dates | None:
    """Find the dates that stand out in anomalies (step, cell) of like size, taking each out before the next."""
    dates = Dates(origin, steps_per_day, np.zeros(0, int))
    departures = _daily_departures(series, dates.days(steps)).mean(axis=1).dropna()
    left = departures.to_numpy(copy=True)
    codes, index = np.unique(_codes(departures.index.values), return_inverse=True)
    index = index.reshape(-1, len(left))
    deviation = 1.48 * np.median(np.abs(left)) + 1e-12
    found = []
    counts = np.bincount(index.ravel())
    for _ in range(_MOST_DATES):
        sums, squares = (np.bincount(index.ravel(), np.tile(values, len(index))) for values in (left, left**2))
        gains = sums**2 / counts
        clear = ratio(gains * (counts - 1), squares - gains, np.inf) > _AMONG_ITS_OWN**2
        gains *= clear & (counts >= _FEWEST_TIMES) & (codes > 0)
        best = gains.argmax()
        if gains[best] < (_AMONG_ALL * deviation) ** 2:
            break
        left[(index == best).any(axis=0)] -= sums[best] / counts[best]
        found.append(codes[best])
    return Dates(origin, steps_per_day, np.array(found)) if found else None
