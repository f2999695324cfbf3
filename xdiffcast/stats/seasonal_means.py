"""The mean of some cases by season: least squares on as many annual harmonics as they support."""

import numpy as np

from ..core.arithmetic import ratio
from ..core.seasons import NEARLY_TWO, annual_waves
from ..core.types import Array
from .ridge import solve_least_norm

_CASES_PER_TERM = 6
# The span that the first harmonic needs, and that the rest do. Fitted to less, they follow the weather and run away.
_YEARS_FOR_HARMONICS = (0.8, 1.8)
# Six give each month its own mean. A daily climate is smoother than it could be estimated.
_MONTHLY_HARMONICS = 6
_DAILY_HARMONICS = 3


def year_and_harmonics(steps_per_year: float | None) -> tuple[float, int]:
    """Give the year in steps, or 1 without seasons, and how many harmonics its means may have."""
    year = steps_per_year or 0
    return (year, _DAILY_HARMONICS if year > 13 else _MONTHLY_HARMONICS) if year > NEARLY_TWO else (1.0, 0)


def seasonal_means(values: Array, years: Array, harmonics: int) -> Array:
    """Fit coefficients (term, cell) of ``annual_waves`` to values (case, cell) at times in ``years``."""
    design = annual_waves(years % 1, harmonics).astype(float)
    present = np.isfinite(values)
    cycles_seen = int(np.searchsorted(_YEARS_FOR_HARMONICS, np.ptp(years)))
    most = harmonics if cycles_seen == len(_YEARS_FOR_HARMONICS) else min(cycles_seen, harmonics)
    supported = (
        count
        for count in range(2 * most + 1, 0, -2)
        if _CASES_PER_TERM * np.linalg.matrix_rank(design[:, :count], 1e-3) <= len(values)
    )
    design[:, next(supported, 1) :] = 0
    mean = ratio(np.where(present, values, 0).sum(axis=0, dtype=float), present.sum(axis=0), 0)
    centred = np.where(present, values - mean, 0)
    coefficients = solve_least_norm(design.T @ design + 1e-6 * np.eye(2 * harmonics + 1), design.T @ centred)
    coefficients[0] += mean
    return coefficients
