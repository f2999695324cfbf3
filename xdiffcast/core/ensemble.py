"""The ensemble square-root filter, and forecasters that carry an ensemble of fields."""

from abc import abstractmethod

import numpy as np

from .forecaster import FieldForecaster, Filter, Generators, ModeForecast
from .linalg import blocks
from .saved import derived
from .types import Array


def square_root_update(
    ensembles: Array, predicted: Array, observed: Array, localisation: tuple[Array, Array] | None = None
) -> Array:
    """Update ensembles (stream, member, state) with observations (stream, observation) of unit error variance.

    ``predicted`` (stream, member, observation) is what each member would have observed, and a NaN is not
    observed. Without ``localisation`` (observation by observation, and observation by state) the result is
    exactly that of the ensemble transform Kalman filter with the symmetric square root. Written in
    observation space, it can also be localised.
    """
    present, divisor = np.isfinite(observed), ensembles.shape[1] - 1
    centre = predicted.mean(axis=1, keepdims=True)
    spread = (predicted - centre) * present[:, None]
    covariance = spread.swapaxes(1, 2) @ spread / divisor
    cross = spread.swapaxes(1, 2) @ (ensembles - ensembles.mean(axis=1, keepdims=True)) / divisor
    if localisation is not None:
        covariance *= localisation[0]
        cross *= localisation[1]
    values, vectors = np.linalg.eigh(covariance)
    total = 1 + np.maximum(values, 0)[:, None]
    innovation = np.where(present[:, None], observed[:, None] - centre, 0)
    rotated = innovation @ vectors / total - spread @ vectors / (total + np.sqrt(total))
    return ensembles + (rotated @ vectors.swapaxes(1, 2)) @ cross


class EnsembleFilter(Filter, FieldForecaster):
    """States have axes (init, member, model state)."""

    members: int
    synthesis: Array
    """(column, point): from columns to fields."""

    @derived
    def analysis(self) -> Array:
        norms = np.linalg.norm(self.synthesis, axis=1)
        return np.linalg.pinv(self.synthesis / norms[:, None]) / norms

    @abstractmethod
    def step(self, ensembles: Array, lead: int) -> Array:
        """Ensembles (init, member, state), moved on to ``lead``."""

    @abstractmethod
    def to_columns(self, ensembles: Array) -> Array:
        """(init, member, state) to (init, member, column)."""

    def trajectories(self, states: Array, leads: Array) -> Array:
        """Axes (init, lead, member, column)."""
        ensembles, lead, visited = states, 0, []
        for target in leads:
            for lead in range(lead + 1, target + 1):  # noqa: B020
                ensembles = self.step(ensembles, lead)
            visited.append(self.to_columns(ensembles))
        return np.stack(visited, axis=1)

    def predict(self, states: Array, leads: Array) -> ModeForecast:
        parts = []
        for rows in blocks(len(states), 2**16 // states[0].size):
            paths = self.trajectories(states[rows], leads)
            mean = paths.mean(axis=2)
            departures = paths - mean[:, :, None]
            pointwise = np.square(departures @ self.synthesis.astype(paths.dtype)).mean(axis=2).astype(float)
            pattern = pointwise / (pointwise.mean(axis=2, keepdims=True) + 1e-300)
            variance = np.square(departures).sum(axis=2) / (self.members - 1)
            parts.append(ModeForecast(mean, variance, pattern @ self.analysis))
        return ModeForecast.join(parts, 0)

    def paths(self, states: Array, leads: Array, members: int, rngs: Generators) -> Array:
        """The filter's own members, and beyond their number, new draws with the same mean and covariance."""
        result = []
        for own, rng in zip(states, rngs):
            rounds = -(-members // self.members)
            mixing = rng.standard_normal(((rounds - 1) * self.members, self.members)) / np.sqrt(self.members - 1)
            extra = own.mean(axis=0) + mixing.astype(own.dtype) @ (own - own.mean(axis=0))
            starts = np.vstack([rng.permutation(own), extra]).reshape(rounds, *own.shape)
            result.append(np.hstack(list(self.trajectories(starts, leads)))[:, :members])
        return np.stack(result)
