"""Arithmetic on NumPy and cftime dates alike."""

from datetime import timedelta
from typing import Any

import cftime
import numpy as np

from ..core.types import Array

DAY = 86_400_000_000
"""Calendar time is counted in microseconds, which span any year that cftime does."""
MICROSECONDS = {
    "weeks": 7 * DAY,
    "days": DAY,
    "hours": DAY // 24,
    "minutes": 60_000_000,
    "seconds": 1_000_000,
    "milliseconds": 1000,
    "microseconds": 1,
}
MONTH_STARTS = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])


def calendar_of(values: Array, name: str = "time") -> str:
    """Name the CF calendar of some times, or "numeric" or "timedelta"."""
    if values.dtype.kind in "iuf":
        return "numeric"
    if values.dtype.kind == "m":
        return "timedelta"
    if values.dtype.kind == "M":
        return "standard"
    if values.size and all(isinstance(value, cftime.datetime) for value in values.flat):
        calendar = values.flat[0].calendar
        return "standard" if calendar in ("gregorian", "proleptic_gregorian") else calendar
    raise ValueError(
        f"The time coordinate holds {type(values.flat[0]).__name__} values, not dates or numbers. "
        f"Convert it: `ds[{name!r}] = pandas.to_datetime(ds[{name!r}].values.astype(object).astype(str))`."
    )


def _cftime_microseconds(time: Any) -> int:
    days = time.toordinal()
    if time.calendar in ("standard", "proleptic_gregorian"):
        days -= 2440588  # the Julian day of 1970, so that these count as NumPy's dates do
    seconds = (time.hour * 60 + time.minute) * 60 + time.second
    return int(days * DAY + seconds * 1_000_000 + time.microsecond)


def to_microseconds(values: Array) -> Array:
    if values.dtype.kind in "mM":
        return values.astype(f"{values.dtype.kind}8[us]").astype(np.int64)
    return np.array([_cftime_microseconds(time) for time in values], np.int64)


def to_months(values: Array) -> tuple[Array, Array]:
    """Give the months since the year 0, and the microseconds into the month."""
    if values.dtype.kind == "M":
        months = values.astype("M8[M]")
        return months.astype(np.int64) + 1970 * 12, to_microseconds(values) - to_microseconds(months)
    months = np.array([12 * t.year + t.month - 1 for t in values])
    return months, to_microseconds(values) % DAY + DAY * np.array([t.day - 1 for t in values])


def to_leapless_microseconds(values: Array) -> Array:
    months, within = to_months(values)
    return (months // 12 * 365 + MONTH_STARTS[months % 12]) * DAY + within


def month_starts(months: Array, like: Array) -> Array:
    """Give the first instant of each of these months since the year 0, in the calendar of ``like``."""
    if like.dtype.kind == "M":
        return (months - 1970 * 12).astype("M8[M]").astype("M8[us]")
    first = like.flat[0].replace(day=1, hour=0, minute=0, second=0, microsecond=0)
    return np.array([first.replace(year=int(month // 12), month=int(month % 12) + 1) for month in months])


def add_microseconds(stamps: Array, microseconds: Array) -> Array:
    if stamps.dtype.kind in "mM":
        return stamps.astype(f"{stamps.dtype.kind}8[us]") + microseconds.astype("m8[us]")
    return stamps + np.vectorize(lambda count: timedelta(microseconds=int(count)), [object])(microseconds)


def is_month_end(stamps: Array) -> Array:
    return to_months(add_microseconds(stamps, np.full(len(stamps), DAY)))[0] != to_months(stamps)[0]


def format_stamp(stamp: Any) -> str:
    if isinstance(stamp, float | np.floating):
        return f"{stamp:.8g}"
    return str(stamp)[:19].replace("T", " ").removesuffix(" 00:00:00")
