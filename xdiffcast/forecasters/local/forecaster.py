"""The local model as a forecaster, and its blend with the forecasts of separate modes."""

from typing import Any

import numpy as np

from ...core.ensemble import EnsembleFilter
from ...core.forecaster import Forecaster, Generators, Group
from ...core.saved import derived, saved
from ...core.series import Track
from ...core.types import Array
from .dynamics import SPIN_UP, Dynamics

# Part of a small ensemble's pattern of spread is sampling noise.
_PATTERN_TRUST = 0.8


@saved("local_filter")
class LocalFilter(EnsembleFilter):
    dynamics: Dynamics
    synthesis: Array
    """(column, size): from columns to standardised fields, less ``offset``."""
    offset: Array
    spin_up: int = SPIN_UP

    @property
    def members(self) -> int:  # type: ignore[override]
        return self.dynamics.members

    @property
    def _period(self) -> int:
        return self.spin_up * 2  # steps are costly, so sparse inits should not pay for long streams

    def first_states(self, count: int) -> Array:
        return self.dynamics.ignorant(count, self.dynamics.flow.shape.depth).reshape(count, -1)

    def step(self, ensembles: Array, lead: int) -> Array:
        return self.dynamics.step(ensembles, np.array([lead]))

    def to_columns(self, ensembles: Array) -> Array:
        return (ensembles[:, :, : len(self.offset)] - self.offset) @ self.analysis

    def assimilate(self, states: Array, observed: Array, steps: Array) -> Array:
        ensembles = states.reshape(len(states), self.members, -1)
        started = (states != self.first_states(1)).any(axis=1)
        if started.any():
            ensembles = ensembles.copy()
            ensembles[started] = self.dynamics.step(ensembles[started], steps[started])
        return self.dynamics.update(ensembles, observed @ self.synthesis + self.offset).reshape(len(states), -1)

    def describe(self) -> dict[str, Any]:
        return {}


@saved("local_blend")
class LocalBlend(Forecaster):
    """A state is the local filter's, followed by those of the groups."""

    local: LocalFilter
    groups: list[Group]
    weights: Array
    """Of the local model, by lead from 0; past the last, it has none."""
    calibration: Array
    """What the weighted variance must be multiplied by, at the same leads."""
    report: dict[str, Any]

    @property
    def memory(self) -> int:
        return max(self.local.memory, *(group.forecaster.memory for group in self.groups))

    @property
    def inits_at_once(self) -> int:
        return min(512, self.local.inits_at_once)

    @derived
    def _cuts(self) -> Array:
        blank, rows = Track(np.full((1, len(self.local.synthesis)), np.nan), 0, np.zeros(1)), np.zeros(1, int)
        sizes = [g.forecaster.states(blank.columns(g.columns), rows).shape[1] for g in self.groups]
        return np.cumsum([self.local.first_states(1).size, *sizes])[:-1]

    def states(self, track: Track, inits: Array) -> Array:
        parts = [group.forecaster.states(track.columns(group.columns), inits) for group in self.groups]
        return np.hstack([self.local.states(track, inits), *parts], dtype=np.float32)

    def advance(self, state: Array, track: Track, count: int) -> Array:
        local, *parts = np.split(state, self._cuts, axis=1)
        parts = [g.forecaster.advance(part, track.columns(g.columns), count) for g, part in zip(self.groups, parts)]
        return np.hstack([self.local.advance(local, track, count), *parts], dtype=np.float32)

    def _separate_moments(self, parts: list[Array], leads: Array) -> Array:
        moments = np.empty((2, len(parts[0]), len(leads), len(self.local.synthesis)))
        for group, part in zip(self.groups, parts):
            moments[..., group.columns] = group.forecaster.moments(part, leads)
        return moments

    def statistics(self, states: Array, leads: Array) -> tuple[Array, ...]:
        local, *parts = np.split(states, self._cuts, axis=1)
        mean, variance = self._separate_moments(parts, leads)
        pattern = np.zeros_like(mean) + self.local.analysis.sum(axis=0)  # the same at every point
        if (near := leads[leads < len(self.weights)]).size:
            weights, first = self.weights[near, None], np.s_[:, : len(near)]
            for blended, own, trust in zip(
                (mean, variance, pattern), self.local.statistics(local, near), (1, 1, _PATTERN_TRUST)
            ):
                blended[first] += trust * weights * (own - blended[first])
            variance[first] *= self.calibration[near, None]
        return mean, variance, pattern

    def moments(self, states: Array, leads: Array) -> tuple[Array, Array]:
        mean, variance, _ = self.statistics(states, leads)
        return mean, variance

    def paths(self, states: Array, leads: Array, members: int, rngs: Generators) -> Array:
        local, *parts = np.split(states, self._cuts, axis=1)
        centre = self._separate_moments(parts, leads)[0][:, :, None]
        paths = np.empty((len(states), len(leads), members, centre.shape[-1]))
        for group, part in zip(self.groups, parts):
            paths[..., group.columns] = group.forecaster.paths(part, leads, members, rngs)
        if (near := leads[leads < len(self.weights)]).size:
            weights, first = self.weights[near, None, None], np.s_[:, : len(near)]
            own, own_centre = (
                self.local.paths(local, near, members, rngs),
                self.local.moments(local, near)[0][:, :, None],
            )
            departures = np.sqrt(weights) * (own - own_centre) + np.sqrt(1 - weights) * (paths - centre)[first]
            mean = weights * own_centre + (1 - weights) * centre[first]
            paths[first] = mean + np.sqrt(self.calibration[near, None, None]) * departures
        return paths

    def describe(self) -> dict[str, Any]:
        table: dict[str, Any] = {}
        for group in self.groups:
            for name, value in group.forecaster.describe().items():
                if name != "method":
                    table.setdefault(name, np.full(len(self.local.synthesis), np.nan))[group.columns] = value
        return table | self.report
