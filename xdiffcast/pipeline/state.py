"""Everything that a fit learns."""

from typing import NamedTuple

import numpy as np

from ..core.forecaster import Group
from ..core.saved import derived, saved
from ..core.series import Track
from ..core.types import Array
from ..encoding.codec import FieldCodec
from ..encoding.fourier import waves
from ..reading.record import Layout
from ..reading.time_axis import TimeAxis


class Mode(NamedTuple):
    number: int
    """Unique in the model, and the same whichever modes were kept."""
    variable: FieldCodec
    position: int
    """Among the variable's modes."""
    columns: Array

    @property
    def wavenumber(self) -> tuple[int, ...]:
        transform = self.variable.transform
        return tuple(waves(transform.shape).numbers[transform.wave[self.position]].tolist())

    @property
    def share(self) -> float:
        return float(self.variable.shares[self.position])

    def __str__(self) -> str:
        wave = self.wavenumber
        detail = f" (wavenumber {wave})" if wave and wave != (self.number,) else ""
        return f"mode {self.number} of {self.variable.name!r}{detail}"


def list_modes(variables: list[FieldCodec]) -> list[Mode]:
    modes, number, column = [], 0, 0
    for variable in variables:
        transform = variable.transform
        for position, (label, width) in enumerate(zip(transform.labels.tolist(), transform.widths.tolist())):
            modes.append(Mode(number + label, variable, position, np.arange(column, column + width)))
            column += width
        number += transform.label_count
    return modes


def column_slices(variables: list[FieldCodec]) -> list[slice]:
    stops = np.cumsum([variable.columns for variable in variables]).tolist()
    return [slice(stop - variable.columns, stop) for stop, variable in zip(stops, variables)]


@saved("fitted")
class ModelState:
    name: str
    """The method or baseline."""
    coupling: str
    layout: Layout
    axis: TimeAxis
    variables: list[FieldCodec]
    groups: list[Group]
    period: Array
    """The first and last training stamps."""
    steps: int
    tail: Track | None
    """The end of the training record; None after training on several members."""
    centre: Array
    radius: Array
    """Each column's training mean, and how far from it the column is known to go."""

    @derived
    def modes(self) -> list[Mode]:
        return list_modes(self.variables)

    @property
    def memory(self) -> int:
        return max((group.forecaster.memory for group in self.groups), default=0)

    @property
    def columns(self) -> int:
        return len(self.centre)

    @derived
    def offsets(self) -> Array:
        """What to add to the columns to get coefficients as ``to_modes`` gives them, if the mean is constant."""
        parts = []
        for variable in self.variables:
            transform, mean = variable.transform, np.nan_to_num(variable.climate.coefficients)
            plain = len(mean) == 1 and transform.patterns is None
            parts.append(transform.to_columns(transform.project(plain * mean[:1]))[0])
        return np.concatenate(parts)

    @derived
    def limits(self) -> Array:
        """(2, column): beyond these, an observation is outside what was learnt."""
        # A mode that holds little variance must stray further before it is worth a warning.
        margins = [1.5 if m.share > 0.05 else 3.0 if m.share > 1e-6 else np.inf for m in self.modes for _ in m.columns]
        return self.centre + np.outer([-1, 1], self.radius * margins)
