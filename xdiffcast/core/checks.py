"""Checks of scalar arguments."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name}={value!r} is not valid: pass a whole number of at least {least}.")
    return int(value)


def finite_number(name: str, value: Any, least: float = -math.inf) -> float:
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value) or value < least:
        bound = f" of at least {least:g}" if math.isfinite(least) else ""
        raise ValueError(f"{name}={value!r} is not valid: pass a finite number{bound}.")
    return float(value)


def one_of(name: str, value: Any, choices: Sequence[Any]) -> None:
    if not isinstance(value, str | bool | None) or value not in choices:
        raise ValueError(f"{name}={value!r} is unknown: choose from {', '.join(map(repr, choices))}.")
