"""Finding values that are not data: infinities, flags, undecoded fill values and what lies outside the valid range."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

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
_TAIL_VALUES, _APART_IF_SINGLE = 10, 3
# Arithmetic keeps attributes that it has made untrue. Flags are few, so a range that many values break is stale.
_STALE_SHARE, _MOST_FLAGS = 0.05, 20
_UNLIMITED = (-np.inf, np.inf)


def _numbers(attrs: Mapping[Any, Any], *keys: str) -> list[float]:
    groups = [np.ravel(attrs[key]) for key in keys if key in attrs]
    return [float(value) for group in groups if group.dtype.kind in "iuf" for value in group if not np.isnan(value)]


def valid_range(attrs: Mapping[Any, Any]) -> tuple[float, float]:
    if len(both := _numbers(attrs, "valid_range")) == 2:
        return min(both), max(both)
    return max(_numbers(attrs, "valid_min"), default=-np.inf), min(_numbers(attrs, "valid_max"), default=np.inf)


def is_categorical(attrs: Mapping[Any, Any]) -> bool:
    """Whether its flags are its data, and not marks among measurements."""
    flags, (low, high) = _numbers(attrs, "flag_values", "flag_masks"), valid_range(attrs)
    unitless = str(attrs.get("units", "")).strip() in ("", "1")
    return len(flags) > 1 and unitless and min(flags) <= 1 and all(low <= f <= high and f % 1 == 0 for f in flags)


def _customary(value: Any) -> bool:
    return bool(_CUSTOMARY.fullmatch(f"{value:.5e}")) and abs(float(f"{value:.5e}") - value) <= 3e-6 * abs(value)


def _fills_apart(good: Array) -> list[float]:
    """The customary values at either end that stand apart from all the others."""
    distinct, counts = np.unique(good, return_counts=True)
    found = []
    for sign in (1, -1):
        values, times = distinct[::sign].astype(float), counts[::sign]
        first = next((i for i, value in enumerate(values[:_TAIL_VALUES]) if not _customary(value)), None)
        rest = values[first : first + _TAIL_VALUES] if first is not None else values[:0]
        for value, count in zip(values[:first][:_TAIL_VALUES], times):
            if len(rest) < 2:
                apart = value <= -99 or abs(value) > 1e19
            else:
                apart = abs(value - rest[0]) > np.ptp(rest) * (1 if count > 1 else _APART_IF_SINGLE)
                apart |= value < 0 <= rest[0] and sign == 1
            found += [value] * bool(apart)
    return found


@saved("screen", frozen=True)
class Screen:
    fills: tuple[float, ...] = ()
    valid: tuple[float, ...] = _UNLIMITED
    seen: tuple[float, ...] | None = None
    """The range of the training data. Given that, each value is judged alone, whatever comes with it."""
    margin: float = 0.1
    """As a share of that range: a customary fill value that lies this far outside it is one."""

    def consistent(self) -> bool:
        return len(self.valid) == 2 and (self.seen is None or len(self.seen) == 2)

    def told(self, attrs: Mapping[Any, Any]) -> "Screen":
        """With what these attributes declare too."""
        keys = ("_FillValue", "missing_value", *["flag_values"] * (not is_categorical(attrs)))
        valid = self.valid if valid_range(attrs) == _UNLIMITED else valid_range(attrs)
        return replace(self, fills=tuple(sorted({*self.fills, *_numbers(attrs, *keys)})), valid=valid)

    def _invalid(self, values: Array) -> Array:
        """Beyond the valid range by more than rounding."""
        size = max((abs(end) for end in self.valid if np.isfinite(end)), default=0)
        return (values < self.valid[0] - 1e-4 * size - 1e-7) | (values > self.valid[1] + 1e-4 * size + 1e-7)

    def _outside(self, good: Array) -> Array:
        if self.seen is not None:
            return good[:0] if self._invalid(np.array(self.seen)).any() else good[self._invalid(good)]
        outside = good[self._invalid(good)]
        stale = outside.size > _STALE_SHARE * good.size and len(np.unique(outside)) > _MOST_FLAGS
        return good[:0] if stale else outside

    def _undeclared(self, good: Array) -> list[float]:
        if self.seen is None:
            return _fills_apart(good) if good.size and (_customary(good.min()) or _customary(good.max())) else []
        low, high = self.seen
        margin = self.margin * (high - low)
        beyond = np.unique(good[(good < (max(low - margin, 0) if low >= 0 else low - margin)) | (good > high + margin)])
        return list(filter(_customary, {*beyond[:_TAIL_VALUES].tolist(), *beyond[-_TAIL_VALUES:].tolist()}))

    def __call__(self, values: Array) -> tuple[Array, int]:
        """The floating-point values with NaN for whatever is not data, and how many those were."""
        ends = np.array([np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)], float)
        fills = [fill for fill in self.fills if ends[0] - 1e-6 * abs(fill) <= fill <= ends[1] + 1e-6 * abs(fill)]
        if not (fills or np.isinf(ends).any() or self._invalid(ends).any() or any(map(_customary, ends))):
            return values, 0
        bad = np.isinf(values)
        for fill in fills:
            bad |= np.isclose(values, fill, rtol=2e-7, atol=0)
        for find in (self._outside, self._undeclared):
            if len(found := find(values[~bad & ~np.isnan(values)])):
                bad |= np.isin(values, np.asarray(found, values.dtype))
        return np.where(bad, np.nan, values), int(bad.sum())


def not_data(name: str, count: int) -> str:
    return (
        f"{name!r} holds {count} infinite or fill values, flags or values outside its valid range, "
        "which are treated as missing."
    )
