"""A slowly moving mean that follows the observations: taken out before a forecast, and added back to it.

With m1 the running mean of the anomalies over tau steps, and m2 that of m1, the mean at the lead h is

    m1 + slope (1 + min(h / tau, 1)) (m1 - m2)

This is double exponential smoothing (Brown 1959). It is added back whole: a regression on it would learn the drift of
the training period, which is often smaller than what follows.

A record that showed no drift is still watched. Its level is multiplied by max(1 - c / s, 0), where s is the level's
mean square over the field and c is what training reached by chance, so stationary data lose next to nothing.
"""

from typing import Annotated

import numpy as np

from ..core.arithmetic import ratio
from ..core.compiled import compiled, require_fitting
from ..core.saved import saved
from ..core.series import interpolate_leads
from ..core.types import Array
from ..stats.running import slots_of

# The parts of a state.
_FIRST = 0
_SECOND = 1
_SHRINKAGE = 2
_SEASONS = 3


def mean_square(levels: Array) -> Array:
    """Average the squares of levels (row, cell) over the cells that have any."""
    return ratio(np.square(levels).sum(axis=1, dtype=float), np.count_nonzero(levels, axis=1), 0)


@compiled(fastmath={"contract", "reassoc"})
def _follow(
    anomalies: Array, state: Array, rule: Array, waves: Array, slots: Array, kept: Array, levels: Array, work: Array
) -> None:
    """Carry ``state`` through the rows, and keep it at those that have a slot.

    ``waves`` (row, 3, wave) are the annual waves, and their weights now and one step on. ``levels`` (lead, row, cell)
    receives the mean now and one step on.
    """
    rate = rule[0]
    season_rate = rule[1]
    threshold = rule[2]
    is_firm = rule[3]
    slope_factor = rule[4:]
    level = work[0]
    least = work[1]
    first = state[_FIRST]
    second = state[_SECOND]
    shrinkage = np.float32(1)
    for row in range(len(anomalies)):
        values = anomalies[row]
        squares = 0.0
        count = 0
        for i in range(len(level)):
            value = np.float32(values[i])
            once = first[i] + (rate * (value - first[i]) if value == value else np.float32(0))
            twice = second[i] + (rate * (once - second[i]) if value == value else np.float32(0))
            first[i] = once
            second[i] = twice
            level[i] = once + slope_factor[0] * (once - twice)
        if threshold:  # the James-Stein factor of the whole field
            for i in range(len(level)):
                squares = squares + level[i] * level[i]
                count = count + (level[i] != 0)
            excess = 1 - threshold * count / squares if squares > threshold * count else 0
            shrinkage = np.float32(min(max(excess, is_firm * (2 * excess - 0.5)), 1))
        for wave in range(waves.shape[2]):
            season = state[_SEASONS + wave]
            twice_wave = np.float32(2) * waves[row, 0, wave]
            for i in range(len(level)):
                rest = twice_wave * (np.float32(values[i]) - level[i])
                season[i] += season_rate * (rest - season[i]) if rest == rest else np.float32(0)
        for lead in range(len(levels)):
            total = levels[lead, row]
            for i in range(len(level)):
                total[i] = max(shrinkage, least[i]) * (first[i] + slope_factor[lead] * (first[i] - second[i]))
            for wave in range(waves.shape[2]):
                season = state[_SEASONS + wave]
                weight = waves[row, 1 + lead, wave]
                for i in range(len(level)):
                    total[i] += weight * season[i]
        if slots[row] >= 0:
            for part in range(len(state)):
                for i in range(len(level)):
                    kept[slots[row], part, i] = max(shrinkage, least[i]) if part == _SHRINKAGE else state[part, i]


@saved("drift_rule", frozen=True)
class DriftRule:
    """Brown's double exponential smoothing. With a ``slope`` of 1 it follows a straight line without lagging.

    Its state (..., part, cell) is the running mean of the anomalies; the running mean of that; their shrinkage
    factor; and the running means of what is left, times each annual wave.
    """

    steps: float
    slope: float
    threshold: float = 0.0
    """A mean square of the level that the record reached by chance. Only the excess over it is followed."""
    harmonics: tuple[float, ...] = ()
    """If the seasons drift apart too, the share of each annual harmonic's change that is followed."""
    year: float = 1.0
    season_steps: float = 1.0
    """The length of a year, and the time scale of those running means."""
    is_firm: bool = False
    """Whether a level of twice what chance reached is followed whole (firm shrinkage; Gao and Bruce 1997)."""

    def consistent(self) -> bool:
        return min(self.steps, self.season_steps) >= 1 and self.year > 0

    @property
    def parts(self) -> int:
        return _SEASONS + 2 * len(self.harmonics)

    def start(self, opening: Array) -> Array:
        """Make the state (part, cell) of a record whose first values have the mean ``opening`` (cell,)."""
        state = np.zeros((self.parts, len(opening)), np.float32)
        state[[_FIRST, _SECOND]] = opening
        return state

    def _waves(self, steps: Array) -> Array:
        """Evaluate the annual cosines and sines (..., wave)."""
        phases = (steps / self.year - np.floor(steps / self.year)).astype(np.float32)
        angles = phases[..., None] * (2 * np.pi * np.arange(1, len(self.harmonics) + 1)).astype(np.float32)
        return np.concatenate([np.cos(angles), np.sin(angles)], axis=-1)

    def _slope_factor(self, leads: Array) -> Array:
        """Give the factor of m1 - m2 at each lead. A slope is carried on for as long as it took to learn."""
        return (self.slope * (1 + np.minimum(leads / self.steps, 1))).astype(np.float32)

    def _level(self, states: Array, leads: Array) -> Array:
        expected = self._slope_factor(leads)[:, None] * (states[:, None, _FIRST] - states[:, None, _SECOND])
        expected += states[:, None, _FIRST]
        return expected

    def advance(
        self, state: Array, anomalies: Array, steps: Array, kept: Array, leads: int, followed: Array | None = None
    ) -> tuple[Array, Array]:
        """Follow anomalies (row, cell), from a state (part, cell).

        Returns the state after each row that is ``kept``, and the mean (lead, row, cell) at up to two ``leads`` from 0.
        The
        state holds where a value is missing. Cells that are ``followed`` need not wait for the field's threshold.
        """
        require_fitting(state.shape == (self.parts, anomalies.shape[1]) and len(anomalies) == len(steps) == len(kept))
        rates = 1 / self.steps, 1 / self.season_steps
        rule = np.array([*rates, self.threshold, self.is_firm, *self._slope_factor(np.arange(2))], "f4")
        waves = self._waves(steps[:, None] + [0, 0, 1])
        waves[:, 1:] *= np.array(self.harmonics * 2, np.float32)
        states = np.empty((kept.sum(), *state.shape), "f4")
        levels = np.empty((min(leads, 2), *anomalies.shape), "f4")
        _follow(
            np.require(anomalies, "f4", ["C", "W"]),
            np.array(state, "f4", order="C"),
            rule,
            waves,
            slots_of(kept),
            states,
            levels,
            np.full((2, anomalies.shape[1]), 0 if followed is None else followed, np.float32),
        )
        return states, levels

    def follow(self, state: Array, anomalies: Array, steps: Array) -> Array:
        """Give the state (row, part, cell) after every row of anomalies (row, cell)."""
        return self.advance(state, anomalies, steps, np.ones(len(steps), bool), 0)[0]

    def ahead(self, states: Array, steps: Array, leads: Array) -> Array:
        """Forecast the mean (row, lead, cell) from states (row, part, cell)."""
        expected = self._level(states, leads)
        if self.threshold:
            expected *= states[:, None, _SHRINKAGE]
        if self.harmonics:
            waves = self._waves(steps[:, None] + leads) * np.array(self.harmonics * 2, "f4")
            expected += waves @ states[:, _SEASONS:]
        return expected

    def terms(self, states: Array) -> Array:
        """Give the terms (row, term, cell) whose sum, with the ``weights``, is what ``ahead`` gives."""
        terms = np.delete(states, _SHRINKAGE, axis=1)
        terms[:, :_SHRINKAGE] *= states[:, None, _SHRINKAGE]
        return terms

    def weights(self, steps: Array, leads: Array) -> Array:
        """Give the weights (row, lead, term) of the ``terms``."""
        slope_factor = np.broadcast_to(self._slope_factor(leads), (len(steps), len(leads)))[..., None]
        waves = self._waves(steps[:, None] + leads) * np.array(self.harmonics * 2)
        return np.concatenate([1 + slope_factor, -slope_factor, waves], axis=2, dtype=np.float32)

    def shrinkage(self, states: Array) -> Array:
        """Give the whole field's shrinkage factor (row,)."""
        return states[:, _SHRINKAGE].min(axis=1)

    def shrink(self, states: Array, factors: Array) -> None:
        """Give states that were followed without the rest of the field its factors (row, cell)."""
        states[:, _SHRINKAGE] = factors

    def level(self, states: Array, steps: Array) -> Array:
        return self.ahead(states, steps, np.zeros(1))[:, 0]

    def opening_weights(self, steps: Array) -> Array:
        """Weigh the record's first steps for the mean that the state starts from.

        Starting from zero would pass the whole drift off as an error.
        """
        return np.exp(-(1 + self.slope) * steps / self.steps)


@saved("drift")
class Drift:
    """A variable's rule, and the states that it passed through in training."""

    rule: DriftRule
    steps: Annotated[Array, "int: checkpoint"]
    states: Annotated[Array, "checkpoint drift_part cell"]
    """What the state was in training, before those steps: where observations that begin then start from."""
    gain: float
    """The share of the RMSE that it removed in forward validation."""
    followed: Annotated[Array, "bool: cell"] | None = None
    """The stations of a network that have shown a drift, where the network as a whole has not."""

    def dims(self) -> dict[str, int]:
        return {"drift_part": self.rule.parts}

    def before(self, step: int) -> Array:
        return interpolate_leads(self.steps, self.states, np.array([step]))[0]
