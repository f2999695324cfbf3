"""The local model as a forecaster, and its blend with the forecasts of separate modes."""

from typing import Annotated, Any

import numpy as np

from ...core.saved import derived, saved
from ...core.series import Track, named
from ...core.types import Array
from ...forecaster import FieldForecaster, Generators, Group, ModeForecast, covers, side_by_side
from ..ensemble import EnsembleFilter
from .dynamics import SPIN_UP, Dynamics

# Part of a small ensemble's pattern of spread is sampling noise.
_PATTERN_WEIGHT = 0.8


@saved("local_filter")
class LocalFilter(EnsembleFilter):
    dynamics: Dynamics
    synthesis: Annotated[Array, "column size"]
    """From columns to standardised fields, less ``offset``."""
    offset: Annotated[Array, "size"]
    spin_up: int = SPIN_UP
    point_scale: Annotated[Array, "size"] | None = None
    """From the track's points to those fields, if the lattice is the grid. It then takes just the points seen."""

    def dims(self) -> dict[str, int]:
        return self.dynamics.dims()

    @property
    def members(self) -> int:  # type: ignore[override]
        return self.dynamics.members

    @property
    def _period(self) -> int:
        return self.spin_up * 2  # steps are costly, so sparse inits should not pay for long streams

    @derived
    def _fresh(self) -> Array:
        return self.dynamics.ignorant(1, self.dynamics.flow.stencil.depth)

    @property
    def uses_points(self) -> bool:
        return self.point_scale is not None

    def as_fields(self, track: Track) -> Track:
        if self.point_scale is None or track.points is None:
            return Track(track.values @ self.synthesis + self.offset, track.start)
        return Track(track.points * self.point_scale + self.offset, track.start)

    def states(self, track: Track, inits: Array) -> Array:
        return super().states(self.as_fields(track), inits)

    def advance(self, state: Array, track: Track, count: int) -> Array:
        if count > self.memory:
            return self.states(track, np.array([len(track) - 1]))
        return super().advance(state, self.as_fields(track), count)

    def first_states(self, count: int) -> Array:
        return self._fresh.repeat(count, axis=0)

    def step(self, ensembles: Array, lead: int) -> Array:
        return self.dynamics.step(ensembles, np.array([lead]))

    def to_columns(self, ensembles: Array) -> Array:
        return (ensembles[:, :, : len(self.offset)] - self.offset.astype(np.float32)) @ self.analysis.astype(np.float32)

    def assimilate(self, states: Array, observed: Array, steps: Array) -> Array:
        if (started := (states != self._fresh).any(axis=(1, 2))).any():
            states = states.copy()
            states[started] = self.dynamics.step(states[started], steps[started])
        return self.dynamics.update(states, observed)

    def describe(self) -> dict[str, Any]:
        return {}


@saved("local_blend")
class LocalBlend(FieldForecaster):
    """A state holds the local filter's and each group's."""

    local: LocalFilter
    groups: list[Group]
    weights: Annotated[Array, "lead"]
    """Of the local model, by lead from 0; past the last, it has none."""
    report: dict[str, Any]
    noise: Annotated[Array, "column"] | None = None
    """The variance of noise that the filter removes, although the values are to be forecast as they are observed."""

    @property
    def uses_points(self) -> bool:
        return self.local.uses_points

    def consistent(self) -> bool:
        return covers(self.groups, len(self.local.synthesis))

    @property
    def memory(self) -> int:
        return max(self.local.memory, *(group.forecaster.memory for group in self.groups))

    @property
    def inits_at_once(self) -> int:
        return min(512, self.local.inits_at_once)

    def states(self, track: Track, inits: Array) -> Array:
        parts = {f"group {i}": g.forecaster.states(track.columns(g.columns), inits) for i, g in enumerate(self.groups)}
        return named(local=self.local.states(track, inits), **parts)

    def _with_states(self, states: Array) -> list[tuple[str, Group, Array]]:
        return [(f"group {i}", group, states[f"group {i}"]) for i, group in enumerate(self.groups)]

    def advance(self, state: Array, track: Track, count: int) -> Array:
        parts = {n: g.forecaster.advance(s, track.columns(g.columns), count) for n, g, s in self._with_states(state)}
        return named(local=self.local.advance(state["local"], track, count), **parts)

    def _separate(self, states: Array, leads: Array) -> ModeForecast:
        parts = [group.forecaster.predict(part, leads) for _, group, part in self._with_states(states)]
        return side_by_side([group.columns for group in self.groups], parts).map(lambda part: part.astype(float))

    def predict(self, states: Array, leads: Array) -> ModeForecast:
        blended = self._separate(states, leads)
        blended.pattern = np.zeros_like(blended.mean) + self.local.analysis.sum(axis=0)  # the same at every point
        if (near := leads[leads < len(self.weights)]).size:
            of_local = self.local.predict(states["local"], near)
            if self.noise is not None and of_local.pattern is not None:
                share = self.noise.sum() / (self.noise.sum() + of_local.variance.sum(axis=2, keepdims=True))
                of_local.variance, of_local.pattern = (
                    of_local.variance + self.noise,
                    of_local.pattern + share * (blended.pattern[:, : len(near)] - of_local.pattern),
                )
            for name, factor in (("mean", 1), ("variance", 1), ("pattern", _PATTERN_WEIGHT)):
                part = getattr(blended, name)[:, : len(near)]
                part += factor * self.weights[near, None] * (getattr(of_local, name) - part)
        return blended

    def paths(self, states: Array, leads: Array, members: int, rngs: Generators) -> Array:
        centre = self._separate(states, leads).mean[:, :, None]
        paths = np.empty((len(states), len(leads), members, centre.shape[-1]))
        for _, group, part in self._with_states(states):
            paths[..., group.columns] = group.forecaster.paths(part, leads, members, rngs)
        if (near := leads[leads < len(self.weights)]).size:
            weights, first = self.weights[near, None, None], np.s_[:, : len(near)]
            of_local = self.local.paths(states["local"], near, members, rngs)
            local_centre = self.local.predict(states["local"], near).mean[:, :, None]
            if self.noise is not None:
                of_local = of_local + np.sqrt(self.noise) * np.stack(
                    [rng.standard_normal(of_local.shape[1:]) for rng in rngs]
                )
            departures = np.sqrt(weights) * (of_local - local_centre) + np.sqrt(1 - weights) * (paths - centre)[first]
            paths[first] = weights * local_centre + (1 - weights) * centre[first] + departures
        return paths

    def describe(self) -> dict[str, Any]:
        table: dict[str, Any] = {}
        for group in self.groups:
            for name, value in group.forecaster.describe().items():
                if name != "method":
                    table.setdefault(name, np.full(len(self.local.synthesis), np.nan))[group.columns] = value
        return table | self.report
