"""Estimating the variance of observation noise, taken to be white and the same at every cell.

The model is an autoregression plus white noise of variance R, whose spectrum is S = S_ar + R. It is fitted to the
cells' pooled periodograms I by Whittle's likelihood, which minimises the sum of log S + I / S over the frequencies.
It finds nothing if the signal is itself nearly white, or if a large share of the values is missing.
"""

import numpy as np

from ..core.series import lagged_products
from ..core.types import Array
from ..modes.iterated.search import PROMISING, is_deterministic, one_step_error

# A resolution far finer than any autoregression that is tried.
_LONGEST_LAG = 200
_FREQUENCIES = 256
# A long autoregression can mimic any noise, so only short ones are tried.
_ORDERS = (1, 2, 3, 4, 6, 9)
_ROUNDS = 12
# Trial variances, as shares of the spectrum's lowest level, which the noise cannot exceed.
_SHARES = np.array([0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.58, 0.66, 0.73, 0.8, 0.86, 0.91, 0.95, 0.98])
# The share of the frequencies over which the spectrum's lowest level is averaged.
_FLOOR_BAND = 1 / 8
# More series than this are a field, whose cells are pooled into so many groups.
_FEW_SERIES = 8
_GROUPS = 3


def _spectra(series: Array, angles: Array) -> tuple[Array, Array]:
    """Estimate spectra (group, frequency) of groups of cells with like memories, and count each group's steps.

    They come from the autocovariances, under Parzen's window, so gaps do no harm.
    """
    longest = int(np.clip(len(series) // 6, 4, _LONGEST_LAG))
    sums, pairs = lagged_products(series, longest)
    lags = np.arange(longest + 1)
    u = lags / (longest + 1)
    parzen = np.where(u < 0.5, 1 - 6 * u**2 + 6 * u**3, 2 * (1 - u) ** 3)
    window = parzen * np.where(lags, 2, 1) * (1 - lags / len(series))
    order = np.argsort(sums[1] / sums[0], kind="stable")
    groups = np.array_split(order, min(_GROUPS, len(order)))
    sums, pairs = (np.column_stack([part[:, group].sum(axis=1) for group in groups]) for part in (sums, pairs))
    covariances = sums / np.maximum(pairs, 1)
    spectra = (covariances.T * window) @ np.cos(np.outer(lags, angles))
    return np.maximum(spectra, 1e-7 * covariances[0, :, None]), pairs[1]


def _deviance(spectra: Array, noise: Array, angles: Array, order: int) -> Array:
    """Fit an autoregression plus each trial noise by EM, and give Whittle's deviance (trial, group) per step."""
    waves = np.exp(1j * np.outer(np.arange(order + 1), angles))
    noise = noise[:, None, None]
    signal = np.maximum(spectra - noise, 0.02 * spectra)
    lags = np.abs(np.subtract.outer(range(order), range(order)))
    for _ in range(_ROUNDS):
        covariances = signal @ waves.real.T / len(angles)
        terms = np.linalg.solve(covariances[..., lags], covariances[..., 1:, None])[..., 0]
        innovation = covariances[..., 0] - (terms * covariances[..., 1:]).sum(axis=-1)
        model = innovation[..., None] / ((1 - terms @ waves[1:].real) ** 2 + (terms @ waves[1:].imag) ** 2)
        gain = model / (model + noise)
        signal = gain**2 * spectra + gain * noise
    return (np.log(model + noise) + spectra / (model + noise)).mean(axis=-1)


def _unshared(series: Array) -> float:
    """Give the variance that no other cell explains, which the noise cannot exceed either."""
    rows = series[np.isfinite(series).all(axis=1)]
    if len(rows) < 3 * series.shape[1]:
        return np.inf
    covariance = rows.T @ rows / (len(rows) - series.shape[1])
    return float(np.mean(1 / np.diag(np.linalg.inv(covariance + 1e-10 * covariance.max() * np.eye(len(covariance))))))


def noise_variance(series: Array) -> float:
    """Find the noise with which short autoregressions fit anomalies (step, cell) best, by Schwarz's rule.

    It is 0 unless noise explains the spectra more simply than longer autoregressions do.
    """
    series = series[:, np.nanstd(series, axis=0) > 0].astype(float)
    if not series.size:
        return 0.0
    angles = np.pi * (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES
    spectra, steps = _spectra(series, angles)
    band = np.ones(int(_FLOOR_BAND * _FREQUENCIES))
    floor = float(np.convolve(np.average(spectra, 0, steps + 1), band / len(band), "valid").min())
    trials = _SHARES * floor
    cost = np.log(steps + 2)
    criteria = [steps * _deviance(spectra, trials, angles, order) + order * cost for order in _ORDERS]
    found = float(trials[(np.min(criteria, axis=0).sum(axis=1) + cost.mean() * (trials > 0)).argmin()])
    if series.shape[1] > _FEW_SERIES:
        return min(found, _unshared(series))
    # The spectrum of a deterministic flow falls to nothing, so its floor is noise; that of a map may be flat.
    if is_deterministic(series, PROMISING):  # its one-step error has the next value's noise, and as much from the last
        found = min(floor, one_step_error(series) / 2)
    return min(found, _unshared(series))
