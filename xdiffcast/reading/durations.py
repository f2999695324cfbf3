"""Durations, such as ``"14D"``, as counts of a record's steps."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..core.checks import is_duration
from ..core.target import Target
from .time_axis import TimeAxis

# pandas has no fixed length for these.
_MONTHS = re.compile(r"\s*(\d+)\s*(?:(M[SE]?|months?)|Y[SE]?|years?)\s*")


def _steps_in(duration: str, axis: TimeAxis) -> float | None:
    found = _MONTHS.fullmatch(duration)
    if found:
        per_year = axis.steps_per_year if axis.kind in ("months", "periods", "numeric") else None
        return per_year and int(found[1]) * per_year / (12 if found[2] else 1)
    if not re.search("[a-zA-Z:]", duration):  # pandas would take it for nanoseconds
        return None
    try:
        days = pd.Timedelta(duration) / pd.Timedelta(days=1)
    except ValueError:
        return None
    return None if axis.kind == "months" else axis.steps_per_day and days * axis.steps_per_day


def in_steps(keyword: str, given: Any, axis: TimeAxis) -> Any:
    """Replace any duration in what was given by a whole number of steps."""
    if is_duration(given):
        steps = _steps_in(duration_text(given), axis)
        if steps is None or not np.isfinite(steps) or abs(steps - round(steps)) > 1e-3:
            raise ValueError(
                f"{keyword}={given!r} is no whole number of steps of {axis.describe()}. Pass a number of steps, or a "
                "duration such as '14D' or '6h'; or '3M' for a record of months."
            )
        return round(steps)
    if np.iterable(given) and not isinstance(given, range):
        items = list(getattr(given, "values", given))
        return [in_steps(keyword, one, axis) for one in items] if any(map(is_duration, items)) else given
    return given


def target_on(axis: TimeAxis, leads: Any, window: Any = 1, *options: Any, **keywords: Any) -> Target:
    """Make a Target, as ``Target.of`` does, from leads and a window that may be durations."""
    return Target.of(in_steps("leads", leads, axis), in_steps("window", window, axis), *options, **keywords)


def duration_text(duration: Any) -> str:
    if isinstance(duration, np.timedelta64) and np.datetime_data(duration.dtype)[0] in "MY":
        return f"{duration.astype('m8[M]').astype(int)}M"
    return duration if isinstance(duration, str) else str(pd.Timedelta(duration))
