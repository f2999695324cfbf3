"""Windows of recent observations, with their holes filled by the best linear estimate."""

import numpy as np
import scipy.linalg

from ....core.series import take_rows
from ....core.types import Array


def windows_at(series: Array, rows: Array, span: int) -> Array:
    """Axes (row, step, mode), oldest step first."""
    return take_rows(series, rows[:, None] + np.arange(1 - span, 1))


def remembering_only(windows: Array, depth: int, correlations: Array) -> Array:
    """The windows with all but their last ``depth`` steps replaced by what those imply."""
    unseen, guessed = windows.shape[1] - depth, windows.copy()
    for mode, column in enumerate(correlations.T):
        covariance = scipy.linalg.toeplitz(column)
        weights = np.linalg.solve(covariance[unseen:, unseen:], covariance[unseen:, :unseen]).conj()
        guessed[:, :unseen, mode] = windows[:, unseen:, mode] @ weights
    return guessed
