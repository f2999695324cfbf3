"""What a forecaster of modes must supply. Diffusion models, baselines and blends all follow this.

A mode is one real column, or two if it is complex. A forecaster turns the columns' past into a state at each init, and
a state into the mean, the variance and sample paths at any lead.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar

import numpy as np

from .core.saved import saved
from .core.series import Track, take_rows
from .core.types import Array
from .stats.splits import Folds, HeldOut

Generators = Sequence[np.random.Generator]
Function = Callable[..., Array] | None
LONGEST_GAP = 128
"""A filter's default: few have any memory left after a gap this long."""
# No fit asks for more, and a damaged file must not be able to.
_LONGEST_MEMORY = 10**6


@dataclass
class Problem:
    """What a forecaster is fitted to: one mode, or a group of modes."""

    track: Track
    noise: Array
    """Observation error variance of each column; zero where the data are the truth."""
    widths: Array
    """Columns taken by each mode: 1 if it is real, 2 if complex."""
    importance: Array
    """What a unit of squared error in each column adds to the field's relative squared error."""
    folds: Folds
    seed: int = 0

    @property
    def width(self) -> int:
        """2 if every mode is complex; otherwise the columns are treated as real series."""
        return int(self.widths.min())


@dataclass
class ModeForecast:
    """A forecast of the modes (init, lead, column). Its variance is the forecaster's own, before calibration."""

    mean: Array
    variance: Array
    pattern: Array | None = None
    """From a forecaster of a whole field: the columns of a field proportional to the variance at each point."""
    paths: Array | None = None
    """(init, lead, member, column), if members were asked for."""

    def map(self, function: Callable[[Array], Array]) -> "ModeForecast":
        return ModeForecast(**{name: function(part) for name, part in vars(self).items() if part is not None})

    @staticmethod
    def join(parts: Sequence["ModeForecast"], axis: int) -> "ModeForecast":
        if len(parts) == 1:
            return parts[0]
        names = [name for name, part in vars(parts[0]).items() if part is not None]
        return ModeForecast(**{name: np.concatenate([getattr(part, name) for part in parts], axis) for name in names})


@dataclass
class Mixture:
    """A mixture of Gaussians at ``centres`` (point, column), all of the deviation ``width`` (column)."""

    centres: Array
    weights: Array
    width: Array

    @classmethod
    def smoothing(cls, points: Array, weights: Array, mean: Array, variance: Array) -> "Mixture":
        """Make a kernel estimate from weighted points (point, column) that has this mean and variance."""
        weights = weights / weights.sum()
        share = min(0.5, 0.7 * (weights @ weights) ** (2 / (4 + points.shape[1])))
        offsets = points - weights @ points
        spread = weights @ offsets**2
        share = np.where(spread > 0, share, 1.0)
        stretch = np.sqrt((1 - share) * variance / np.where(spread > 0, spread, 1.0))
        return cls(mean + stretch * offsets, weights, np.sqrt(share * variance))


class Forecaster(ABC):
    """Turns observations into states, and states into forecasts of the truth.

    States are an array with one row, or one record of named fields, for each init; ``leads`` are ascending step counts.
    """

    resamples_history: ClassVar[bool] = False
    """Whether paths are past errors drawn by date. Such groups get equal generators, so that their members
    keep the correlation between modes; all others get independent ones."""

    is_normal: ClassVar[bool] = False
    """Whether its distributions are all Gaussian."""

    has_own_runs: ClassVar[bool] = False
    """Whether its paths are runs of a model of the whole field, which members must keep as they are."""

    @property
    def uses_points(self) -> bool:
        """Whether it needs ``Track.points``."""
        return False

    @property
    def inits_at_once(self) -> int:
        """How many inits' states to hold at a time."""
        return 4096

    @property
    @abstractmethod
    def memory(self) -> int:
        """How many steps before an init its state may depend on."""

    @abstractmethod
    def states(self, track: Track, inits: Array) -> Array:
        """Compute the states at the ascending rows ``inits``, each from observations up to its own row."""

    @abstractmethod
    def moments(self, states: Array, leads: Array) -> tuple[Array, Array]:
        """Forecast the mean and the variance, both (init, lead, column)."""

    @abstractmethod
    def paths(self, states: Array, leads: Array, members: int, rngs: Generators) -> Array:
        """Draw sample paths (init, lead, member, column). Each init has its own generator."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Give its entries of the summary, which are scalars or have one value for each column."""

    def predict(self, states: Array, leads: Array) -> ModeForecast:
        return ModeForecast(*self.moments(states, leads))

    def customised(self, log_likelihood: Function, initial_density: Function) -> "Forecaster":
        """Make a view that filters with the caller's likelihood, or starts from the caller's density."""
        raise ValueError(
            "log_likelihood= and initial_density= need the Bayesian filter: "
            "fit with method='landmark' or method='exact'."
        )

    def advance(self, state: Array, track: Track, count: int) -> Array:
        """Compute the state at the last row of ``track``, given the one ``count`` rows before it."""
        return self.states(track, np.array([len(track) - 1]))

    def mixtures(self, state: Array, leads: Array, columns: Array) -> list[Mixture]:
        """Forecast the distribution of some columns at each lead, from one state."""
        mean, variance = (moment[0][:, columns] for moment in self.moments(state[None], leads))
        if self.is_normal:
            return [Mixture(m[None], np.ones(1), np.sqrt(v)) for m, v in zip(mean, variance)]
        samples = self.paths(state[None], leads, 1000, [np.random.default_rng(0)])[0][..., columns]
        return [Mixture.smoothing(x, np.ones(len(x)), m, v) for x, m, v in zip(samples, mean, variance)]


@saved("rescaled")
class Rescaled(Forecaster):
    """A forecaster that was trained on columns of another size."""

    inner: Forecaster
    scales: Annotated[Array, "column"]
    """The size of each column here, over that in its training."""

    @classmethod
    def of(cls, inner: Forecaster, scales: Array) -> "Rescaled":
        return cls(inner.inner, inner.scales * scales) if isinstance(inner, Rescaled) else cls(inner, scales)

    def consistent(self) -> bool:
        return bool((self.scales > 0).all())

    @property
    def resamples_history(self) -> bool:  # type: ignore[override]
        return self.inner.resamples_history

    @property
    def is_normal(self) -> bool:  # type: ignore[override]
        return self.inner.is_normal

    @property
    def has_own_runs(self) -> bool:  # type: ignore[override]
        return self.inner.has_own_runs

    @property
    def uses_points(self) -> bool:
        return self.inner.uses_points

    @property
    def inits_at_once(self) -> int:
        return self.inner.inits_at_once

    @property
    def memory(self) -> int:
        return self.inner.memory

    def _as_trained(self, track: Track) -> Track:
        points = None if track.points is None else track.points / self.scales
        return replace(track, values=track.values / self.scales, points=points)

    def states(self, track: Track, inits: Array) -> Array:
        return self.inner.states(self._as_trained(track), inits)

    def advance(self, state: Array, track: Track, count: int) -> Array:
        return self.inner.advance(state, self._as_trained(track), count)

    def predict(self, states: Array, leads: Array) -> ModeForecast:
        made = self.inner.predict(states, leads)
        return replace(made, mean=made.mean * self.scales, variance=made.variance * self.scales**2)

    def moments(self, states: Array, leads: Array) -> tuple[Array, Array]:
        made = self.predict(states, leads)
        return made.mean, made.variance

    def paths(self, states: Array, leads: Array, members: int, rngs: Generators) -> Array:
        return self.inner.paths(states, leads, members, rngs) * self.scales

    def describe(self) -> dict[str, Any]:
        return self.inner.describe()


class FieldForecaster(Forecaster):
    """A forecaster of a whole field, which also knows where on the grid its variance lies."""

    @abstractmethod
    def predict(self, states: Array, leads: Array) -> ModeForecast:
        """Forecast the moments, and the pattern of the variance."""

    def moments(self, states: Array, leads: Array) -> tuple[Array, Array]:
        forecast = self.predict(states, leads)
        return forecast.mean, forecast.variance


class Filter(Forecaster):
    """A forecaster whose state comes from a recursive filter that forgets its start.

    The record is cut into overlapping streams that advance together, which turns matrix-vector
    products into matrix products. Streams are tied to absolute steps, so an init's state does not
    depend on which other inits are asked for, or on how the observations are chunked.
    """

    spin_up: int
    """How many observed steps it takes to forget its start."""

    def consistent(self) -> bool:
        return 0 < self.spin_up < _LONGEST_MEMORY

    @abstractmethod
    def first_states(self, count: int) -> Array:
        """Make states that know only the climatology."""

    @abstractmethod
    def assimilate(self, states: Array, observed: Array, steps: Array) -> Array:
        """Move states one step on, and update them by ``observed`` (state, column). A NaN is not observed."""

    @property
    def _period(self) -> int:
        """The steps for which one stream serves, after its spin-up."""
        return min(5 * self.spin_up, self.spin_up + 256)

    @property
    def inits_at_once(self) -> int:
        # Many inits make many streams, and so efficient matrix products.
        return 2**26 // self.first_states(1).nbytes

    @property
    def stream_steps(self) -> int:
        """The longest that a stream can be."""
        return self._period + self.spin_up + LONGEST_GAP

    @property
    def memory(self) -> int:
        return self.stream_steps

    def states(self, track: Track, inits: Array) -> Array:
        offsets = (inits + track.start) % self._period
        anchors, stream_of = np.unique(inits - offsets, return_inverse=True)
        last = np.zeros(len(anchors), int)
        np.maximum.at(last, stream_of, offsets)

        # Spin-up counts observed steps, so that a stream carries knowledge across a gap.
        observed = np.flatnonzero(np.isfinite(track.values).any(axis=1))
        earliest = np.append(observed, len(track))[np.maximum(np.searchsorted(observed, anchors) - self.spin_up, 0)]
        first = np.clip(earliest - anchors, -self.spin_up - LONGEST_GAP, -self.spin_up)
        # Before its first observation a stream would only stay at the climatology.
        begin = np.append(observed, len(track))[np.searchsorted(observed, anchors + first)]
        first = np.minimum(begin - anchors, last)

        current = self.first_states(len(anchors))
        result = np.empty((len(inits), *current.shape[1:]), current.dtype)
        order = np.argsort(offsets, kind="stable")
        bounds = np.searchsorted(offsets[order], np.arange(self._period + 1))
        for offset in range(min(first.min(), 0), last.max() + 1):
            live = np.flatnonzero((first <= offset) & (offset <= last))
            rows = anchors[live] + offset
            if live.size:
                current[live] = self.assimilate(current[live], take_rows(track.values, rows), rows + track.start)
            if offset >= 0:
                due = order[bounds[offset] : bounds[offset + 1]]
                result[due] = current[stream_of[due]]
        return result

    def advance(self, state: Array, track: Track, count: int) -> Array:
        if count > self.memory:
            return super().advance(state, track, count)
        for row in range(len(track) - count, len(track)):
            state = self.assimilate(state, track.values[row : row + 1], np.array([track.start + row]))
        return state


def match_moments(samples: Array, mean: Array, variance: Array, centre: Array, spread: Array) -> Array:
    """Move samples (..., member, column) of known ``centre`` and variance ``spread`` to other moments."""
    stretch = np.sqrt(variance / np.where(spread > 0, spread, np.inf))
    return mean[..., None, :] + stretch[..., None, :] * (samples - centre[..., None, :])


@saved("group")
class Group:
    """A forecaster and the columns that it covers."""

    columns: Annotated[Array, "int: column"]
    forecaster: Forecaster
    label: str
    """Names the modes in messages."""

    def dims(self) -> dict[str, int]:
        return {"column": self.columns.size}

    def hindcast(self, track: Track, rows: Array, leads: Array) -> ModeForecast:
        """Forecast from ascending rows of a track that has all of the model's columns."""
        return self.forecaster.predict(self.forecaster.states(track.columns(self.columns), rows), leads)


@dataclass
class Fit:
    """A fitted forecaster, and what validation forecast for the rows held out, if it was validated."""

    forecaster: Forecaster
    held_out: HeldOut | None = None


def covers(groups: Sequence[Group], columns: int) -> bool:
    """Tell whether each column is in just one group."""
    return sorted(column for group in groups for column in group.columns.tolist()) == list(range(columns))


def side_by_side(columns: Sequence[Array], parts: Sequence[ModeForecast]) -> ModeForecast:
    """Join the forecasts of groups that have these columns into one, in column order."""
    order = np.argsort(np.concatenate(columns))
    joined = ModeForecast.join(parts, -1)
    return joined if (order == np.arange(len(order))).all() else joined.map(lambda part: part[..., order])
