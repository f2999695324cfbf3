"""The stochastically parameterised extended Kalman filter, with time counted in steps."""

from typing import Annotated, Any

import numpy as np

from ....core.arithmetic import blocks
from ....core.saved import derived, saved
from ....core.types import Array
from ..protocol import Problem
from .kalman import GaussianFilter
from .msm import fit_oscillator
from .spekf_moments import Parameters, exact_moments

# After this many damping times the start is forgotten, and the moments no longer change.
_SETTLED = 14.0


@saved("spekf")
class Spekf(GaussianFilter):
    """A real mode is the real part of a process that does not rotate."""

    centre: Annotated[Array, "column"]
    scale: Annotated[Array, "column"]
    noise: Annotated[Array, "column"]
    parameters: Parameters
    spin_up: int

    def _after(self, mean: Array, covariance: Array, steps: float) -> tuple[Array, Array]:
        damping = self.parameters.gamma_mean
        time = min(steps, _SETTLED / damping)
        # b turns with u, so the integrands vary on the damping's time scale alone.
        return exact_moments(self.parameters, mean, covariance, time, int(6 + 1.5 * damping * time))

    @derived
    def _stationary(self) -> tuple[Array, Array]:
        mean, covariance = self._after(
            np.array([[0, 0, 0, 0, self.parameters.gamma_mean]]), np.zeros((1, 5, 5)), np.inf
        )
        return mean[0], covariance[0]

    @property
    def prior(self) -> tuple[Array, Array]:
        return self._stationary

    def propagate(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        return self._after(mean, covariance, 1)

    def assimilate(self, states: Array, observed: Array, steps: Array) -> Array:
        states, p = super().assimilate(states, observed, steps), self.parameters
        # One wild observation could otherwise drag the damping far enough below zero to overflow.
        reach = 5 * p.gamma_sigma / np.sqrt(2 * p.gamma_damping)
        states["mean"][:, 4] = np.clip(states["mean"][:, 4], p.gamma_mean - reach, p.gamma_mean + reach)
        return states

    def moments(self, states: Array, leads: Array) -> tuple[Array, Array]:
        start, spread = states["mean"], states["covariance"]
        count = len(self.centre)
        mean, variance = np.empty((2, len(states), len(leads), count))
        for rows in blocks(len(states), 256):
            for index, lead in enumerate(leads):
                first, second = self._after(start[rows], spread[rows], lead)
                mean[rows, index] = first[:, :count]
                variance[rows, index] = np.diagonal(second, axis1=1, axis2=2)[:, :count]
        return self.centre + self.scale * mean, self.scale**2 * np.maximum(variance, 0)

    def simulate(self, samples: Array, rng: np.random.Generator) -> Array:
        p = self.parameters
        substeps = int(np.ceil(6 * p.gamma_mean))
        dt = 1 / substeps
        u, b, gamma = samples[:, 0] + 1j * samples[:, 1], samples[:, 2] + 1j * samples[:, 3], samples[:, 4]

        def perturbation(sigma: float, damping: float) -> Array:
            size = sigma * np.sqrt(-np.expm1(-2 * damping * dt) / (4 * damping))
            return size * rng.standard_normal((len(u), 2)).view(complex)[:, 0]

        for _ in range(substeps):
            next_b = b * np.exp(complex(-p.b_damping, p.b_omega) * dt) + perturbation(p.b_sigma, p.b_damping)
            next_gamma = p.gamma_mean + (gamma - p.gamma_mean) * np.exp(-p.gamma_damping * dt)
            next_gamma += np.sqrt(2) * perturbation(p.gamma_sigma, p.gamma_damping).real
            u = (u + dt / 2 * b) * np.exp((1j * p.omega - (gamma + next_gamma) / 2) * dt) + dt / 2 * next_b
            u, b, gamma = u + perturbation(p.sigma, p.gamma_mean), next_b, next_gamma
        return np.column_stack([u.real, u.imag, b.real, b.imag, gamma])

    def describe(self) -> dict[str, Any]:
        return {"method": "spekf", "lags": 0}


def fit_spekf(problem: Problem, estimator: str = "fit") -> Spekf:
    mode = fit_oscillator(problem, estimator)
    damping, omega = -mode.rate.real, mode.rate.imag
    sigma = float(np.sqrt(4 * mode.variance * damping))
    # The variance stays bounded only while gamma_sigma is below gamma_damping * sqrt(damping).
    parameters = Parameters(damping, omega, sigma, damping, omega, sigma * damping, damping, 0.5 * damping**1.5)
    return Spekf(mode.centre, mode.scale, mode.noise, parameters, int(np.clip(8 / damping, 10, 1000)))
