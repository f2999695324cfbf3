"""What the pipeline asks of an expert that forecasts the cells of a field.

An expert is made in two stages, so that its cost follows the block and not the grid.

1. A ``Chooser`` looks at a sample of the cells. It settles whatever the cells share, such as a penalty, and returns a
   ``ChosenExpert``; or nothing, if the expert cannot pay.
2. ``ChosenExpert.fit`` is given each block of cells in turn. It returns a ``FittedExpert`` for those of them that it
   suits, with forecasts that were made without each fold. From these the pipeline learns its weight in each cell.

A fitted expert has no state: it forecasts from the ``History`` that it asks for. Experts see departures, which are the
anomalies less the drift, in the climatology's unit.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.issues import Issues
from ..core.series import take_rows
from ..core.types import Array
from ..stats.attribution import InputEffect
from ..stats.stack import ExpertForecast, Prior
from .history import History, HistorySpec
from .training_data import Sample, TrainingData, Transform


class InputValues(NamedTuple):
    """Each predictor's and forcing's values (step, column), over the same consecutive steps; and all guidance."""

    first: int
    values: list[Array]
    guidance: Sequence[Issues] = ()
    shift: Array | int = 0
    """By init, if each has a stretch of the values to itself."""

    def rows(self, inits: Array) -> Array:
        """Give the row of the values at each init."""
        return inits - self.first + self.shift


@dataclass
class Known:
    """What is known at some inits beside the history, for the cells that one expert forecasts."""

    cells: Array | slice
    """Their positions on the grid, which has ``grid_cells``."""
    grid_cells: int
    transform: Transform
    drift: Callable[[Array], Array | float]
    """From leads to the drift (init, lead, cell) that is expected."""
    inputs: InputValues | None
    estimate: Array
    """(init, cell): what the experts before this one give at the first lead, to stand in for a missing value."""

    def cycle(self, steps: Array) -> Array:
        """Give the climatology less its mean (step, cell)."""
        return self.transform.cycle(steps, self.cells)

    def at_cells(self, values: Array) -> Array:
        """Select the expert's cells (step, cell) from the columns of an input that is on the same grid."""
        return values[:, -self.grid_cells :][:, self.cells]


class FittedExpert(ABC):
    """An expert that can forecast. It is a ``@saved`` class, and may be called from several threads."""

    name: str

    @property
    def needs(self) -> HistorySpec:
        """How much history it reads."""
        return HistorySpec()

    @abstractmethod
    def predict(self, history: History, known: Known, leads: Array) -> ExpertForecast:
        """Forecast its cells (init, lead, cell), at ascending leads from 1 up."""

    def templates(self, history: History, leads: Array, count: int, rngs: list[np.random.Generator]) -> Array | None:
        """Make any fields (init, lead, member, cell) whose ranks a pooled field's members should take."""
        return None


@dataclass
class BlockFit:
    """An expert that was fitted to some cells of a block, its held-out forecasts, and how it is to be weighed."""

    expert: FittedExpert
    columns: Array
    """The positions of those cells in the block."""
    forecasts: list[ExpertForecast]
    """(scored row, 1, cell), at the first so many of the block's leads."""
    max_lead: float
    """The lead at which its weight has fallen to 0."""
    priors: list[Prior]
    """Of its weight, and of its increment's if it has one."""
    holds_to: int = 0
    """Up to this lead its weight stays that of the last validated one."""
    prior_in_modes: Prior | None = None
    """Of its weight within the span of the modes, if that should differ."""
    next_step: Array | None = None
    """(row, cell): the first expert's forecasts at lead 1 from every row, whose recent errors scale the spread."""
    parameters: int = 0
    """For each cell, in those forecasts, whose training errors they flatter."""
    least_gain: float = -np.inf
    """It is dropped unless it removes this share of its cells' held-out RMSE."""


class ChosenExpert(ABC):
    """The settings that all blocks share."""

    input_gains: Mapping[int, float] = {}
    """The share of the RMSE that each predictor or forcing removes."""
    input_effects: Sequence[InputEffect] = ()

    @abstractmethod
    def fit(self, block: TrainingData, errors: Array) -> BlockFit | None:
        """Fit the cells of a block that the expert suits, or give None if it suits none.

        ``errors`` (lead, scored row, cell) are those of the experts before it, and are zero where unknown. If they
        have no leads, then none is scored, and held-out forecasts may be left out.
        """

    @property
    def joined_cells(self) -> Array | None:
        """The grid cells, if one expert is to forecast them all in place of the blocks' own."""
        return None

    def join(self, parts: list[FittedExpert], owners: Array) -> FittedExpert:
        """Join the blocks' experts into the one that forecasts ``joined_cells``.

        ``owners`` gives each of those cells' positions among the cells of the parts, or the nearest's.
        """
        return parts[0]


@dataclass
class WholeField(ChosenExpert):
    """An expert that reads whole fields. It is fitted as it is chosen, and a block only looks up its forecasts."""

    expert: FittedExpert
    cells: Array
    """The grid cells that it reads and forecasts."""
    validated: Array
    """Those of them, ascending, of which there are held-out forecasts."""
    rows: Array
    """The row of the record from which each of those forecasts was made."""
    forecast: ExpertForecast
    """(row, lead, validated cell)"""
    max_lead: float
    prior: Prior
    holds_to: int = 0

    def fit(self, block: TrainingData, errors: Array) -> BlockFit | None:
        _, columns, places = np.intersect1d(block.cells, self.validated, return_indices=True)
        if not columns.size:
            return None
        positions = np.full(len(block.time), -1)
        positions[self.rows] = np.arange(len(self.rows))
        rows = positions[block.scored]
        forecasts = []
        for lead in range(min(len(block.leads), self.forecast.mean.shape[1])):
            mean, activity = (
                None if part is None else take_rows(part[:, lead, places], rows)[:, None].astype(np.float32)
                for part in (self.forecast.mean, self.forecast.activity)
            )
            forecasts.append(ExpertForecast(np.asarray(mean), activity=activity))
        return BlockFit(self.expert, columns, forecasts, self.max_lead, [self.prior], self.holds_to)

    @property
    def joined_cells(self) -> Array:
        return self.cells


Chooser = Callable[[Sample], list[ChosenExpert]]
