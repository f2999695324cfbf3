"""The perfect model: the Lorenz-96 equations, started from an ensemble transform Kalman filter.

Two additions keep the filter on track. A fixed rotation mixes the members at each step, and the inflation rises while
the innovations are four standard errors too large.
"""

from typing import Annotated, Any

import numpy as np
import scipy.linalg

from ..core.saved import derived, saved
from ..core.types import Array
from ..modes.ensemble import EnsembleFilter, square_root_update
from . import lorenz96

# In standard errors of the misfit; and the most that one step may then inflate the covariance.
_SURPRISE = 4.0
_LARGEST_INFLATION = 4.0


def mixing_rotation(members: int, rng: np.random.Generator) -> Array:
    """Draw a matrix (member, member) that mixes an ensemble and keeps its mean and covariance.

    Without it a few members become outliers.
    """
    departures = scipy.linalg.null_space(np.ones((1, members)))
    return departures @ np.linalg.qr(rng.standard_normal((members - 1,) * 2))[0] @ departures.T


@saved("perfect_model")
class PerfectModel(EnsembleFilter):
    """The true equations as a forecaster of the Fourier modes."""

    forcing: float
    synthesis: Annotated[Array, "column point"]
    """From Fourier columns to anomalies on the ring."""
    mean: Annotated[Array, "point"]
    noise: Annotated[Array, "column"]
    """Infinite for the columns that are not observed."""
    inflation: float
    climate: Annotated[Array, "member point"]
    """The first ensemble: states on the attractor."""
    rotation: Annotated[Array, "member member"]
    spin_up: int = 100

    def consistent(self) -> bool:
        return super().consistent() and len(self.climate) > 1 and len(self.mean) >= 4

    @derived
    def _analysis(self) -> Array:
        norms = np.linalg.norm(self.synthesis, axis=1)
        return np.linalg.pinv(self.synthesis / norms[:, None]) / norms

    def fields_of(self, columns: Array) -> Array:
        return columns @ self.synthesis

    def columns_of(self, fields: Array) -> Array:
        return fields @ self._analysis

    def first_states(self, count: int) -> Array:
        return np.tile(self.climate, (count, 1, 1))

    def step(self, ensembles: Array, lead: int) -> Array:
        return lorenz96.advance(ensembles, self.forcing)

    def to_columns(self, ensembles: Array) -> Array:
        return self.columns_of(ensembles - self.mean)

    def assimilate(self, states: Array, observed: Array, steps: Array) -> Array:
        """Advance ensembles (run, member, point), inflate them, and update them by ``observed`` (run, column)."""
        ensembles = self.step(states, 1)
        seen = np.isfinite(self.noise)
        observed = observed[:, seen]
        error = np.sqrt(self.noise[seen])
        centre = ensembles.mean(axis=1, keepdims=True)
        predicted = self.to_columns(ensembles)[..., seen] / error
        count = np.isfinite(observed).sum(axis=1)
        misfit = np.nansum((observed / error - predicted.mean(axis=1)) ** 2, axis=1)
        spread = (predicted.var(axis=1, ddof=1) * np.isfinite(observed)).sum(axis=1)
        # A filter that has lost the truth never finds it again unless its spread is made to cover the misfit.
        lost = misfit > (count + spread) * (1 + _SURPRISE * np.sqrt(2 / np.maximum(count, 1)))
        rescue = np.clip((misfit - count) / (spread + 1e-12), self.inflation, _LARGEST_INFLATION)
        inflation = np.where(lost & (count > 10), rescue, np.where(count, self.inflation, 1))
        ensembles = centre + np.sqrt(inflation)[:, None, None] * (self.rotation @ (ensembles - centre))
        return square_root_update(ensembles, self.to_columns(ensembles)[..., seen] / error, observed / error)

    def describe(self) -> dict[str, Any]:
        return {"method": "perfect model", "nonlinear_weight": 1.0}
