"""A slowly moving mean that follows the observations: taken out before a forecast, and added back to it."""

from typing import Annotated

import numpy as np

from ..core.jackknife import ratio
from ..core.running import running_mean
from ..core.saved import saved
from ..core.series import interpolate_leads
from ..core.types import Array

_FIRST, _SECOND, _BELIEF, _SEASONS = 0, 1, 2, 3


def mean_square(levels: Array) -> Array:
    """Over the cells that have any."""
    return ratio(np.square(levels).sum(axis=1, dtype=float), np.count_nonzero(levels, axis=1), 0)


@saved("drift_rule", frozen=True)
class DriftRule:
    """Brown's double exponential smoothing. With a ``slope`` of 1 it follows a straight line without lagging.

    Its state (..., part, cell) is the running mean of the anomalies; the running mean of that; how far they are
    believed; and the running means of what is left, times each annual wave.
    """

    steps: float
    slope: float
    threshold: float = 0.0
    """A mean square of the level that the record reached by chance. Only the excess over it is believed."""
    harmonics: tuple[float, ...] = ()
    """If the seasons drift apart too, the share of each annual harmonic's change that is believed."""
    year: float = 1.0
    season_steps: float = 1.0
    """The length of a year, and the time scale of those running means."""

    def consistent(self) -> bool:
        return min(self.steps, self.season_steps) >= 1 and self.year > 0

    @property
    def parts(self) -> int:
        return _SEASONS + 2 * len(self.harmonics)

    def start(self, opening: Array) -> Array:
        state = np.zeros((self.parts, len(opening)), np.float32)
        state[[_FIRST, _SECOND]] = opening
        return state

    def _waves(self, steps: Array) -> Array:
        """(..., wave)"""
        phases = (steps / self.year - np.floor(steps / self.year)).astype(np.float32)
        angles = phases[..., None] * (2 * np.pi * np.arange(1, len(self.harmonics) + 1)).astype(np.float32)
        return np.concatenate([np.cos(angles), np.sin(angles)], axis=-1)

    def _reach(self, leads: Array) -> Array:
        """A slope is trusted for as long as it took to learn."""
        return (self.slope * (1 + np.minimum(leads / self.steps, 1))).astype(np.float32)

    def _level(self, states: Array, leads: Array) -> Array:
        expected = self._reach(leads)[:, None] * (states[:, None, _FIRST] - states[:, None, _SECOND])
        expected += states[:, None, _FIRST]
        return expected

    def follow(self, state: Array, anomalies: Array, steps: Array) -> Array:
        """The state after each row. It holds where a value is missing."""
        states = np.ones((len(anomalies), self.parts, anomalies.shape[1]), np.float32)
        states[:, _FIRST] = first = running_mean(anomalies, self.steps, state[_FIRST])
        states[:, _SECOND] = running_mean(np.where(np.isnan(anomalies), np.nan, first), self.steps, state[_SECOND])
        if self.threshold or self.harmonics:
            level = self._level(states, np.zeros(1))[:, 0]
            if self.threshold:  # the James-Stein factor of the whole field
                states[:, _BELIEF] = np.maximum(1 - ratio(np.array(self.threshold), mean_square(level)), 0)[:, None]
            rest = (anomalies - level).astype(np.float32, copy=False)
            for part, wave in enumerate(self._waves(steps).T, _SEASONS):
                states[:, part] = running_mean(2 * wave[:, None] * rest, self.season_steps, state[part])
        return states

    def ahead(self, states: Array, steps: Array, leads: Array) -> Array:
        """The mean (row, lead, cell) that is expected."""
        expected = self._level(states, leads)
        if self.threshold:
            expected *= states[:, None, _BELIEF]
        if self.harmonics:
            expected += (self._waves(steps[:, None] + leads) * np.array(self.harmonics * 2, "f4")) @ states[
                :, _SEASONS:
            ]
        return expected

    def terms(self, states: Array) -> Array:
        """``ahead`` is the sum of these (row, term, cell) times their ``weights``."""
        terms = np.delete(states, _BELIEF, axis=1)
        terms[:, :_BELIEF] *= states[:, None, _BELIEF]
        return terms

    def weights(self, steps: Array, leads: Array) -> Array:
        """(row, lead, term)"""
        reach = np.broadcast_to(self._reach(leads), (len(steps), len(leads)))[..., None]
        waves = self._waves(steps[:, None] + leads) * np.array(self.harmonics * 2)
        return np.concatenate([1 + reach, -reach, waves], axis=2, dtype=np.float32)

    def level(self, states: Array, steps: Array) -> Array:
        return self.ahead(states, steps, np.zeros(1))[:, 0]

    def opening_weights(self, steps: Array) -> Array:
        """For the mean of the record's first steps. Starting from zero would pass the whole drift off as an error."""
        return np.exp(-(1 + self.slope) * steps / self.steps)


@saved("drift")
class Drift:
    rule: DriftRule
    steps: Annotated[Array, "int: checkpoint"]
    states: Annotated[Array, "checkpoint drift_part cell"]
    """What the state was in training, before those steps: where observations that begin then start from."""
    gain: float
    """The share of the RMSE that it removed in forward validation."""

    def dims(self) -> dict[str, int]:
        return {"drift_part": self.rule.parts}

    def before(self, step: int) -> Array:
        return interpolate_leads(self.steps, self.states, np.array([step]))[0]
