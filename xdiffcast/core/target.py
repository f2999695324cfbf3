"""What is forecast: at each lead, the mean, sum or extreme over a window of steps that begins there."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from .checks import one_of, whole_number
from .months import Season
from .types import Array

# Every lead and every step of a window takes memory; and no record supports a forecast further ahead than this.
_MOST_STEPS = 10**5
_FURTHEST = 10**6
HOWS = {"mean": "mean", "sum": "sum", "max": "maximum", "min": "minimum"}
"""Each with its name in CF's ``cell_methods``."""


def _read_leads(leads: Any) -> Array:
    """Read the ``leads`` argument as ascending step counts."""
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
    """The leads, and how each one's window of steps is combined."""

    leads: Array
    """Ascending step counts."""
    window: int = 1
    how: str = "mean"
    season: Season | None = None
    """Each init then has its own lead and window, which ``Timeline.windows`` gives."""
    anomaly: bool = False
    spell: int = 0
    """If an event is to last so many steps, the window's steps are not combined."""

    @classmethod
    def of(
        cls, leads: Any, window: Any = 1, how: Any = "mean", season: Any = None, anomaly: Any = False, spell: Any = None
    ) -> "Target":
        """Check a caller's keywords, and make their target."""
        steps = whole_number("window", 1 if window is None else window, 1)
        if steps > _MOST_STEPS:
            raise ValueError(f"window={steps} is not valid: it counts the record's own steps, up to {_MOST_STEPS}.")
        one_of("how", how, list(HOWS))
        one_of("anomaly", bool(anomaly) if isinstance(anomaly, np.bool_) else anomaly, (False, True))
        if season is not None and (leads is not None or steps > 1):
            raise ValueError("season= takes the place of leads= and window=. Pass either it or them.")
        if season is None and leads is None:
            raise TypeError("Say when the forecast is for: pass leads=, as in leads=6, or season=, as in season='DJF'.")
        if spell is not None and how != "mean":
            raise ValueError(f"A spell is of single steps, which how={how!r} would combine. Leave out how= or spell=.")
        return cls(
            _read_leads([1] if leads is None else leads),
            steps,
            how,
            None if season is None else Season.of(season),
            bool(anomaly),
            0 if spell is None else whole_number("spell", spell, 1),
        )

    @property
    def windows(self) -> Array:
        """The steps (lead, step of the window) of each window, counted from the init."""
        return self.leads[:, None] + np.arange(self.window)

    @property
    def steps(self) -> Array:
        """Every step that is in some window, ascending."""
        return np.unique(self.windows)

    @property
    def last_step(self) -> int:
        return int(self.leads[-1]) + self.window - 1

    @property
    def is_linear(self) -> bool:
        return not self.spell and (self.how in ("mean", "sum") or self.window == 1)

    def part(self, span: slice) -> "Target":
        return replace(self, leads=self.leads[span])

    def combine(self, by_step: Iterable[Any], lengths: Iterable[Any] | None = None) -> Any:
        """Combine the values at each step of a window. Forecasts, normals and the truth all come through here.

        The sum of a rate takes the ``lengths`` of the steps.
        """
        if self.how in ("max", "min"):
            return reduce(np.maximum if self.how == "max" else np.minimum, by_step)
        steps = iter(by_step) if lengths is None else (values * length for values, length in zip(by_step, lengths))
        total = sum(steps, next(steps))
        return total / self.window if self.how == "mean" and self.window > 1 else total

    def by_step(self, values: Array) -> Iterable[Array]:
        """Split values (init, step, ...) into one array (init, lead, ...) for each step of the window."""
        places = np.searchsorted(self.steps, self.leads)
        return [values] if self.window == 1 else (values[:, places + step] for step in range(self.window))

    def of_steps(self, values: Array, lengths: Array | None = None) -> Array:
        """Combine values (init, step, ...) into (init, lead, ...), with any lengths (init, lead, window)."""
        if lengths is None:
            return self.combine(self.by_step(values))
        shape = (self.window, *lengths.shape[:2], *[1] * (values.ndim - 2))
        return self.combine(self.by_step(values), np.moveaxis(lengths, 2, 0).reshape(shape).astype(values.dtype))

    def has_spell(self, happened: Iterable[Any]) -> Any:
        """Tell whether ``spell`` of a window's steps in a row are true."""
        run = 0
        found = False
        for step in happened:
            run = (run + np.int32(1)) * step
            found = found | (run >= self.spell)
        return found
