"""What is forecast: at each lead, the mean over a window of steps that begins there."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .checks import whole_number
from .types import Array

# Every lead and every step of a window takes memory; and no record supports a forecast further ahead than this.
_MOST_STEPS, _FURTHEST = 10**5, 10**6


def _read_leads(leads: Any) -> Array:
    """Ascending step counts."""
    listed = np.iterable(leads)
    steps = np.asarray(
        leads[:: max(len(leads) - 1, 1)] if isinstance(leads, range) and len(leads) > _MOST_STEPS else leads
    )
    if steps.ndim != listed or not steps.size or steps.dtype.kind not in "iu" or steps.min() < 0:
        raise ValueError(
            f"leads={leads!r} is not valid: pass a number of steps, or a list of whole steps from 0 up. Leads count "
            "the record's own steps, so three days of daily data are leads=3."
        )
    if steps.max() > _FURTHEST or (len(leads) if listed else leads) > _MOST_STEPS:
        raise ValueError(
            f"leads reaches {steps.max()} steps. Leads count the record's own steps, up to {_MOST_STEPS} of them and "
            f"none past {_FURTHEST}: pass fewer."
        )
    return np.unique(steps).astype(np.int64) if listed else np.arange(int(leads) + 1)


@dataclass(frozen=True, eq=False)
class Target:
    leads: Array
    """Ascending step counts."""
    window: int = 1

    @classmethod
    def of(cls, leads: Any, window: Any = 1) -> "Target":
        """From a caller's keywords."""
        if (steps := whole_number("window", 1 if window is None else window, 1)) > _MOST_STEPS:
            raise ValueError(f"window={steps} is not valid: it counts the record's own steps, up to {_MOST_STEPS}.")
        return cls(_read_leads(leads), steps)

    @property
    def windows(self) -> Array:
        """(lead, step of the window), counted from the init."""
        return self.leads[:, None] + np.arange(self.window)

    @property
    def steps(self) -> Array:
        """Every lead in every window."""
        return np.unique(self.windows)

    @property
    def reach(self) -> int:
        return int(self.leads[-1]) + self.window - 1

    def part(self, span: slice) -> "Target":
        return replace(self, leads=self.leads[span])

    def combine(self, by_step: Iterable[Any]) -> Any:
        """From the values at each step of a window. Forecasts, normals and the truth all come through here."""
        first = next(steps := iter(by_step))
        return first if self.window == 1 else sum(steps, first) / self.window

    def of_steps(self, values: Array) -> Array:
        """From ``steps`` to the leads, along the second axis."""
        places = np.searchsorted(self.steps, self.leads)
        return values if self.window == 1 else self.combine(values[:, places + step] for step in range(self.window))
