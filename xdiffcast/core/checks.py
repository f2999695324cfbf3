"""Checks of scalar arguments."""

import math
from collections.abc import Mapping, Sequence
from datetime import timedelta
from numbers import Integral, Real
from typing import Any

import numpy as np

Noise = float | Mapping[str, float] | None


def whole_number(name: str, value: Any, least: int) -> int:
    """Check that the argument ``name`` is an integer of at least ``least``, and return it."""
    is_duration = getattr(getattr(value, "dtype", None), "kind", "") == "m"  # NumPy counts those as integers
    if isinstance(value, bool) or not isinstance(value, Integral) or is_duration or int(value) < least:
        raise ValueError(f"{name}={value!r} is not valid: pass a whole number of at least {least}.")
    return int(value)


def finite_number(name: str, value: Any, least: float = -math.inf) -> float:
    """Check that the argument ``name`` is a finite number of at least ``least``, and return it."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value) or value < least:
        bound = f" of at least {least:g}" if math.isfinite(least) else ""
        raise ValueError(f"{name}={value!r} is not valid: pass a finite number{bound}.")
    return float(value)


def one_of(name: str, value: Any, choices: Sequence[Any]) -> None:
    """Check that the argument ``name`` is one of the choices."""
    if not isinstance(value, str | bool | None) or value not in choices:
        raise ValueError(f"{name}={value!r} is unknown: choose from {', '.join(map(repr, choices))}.")


def by_variable(noise: Any, names: Sequence[str]) -> dict[str, Any]:
    """Turn one ``noise_variance``, or a mapping of some, into an entry for every variable."""
    if isinstance(noise, Mapping):
        unknown = [name for name in noise if name not in names]
        if unknown:
            raise ValueError(f"noise_variance names {unknown}, but the variables are {list(names)}. Correct the keys.")
        return {name: noise.get(name) for name in names}
    return dict.fromkeys(names, noise)


def noise_by_variable(noise: Noise, names: Sequence[str]) -> dict[str, float | None]:
    """Give every variable its noise variance, checked to be a number or None."""
    return {
        name: None if v is None else finite_number("noise_variance", v, 0.0)
        for name, v in by_variable(noise, names).items()
    }


def is_duration(value: Any) -> bool:
    return isinstance(value, str | timedelta | np.timedelta64)
