"""Finding values that are not data: infinities, flags, undecoded fill values and what lies outside the valid range."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any

import numpy as np

from ..core.saved import saved
from ..core.types import Array

# As six digits in exponent form: runs of nines; negative runs of sevens or eights; the ends of integer types; netCDF's
# own fills; and round numbers that are huge.
_CUSTOMARY = re.compile(
    r"-9\.90000e\+01|-?9\.99[09]*e\+(0[1-9]|[1-3]\d)|-9\.99[09]*e\+00|-9\.9+80*e\+0[2-5]|-(7\.77[07]*|8\.88[08]*)e\+0[1-5]"
    r"|-?3\.276[678]0e\+04|6\.55350e\+04|-?2\.14748e\+09|-?(9\.96921e\+36|3\.40282e\+38|1\.70141e\+38)"
    r"|-?1\.00000e\+1[05]|-?\d\.\d\d000e\+(19|[2-9]\d|\d{3})"
)
# A fill value lies further from the rest than their last few distinct values do from each other; if it is there just
# once, several times further.
_TAIL_VALUES = 10
_APART_IF_SINGLE = 3
# Yet it is no value that the rest could reach: 999 hPa is a storm. It differs from the nearest by this share of that.
_ANOTHER_SIZE = 0.25
# These are fills in some index files, and real in many records, so they must lie this many ranges outside the rest.
_SMALL_FILLS = (-9.9, -9.0)
_SMALL_FILLS_APART = 0.5
# As a share of the range of the training data: how far outside it any other customary value must lie.
_APART = 0.1
# Arithmetic keeps attributes that it has made untrue. Flags are few, so a range that many values break is stale.
_STALE_SHARE = 0.05
_MOST_FLAGS = 20
_UNLIMITED = (-np.inf, np.inf)
# Rain is never negative, so a few whole numbers below zero are codes, such as one for "no coverage".
_MOST_CODES = 3
_AMOUNTS = re.compile(
    r"precip|(?<!st)(?<!ter)rain|snow|runoff|discharge|streamflow|river.flow|volume.transport.in.river|wind.speed|ice.thickness"
    r"|^(tp|pr|prcp|ppt|prate|swe|snd|snw|sithick)$"
)
_AMOUNT_UNITS = re.compile(
    r"mm ?(/ ?(d|day|h|hr|month)|(d|day|h|hr|month)\^?-1)|kg ?m\W*2 ?s\W*1|kg/m\W*2/s|(m|ft)\W*3 ?(/ ?s|s\W*1)"
    r"|cfs|cusecs?|cumecs?|cubic (feet|met(er|re)s) per second|ml ?(/ ?d(ay)?|d(ay)?\W*1)"
)


def described(name: str, attrs: Mapping[Any, Any]) -> tuple[list[str], str]:
    """Give a variable's names and its units, in lower case."""
    words = [str(text).lower().strip() for text in (name, attrs.get("standard_name", ""), attrs.get("long_name", ""))]
    return words, str(attrs.get("units", "")).lower().strip()


def is_amount(name: str, attrs: Mapping[Any, Any]) -> bool:
    """Say whether the metadata speak of rain, snow, flow or the like."""
    words, units = described(name, attrs)
    return any(map(_AMOUNTS.search, words)) or bool(_AMOUNT_UNITS.fullmatch(units))


def _numbers(attrs: Mapping[Any, Any], *keys: str) -> list[float]:
    groups = [np.ravel(attrs[key]) for key in keys if key in attrs]
    return [float(value) for group in groups if group.dtype.kind in "iuf" for value in group if not np.isnan(value)]


def valid_range(attrs: Mapping[Any, Any]) -> tuple[float, float]:
    both = _numbers(attrs, "valid_range")
    if len(both) == 2:
        return min(both), max(both)
    return max(_numbers(attrs, "valid_min"), default=-np.inf), min(_numbers(attrs, "valid_max"), default=np.inf)


def is_categorical(attrs: Mapping[Any, Any]) -> bool:
    """Say whether a variable's flags are its data, and not marks among measurements."""
    flags = _numbers(attrs, "flag_values", "flag_masks")
    low, high = valid_range(attrs)
    unitless = str(attrs.get("units", "")).strip() in ("", "1")
    return len(flags) > 1 and unitless and min(flags) <= 1 and all(low <= f <= high and f % 1 == 0 for f in flags)


def _is_small_fill(value: Any) -> bool:
    return any(abs(value - fill) < 1e-5 for fill in _SMALL_FILLS)


def _is_out_of_reach(value: float, low: float, high: float) -> bool:
    """Test whether a customary value that lies outside the range of some data cannot be one of them."""
    nearest = min(max(value, low), high)
    if _is_small_fill(value):
        return low == 0 or low - value > _SMALL_FILLS_APART * (high - low)
    return abs(value - nearest) > _ANOTHER_SIZE * abs(nearest)


def _customary(value: Any) -> bool:
    if _is_small_fill(value):
        return True
    return bool(_CUSTOMARY.fullmatch(f"{value:.5e}")) and abs(float(f"{value:.5e}") - value) <= 3e-6 * abs(value)


def _fills_apart(good: Array) -> list[float]:
    """List the customary values at either end that stand apart from all the others."""
    distinct, counts = np.unique(good, return_counts=True)
    found = []
    for sign in (1, -1):
        values = distinct[::sign].astype(float)
        times = counts[::sign]
        first = next((i for i, value in enumerate(values[:_TAIL_VALUES]) if not _customary(value)), None)
        rest = values[first : first + _TAIL_VALUES] if first is not None else values[:0]
        for value, count in zip(values[:first][:_TAIL_VALUES], times):
            if len(rest) < 2:
                apart = value <= -99 or abs(value) > 1e19
            else:
                apart = abs(value - rest[0]) > np.ptp(rest) * (1 if count > 1 else _APART_IF_SINGLE)
                apart |= value < 0 <= rest[0] and sign == 1
                apart &= _is_out_of_reach(value, *sorted([rest[0], values[-1]]))
            if apart:
                found.append(value)
    return found


@saved("faults")
class Faults:
    """Values of the training record that were no measurements. Any that have since been revised count again."""

    steps: Annotated[Array, "int: fault"]
    cells: Annotated[Array, "int: fault"]
    values: Annotated[Array, "fault"]

    def masked(self, values: Array, steps: Array) -> Array:
        """Put NaN for the faults in values (ascending step, cell)."""
        rows = np.searchsorted(steps, self.steps).clip(max=len(steps) - 1)
        is_here = (steps[rows] == self.steps) & (values[rows, self.cells] == self.values.astype(values.dtype))
        if is_here.any():
            values = values.copy()
            values[rows[is_here], self.cells[is_here]] = np.nan
        return values


@saved("screen", frozen=True)
class Screen:
    """The rules by which a variable's values are told from what is not data."""

    fills: tuple[float, ...] = ()
    valid: tuple[float, ...] = _UNLIMITED
    seen: tuple[float, ...] | None = None
    """The range of the training data. Given that, each value is judged alone, whatever comes with it."""
    faults: Faults | None = None
    is_amount: bool = False

    def consistent(self) -> bool:
        return len(self.valid) == 2 and (self.seen is None or len(self.seen) == 2)

    def told(self, name: Any, attrs: Mapping[Any, Any]) -> "Screen":
        """Add what a variable's name and attributes declare."""
        keys = ["_FillValue", "missing_value"]
        if not is_categorical(attrs):
            keys.append("flag_values")
        valid = self.valid if valid_range(attrs) == _UNLIMITED else valid_range(attrs)
        fills = tuple(sorted({*self.fills, *_numbers(attrs, *keys)}))
        words = " ".join(described(str(name), attrs)[0])
        amount = is_amount(str(name), attrs) and not re.search("anomal|departure|difference|change", words)
        return replace(self, fills=fills, valid=valid, is_amount=self.is_amount or amount)

    def _invalid(self, values: Array) -> Array:
        """Mark the values that lie beyond the valid range by more than rounding."""
        size = max((abs(end) for end in self.valid if np.isfinite(end)), default=0)
        return (values < self.valid[0] - 1e-4 * size - 1e-7) | (values > self.valid[1] + 1e-4 * size + 1e-7)

    def _outside(self, good: Array) -> Array:
        """Pick the values outside the valid range, unless so many lie there that the range must be stale."""
        if self.seen is not None:
            return good[:0] if self._invalid(np.array(self.seen)).any() else good[self._invalid(good)]
        outside = good[self._invalid(good)]
        stale = outside.size > _STALE_SHARE * good.size and len(np.unique(outside)) > _MOST_FLAGS
        return good[:0] if stale else outside

    def _undeclared(self, good: Array) -> list[float]:
        """Pick the customary fill values that no attribute declares."""
        if self.seen is None:
            return _fills_apart(good) if good.size and (_customary(good.min()) or _customary(good.max())) else []
        low, high = self.seen
        margin = _APART * (high - low)
        beyond = np.unique(good[(good < (max(low - margin, 0) if low >= 0 else low - margin)) | (good > high + margin)])
        ends = {*beyond[:_TAIL_VALUES].tolist(), *beyond[-_TAIL_VALUES:].tolist()}
        return [value for value in ends if _customary(value) and _is_out_of_reach(value, low, high)]

    def _codes(self, good: Array) -> Array:
        """Pick the negative whole numbers in an amount, which are codes."""
        negative = np.unique(good[good < 0])
        if not self.is_amount or (self.seen is not None and self.seen[0] <= -1):
            return negative[:0]
        is_whole = negative % 1 == 0
        if self.seen is not None:
            return negative[is_whole]
        is_rest_zero = (negative[~is_whole] > -1e-3 * good.max(initial=0)).all()  # but for packing
        return negative[is_whole & is_rest_zero & (is_whole.sum() <= _MOST_CODES)]

    def __call__(self, values: Array) -> tuple[Array, int]:
        """Put NaN for whatever is not data in floating-point values, and count how many those were."""
        ends = np.array([np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)], float)
        fills = [fill for fill in self.fills if ends[0] - 1e-6 * abs(fill) <= fill <= ends[1] + 1e-6 * abs(fill)]
        is_suspect = self._invalid(ends).any() or any(map(_customary, ends)) or (self.is_amount and ends[0] <= -1)
        if not (fills or np.isinf(ends).any() or is_suspect):
            return values, 0
        bad = np.isinf(values)
        for fill in fills:
            bad |= np.isclose(values, fill, rtol=2e-7, atol=0)
        for find in (self._outside, self._undeclared, self._codes):
            found = find(values[~bad & ~np.isnan(values)])
            if len(found):
                bad |= np.isin(values, np.asarray(found, values.dtype))
        return np.where(bad, np.nan, values), int(bad.sum())


def not_data(name: str, count: int) -> str:
    return (
        f"{name!r} holds {count} infinite or fill values, flags or values outside its valid range, "
        "which are treated as missing."
    )
