"""Everything that a fit learns."""

from dataclasses import field, replace
from typing import Annotated, NamedTuple

import numpy as np

from ..calibration.spread import Calibration
from ..core.arithmetic import evenly
from ..core.saved import derived, saved, unsaved
from ..core.series import Track
from ..core.types import Array
from ..experts.history import HistorySpec
from ..experts.protocol import FittedExpert
from ..forecaster import Group, covers
from ..reading.layout import Layout
from ..reading.levels import Levels, months_of
from ..reading.record import Record
from ..reading.time_axis import TimeAxis
from ..reading.timeline import Timeline
from ..stats.attribution import Attribution
from ..transforms.fourier import waves
from ..transforms.preprocessor import Preprocessor
from .exogenous import HISTORY, OutsideInput
from .guidance import GuidanceInput
from .recipe import Recipe
from .tracking import StackEntry, Tracker

# A regional result carries its cells' levels, so only so many have any; and so many values are enough to show them.
_MOST_LEVELS = 20_000
_LEVEL_VALUES = 2**22


class Mode(NamedTuple):
    """One mode of one variable, and the columns that it takes."""

    number: int
    """Unique in the model. A wave has the same one whichever were kept."""
    preprocessor: Preprocessor
    position: int
    """Among the variable's modes."""
    columns: Array

    @property
    def wavenumber(self) -> tuple[int, ...]:
        basis = self.preprocessor.basis
        return tuple(waves(basis.shape).numbers[basis.wave[self.position]].tolist())

    @property
    def share(self) -> float:
        return float(self.preprocessor.shares[self.position])

    def __str__(self) -> str:
        wave = self.wavenumber
        detail = f" (wavenumber {wave})" if wave and wave != (self.number,) else ""
        return f"mode {self.number} of {self.preprocessor.name!r}{detail}"


def list_modes(preprocessors: list[Preprocessor]) -> list[Mode]:
    """Number the modes of all variables in turn."""
    modes = []
    number = 0
    column = 0
    for preprocessor in preprocessors:
        basis = preprocessor.basis
        for position, (label, width) in enumerate(zip(basis.labels.tolist(), basis.widths.tolist())):
            modes.append(Mode(number + label, preprocessor, position, np.arange(column, column + width)))
            column += width
        number += basis.label_count if basis.kind != "eof" else int(basis.labels.max(initial=-1)) + 1
    return modes


def column_slices(preprocessors: list[Preprocessor]) -> list[slice]:
    """Give the columns that each variable takes."""
    stops = np.cumsum([preprocessor.columns for preprocessor in preprocessors]).tolist()
    return [slice(stop - preprocessor.columns, stop) for stop, preprocessor in zip(stops, preprocessors)]


@saved("variable_model")
class VariableModel:
    """All that belongs to one variable. The forecasters of its modes may be shared with others."""

    preprocessor: Preprocessor
    calibration: Calibration
    tracker: Tracker | None = None
    attribution: Attribution | None = None

    @property
    def stack(self) -> list[StackEntry]:
        return [] if self.tracker is None else self.tracker.stack

    @property
    def experts(self) -> list[FittedExpert]:
        return [entry.expert for entry in self.stack]

    @property
    def needs(self) -> HistorySpec:
        return HistorySpec() if self.tracker is None else self.tracker.needs

    def dims(self) -> dict[str, int]:
        verified = self.calibration.verified
        return {"cell": self.preprocessor.grid.cells} | ({} if verified is None else {"fitted": verified.gain.shape[1]})

    def consistent(self) -> bool:
        inside = all(entry.cells[-1] < self.preprocessor.grid.cells for entry in self.stack)
        return inside and bool(self.stack) == (self.calibration.verified is not None)


@saved("normal")
class Normal:
    """The record that says what is usual. Members follow one another."""

    steps: Annotated[Array, "int: step"]
    values: Annotated[Array, "step _"]
    """By canonical cell."""


@saved("model")
class ModelState:
    """A fitted model, as a file holds it."""

    recipe: Recipe
    coupling: str
    """The coupling used, once "auto" is resolved."""
    layout: Layout
    axis: TimeAxis
    variables: list[VariableModel]
    groups: list[Group]
    period: Annotated[Array, "any: 2"]
    """The first and last training stamps."""
    steps: int
    tail: Track | None
    """The end of the training record; None after training on several members."""
    centre: Annotated[Array, "column"]
    radius: Annotated[Array, "column"]
    """Each column's training mean, and how far from it the column is known to go."""
    normals: dict[str, Normal] = field(default_factory=dict)
    outside: list[OutsideInput] = field(default_factory=list)
    """The predictors, then the forcing."""
    guidance: list[GuidanceInput] = field(default_factory=list)
    too_large: list[str] = field(default_factory=list)
    """The variables whose records were too large to copy into ``normals``."""
    training: Record | None = unsaved(None)
    """The caller's own record of those, until the model is saved."""

    def consistent(self) -> bool:
        labelled = all(
            self.layout.sizes.get(c.name) == dict(zip(c.grid.dims, c.grid.sizes)) for c in self.preprocessors
        )
        counted = sum(preprocessor.columns for preprocessor in self.preprocessors) == self.columns and covers(
            self.groups, self.columns
        )
        counted &= all(
            self.normals[c.name].values.shape[1] == c.grid.cells for c in self.preprocessors if c.name in self.normals
        )
        counted &= not self.uses_points or all(preprocessor.is_complete for preprocessor in self.preprocessors)
        counted &= all(variable.needs.inputs <= len(self.outside) for variable in self.variables)
        counted &= all(variable.needs.guidance <= len(self.guidance) for variable in self.variables)
        effects = [effect for v in self.variables if v.attribution for effect in v.attribution.inputs]
        counted &= all(0 <= effect.source < len(self.outside) for effect in effects)
        drivers = [
            pair for c in self.preprocessors if c.climate.cycles.forced for pair in c.climate.cycles.forced.inputs
        ]
        counted &= all(0 <= one < len(self.outside) and 0 <= at < self.outside[one].width for one, at in drivers)
        return labelled and counted and len(self.preprocessors) == len(self.layout.sizes) > 0

    @property
    def preprocessors(self) -> list[Preprocessor]:
        return [variable.preprocessor for variable in self.variables]

    def with_forcing(self, source: int, steps: Array, values: Array, replaces: bool) -> "ModelState":
        """Let the forced levels follow these values of one input, as ``ForcedTerms.given`` takes them."""
        variables = []
        for variable in self.variables:
            climate = variable.preprocessor.climate
            forced = climate.cycles.forced
            if forced is not None:
                cycles = replace(climate.cycles, forced=forced.given(source, steps, values, replaces))
                variable = replace(
                    variable, preprocessor=replace(variable.preprocessor, climate=replace(climate, cycles=cycles))
                )
            variables.append(variable)
        return replace(self, variables=variables)

    @property
    def timeline(self) -> Timeline:
        return Timeline(self.axis, self.period[:1])

    @derived
    def modes(self) -> list[Mode]:
        return list_modes(self.preprocessors)

    @derived
    def levels(self) -> dict[str, Levels]:
        """What is usual in each cell, of the variables whose cells may come and go."""
        found = {}
        for preprocessor in self.preprocessors:
            grid = preprocessor.grid
            kept = self.normals.get(preprocessor.name)
            may_lack_cells = grid.is_network or (preprocessor.climate.gappy & preprocessor.climate.varying).any()
            if kept and may_lack_cells and grid.cells <= _MOST_LEVELS:
                rows = evenly(len(kept.steps), _LEVEL_VALUES // grid.cells)
                months = months_of(self.timeline.stamps(kept.steps[rows]))
                transform = preprocessor.quantile_transform
                by_ratio = transform is not None and transform.limits == (0, np.inf)
                found[preprocessor.name] = Levels.of(kept.values[rows], months, by_ratio)
        return found

    @property
    def memory(self) -> int:
        return max((group.forecaster.memory for group in self.groups), default=0)

    @property
    def input_history(self) -> int:
        return max([HISTORY, *(variable.needs.input_steps for variable in self.variables)])

    @property
    def uses_points(self) -> bool:
        return any(group.forecaster.uses_points for group in self.groups)

    @property
    def columns(self) -> int:
        return len(self.centre)

    @derived
    def offsets(self) -> Array:
        """What to add to the columns to get coefficients as ``to_modes`` gives them, if the mean is constant."""
        parts = []
        for preprocessor in self.preprocessors:
            basis = preprocessor.basis
            mean = np.nan_to_num(preprocessor.climate.coefficients)
            plain = len(mean) == 1 and basis.patterns is None
            parts.append(basis.to_columns(basis.project(plain * mean[:1]))[0])
        return np.concatenate(parts)

    @derived
    def limits(self) -> Array:
        """The limits (2, column) beyond which an observation is outside what was learnt."""
        # A mode that holds little variance must stray further before it is worth a warning.
        margins = [1.5 if m.share > 0.05 else 3.0 if m.share > 1e-6 else np.inf for m in self.modes for _ in m.columns]
        return self.centre + np.outer([-1, 1], self.radius * margins)
