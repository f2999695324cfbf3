"""The paper's two linear baselines of a single mode (Berry and Harlim 2016). Time is counted in steps.

The mean stochastic model (MSM) is du = rate u dt + sigma dW. The AR(3) model is consistent with it to second order, and
has one free parameter, which is chosen for the widest stability.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize

from ...core.series import as_complex, lagged_products, standardise
from ...core.types import Array
from ...forecaster import Problem
from .kalman import StateSpace, real_form

# Below this an autocorrelation is mostly sampling noise, and is not fitted.
_FADED = 0.05
# By step: from a memory longer than any record to white noise.
_DAMPING = (1e-4, 10.0)
# The free parameter that is stable furthest along a rate's ray, by the ray's angle from the real axis.
_ANGLES = np.radians([0, 15, 30, 45, 60, 75, 85])
_FREE = np.array([1.25, 1.257 + 0.065j, 1.280 + 0.131j, 1.323 + 0.195j, 1.394 + 0.254j, 1.516 + 0.292j, 1.661 + 0.260j])


@dataclass
class Oscillator:
    """A mode as a standardised Ornstein-Uhlenbeck process."""

    centre: Array
    scale: Array
    noise: Array
    rate: complex
    variance: float
    """Of the truth, in each column."""

    def state_space(self, transition: Array, forcing: Array, name: str) -> StateSpace:
        """Make the Kalman model from complex matrices, whose forcing is the variance in each real part."""
        width = len(self.centre)
        report = {"method": name, "lags": len(transition) - 1}
        return StateSpace(
            self.centre,
            self.scale,
            self.noise,
            real_form(transition, width),
            real_form(forcing, width),
            report,
        ).settled()


def fit_oscillator(problem: Problem, estimator: str = "fit") -> Oscillator:
    """Fit the rate to the autocorrelation by least squares, or take it from the paper's integral of that."""
    centre, scale = standardise(problem.track.values, problem.width)
    series = (problem.track.values - centre) / scale
    noise = problem.noise / scale**2
    series = as_complex(series) if problem.width == 2 else series
    sums, pairs = (part[:, 0] for part in lagged_products(series, min(int(np.isfinite(series).sum()) // 4, 2000)))
    lags = int(np.append(pairs >= 4, False).argmin())
    if lags < 2:
        raise ValueError("The record has too few consecutive steps. Fill or resample over the gaps.")
    variance = max(1 - float(noise.mean()), 0.02)
    correlation = sums[:lags] / pairs[:lags] / (variance * problem.width)
    correlation[0] = 1
    correlation = correlation[: max(2, int(np.append(np.abs(correlation) < _FADED, True).argmax()) + 1)]
    rate = _fit_exponential(correlation) if estimator == "fit" else -1 / (complex(np.trapezoid(correlation)) or 1e-9)
    # The integral can come out with the wrong sign; its size is then the best guess of the damping.
    return Oscillator(centre, scale, noise, complex(-np.clip(abs(rate.real), *_DAMPING), rate.imag), variance)


def _fit_exponential(correlation: Array) -> complex:
    """Find the rate whose exp(rate * lag) is nearest in least squares, by a grid search and a polish."""
    lags = np.arange(len(correlation))
    dampings = np.geomspace(*_DAMPING, 60)
    envelopes = np.exp(-np.outer(dampings, lags))
    size = 8 * len(lags)
    overlap = np.fft.fft(envelopes * correlation, size).real[:, : size if np.iscomplexobj(correlation) else 1]
    row, column = np.unravel_index(((envelopes**2).sum(axis=1)[:, None] - 2 * overlap).argmin(), overlap.shape)

    def rate(x: Array) -> complex:
        return complex(-np.exp(np.clip(x[0], *np.log(_DAMPING))), x[1] * np.iscomplexobj(correlation))

    def misfit(x: Array) -> Array:
        return (np.exp(rate(x) * lags) - correlation).view(float)

    start = [np.log(dampings[row]), 2 * np.pi * np.fft.fftfreq(size)[column]]
    return rate(scipy.optimize.least_squares(misfit, start).x)


def msm_of(oscillator: Oscillator) -> StateSpace:
    """Make the mean stochastic model's exact step."""
    step = np.exp(np.array([[oscillator.rate]]))
    return oscillator.state_space(step, oscillator.variance * (1 - np.abs(step) ** 2), "msm")


def fit_msm(problem: Problem, estimator: str = "fit") -> StateSpace:
    return msm_of(fit_oscillator(problem, estimator))


def companion(rate: complex, free: complex) -> Array:
    """Make the AR(3) model's matrix, which acts on (u(m), u(m - 1), u(m - 2))."""
    return np.array([[1 + free * rate, (2.5 - 2 * free) * rate, (free - 1.5) * rate], [1, 0, 0], [0, 1, 0]])


def stable_companion(rate: complex) -> Array | None:
    """Find a free parameter at which the AR(3) model is stable, and give its matrix; or None."""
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
    """Fit the AR(3) model, or the mean stochastic model itself if none is stable."""
    oscillator = fit_oscillator(problem, estimator)
    transition = stable_companion(oscillator.rate)
    if transition is None:
        return msm_of(oscillator)
    forcing = np.diag([1.0, 0, 0])
    response = scipy.linalg.solve_discrete_lyapunov(transition, forcing.astype(complex))[0, 0].real
    return oscillator.state_space(transition, forcing * oscillator.variance / response, "ar3")
