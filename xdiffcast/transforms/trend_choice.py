"""Whether a series' trend has lasted, so that it may be extrapolated; and whether it differs by season."""

from dataclasses import replace

import numpy as np

from ..core.types import Array
from ..stats.ridge import as_run, solve_least_norm
from .climatology import Cycles
from .cycle_choice import YEAR

# Years in which a line can be told from a slow swing.
_FEWEST_YEARS = 20
# The line must explain this share of the yearly means' variance, and leave them less correlated than this.
_EXPLAINED = 0.7
_MEMORY = 0.5
# Annual harmonics of the slope, which are kept if they are larger than their own sampling error.
_HARMONICS = 2
_SIGNIFICANT = 1.0


def _by_year(values: Array, years: Array) -> Array:
    """Sum values (step, ...) by year."""
    return np.add.reduceat(values, np.flatnonzero(np.diff(years, prepend=-1)))


def _lasts(design: Array, values: Array, years: Array, seasonal_terms: int, has_trend: bool) -> tuple[bool, bool]:
    """Test whether one series has a trend, and whether that differs by season. The design's second term is the line."""
    gram = design.T @ design
    coefficients = solve_least_norm(gram, design.T @ values)
    residuals = values - design @ coefficients
    if not has_trend:
        counts = _by_year(np.ones(len(years)), years)
        left, rise = (_by_year(part, years) / counts for part in (residuals, design[:, 1] * coefficients[1]))
        if left.var() >= (1 - _EXPLAINED) * (left + rise).var() or left[1:] @ left[:-1] >= _MEMORY * (left @ left):
            return False, False
    if not seasonal_terms:
        return True, False
    slopes = coefficients[-seasonal_terms:]
    errors = solve_least_norm(gram, _by_year(design * residuals[:, None], years).T)[-seasonal_terms:]
    return True, bool(slopes @ solve_least_norm(errors @ errors.T, slopes) > _SIGNIFICANT * seasonal_terms)


def with_lasting_trends(
    cycles: Cycles, used: Array, values: Array, steps: Array, year: float | None
) -> tuple[Cycles, Array]:
    """Add a trend to those series of ``values`` (step, cell) that show one. ``used`` (term, cell) is each one's terms.

    Years are taken as independent, since the weather is forgotten between them.
    """
    if year is None or year < 4 or np.ptp(steps) < _FEWEST_YEARS * year:
        return cycles, used
    annual = cycles.cycles[0].frequencies.size if cycles.cycles and cycles.cycles[0].name == YEAR else 0
    line = cycles.trend if cycles.trend.size else np.array([steps.mean(), (np.ptp(steps) + 1) / 2])
    full = replace(cycles, trend=line, seasonal_trend=2 * min(annual, _HARMONICS))
    design = full(steps)
    years = ((steps - steps[0]) // year).astype(int)
    with_line = used.copy() if cycles.trend.size else np.insert(used, 1, False, axis=0)
    by_season = np.zeros(values.shape[1], bool)
    for cell, series in enumerate(values.T):
        rows = as_run(np.flatnonzero(np.isfinite(series)))
        if len(years[rows]) and np.ptp(years[rows]) >= _FEWEST_YEARS - 1:
            found = _lasts(design[rows], series[rows], years[rows], full.seasonal_trend, with_line[1, cell])
            with_line[1, cell], by_season[cell] = found
    if by_season.any():
        return full, np.vstack([with_line, np.tile(by_season, (full.seasonal_trend, 1))])
    return (replace(cycles, trend=line), with_line) if with_line[1].any() else (cycles, used)
