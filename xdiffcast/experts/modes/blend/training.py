"""A standardised training series."""

from dataclasses import dataclass

import numpy as np

from ....core.series import complete_rows, run_lengths
from ....core.types import Array
from .designs import Lookback

# Past this, a group is a field's patterns, whose designs are costly and differ little in skill. Racing those of a few
# series saves little, and cost the ENSO indices skill.
_MANY_MODES = 12


@dataclass
class Training:
    """Modes (step, mode), with what every regression on them needs."""

    series: Array
    season: Array | None
    season_step: float

    def __post_init__(self) -> None:
        self.complete = complete_rows(self.series)
        self.is_large = self.series.shape[1] > _MANY_MODES
        self.runs = run_lengths(self.complete)
        self._padded = np.nan_to_num(np.pad(self.series, ((0, 1), (0, 0))))
        self._everything = Lookback(self.series, np.arange(len(self.series)), self.season)

    def history(self, rows: Array) -> Lookback:
        return self._everything.subset(rows)

    def rows(self, span: int) -> Array:
        """The rows whose last ``span`` steps are unbroken."""
        return np.flatnonzero(self.runs >= span)

    def known(self, rows: Array, leads: Array) -> Array:
        """Whether each row's future at each lead is in the record."""
        return np.append(self.complete, False)[np.minimum(rows[:, None] + leads, len(self.series))]

    def futures(self, rows: Array, leads: Array) -> Array:
        """Axes (row, lead, mode), with zero where unknown."""
        return self._padded[np.minimum(rows[:, None] + leads, len(self.series))]
