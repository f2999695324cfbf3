"""The local model as a forecaster, and its blend with the forecasts of separate modes."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Annotated, Any

import numpy as np

from ...core.arithmetic import TINY
from ...core.saved import derived, saved
from ...core.series import Track, named, take_rows
from ...core.types import Array
from ...forecaster import FieldForecaster, Generators, Group, ModeForecast, covers, side_by_side
from ...stats.splits import LONGEST_LEAD
from ..ensemble import EnsembleFilter, more_members
from .dynamics import SPIN_UP, Dynamics
from .lattice import ColumnMap

# Part of a small ensemble's pattern of spread is sampling noise: half of it, with so many members.
_PATTERN_MEMBERS = 10
# A forecast steps about so many values, and at least so many members. A large field averages their sampling errors.
_FORECAST_VALUES = 2**14
_FEWEST_MEMBERS = 8
# With less than this share of the points observed, the filter needs several error-doubling times to find the field,
# and modes that were computed with the holes filled are of no use.
_SPARSE_SHARE = 0.8
_SPARSE_SPIN_UP = 128
# The steps of the free run that shows the model's own climate, of which the first third are left out.
_CLIMATE_STEPS = 300
# That run's sampling error, in a mode's deviations and in the logarithm of its deviation.
_CLIMATE_ERROR = 0.15


@saved("local_filter")
class LocalFilter(EnsembleFilter):
    """The local model as a forecaster of the modes, whose states are the filter's ensembles."""

    dynamics: Dynamics
    columns: ColumnMap
    """From columns to standardised fields, less ``offset``."""
    offset: Annotated[Array, "size"]
    spin_up: int = SPIN_UP
    point_scale: Annotated[Array, "size"] | None = None
    """From the track's points to those fields, if the lattice is the grid. It then takes just the points seen."""

    def dims(self) -> dict[str, int]:
        return self.dynamics.dims() | {"column": self.columns.count}

    def consistent(self) -> bool:
        return super().consistent() and self.columns.lattice.size == self.dynamics.lattice.size

    @property
    def members(self) -> int:
        """The members in a forecast. The filter may have more."""
        return min(max(_FORECAST_VALUES // len(self.offset), _FEWEST_MEMBERS), len(self.dynamics.climate))

    @property
    def _period(self) -> int:
        return self.spin_up * 2  # steps are costly, so sparse inits should not pay for long streams

    @derived
    def _for_sensors(self) -> "LocalFilter":
        return replace(self, spin_up=_SPARSE_SPIN_UP)

    @property
    def memory(self) -> int:
        return (self._for_sensors if self.uses_points else self).stream_steps

    @derived
    def _fresh(self) -> Array:
        return self.dynamics.ignorant(1, self.dynamics.stepper.depth)

    @property
    def uses_points(self) -> bool:
        return self.point_scale is not None

    def as_fields(self, track: Track) -> Track:
        """Turn a track of columns into one of standardised fields (step, size)."""
        if self.point_scale is None or track.points is None:
            return Track((self.columns.to_fields(track.values) + self.offset).astype(np.float32), track.start)
        return Track((track.points * self.point_scale + self.offset).astype(np.float32), track.start)

    def states(self, track: Track, inits: Array) -> Array:
        """Take whole, exact fields as states, and filter the others. A few sensors need a longer spin-up."""
        fields = self.as_fields(track)
        dynamics = self.dynamics
        recent = take_rows(fields.values, inits[:, None] - np.arange(dynamics.stepper.depth)).reshape(len(inits), -1)
        states = np.clip(recent, -dynamics.bound, dynamics.bound)[:, None].repeat(len(dynamics.climate), axis=1)
        shares = np.isfinite(fields.values[inits]).mean(axis=1)
        is_sparse = (shares < _SPARSE_SHARE) & self.uses_points
        for runner, is_chosen in ((self._for_sensors, is_sparse), (self, ~is_sparse & ~dynamics.is_exact(recent))):
            if is_chosen.any():
                states[is_chosen] = EnsembleFilter.states(runner, fields, inits[is_chosen])
        return states

    def advance(self, state: Array, track: Track, count: int) -> Array:
        if count > self.spin_up:
            return self.states(track, np.array([len(track) - 1]))
        return super().advance(state, self.as_fields(track.rows(len(track) - count, len(track))), count)

    def first_states(self, count: int) -> Array:
        return self._fresh.repeat(count, axis=0)

    def assimilate(self, states: Array, observed: Array, steps: Array) -> Array:
        started = (states != self._fresh).any(axis=(1, 2))
        if started.any():
            states = states.copy()
            states[started] = self.dynamics.step(states[started], steps[started])
        return self.dynamics.update(states, observed)

    def step(self, ensembles: Array, lead: int) -> Array:
        return self.dynamics.step(ensembles, np.array([lead]))

    def to_columns(self, ensembles: Array) -> Array:
        return self.columns_of(ensembles[..., : len(self.offset)] - self.offset.astype(np.float32))

    def columns_of(self, fields: Array) -> Array:
        return self.columns.to_columns(fields)

    def fields_of(self, columns: Array) -> Array:
        return self.columns.to_fields(columns)

    def predict(self, states: Array, leads: Array) -> ModeForecast:
        some = states[:, : self.members]
        return super().predict(some + (states.mean(axis=1) - some.mean(axis=1))[:, None], leads)

    def _runs(self, states: Array, leads: Array, rng: np.random.Generator) -> Iterator[Array]:
        """Yield the columns (member, column) at each lead, of runs that have noise of their own."""
        dynamics = self.dynamics
        for reached, target in pairwise([0, *leads.tolist()]):
            for _ in range(target - reached):
                states = dynamics.step_with(states, dynamics.lattice.noise(dynamics.model_error, len(states), rng))
            yield self.to_columns(states)

    def paths(self, states: Array, leads: Array, members: int, rngs: Generators) -> Array:
        starts = [more_members(ensemble, members, rng) for ensemble, rng in zip(states, rngs)]
        return np.array([list(self._runs(start, leads, rng)) for start, rng in zip(starts, rngs)])

    @derived
    def climate(self) -> tuple[Array, Array]:
        """The mean and the variance of each column in a free run."""
        leads = np.arange(_CLIMATE_STEPS // 3, _CLIMATE_STEPS, 4)
        run = np.array(list(self._runs(self._fresh[0, : self.members], leads, np.random.default_rng(0))))
        return run.mean(axis=(0, 1)), run.var(axis=(0, 1))

    def describe(self) -> dict[str, Any]:
        return {}


def variance_share(weights: Array) -> Array:
    """Give the local model's share in a blend's variance. Its error is also the modes', which have more."""
    return 1 - (1 - weights) ** 2


def _beyond(values: Array, margin: Array | float) -> Array:
    """Keep only the part of each value that exceeds the margin."""
    return values - np.clip(values, -margin, margin)


@saved("local_blend")
class LocalBlend(FieldForecaster):
    """The local model, which hands over to the separate modes as its skill ends.

    A state holds the local filter's and each group's, and whether the modes could not be computed at the init.
    """

    local: LocalFilter
    groups: list[Group]
    weights: Annotated[Array, "lead"]
    """Of the local model, by lead from 0; past the last, it has none."""
    report: dict[str, Any]
    noise: Annotated[Array, "column"] | None = None
    """The variance of noise that the filter removes, although the values are to be forecast as they are observed."""
    climate_error: float = 0.0
    """The sampling error of the record's own climate, in a mode's deviations."""

    has_own_runs = True

    @property
    def uses_points(self) -> bool:
        return self.local.uses_points

    def consistent(self) -> bool:
        return covers(self.groups, self.local.columns.count)

    @property
    def memory(self) -> int:
        return max(self.local.memory, *(group.forecaster.memory for group in self.groups))

    @property
    def inits_at_once(self) -> int:
        return min(512, self.local.inits_at_once)

    def _is_blind(self, track: Track, rows: Array) -> Array:
        """Tell at which rows so few points were seen that the separate modes are mostly a guess."""
        if track.points is None:
            return np.zeros(len(rows), bool)
        shares = np.isfinite(track.points[rows]).mean(axis=1)
        return (shares > 0) & (shares < _SPARSE_SHARE)

    def states(self, track: Track, inits: Array) -> Array:
        parts = {f"group {i}": g.forecaster.states(track.columns(g.columns), inits) for i, g in enumerate(self.groups)}
        return named(local=self.local.states(track, inits), is_blind=self._is_blind(track, inits), **parts)

    def _with_states(self, states: Array) -> list[tuple[str, Group, Array]]:
        return [(f"group {i}", group, states[f"group {i}"]) for i, group in enumerate(self.groups)]

    def advance(self, state: Array, track: Track, count: int) -> Array:
        parts = {
            name: group.forecaster.advance(own, track.columns(group.columns), count)
            for name, group, own in self._with_states(state)
        }
        is_blind = self._is_blind(track, np.array([-1]))
        return named(local=self.local.advance(state["local"], track, count), is_blind=is_blind, **parts)

    def _separate(self, states: Array, leads: Array) -> ModeForecast:
        parts = [group.forecaster.predict(part, leads) for _, group, part in self._with_states(states)]
        return side_by_side([group.columns for group in self.groups], parts).map(lambda part: part.astype(float))

    def predict(self, states: Array, leads: Array) -> ModeForecast:
        blended = self._separate(states, leads)
        uniform = self.local.columns_of(np.ones(len(self.local.offset)))
        blended.pattern = np.zeros_like(blended.mean) + uniform
        near = leads[leads < len(self.weights)]
        if not near.size:
            return blended
        of_local = self.local.predict(states["local"], near)
        if self.noise is not None:
            share = self.noise.sum() / (self.noise.sum() + of_local.variance.sum(axis=2, keepdims=True))
            of_local.variance = of_local.variance + self.noise
            of_local.pattern = of_local.pattern + share * (uniform - of_local.pattern)
        weights = np.where(states["is_blind"][:, None, None], 1, self.weights[near, None])
        trust = self.local.members / (self.local.members + _PATTERN_MEMBERS)
        for name, share in (("mean", weights), ("variance", variance_share(weights)), ("pattern", trust * weights)):
            part = getattr(blended, name)[:, : len(near)]
            part += share * (getattr(of_local, name) - part)
        return blended

    def paths(self, states: Array, leads: Array, members: int, rngs: Generators) -> Array:
        """Draw the local model's own runs. As its weight falls, any mode whose climate it has wrong is put right."""
        paths = self.local.paths(states["local"], leads, members, rngs)
        shares = 1 - np.append(self.weights, 0)[np.minimum(leads, len(self.weights)), None, None]
        if (shares > _CLIMATE_ERROR).any():
            mean, variance = self.local.climate
            wanted = self._separate(states[:1], np.array([LONGEST_LEAD]))
            wanted_variance = np.maximum(wanted.variance[0] - (0 if self.noise is None else self.noise), variance / 4)
            margin = np.hypot(_CLIMATE_ERROR, 2 * self.climate_error)
            stretch = np.exp(_beyond(0.5 * np.log((wanted_variance + TINY) / (variance + TINY)), margin))
            shift = _beyond(wanted.mean[0] - mean, margin * np.sqrt(wanted_variance))
            paths += _beyond(shares, _CLIMATE_ERROR) / (1 - _CLIMATE_ERROR) * (shift + (stretch - 1) * (paths - mean))
        if self.noise is not None:
            paths += np.sqrt(self.noise) * np.stack([rng.standard_normal(paths.shape[1:]) for rng in rngs])
        return paths

    def describe(self) -> dict[str, Any]:
        table: dict[str, Any] = {}
        for group in self.groups:
            for name, value in group.forecaster.describe().items():
                if name != "method":
                    table.setdefault(name, np.full(self.local.columns.count, np.nan))[group.columns] = value
        return table | self.report
