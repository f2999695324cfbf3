"""All that is remembered of a variable's cells: its last few fields, and running means."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from ..core.saved import saved
from ..core.sizes import Sized
from ..core.types import Array


@dataclass(frozen=True)
class HistorySpec:
    """How much of the past an expert reads."""

    frames: int = 1
    """The departures at so many steps, up to and including the init."""
    scales: tuple[float, ...] = ()
    """The time scales of running means of the departures, in steps."""
    input_steps: int = 0
    """Steps of the predictors and forcings before the init."""
    inputs: int = 0
    """How many predictors and forcings the model must have."""
    guidance: int = 0
    """How many variables of guidance."""

    def __or__(self, other: "HistorySpec") -> "HistorySpec":
        return HistorySpec(
            max(self.frames, other.frames),
            tuple(dict.fromkeys(self.scales + other.scales)),
            max(self.input_steps, other.input_steps),
            max(self.inputs, other.inputs),
            max(self.guidance, other.guidance),
        )


def unknown(*shape: int) -> Array:
    """Make an array of NaN in single precision."""
    return np.full(shape, np.nan, np.float32)


@saved("history")
class History(Sized):
    """What is remembered at some steps, each of which is a row. The arrays' last axis is the cell."""

    steps: Annotated[Array, "int: row"]
    observed: Annotated[Array, "row cell"]
    """The anomalies."""
    frames: Annotated[Array, "row _ cell"]
    """The departures at consecutive steps, of which the last is the row's own; NaN where missing."""
    means: Annotated[Array, "row _ cell"]
    scales: tuple[float, ...]
    """Of the running ``means`` of the departures, in which a missing value counts as zero."""
    drift: Annotated[Array, "row drift_part cell"] | None = None
    expected: Annotated[Array, "row cell"] | None = None
    """The first expert's forecast of the next step's anomaly."""
    recent: Annotated[Array, "row 2 cell"] | None = None
    """Running mean squares of its errors, and of the departures."""
    evidence: Annotated[Array, "row 2 cell"] | None = None
    """The share of each of those means that has been observed."""
    spell: Annotated[Array, "row 2 cell"] | None = None
    """The mean square of just the last few one-step errors, and its evidence."""

    @classmethod
    def blank(cls, step: int, cells: int, spec: HistorySpec) -> "History":
        """Make one row, at a step up to which nothing has been seen."""
        means = np.zeros((1, len(spec.scales), cells), np.float32)
        return cls(np.array([step]), unknown(1, cells), unknown(1, spec.frames, cells), means, spec.scales)

    @property
    def arrays(self) -> dict[str, Array]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    @property
    def now(self) -> Array:
        """The newest departures (row, cell)."""
        return self.frames[:, -1]

    def running_means(self, scales: Array) -> Array:
        """Select the running means (row, scale, cell) at these time scales."""
        return self.means[:, [self.scales.index(scale) for scale in scales.tolist()]]

    def rows(self, index: Array | slice) -> "History":
        chosen: dict[str, Any] = {name: values[index] for name, values in self.arrays.items()}
        return replace(self, **chosen)

    def of_cells(self, cells: Array | slice, frames: int) -> "History":
        """Select what an expert is shown: its own cells, and the last so many frames."""
        drift = None if self.drift is None else self.drift[..., cells]
        last = self.frames[:, -frames:][..., cells]
        return History(self.steps, self.observed[:, cells], last, self.means[..., cells], self.scales, drift)

    @staticmethod
    def join(parts: Sequence["History"]) -> "History":
        if len(parts) == 1:
            return parts[0]
        joined: dict[str, Any] = {
            name: np.concatenate([vars(part)[name] for part in parts]) for name in parts[0].arrays
        }
        return replace(parts[0], **joined)


def frames_at(earlier: Array, departures: Array, elapsed: Array, kept: Array | slice) -> Array:
    """Cut a block of observations into windows of consecutive steps.

    Parameters
    ----------
    earlier
        (frame, cell): the window at the last step before the block.
    departures
        (row, cell)
    elapsed
        (row,): the steps since the row before. Those that were skipped become NaN.
    kept
        The rows at which a window is wanted.

    Returns
    -------
    (kept row, frame, cell), oldest frame first.
    """
    count = len(earlier)
    places = count - 1 + np.minimum(elapsed, count).cumsum()
    series = unknown(places[-1] + 1, departures.shape[1])
    series[:count] = earlier
    series[places] = departures
    return series[places[kept, None] + np.arange(1 - count, 1)]


def own_past(history: History, scales: Array) -> Array:
    """Stack the departures now and a step before, and their running means, as (row, 2 + scale, cell)."""
    previous = np.where(np.isnan(history.frames[:, -2]), history.now, history.frames[:, -2])
    return np.concatenate([history.now[:, None], previous[:, None], history.running_means(scales)], axis=1)
