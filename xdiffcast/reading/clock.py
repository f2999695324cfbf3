"""Time that is written as numbers: since an epoch, before the present, or as the digits of a date."""

import re
from collections.abc import Mapping
from typing import Any

import cftime
import numpy as np

from ..core.saved import saved
from ..core.types import Array
from .calendars import DAY, MICROSECONDS, add_microseconds, month_starts, to_microseconds, to_months

_CALENDARS = {"360": "360_day", "365": "noleap", "365_day": "noleap", "366_day": "all_leap", "gregorian": "standard"}
_SHORT_UNITS = {"d": "day", "h": "hour", "hr": "hour", "min": "minute", "sec": "second", "": "second", "yr": "year"}
_MONTHS = {"months": 1, "years": 12, "common_years": 12}
# A fraction of a month counts in the days that every month has, which makes it exact in both directions.
_MONTH = 28 * DAY
_BEFORE_PRESENT = re.compile(r"before.(present|1950|2000)|(^|[^a-z]|yr|years?|ka)(bp|b\.p\.|b2k)($|[^a-z])|\bago\b")
_DIGITS = {"%y%m%d": 8, "yyyymmdd": 8, "%y%m": 6, "yyyymm": 6}
_FIRST_GREGORIAN = np.datetime64("1583-01-01", "us").astype(np.int64)


def _epoch(text: str, calendar: str) -> Array:
    text += "-01" * (2 - text.count("-")) if re.fullmatch(r"\d+(-\d+)?", text) else ""
    year_zero = {"has_year_zero": True} if re.match(r"0+-", text) else {}
    return np.array([cftime.num2date(0, f"days since {text}", calendar, **year_zero)])


def _as_numpy(stamps: Array) -> Array:
    if stamps[0].calendar in ("standard", "proleptic_gregorian"):
        microseconds = to_microseconds(stamps)
        return microseconds.astype("M8[us]") if microseconds.min() >= _FIRST_GREGORIAN else stamps
    return stamps


@saved("clock", frozen=True)
class Clock:
    """The map between a file's numbers and the stamps that are worked with. Results are labelled with such numbers."""

    kind: str
    """"since", whose stamps are dates; "before", whose stamps are negated; or "opaque", whose epoch is only a name."""
    units: str
    calendar: str = "standard"

    def consistent(self) -> bool:
        return self.kind in ("since", "before", "opaque")

    @classmethod
    def of(cls, values: Array, attrs: Mapping[Any, Any]) -> "Clock | None":
        """Read a coordinate's units; None unless they count from an epoch or before the present."""
        units = str(attrs.get("units", "")).strip()
        calendar = str(attrs.get("calendar", "standard")).lower()
        if values.dtype.kind not in "iuf":
            return None
        if _BEFORE_PRESENT.search(f"{units} {attrs.get('long_name', '')}".lower()):
            return cls("before", units)
        if " since " not in units.lower():
            return None
        clock = cls("since", units, _CALENDARS.get(calendar, calendar))
        try:
            known = values[np.isfinite(values)]
            months_apart = np.diff(known) * _MONTHS.get(clock.unit, 0)
            whole = (np.abs((months_apart + 0.5) % 1 - 0.5) < 0.05).all()
            years = to_months(clock.decode(np.array([known.min(), known.max()])))[0] // 12
        except (ValueError, KeyError, OverflowError):
            return cls("opaque", units)
        return clock if whole and years[0] >= 0 and years[1] < 10**5 else cls("opaque", units)

    @property
    def unit(self) -> str:
        word = self.units.lower().partition(" since ")[0].strip().removesuffix("s")
        return _SHORT_UNITS.get(word, word) + "s"

    @property
    def attrs(self) -> dict[str, str]:
        return {"units": self.units} | ({"calendar": self.calendar} if self.kind == "since" else {})

    @property
    def _epoch(self) -> Array:
        return _epoch(re.split(" since ", self.units, flags=re.IGNORECASE)[1].strip(), self.calendar)

    def decode(self, numbers: Array) -> Array:
        """Turn a file's numbers into stamps."""
        if self.kind != "since":
            return numbers if self.kind == "opaque" else -numbers.astype(np.result_type(numbers, np.int64))
        epoch = self._epoch
        flat = numbers.ravel().astype(float)
        if self.unit in _MONTHS:
            (first,), (within,) = to_months(epoch)
            months = np.floor(flat * _MONTHS[self.unit] + 0.02)
            part = np.maximum(flat * _MONTHS[self.unit] - months, 0) * _MONTH
            inside = (min(within, _MONTH - DAY) + part.round(-6).astype(np.int64)) % _MONTH
            stamps = _as_numpy(add_microseconds(month_starts(first + months.astype(int), epoch), inside))
        else:
            size = MICROSECONDS[self.unit]
            elapsed = (flat * size).round(-3 if size > 10**6 else 0).astype(np.int64)
            stamps = add_microseconds(_as_numpy(add_microseconds(epoch, elapsed.min()[None])), elapsed - elapsed.min())
        return stamps.reshape(numbers.shape)

    def encode(self, stamps: Array) -> Array:
        """Turn stamps into a file's numbers."""
        if self.kind != "since":
            return stamps if self.kind == "opaque" else -stamps
        epoch = self._epoch
        flat = stamps.ravel()
        if self.unit in _MONTHS:
            months, within = to_months(flat)
            first, start = to_months(epoch)
            numbers = (months - first + (within - min(start[0], _MONTH - DAY)) % _MONTH / _MONTH) / _MONTHS[self.unit]
        else:
            numbers = (to_microseconds(flat) - to_microseconds(epoch)) / MICROSECONDS[self.unit]
        return numbers.reshape(stamps.shape)


def dates_from_digits(values: Array, attrs: Mapping[Any, Any]) -> Array | None:
    """Decode numbers whose units say that 20000131.5 is noon of that day, or that 200001 is that month."""
    units = str(attrs.get("units", "")).lower()
    digits = next((count for pattern, count in _DIGITS.items() if pattern in units), None)
    if digits is None or values.dtype.kind not in "iuf" or re.search("%h|ddhh", units):
        return None
    calendar = str(attrs.get("calendar", "standard")).lower()
    whole, part = np.divmod(values.ravel().astype(float), 1)
    months, days = np.divmod(whole.astype(np.int64), 100) if digits == 8 else (whole.astype(np.int64), 1)
    starts = month_starts(months // 100 * 12 + months % 100 - 1, _epoch("1", _CALENDARS.get(calendar, calendar)))
    inside = (days - 1) * DAY + (part * (DAY if digits == 8 else _MONTH)).round(-6).astype(np.int64)
    return _as_numpy(add_microseconds(starts, inside)).reshape(values.shape)
