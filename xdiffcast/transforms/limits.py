"""Finding a variable's physical limits, from its metadata and from values that pile up at an end."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.types import Array
from ..reading.screening import described, is_amount, valid_range

Limits = tuple[float, float]
NONE: Limits = (-np.inf, np.inf)
# Packing into 16 bits leaves a zero up to this share of the range away from zero.
ROUNDING = 4e-5
# A continuous variable reaches its extreme just once.
_PILE_SHARE = 0.01
_FEWEST_PILED = 5

_UNBOUNDED = re.compile(r"anomal|temperature|tendency|difference|departure|_minus_|standardi[sz]ed")
_TEMPERATURE_UNITS = re.compile(r"k|kelvin|(deg(rees?)?|°)[ _]?(c|k|f|celsius|kelvin|fahrenheit)|celsius")
_FRACTIONS = re.compile(
    r"area.fraction|ice.(concentration|fraction|cover)|cloud.(cover|fraction)|snow.cover|^(siconc|sic|fice|aice|icec|ci|tcc|clt)$"
)
# These have limits too, but many records never come near them, and are then better off without.
_HUMIDITY = re.compile(r"relative.humidity|^(hurs?|rh2?m?|rhum)$")
_POSITIVE = re.compile(
    r"specific.humidity|wave.*height|irradiance|downwelling.shortwave|sunshine|visibility|(mass|mole|number).concentration"
    r"|soil.moisture|moisture.content|optical.(depth|thickness)"
)
_CONCENTRATION_UNITS = re.compile(r"pp[mbt]v?|[uµμnm]g ?/? ?(m\W*3|l\W*1?)")


@dataclass
class Extremes:
    """The lowest and highest values of the cells that vary, and how many values lie at each."""

    low: float
    high: float
    at_low: int
    at_high: int
    count: int

    @property
    def rounding(self) -> float:
        return ROUNDING * (self.high - self.low)


def as_limits(name: str, given: Any) -> Limits:
    """Check the pair that the user passed as ``limits=``."""
    try:
        low, high = (default if end is None else float(end) for end, default in zip(given, NONE, strict=True))
    except (TypeError, ValueError):
        low = high = np.nan
    if isinstance(given, str) or not low < high:
        raise ValueError(
            f"limits={given!r} is not valid{name and f' for {name!r}'}: pass 'auto', None, a pair such as (0, None) or "
            "(0, 1), or a mapping from variables to those."
        )
    return low, high


def find_limits(name: str, attrs: Mapping[Any, Any], extremes: Extremes) -> tuple[Limits, Limits]:
    """Give the limits that the metadata state and the data obey, and the ends at which the data pile up."""
    words, units = described(name, attrs)
    margin = extremes.rounding
    if any(map(_UNBOUNDED.search, words)) or _TEMPERATURE_UNITS.fullmatch(units):
        return NONE, NONE
    low, high = valid_range(attrs)
    # A declared range that the data never come near is a check on their storage, and no part of their nature.
    near = 0.1 * (extremes.high - extremes.low)
    low = low if -margin <= extremes.low - low < near else -np.inf
    high = high if -margin <= high - extremes.high < near else np.inf
    if extremes.low >= -margin:
        if any(map(_FRACTIONS.search, words)):
            whole = 100.0 if units in ("%", "percent") or extremes.high > 1.5 else 1.0
            low = 0.0
            high = whole if extremes.high <= whole + margin else high
        elif is_amount(name, attrs):
            low = max(low, 0.0)
        elif any(map(_HUMIDITY.search, words)):
            whole = 100.0 if extremes.high > 1.5 else 1.0
            if extremes.high <= whole + margin and min(extremes.low, whole - extremes.high) < near:
                low = 0.0
                high = whole
        elif (any(map(_POSITIVE.search, words)) or _CONCENTRATION_UNITS.fullmatch(units)) and extremes.low < near:
            low = max(low, 0.0)

    def piled(end: float, count: int, otherwise: float) -> float:
        if count < max(_FEWEST_PILED, _PILE_SHARE * extremes.count):
            return otherwise
        return next((plain for plain in (0.0, 1.0, 100.0) if abs(end - plain) <= margin), end)

    return (low, high), (piled(extremes.low, extremes.at_low, -np.inf), piled(extremes.high, extremes.at_high, np.inf))


def is_a_pile(sample: Array, end: float, rounding: float) -> bool:
    """Test whether more values lie at the end than rounding puts on any one value, as in whole numbers."""
    at_end = np.abs(sample - end) <= rounding
    inner = sample[~at_end & (sample > np.nanmin(sample) + rounding) & (sample < np.nanmax(sample) - rounding)]
    return bool(at_end.sum() > 1.5 * np.unique(inner, return_counts=True)[1].max(initial=0))
