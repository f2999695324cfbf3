"""The whole training record of some cells, in memory."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .types import Array


@dataclass
class Panel:
    """Members follow one another. A small grid is here whole; a large one sends sampled cells and their neighbours."""

    anomalies: Array
    """(row, panel cell), NaN where missing."""
    rows: Array
    """Each row's place in the training track."""
    steps: Array
    """Each row's step on the time axis."""
    members: int
    cells: Array
    """The grid cell of each panel cell, ascending."""
    sampled: Array
    """The panel cells for which anything is learnt."""

    @property
    def runs(self) -> list[slice]:
        """Each member's rows."""
        return [slice(a, b) for a, b in pairwise(np.arange(self.members + 1) * len(self.rows) // self.members)]

    def on_track(self, values: Array) -> Array:
        """Values (row, cell) on a regular axis, with NaN in its gaps."""
        series = np.full((self.rows[-1] + 1, values.shape[1]), np.nan, np.float32)
        series[self.rows] = values
        return series

    def later(self, rows: Array, lead: int) -> Array:
        """The rows ``lead`` steps after these, or -1."""
        wanted = self.rows[rows] + lead
        found = np.minimum(np.searchsorted(self.rows, wanted), len(self.rows) - 1)
        return np.where(self.rows[found] == wanted, found, -1)
