"""The perfect model: the Lorenz-96 equations, started from an ensemble transform Kalman filter."""

from typing import Any

import numpy as np
import scipy.linalg

from ..core.ensemble import EnsembleFilter, square_root_update
from ..core.saved import derived, saved
from ..core.types import Array
from . import lorenz96

_SURPRISE = 4.0
_LARGEST_INFLATION = 4.0


@saved("perfect_model")
class PerfectModel(EnsembleFilter):
    forcing: float
    synthesis: Array
    """(column, point): from Fourier columns to anomalies on the ring."""
    mean: Array
    noise: Array
    """Infinite for the columns that are not observed."""
    members: int
    inflation: float
    seed: int
    spin_up: int = 100

    @derived
    def _climate(self) -> Array:
        shape = self.members, len(self.mean)
        return lorenz96.attractor_states(self.forcing, shape, np.random.default_rng(self.seed))

    @derived
    def _rotation(self) -> Array:
        """Mixes the members without changing their mean or covariance; otherwise a few become outliers."""
        departures = scipy.linalg.null_space(np.ones((1, self.members)))
        turn = np.linalg.qr(np.random.default_rng(self.seed).standard_normal((self.members - 1,) * 2))[0]
        return departures @ turn @ departures.T

    def first_states(self, count: int) -> Array:
        return np.tile(self._climate.ravel(), (count, 1))

    def step(self, ensembles: Array, lead: int) -> Array:
        return lorenz96.advance(ensembles, self.forcing)

    def to_columns(self, ensembles: Array) -> Array:
        return (ensembles - self.mean) @ self.analysis

    def assimilate(self, states: Array, observed: Array, steps: Array) -> Array:
        ensembles = self.step(states.reshape(len(states), self.members, -1), 1)
        seen = np.isfinite(self.noise)
        observed, error = observed[:, seen], np.sqrt(self.noise[seen])
        centre = ensembles.mean(axis=1, keepdims=True)
        predicted = self.to_columns(ensembles)[..., seen] / error
        count = np.isfinite(observed).sum(axis=1)
        misfit = np.nansum((observed / error - predicted.mean(axis=1)) ** 2, axis=1)
        spread = (predicted.var(axis=1, ddof=1) * np.isfinite(observed)).sum(axis=1)
        # A filter that has lost the truth never finds it again unless its spread is made to cover the misfit.
        lost = misfit > (count + spread) * (1 + _SURPRISE * np.sqrt(2 / np.maximum(count, 1)))
        rescue = np.clip((misfit - count) / (spread + 1e-12), self.inflation, _LARGEST_INFLATION)
        inflation = np.where(lost & (count > 10), rescue, np.where(count, self.inflation, 1))
        ensembles = centre + np.sqrt(inflation)[:, None, None] * (self._rotation @ (ensembles - centre))
        updated = square_root_update(ensembles, self.to_columns(ensembles)[..., seen] / error, observed / error)
        return updated.reshape(len(states), -1)

    def describe(self) -> dict[str, Any]:
        return {"method": "perfect model", "nonlinear_weight": 1.0}
