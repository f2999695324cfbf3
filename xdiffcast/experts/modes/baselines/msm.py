"""The mean stochastic model: du = rate u dt + sigma dW, with time counted in steps."""

from dataclasses import dataclass

import numpy as np
import scipy.optimize

from ....core.series import as_complex, lagged_products, standardise
from ....core.types import Array
from ..protocol import Problem
from .kalman import StateSpace, real_form

# Below this an autocorrelation is mostly sampling noise, and is not fitted.
_FADED = 0.05
# By step: from a memory longer than any record to white noise.
_DAMPING = (1e-4, 10.0)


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
        """From complex matrices whose forcing is the variance in each real part."""
        width, report = len(self.centre), {"method": name, "lags": len(transition) - 1}
        return StateSpace(
            self.centre,
            self.scale,
            self.noise,
            real_form(transition, width),
            real_form(forcing, width),
            report,
        ).settled()


def fit_oscillator(problem: Problem, estimator: str = "fit") -> Oscillator:
    centre, scale = standardise(problem.track.values, problem.width)
    series, noise = (problem.track.values - centre) / scale, problem.noise / scale**2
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
    """The rate whose exp(rate * lag) is nearest in least squares: a search over a grid, then a polish."""
    lags, dampings = np.arange(len(correlation)), np.geomspace(*_DAMPING, 60)
    envelopes, size = np.exp(-np.outer(dampings, lags)), 8 * len(lags)
    overlap = np.fft.fft(envelopes * correlation, size).real[:, : size if np.iscomplexobj(correlation) else 1]
    row, column = np.unravel_index(((envelopes**2).sum(axis=1)[:, None] - 2 * overlap).argmin(), overlap.shape)

    def rate(x: Array) -> complex:
        return complex(-np.exp(np.clip(x[0], *np.log(_DAMPING))), x[1] * np.iscomplexobj(correlation))

    def misfit(x: Array) -> Array:
        return (np.exp(rate(x) * lags) - correlation).view(float)

    start = [np.log(dampings[row]), 2 * np.pi * np.fft.fftfreq(size)[column]]
    return rate(scipy.optimize.least_squares(misfit, start).x)


def msm_of(oscillator: Oscillator) -> StateSpace:
    step = np.exp(np.array([[oscillator.rate]]))
    return oscillator.state_space(step, oscillator.variance * (1 - np.abs(step) ** 2), "msm")


def fit_msm(problem: Problem, estimator: str = "fit") -> StateSpace:
    return msm_of(fit_oscillator(problem, estimator))
