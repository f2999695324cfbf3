"""The stochastically parameterised extended Kalman filter, SPEKF (Gershgorin, Harlim and Majda 2010).

A mode u has a stochastic damping gamma and forcing b. Time is counted in steps.

    du = ((-gamma + i omega) u + b) dt + sigma dW
    db = (-b_damping + i b_omega) (b - b_mean) dt + b_sigma dW_b
    dgamma = -gamma_damping (gamma - gamma_mean) dt + gamma_sigma dW_gamma

The moments are exact. The state (Re u, Im u, Re b, Im b, gamma) starts Gaussian. Then u(t) is a sum of terms y exp(-J),
each y and J Gaussian: one from u(0), and one from b at each quadrature node s, with J the integral of gamma -
gamma_mean over (s, t). Every y and J is linear in the start, plus noise whose covariance is known.
"""

from typing import Annotated, Any

import numpy as np

from ...core.arithmetic import blocks
from ...core.saved import derived, saved
from ...core.types import Array
from ...forecaster import Problem
from .kalman import GaussianFilter
from .stochastic import fit_oscillator

# After this many damping times the start is forgotten, and the moments no longer change.
_SETTLED = 14.0


@saved("spekf_parameters")
class Parameters:
    """The constants of the three equations."""

    gamma_mean: float
    omega: float
    sigma: float
    b_damping: float
    b_omega: float
    b_sigma: float
    gamma_damping: float
    gamma_sigma: float
    b_mean_real: float = 0.0
    b_mean_imag: float = 0.0


def exact_moments(p: Parameters, mean: Array, covariance: Array, time: float, nodes: int = 8) -> tuple[Array, Array]:
    """Move a Gaussian's mean (start, 5) and covariance (start, 5, 5) on by ``time``."""
    points, quadrature = np.polynomial.legendre.leggauss(nodes)
    # Term 0 is u(0); the last two entries are b(t) and gamma(t), which have no exponential factor.
    s = np.concatenate([[0], (points + 1) * time / 2, [time, time]])
    quadrature = quadrature * time / 2
    d = p.gamma_damping
    b_rate = complex(-p.b_damping, p.b_omega)
    b_mean = complex(p.b_mean_real, p.b_mean_imag)
    stationary = p.gamma_sigma**2 / (2 * d)
    ago = time - s
    is_b = np.ones(len(s), bool)
    is_b[[0, -1]] = False

    load = np.exp(b_rate * s)[:, None] * np.array([0, 0, 1, 1j, 0])
    load[0] = [1, 1j, 0, 0, 0]
    load[-1] = [0, 0, 0, 0, np.exp(-d * time)]
    offset = is_b * b_mean * (1 - np.exp(b_rate * s))
    offset[-1] = p.gamma_mean * -np.expm1(-d * time)
    y = mean @ load.T + offset
    g = np.exp(-d * s) * -np.expm1(-d * ago) / d

    def phi(x: Array) -> Array:
        return (d * x + np.expm1(-d * x)) / d**2

    apart = np.abs(s[:, None] - s)
    earlier = np.minimum(s[:, None], s)
    excess = covariance[:, 4, 4] - stationary
    jj = excess[:, None, None] * np.outer(g, g) + stationary * (phi(ago)[:, None] + phi(ago) - phi(apart))
    yj = (covariance[:, 4] @ load.T)[:, :, None] * g
    yj[:, -1] += stationary * (-np.expm1(-d * ago) / d - np.exp(-d * time) * g)
    j_mean = (mean[:, 4:] - p.gamma_mean) * g
    j_variance = np.diagonal(jj, axis1=1, axis2=2)

    b_noise = np.exp(b_rate * (s[:, None] - earlier) + b_rate.conjugate() * (s - earlier))
    b_noise *= np.outer(is_b, is_b) * p.b_sigma**2 * -np.expm1(-2 * p.b_damping * earlier) / (2 * p.b_damping)
    gamma_noise = np.zeros(b_noise.shape)
    gamma_noise[-1, -1] = stationary * -np.expm1(-2 * d * time)
    loaded = load @ covariance

    factor = np.exp(complex(-p.gamma_mean, p.omega) * ago - j_mean + j_variance / 2)
    factor *= np.concatenate([[1], quadrature, [1, 1]])
    tilted = y - np.diagonal(yj, axis1=1, axis2=2)
    pair = tilted[:, :, None] - yj  # the mean of y_i under the weight exp(-J_i - J_j)
    owner = np.zeros((len(s), 3))
    owner[:-2, 0] = owner[-2, 1] = owner[-1, 2] = 1
    weights = factor[:, :, None] * owner
    growth = np.exp(jj)
    first = np.einsum("ni,nia->na", tilted, weights)

    left = weights.swapaxes(1, 2)
    swapped = pair.swapaxes(1, 2)
    plain = left @ ((loaded @ load.T + gamma_noise + pair * swapped) * growth) @ weights
    hermitian = (
        left @ ((loaded @ load.conj().T + gamma_noise + b_noise + pair * swapped.conj()) * growth) @ weights.conj()
    )
    white = np.exp(-2 * p.gamma_mean * ago - 2 * j_mean + 2 * j_variance)[:, 1:-2] @ quadrature
    hermitian[:, 0, 0] += p.sigma**2 * white
    plain -= first[:, :, None] * first[:, None]
    hermitian -= first[:, :, None] * first[:, None].conj()

    result = np.empty((len(mean), 6, 6))
    result[:, 0::2, 0::2] = (hermitian + plain).real / 2
    result[:, 1::2, 1::2] = (hermitian - plain).real / 2
    result[:, 1::2, 0::2] = (plain + hermitian).imag / 2
    result[:, 0::2, 1::2] = (plain - hermitian).imag / 2
    return np.ascontiguousarray(first).view(float)[:, :5], result[:, :5, :5]


@saved("spekf")
class Spekf(GaussianFilter):
    """The filter of one mode. A real mode is the real part of a process that does not rotate."""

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
        states = super().assimilate(states, observed, steps)
        p = self.parameters
        # One wild observation could otherwise drag the damping far enough below zero to overflow.
        furthest = 5 * p.gamma_sigma / np.sqrt(2 * p.gamma_damping)
        states["mean"][:, 4] = np.clip(states["mean"][:, 4], p.gamma_mean - furthest, p.gamma_mean + furthest)
        return states

    def moments(self, states: Array, leads: Array) -> tuple[Array, Array]:
        start = states["mean"]
        spread = states["covariance"]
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
        u = samples[:, 0] + 1j * samples[:, 1]
        b = samples[:, 2] + 1j * samples[:, 3]
        gamma = samples[:, 4]

        def perturbation(sigma: float, damping: float) -> Array:
            size = sigma * np.sqrt(-np.expm1(-2 * damping * dt) / (4 * damping))
            return size * rng.standard_normal((len(u), 2)).view(complex)[:, 0]

        for _ in range(substeps):
            next_b = b * np.exp(complex(-p.b_damping, p.b_omega) * dt) + perturbation(p.b_sigma, p.b_damping)
            next_gamma = p.gamma_mean + (gamma - p.gamma_mean) * np.exp(-p.gamma_damping * dt)
            next_gamma += np.sqrt(2) * perturbation(p.gamma_sigma, p.gamma_damping).real
            u = (u + dt / 2 * b) * np.exp((1j * p.omega - (gamma + next_gamma) / 2) * dt) + dt / 2 * next_b
            u = u + perturbation(p.sigma, p.gamma_mean)
            b = next_b
            gamma = next_gamma
        return np.column_stack([u.real, u.imag, b.real, b.imag, gamma])

    def describe(self) -> dict[str, Any]:
        return {"method": "spekf", "lags": 0}


def fit_spekf(problem: Problem, estimator: str = "fit") -> Spekf:
    """Derive the parameters from the mean stochastic model's damping, frequency and noise.

    Both extra processes relax at that damping, and the forcing turns at that frequency. Noisier damping than this can
    filter well, but makes forecasts overflow.
    """
    mode = fit_oscillator(problem, estimator)
    damping = -mode.rate.real
    omega = mode.rate.imag
    sigma = float(np.sqrt(4 * mode.variance * damping))
    # The variance stays bounded only while gamma_sigma is below gamma_damping * sqrt(damping).
    parameters = Parameters(damping, omega, sigma, damping, omega, sigma * damping, damping, 0.5 * damping**1.5)
    return Spekf(mode.centre, mode.scale, mode.noise, parameters, int(np.clip(8 / damping, 10, 1000)))
