"""The AR(3) model that is stable, and consistent to second order with the mean stochastic model."""

import numpy as np
import scipy.linalg

from ....core.types import Array
from ..protocol import Problem
from .kalman import StateSpace
from .msm import fit_oscillator, msm_of

# The free parameter that is stable furthest along a rate's ray, by the ray's angle from the real axis.
_ANGLES = np.radians([0, 15, 30, 45, 60, 75, 85])
_FREE = np.array([1.25, 1.257 + 0.065j, 1.280 + 0.131j, 1.323 + 0.195j, 1.394 + 0.254j, 1.516 + 0.292j, 1.661 + 0.260j])


def companion(rate: complex, free: complex) -> Array:
    """Acts on (u(m), u(m - 1), u(m - 2))."""
    return np.array([[1 + free * rate, (2.5 - 2 * free) * rate, (free - 1.5) * rate], [1, 0, 0], [0, 1, 0]])


def stable_companion(rate: complex) -> Array | None:
    best = complex(np.interp(np.arctan2(abs(rate.imag), -rate.real), _ANGLES, _FREE))
    matrix = companion(rate, best.conjugate() if rate.imag < 0 else best)
    if np.abs(np.linalg.eigvals(matrix)).max() < 1 - 1e-9:
        return matrix
    # The table stops at 85 degrees, and is only interpolated between its angles.
    offsets = np.linspace(-0.6, 0.6, 25)
    grid = (1.6 + offsets[:, None] + 1j * offsets * bool(rate.imag)).ravel()
    matrices = np.stack([companion(rate, free) for free in grid])
    radii = np.abs(np.linalg.eigvals(matrices)).max(axis=1)
    return matrices[radii.argmin()] if radii.min() < 1 - 1e-9 else None


def fit_ar3(problem: Problem, estimator: str = "fit") -> StateSpace:
    """The mean stochastic model itself if no such model is stable."""
    oscillator = fit_oscillator(problem, estimator)
    if (transition := stable_companion(oscillator.rate)) is None:
        return msm_of(oscillator)
    forcing = np.diag([1.0, 0, 0])
    response = scipy.linalg.solve_discrete_lyapunov(transition, forcing.astype(complex))[0, 0].real
    return oscillator.state_space(transition, forcing * oscillator.variance / response, "ar3")
