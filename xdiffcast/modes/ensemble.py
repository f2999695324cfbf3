"""The ensemble square-root filter, and forecasters that carry an ensemble of fields."""

from abc import abstractmethod
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ..core.arithmetic import blocks
from ..core.saved import derived
from ..core.types import Array
from ..forecaster import FieldForecaster, Filter, Generators, ModeForecast

# Of the ensembles that are run through the leads together, so that they stay in cache.
_VALUES_AT_ONCE = 2**17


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

    def visits(self, states: Array, leads: Array) -> Iterator[Array]:
        """The columns (init, member, column) at each of the ascending leads."""
        ensembles = states
        for reached, target in pairwise([0, *leads.tolist()]):
            for lead in range(reached + 1, target + 1):
                ensembles = self.step(ensembles, lead)
            yield self.to_columns(ensembles)

    def trajectories(self, states: Array, leads: Array) -> Array:
        """Axes (init, lead, member, column)."""
        return np.stack(list(self.visits(states, leads)), axis=1)

    def _summed_up(self, columns: Array) -> ModeForecast:
        """Sums over the members are matrix products, which are several times faster than reductions."""
        ones = np.ones((1, self.members), columns.dtype)
        mean = ones @ columns / self.members
        departures = columns - mean
        pointwise = (ones @ np.square(departures @ self.synthesis.astype(columns.dtype))).astype(float)
        pattern = pointwise / (pointwise.mean(axis=2, keepdims=True) + 1e-300)
        return ModeForecast(mean, ones @ np.square(departures) / (self.members - 1), pattern @ self.analysis)

    def predict(self, states: Array, leads: Array) -> ModeForecast:
        parts = (self.visits(states[rows], leads) for rows in blocks(len(states), _VALUES_AT_ONCE // states[0].size))
        return ModeForecast.join([ModeForecast.join(list(map(self._summed_up, part)), 1) for part in parts], 0)

    def paths(self, states: Array, leads: Array, members: int, rngs: Generators) -> Array:
        """The filter's own members, and beyond their number, new draws with the same mean and covariance."""
        result = []
        for ensemble, rng in zip(states, rngs):
            rounds = -(-members // self.members)
            mixing = rng.standard_normal(((rounds - 1) * self.members, self.members)) / np.sqrt(self.members - 1)
            extra = ensemble.mean(axis=0) + mixing.astype(ensemble.dtype) @ (ensemble - ensemble.mean(axis=0))
            starts = np.vstack([rng.permutation(ensemble), extra]).reshape(rounds, *ensemble.shape)
            result.append(np.hstack(list(self.trajectories(starts, leads)))[:, :members])
        return np.stack(result)
