"""A linear inverse model (Penland and Sardeshmukh 1995): one step of the leading modes is C(1) C(0)^-1.

C are their lagged covariances, with the observation noise taken off C(0). The other modes decay alone. Validation picks
the number of leading modes, and a ridge penalty.
"""

import numpy as np

from ...core.series import as_complex, as_real, complete_rows, decorrelation_steps, standardise, take_rows
from ...core.types import Array
from ...forecaster import Fit, Problem
from ...stats.linalg import square_root
from ...stats.splits import LEADS, HeldOut
from .kalman import StateSpace, real_form

# What validation chooses among, in steps that are about geometric.
_COUNTS = (0, 2, 4, 6, 9, 12, 16, 22, 30, 50, 120)
_PENALTIES = (1e-8, 1e-3, 1e-2, 0.05)
# With fewer, even a mode's own decay is a guess.
_FEWEST_PAIRS = 16
# Enough for the correlation between the modes' errors.
_HELD_OUT_ROWS = 1000
# A stationary covariance exists only below 1.
_LARGEST_RADIUS = 0.9999


def _propagator(before: Array, after: Array, noise: Array, leading: Array, penalty: float) -> Array:
    """Regress the ``leading`` modes on each other, and the rest each on itself, from pairs (row, mode)."""
    covariance = before.T @ before.conj() / len(before)
    lagged = after.T @ before.conj() / len(before)
    variances = np.diag(covariance).real
    # Observation noise is in the lag-0 covariance only, and left in would bias the model toward decay.
    signal = covariance - np.diag(np.minimum(noise, 0.9 * variances))
    matrix = np.diag(np.diag(lagged) / (np.diag(signal).real + 1e-12))
    block = np.ix_(leading, leading)
    if leading.size:
        values, vectors = np.linalg.eigh(signal[block])
        values = np.maximum(values, 0.1 * noise[leading].min()) + penalty
        # The penalty shrinks toward each mode's own decay, not toward zero.
        matrix[block] = (lagged[block] + penalty * matrix[block]) @ (vectors / values) @ vectors.conj().T
    values, vectors = np.linalg.eig(matrix)
    if np.abs(values).max() > _LARGEST_RADIUS:
        values *= _LARGEST_RADIUS / np.maximum(np.abs(values), _LARGEST_RADIUS)
        stable = (vectors * values) @ np.linalg.inv(vectors)
        matrix = stable if np.iscomplexobj(matrix) else stable.real
    return matrix


def fit_lim(problem: Problem, horizon: int | None = None) -> Fit:
    """Fit the model whose held-out error is least up to the horizon."""
    width = problem.width
    centre, scale = standardise(problem.track.values, width)
    series = (problem.track.values - centre) / scale
    series = as_complex(series) if width == 2 else series
    noise = problem.noise / scale**2
    shares = (problem.importance * scale**2)[::width]
    order = np.argsort(-(shares / shares.max()).round(6), kind="stable")
    mode_noise = width * noise[::width]
    complete = complete_rows(series)
    rows = np.flatnonzero(complete[:-1] & complete[1:])
    if len(rows) < _FEWEST_PAIRS:
        raise ValueError(
            f"The record has {len(rows)} pairs of consecutive steps, and {_FEWEST_PAIRS} are needed. Fill the gaps."
        )
    horizon = horizon or 2 * decorrelation_steps(series * np.sqrt(shares), max(2, min(len(rows) // 20, 64)))
    leads = np.unique(np.geomspace(1, horizon, 5).round().astype(int))

    folds = problem.folds

    def held_out(setting: tuple[int, float], at: Array, leads: Array) -> Array:
        """Forecast (row, lead, mode) with a count of leading modes and a penalty, each row without its fold."""
        forecast = np.zeros((len(at), len(leads), len(order)), series.dtype)
        # The window behind is one step and so is the pair, but the fold's targets reach as far as its leads.
        for fold, split in enumerate(folds.splits(rows, 1, min(leads[-1], folds.length // 8 + 1))):
            kept = rows[split.training]
            due = folds.of(at) == fold
            if len(kept) > 1:
                matrix = _propagator(series[kept], series[kept + 1], mode_noise, order[: setting[0]], setting[1])
                for index, lead in enumerate(leads):
                    forecast[due, index] = series[at[due]] @ np.linalg.matrix_power(matrix, lead).T
        return forecast

    def validation_error(setting: tuple[int, float]) -> float:
        errors = held_out(setting, rows, leads) - take_rows(series, rows[:, None] + leads)
        return float(np.sqrt(np.nansum(np.abs(errors) ** 2 @ shares, axis=0)).sum())

    counts = sorted({min(count, len(order)) for count in _COUNTS} - {1})
    count, penalty = min(((c, d) for c in counts for d in _PENALTIES[: None if c else 1]), key=validation_error)
    matrix = _propagator(series[rows], series[rows + 1], mode_noise, order[:count], penalty)
    residual = series[rows + 1] - series[rows] @ matrix.T
    transition = real_form(matrix, width)
    forcing = real_form(residual.T @ residual.conj() / len(rows) / width, width)
    root = square_root(forcing - np.diag(noise) - (transition * noise) @ transition.T)
    forcing = root @ root.T + np.diag(0.02 * noise + 1e-10)
    model = StateSpace(centre, scale, noise, transition, forcing, {"method": "lim", "lags": 0, "horizon": horizon})
    at = folds.sample(rows, _HELD_OUT_ROWS)
    reached = LEADS[: np.searchsorted(LEADS, 2 * horizon) + 1]
    return Fit(model.settled(), HeldOut(at, reached, centre + scale * as_real(held_out((count, penalty), at, reached))))
