"""Windows of recent observations, with their holes filled by the best linear estimate."""

import numpy as np
import scipy.linalg

from ...core.series import lagged_products, take_rows
from ...core.types import Array


def autocorrelations(series: Array, span: int) -> Array:
    """Compute the autocorrelations (lag, mode) of ``series`` (step, mode), at ``span`` lags."""
    sums, _ = lagged_products(series, span - 1)
    # Dividing every lag by the same count keeps their matrix positive definite.
    correlations = sums / np.maximum(sums[0].real, 1e-30)
    correlations[0] = 1 + 1e-4
    return correlations


def window_precisions(correlations: Array) -> Array:
    """Compute the inverse covariances (mode, step, step) of consecutive steps."""
    return np.stack([np.linalg.inv(scipy.linalg.toeplitz(column)) for column in correlations.T])


def windows_at(series: Array, rows: Array, span: int) -> Array:
    """Take the windows (row, step, mode) that end at some rows, oldest step first."""
    return take_rows(series, rows[:, None] + np.arange(1 - span, 1))


def fill_holes(windows: Array, precisions: Array) -> None:
    """Replace each NaN by its Gaussian conditional mean, given the rest of that mode's window."""
    missing = np.isnan(windows)
    windows[missing] = 0
    for row, mode in zip(*np.nonzero(missing.any(axis=1) & ~missing.all(axis=1))):
        holes = np.flatnonzero(missing[row, :, mode])
        precision = precisions[mode]
        windows[row, holes, mode] = -np.linalg.solve(
            precision[np.ix_(holes, holes)], precision[holes] @ windows[row, :, mode]
        )


def remembering_only(windows: Array, depth: int, correlations: Array) -> Array:
    """Replace all but the windows' last ``depth`` steps by what those imply."""
    unseen = windows.shape[1] - depth
    imputed = windows.copy()
    for mode, column in enumerate(correlations.T):
        covariance = scipy.linalg.toeplitz(column)
        weights = np.linalg.solve(covariance[unseen:, unseen:], covariance[unseen:, :unseen]).conj()
        imputed[:, :unseen, mode] = windows[:, unseen:, mode] @ weights
    return imputed
