"""Delay coordinates."""

import numpy as np

from ....core.series import complete_rows, run_lengths
from ....core.types import Array


def window_rows(values: Array, lags: int) -> Array:
    """The rows whose window of ``lags`` earlier steps spans no gap."""
    return np.flatnonzero(run_lengths(complete_rows(values)) > lags)


def delay_vectors(values: Array, rows: Array, lags: int, decay: float) -> Array:
    """(x(t), exp(-decay) x(t - 1), ...) at each row; ``decay`` is the paper's kappa."""
    ages = np.arange(lags + 1)
    weights = np.exp(-decay * ages).astype(values.dtype)[:, None]
    return (values[rows[:, None] - ages] * weights).reshape(len(rows), -1)
