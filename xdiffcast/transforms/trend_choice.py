"""Whether a series' trend has lasted, so that it may be extrapolated; and whether it differs by season."""

from dataclasses import replace

import numpy as np

from ..core.types import Array
from ..stats.ridge import solve_least_norm
from .climatology import Cycles
from .cycle_choice import YEAR

# Years in which a line can be told from a slow swing.
_FEWEST_YEARS = 20
# The line must explain this share of the yearly means' variance, and leave them less correlated than this.
_EXPLAINED, _MEMORY = 0.7, 0.5
# Annual harmonics of the slope, which are kept if they are larger than their own sampling error.
_HARMONICS, _SIGNIFICANT = 2, 1.0


def _by_year(values: Array, years: Array) -> Array:
    """(year, ...): sums."""
    return np.add.reduceat(values, np.flatnonzero(np.diff(years, prepend=-1)))


def with_lasting_trend(cycles: Cycles, values: Array, steps: Array, year: float | None) -> Cycles:
    """Years are taken as independent, since the weather is forgotten between them."""
    if year is None or year < 4 or np.ptp(steps) < _FEWEST_YEARS * year:
        return cycles
    annual = cycles.cycles[0].frequencies.size if cycles.cycles and cycles.cycles[0].name == YEAR else 0
    line = cycles.trend if cycles.trend.size else np.array([steps.mean(), (np.ptp(steps) + 1) / 2])
    full, known = replace(cycles, trend=line, seasonal_trend=2 * min(annual, _HARMONICS)), np.isfinite(values)
    design, years = full(steps[known]), ((steps[known] - steps[0]) // year).astype(int)
    coefficients = solve_least_norm(gram := design.T @ design, design.T @ values[known])
    residuals = values[known] - design @ coefficients
    if not cycles.trend.size:
        left, rise = (
            _by_year(part, years) / np.bincount(years)[np.unique(years)]
            for part in (residuals, design[:, 1] * coefficients[1])
        )
        if left.var() >= (1 - _EXPLAINED) * (left + rise).var() or left[1:] @ left[:-1] >= _MEMORY * (left @ left):
            return cycles
    if count := full.seasonal_trend:
        errors = solve_least_norm(gram, _by_year(design * residuals[:, None], years).T)[-count:]
        if coefficients[-count:] @ solve_least_norm(errors @ errors.T, coefficients[-count:]) > _SIGNIFICANT * count:
            return full
    return replace(cycles, trend=line)
