"""What the pipeline asks of an expert that forecasts a field.

A ``Learner`` looks at a variable's ``FieldProblem``, and gives a ``Trainer`` for each expert that may pay. The pipeline
carries the trainer's ``Expert`` along the record, asks for its ``Validation``, and from that learns its place in the
stack. Experts see departures: anomalies less the drift, in the climatology's unit, by canonical cell.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..core.issues import Issues
from ..core.types import Array
from ..stats.attribution import InputEffect
from ..stats.stack import ExpertForecast, Prior
from .problem import FieldProblem, Transform

State = dict[str, Array]
"""Arrays (row, ..., cell). One that is handed to an expert also has ``now``, the departures at those rows."""


class InputValues(NamedTuple):
    """Each predictor's and forcing's values (step, column), over the same consecutive steps; and all guidance."""

    first: int
    values: list[Array]
    guidance: Sequence[Issues] = ()
    shift: Array | int = 0
    """By init, if each has a stretch of the values to itself."""

    def rows(self, inits: Array) -> Array:
        return inits - self.first + self.shift


@dataclass
class Inits:
    """What is known at some inits, beside an expert's own state."""

    steps: Array
    transform: Transform
    drift: Callable[[Array], Array | float]
    """From leads to the drift (init, lead, cell) that is expected."""
    inputs: InputValues | None
    estimate: Array
    """(init, cell): what the experts before this one give at the first lead, to stand in for a missing cell."""


class Expert(ABC):
    """A ``@saved`` class. Its methods may be called from several threads."""

    name: str

    @property
    def inputs_needed(self) -> int:
        """How many predictors and forcings the model must have."""
        return 0

    @property
    def guidance_needed(self) -> int:
        """How many variables of guidance."""
        return 0

    @property
    def input_history(self) -> int:
        """How many steps of the predictors and forcings before an init it reads."""
        return 0

    @property
    def parameters(self) -> int:
        """For each cell, in the forecast that ``follow`` gives, whose training errors they flatter."""
        return 0

    @abstractmethod
    def start(self, cells: int) -> State:
        """One row, before any observation."""

    @abstractmethod
    def follow(self, before: State, departures: Array, elapsed: Array, kept: Array) -> tuple[State, Array | None]:
        """The state at the rows of ``departures`` (row, cell) that are ``kept``; each is ``elapsed`` steps on.

        It may also give every row's forecast of the next step, by whose recent errors the spread is then scaled.
        """

    @abstractmethod
    def predict(self, state: State, inits: Inits, leads: Array) -> ExpertForecast:
        """At ascending leads from 1 up."""

    def templates(self, state: State, leads: Array, count: int, rngs: list[np.random.Generator]) -> Array | None:
        """Fields (init, lead, member, cell) whose ranks the members of a pooled field should take, if it has any."""
        return None


@dataclass
class Validation:
    """An expert's forecasts of the sampled cells, each by a fit that lacked its fold; and how it is to be weighed."""

    forecasts: list[ExpertForecast]
    """(row, 1, cell), at the first so many of the leads asked for."""
    reach: float
    """The lead at which its weight has fallen to 0."""
    priors: list[Prior]
    """Of its weight, and of its increment's if it has one."""
    prior_in_modes: Prior | None = None
    """Of its weight within the span of the modes, if that should differ."""
    is_fallback: bool = False
    """Whether it alone forecasts the cells that were constant in training. It may lack only cells that are missing."""
    input_gains: dict[int, float] = field(default_factory=dict)
    """The share of the RMSE that each predictor or forcing removes."""
    holds_to: int = 0
    """Up to this lead its weight stays that of the last validated one."""
    input_effects: list[InputEffect] = field(default_factory=list)


class Trainer(ABC):
    expert: Expert
    """It must be able to ``follow`` at once, and to ``predict`` once it has been validated."""

    @abstractmethod
    def validate(self, rows: Array, leads: Array) -> Validation:
        """From these rows of the panel."""


Learner = Callable[[FieldProblem], list[Trainer]]


def unknown(*shape: int) -> Array:
    """One row of a state that has seen nothing."""
    return np.full((1, *shape), np.nan, np.float32)


def following_history(before: State, departures: Array, elapsed: Array, kept: Array) -> State:
    """``Expert.follow`` for a state that is just a ``history`` (row, step, cell), with NaN in its gaps."""
    memory = before["history"].shape[1]
    rows = memory - 1 + np.minimum(elapsed, memory).cumsum()
    series = unknown(rows[-1] + 1, departures.shape[1])[0]
    series[:memory], series[rows] = before["history"][0], departures
    return {"history": series[rows[kept, None] + np.arange(1 - memory, 1)]}
