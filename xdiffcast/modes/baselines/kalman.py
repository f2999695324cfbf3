"""The Kalman filter that the parametric baselines share (Kalman 1960).

The state obeys x' = F x + noise, and each observation moves it by the gain P H' (H P H' + R)^-1 times the innovation.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import scipy.linalg

from ...core.saved import derived, saved
from ...core.series import named
from ...core.types import Array
from ...forecaster import Filter, Generators
from ...stats.linalg import square_root

# The least and the most: a mode that is hardly damped would otherwise never be done.
_SPIN_UP = (4, 1500)


def kalman_update(mean: Array, covariance: Array, observed: Array, noise: Array) -> tuple[Array, Array]:
    """Update Gaussians (state, component) with observations of their first components. NaN is not observed."""
    count = observed.shape[1]
    present = np.isfinite(observed)
    cross = covariance[:, :count] * present[:, :, None]
    innovation = cross[:, :, :count] * present[:, None] + np.eye(count) * np.where(present, noise + 1e-12, 1)[:, None]
    gain = np.linalg.solve(innovation, cross).swapaxes(1, 2)
    mean = mean + (gain @ np.where(present, observed - mean[:, :count], 0)[..., None])[..., 0]
    covariance = covariance - gain @ cross
    return mean, (covariance + covariance.swapaxes(1, 2)) / 2


def real_form(matrix: Array, width: int) -> Array:
    """Express a complex matrix as it acts on interleaved real and imaginary parts."""
    return matrix.real if width == 1 else np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])


class GaussianFilter(Filter):
    """A filter whose state is a mean and a covariance. Their first components are the standardised columns."""

    centre: Annotated[Array, "column"]
    scale: Annotated[Array, "column"]
    noise: Annotated[Array, "column"]

    @property
    @abstractmethod
    def prior(self) -> tuple[Array, Array]:
        """The climatological mean and covariance."""

    @abstractmethod
    def propagate(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """Move means (state, component) and their covariances one step on."""

    @abstractmethod
    def simulate(self, samples: Array, rng: np.random.Generator) -> Array:
        """Move samples (member, component) one step on."""

    def first_states(self, count: int) -> Array:
        mean, covariance = self.prior
        return named(mean=mean[None], covariance=covariance[None]).repeat(count)

    def assimilate(self, states: Array, observed: Array, steps: Array) -> Array:
        prior = self.propagate(states["mean"], states["covariance"])
        mean, covariance = kalman_update(*prior, (observed - self.centre) / self.scale, self.noise)
        return named(mean=mean, covariance=covariance)

    def paths(self, states: Array, leads: Array, members: int, rngs: Generators) -> Array:
        means = states["mean"]
        covariances = states["covariance"]
        result = np.empty((len(states), len(leads), members, len(self.centre)))
        for path, mean, root, rng in zip(result, means, square_root(covariances), rngs):
            samples = mean + rng.standard_normal((members, len(mean))) @ root.T
            for index, steps in enumerate(np.diff(leads, prepend=0)):
                for _ in range(steps):
                    samples = self.simulate(samples, rng)
                path[index] = samples[:, : len(self.centre)]
        return self.centre + self.scale * result


@saved("state_space")
class StateSpace(GaussianFilter):
    """The linear model x(t + 1) = transition x(t) + noise of covariance ``forcing``."""

    centre: Annotated[Array, "column"]
    scale: Annotated[Array, "column"]
    noise: Annotated[Array, "column"]
    transition: Annotated[Array, "state state"]
    forcing: Annotated[Array, "state state"]
    report: dict[str, Any]
    spin_up: int = _SPIN_UP[1]

    is_normal = True

    def consistent(self) -> bool:
        return super().consistent() and len(self.transition) >= len(self.centre)

    def settled(self) -> "StateSpace":
        """Shorten the spin-up to what the filter needs."""
        return replace(self, spin_up=self._forgetting_steps())

    def _forgetting_steps(self) -> int:
        """Count the steps until the first state has under a millionth's influence on the filter."""
        mean = np.eye(len(self.transition))
        covariance = self.prior[1][None]
        for step in range(1, _SPIN_UP[1]):
            covariance = self.propagate(mean, covariance)[1]
            mean = mean @ self.transition.T
            count = len(self.noise)
            gain = np.linalg.solve(covariance[0, :count, :count] + np.diag(self.noise + 1e-12), covariance[0, :count])
            mean = mean - mean[:, :count] @ gain
            covariance = covariance - gain.T @ covariance[0, :count]
            if step >= _SPIN_UP[0] and np.abs(mean).max() < 1e-6:
                return step
        return _SPIN_UP[1]

    @derived
    def _stationary(self) -> Array:
        return scipy.linalg.solve_discrete_lyapunov(self.transition, self.forcing)

    @property
    def prior(self) -> tuple[Array, Array]:
        return np.zeros(len(self.transition)), self._stationary

    def propagate(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        return mean @ self.transition.T, self.transition @ covariance @ self.transition.T + self.forcing

    @derived
    def _forcing_root(self) -> Array:
        return square_root(self.forcing)

    def simulate(self, samples: Array, rng: np.random.Generator) -> Array:
        return samples @ self.transition.T + rng.standard_normal(samples.shape) @ self._forcing_root.T

    def moments(self, states: Array, leads: Array) -> tuple[Array, Array]:
        mean = states["mean"]
        covariance = states["covariance"]
        count = len(self.centre)
        # Away from gaps the covariance is the same at every init.
        changes = np.append(True, np.abs(np.diff(covariance, axis=0)).max(axis=(1, 2)) > 1e-12)
        excess = covariance[changes] - self._stationary
        which = np.cumsum(changes) - 1
        means = []
        variances = []
        for lead in leads:
            rows = np.linalg.matrix_power(self.transition, lead)[:count]
            means.append(mean @ rows.T)
            variances.append((((rows @ excess) * rows).sum(axis=2) + np.diag(self._stationary)[:count])[which])
        return self.centre + self.scale * np.stack(means, 1), self.scale**2 * np.maximum(np.stack(variances, 1), 0)

    def describe(self) -> dict[str, Any]:
        return self.report | {"nonlinear_weight": 0.0}
