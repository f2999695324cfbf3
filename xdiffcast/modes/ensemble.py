"""The ensemble square-root filter, and forecasters that carry an ensemble of fields."""

from abc import abstractmethod
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ..core.arithmetic import blocks
from ..core.types import Array
from ..forecaster import FieldForecaster, Filter, Generators, ModeForecast

# Of the ensembles that are run through the leads together, so that they stay in cache.
_VALUES_AT_ONCE = 2**17


def square_root_update(ensembles: Array, predicted: Array, observed: Array) -> Array:
    """Update ensembles (stream, member, state) with observations (stream, observation) of unit error variance.

    ``predicted`` (stream, member, observation) is what each member would have observed, and a NaN is not
    observed. This is the ensemble transform Kalman filter with the symmetric square root (Hunt et al. 2007).
    """
    present = np.isfinite(observed)
    divisor = ensembles.shape[1] - 1
    centre = predicted.mean(axis=1, keepdims=True)
    spread = (predicted - centre) * present[:, None]
    covariance = spread.swapaxes(1, 2) @ spread / divisor
    cross = spread.swapaxes(1, 2) @ (ensembles - ensembles.mean(axis=1, keepdims=True)) / divisor
    values, vectors = np.linalg.eigh(covariance)
    total = 1 + np.maximum(values, 0)[:, None]
    innovation = np.where(present[:, None], observed[:, None] - centre, 0)
    rotated = innovation @ vectors / total - spread @ vectors / (total + np.sqrt(total))
    return ensembles + (rotated @ vectors.swapaxes(1, 2)) @ cross


def more_members(ensemble: Array, count: int, rng: np.random.Generator) -> Array:
    """Make ``count`` members: an ensemble's own (member, state), then draws with their mean and covariance."""
    mixing = rng.standard_normal((max(count - len(ensemble), 0), len(ensemble))) / np.sqrt(len(ensemble) - 1)
    extra = ensemble.mean(axis=0) + mixing.astype(ensemble.dtype) @ (ensemble - ensemble.mean(axis=0))
    return np.vstack([rng.permutation(ensemble), extra])[:count]


class EnsembleFilter(Filter, FieldForecaster):
    """A filter whose states are ensembles (init, member, model state)."""

    @abstractmethod
    def fields_of(self, columns: Array) -> Array:
        """Turn anomalies as columns (..., column) into the same at the model's points (..., point)."""

    @abstractmethod
    def columns_of(self, fields: Array) -> Array:
        """Undo ``fields_of``."""

    @abstractmethod
    def step(self, ensembles: Array, lead: int) -> Array:
        """Move ensembles (init, member, state) one step on, to ``lead``."""

    @abstractmethod
    def to_columns(self, ensembles: Array) -> Array:
        """Turn ensembles (init, member, state) into (init, member, column)."""

    def visits(self, states: Array, leads: Array) -> Iterator[Array]:
        """Yield the columns (init, member, column) at each of the ascending leads."""
        ensembles = states
        for reached, target in pairwise([0, *leads.tolist()]):
            for lead in range(reached + 1, target + 1):
                ensembles = self.step(ensembles, lead)
            yield self.to_columns(ensembles)

    def _summed_up(self, columns: Array) -> ModeForecast:
        """Take the members' moments at one lead, by matrix products, which beat reductions."""
        members = columns.shape[1]
        ones = np.ones((1, members), columns.dtype)
        mean = ones @ columns / members
        departures = columns - mean
        pointwise = (ones @ np.square(self.fields_of(departures))).astype(float)
        pattern = pointwise / (pointwise.mean(axis=2, keepdims=True) + 1e-300)
        return ModeForecast(mean, ones @ np.square(departures) / (members - 1), self.columns_of(pattern))

    def predict(self, states: Array, leads: Array) -> ModeForecast:
        parts = (self.visits(states[rows], leads) for rows in blocks(len(states), _VALUES_AT_ONCE // states[0].size))
        return ModeForecast.join([ModeForecast.join(list(map(self._summed_up, part)), 1) for part in parts], 0)

    def paths(self, states: Array, leads: Array, members: int, rngs: Generators) -> Array:
        starts = np.stack([more_members(ensemble, members, rng) for ensemble, rng in zip(states, rngs)])
        return np.stack(list(self.visits(starts, leads)), axis=1)
