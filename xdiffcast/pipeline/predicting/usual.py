"""Tables of what is usual, by the time of year and of day."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.seasons import NEARLY_TWO
from ...core.types import Array
from ...reading.time_axis import TimeAxis

FEWEST_VALUES = 3
"""A cell with fewer has no normal."""


class Seasons(NamedTuple):
    """The cycles by which a normal record is divided, in steps."""

    year: float | None
    day: int

    @classmethod
    def of(cls, axis: TimeAxis, steps: Array) -> "Seasons":
        year = axis.steps_per_year or 0
        day = axis.steps_per_day or 0
        length = np.ptp(steps) + 1
        daily = day > NEARLY_TWO and abs(day - round(day)) < 1e-6 and len(steps) >= FEWEST_VALUES * day
        return cls(year if year > NEARLY_TWO and length >= NEARLY_TWO * year else None, round(day) if daily else 1)

    def __call__(self, steps: Array) -> Array:
        """Give the step that stands for the time of year and of day of each of these."""
        hours = steps % self.day
        if self.year is None:
            return hours
        days = np.round((steps - hours) % self.year / self.day).astype(int)
        return days * self.day + hours


@dataclass
class Table:
    """Values by the time of year and of day at which a window begins."""

    season_of: Seasons
    seasons: Array
    examples: Array
    """For each, a step that has it, in the middle of the training period."""
    values: Array
    """Their first axis is the season."""
    steps: int = 0
    """If it is of single steps: how many of them a window has."""

    def at(self, valid: Array) -> Array:
        steps = valid[..., None] + np.arange(self.steps) if self.steps else valid
        return self.values[np.searchsorted(self.seasons, self.season_of(steps))]

    def part(self, index: int | slice) -> "Table":
        return replace(self, values=self.values[:, index])
