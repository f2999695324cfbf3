"""The cycles besides the year and the day: those that are asked for, and those that a few cells' series show.

| name              | what it is                                                | needs                       |
|-------------------|-----------------------------------------------------------|-----------------------------|
| week              | its harmonics, down to three hours                        | six weeks                   |
| dates that recur  | see ``dates``                                             | a week, and three years     |
| hours of the day  | daily harmonics up to the 11th                            | steps of four hours or less |
| hours by season   | how those change through the year                         | a year                      |
| tides             | the main constituents and their shallow-water compounds   | steps of four hours or less |
| sharp lines       | up to 24 at any other frequency                           | thirty periods              |

``lines`` holds the test that each must pass. The tides have no nodal corrections.
"""

import re
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ..core.arithmetic import evenly
from ..core.types import Array
from ..reading.calendars import DAY
from ..reading.time_axis import TimeAxis
from .climatology import Cycle, Cycles
from .dates import cells_with_dates, find_dates
from .lines import Spectrum, tidal_frequencies

_DAYS = {"s": 1 / 86400, "min": 1 / 1440, "h": 1 / 24, "d": 1.0, "w": 7.0}
# Each line costs two coefficients in every cell. A tide in shallow water has over a hundred.
_CELLS = (100, 10_000)
_MOST_LINES = (160, 12)
_HARMONICS = 12
_DAILY_HARMONICS = 11
_UNKNOWN_LINES = 24
# So many cells are searched together; and after the first search, so many kinds of cell that are unlike those.
_SEARCHED_CELLS = 12
_FURTHER_SEARCHES = 3
# Weeks in which a week can be told from chance, and years in which a date can.
_FEWEST_WEEKS = 6
_FEWEST_YEARS = 3


def checked_periods(given: Any) -> Any:
    """Check what was passed as ``cycles=``: "auto", or numbers of steps and texts such as "7D"."""
    if isinstance(given, str) and given == "auto":
        return given
    if given is None or given is False:
        return []
    periods = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    for period in periods:
        is_number = isinstance(period, Real) and not isinstance(period, bool) and 0 < float(period) < np.inf
        if not is_number and _in_days(period) is None:
            raise ValueError(
                f"cycles= holds {period!r}, which is no period. Pass 'auto', () for none, or periods such as "
                "['7D', '12.42h'], or numbers of steps."
            )
    return [period if isinstance(period, str) else float(period) for period in periods]


def _in_days(period: Any) -> float | None:
    match = re.fullmatch(r"(\d+\.?\d*)? ?(s|min|h|d|w)", period.lower()) if isinstance(period, str) else None
    return (float(match[1] or 1) * _DAYS[match[2]] or None) if match else None


def _in_steps(period: Any, axis: TimeAxis, length: int) -> float:
    if isinstance(period, str) and axis.kind == "numeric":
        raise ValueError(f"cycles= holds {period!r}, but time has no dates. Give the period as a number of steps.")
    steps = (_in_days(period) or 0) * DAY / axis.length if isinstance(period, str) else period
    if not 2 <= steps <= length:
        raise ValueError(
            f"cycles= holds {period!r}, which is {steps:.3g} steps of {axis.describe()}. A cycle needs from 2 steps "
            f"to the record's {length}: leave it out, or use a finer or a longer record."
        )
    return float(steps)


def _of_the_clock(spectrum: Spectrum, per_day: float, per_year: float, most: int) -> dict[str, list[float]]:
    """Take out the lines whose frequencies are known beforehand, and list them by name."""
    hours = np.arange(1, _DAILY_HARMONICS + 1)
    days = len(spectrum.steps) / per_day
    found: dict[str, list[float]] = {"week": []}
    if per_day >= 6:
        found["tides"] = spectrum.family(tidal_frequencies() / per_day, most, 1)
        found["hours of the day"] = spectrum.family(hours / per_day, most)
    if per_day > 1 and days * per_day >= per_year:
        seasons = hours[:6, None] / per_day + np.array([1, -1, 2, -2]) / per_year
        found["hours by season"] = spectrum.family(seasons.ravel(), most)
    if days >= 7 * _FEWEST_WEEKS:
        weekly = np.arange(1, 7 * 8)
        found["week"] = spectrum.family(weekly[weekly % 7 > 0] / (7 * per_day), most, 8)
    return found


def _regular(series: Array, steps: Array) -> Array:
    """Put series (step, cell) on consecutive steps, with NaN in the gaps."""
    regular = np.full((steps[-1] - steps[0] + 1, series.shape[1]), np.nan)
    regular[steps - steps[0]] = series
    return regular


def _search(series: Array, steps: Array, axis: TimeAxis, known: Cycles, periods: Any, cells: int) -> Cycles:
    """Search anomalies (step, cell) about the ``known`` cycles. The record's ``cells`` limit the number of lines."""
    regular = _regular(series, steps)
    spectrum = Spectrum(regular, known.frequencies)
    most = int(np.interp(np.log(cells), np.log(_CELLS), _MOST_LINES))
    per_day = axis.steps_per_day or 0
    per_year = axis.steps_per_year or np.inf
    dates = None
    if periods == "auto":
        found = _of_the_clock(spectrum, per_day, per_year, most)
        found["sharp lines"] = spectrum.others(min(most, _UNKNOWN_LINES))
        # Only what people do has holidays, and then it has a week too.
        if (
            found["week"]
            and axis.calendar == "standard"
            and axis.kind == "fixed"
            and len(regular) >= _FEWEST_YEARS * per_year
        ):
            left = np.where(spectrum.known, spectrum.series, np.nan)[steps - steps[0]]
            dates = find_dates(left, steps, axis.origin / DAY, per_day)
    else:
        found = {}
        for period in periods:
            harmonics = np.arange(1, _HARMONICS + 1) / _in_steps(period, axis, len(regular))
            first = [float(harmonics[0])] if spectrum.take(harmonics[0], 0) else []
            spectrum.refresh()
            name = period if isinstance(period, str) else f"{period:g} steps"
            found[name] = first + spectrum.family(harmonics[1:], most)
    return Cycles([Cycle(name, np.array(lines)) for name, lines in found.items() if lines], np.zeros(0), dates)


def find_cycles(
    series: Array, steps: Array, axis: TimeAxis, known: Cycles, periods: Any, cells: int
) -> tuple[Cycles, Array]:
    """Find the further cycles in anomalies (step, cell), and which of their terms (term, cell) each cell has.

    A periodogram of every cell shows which of them are worth searching. The terms are without the constant.
    """
    if periods != "auto" or series.shape[1] == 1:
        found = _search(series[:, evenly(series.shape[1], _SEARCHED_CELLS)], steps, axis, known, periods, cells)
        return found, np.ones((found.terms - 1, series.shape[1]), bool)
    spectrum = Spectrum(_regular(series, steps), known.frequencies)
    has_line = np.isfinite(spectrum.strongest_lines()[0])
    is_minority = 0 < has_line.mean() < 0.75
    group = np.flatnonzero(has_line) if is_minority else np.arange(len(has_line))
    cycles: list[Cycle] = []
    dates = None
    is_searched = np.zeros(len(has_line), bool)
    for _ in range(1 + _FURTHER_SEARCHES):
        group = group[evenly(len(group), _SEARCHED_CELLS)]
        found = _search(series[:, group], steps, axis, replace(known, cycles=known.cycles + cycles), periods, cells)
        cycles += found.cycles
        dates = dates or found.dates
        spectrum.taken += found.frequencies.tolist()
        frequencies, strengths = spectrum.strongest_lines()
        is_searched[group] = True
        strengths = np.where(np.isnan(frequencies) | is_searched, 0, strengths)
        if not strengths.any():
            break
        group = np.flatnonzero(np.abs(frequencies - frequencies[strengths.argmax()]) < 2 / len(spectrum.steps))
    used = [np.tile(spectrum.cells_with(one.frequencies), (2 * len(one.frequencies), 1)) for one in cycles]
    if dates is not None:
        has_dates = np.any([part[0] for one, part in zip(cycles, used) if one.name == "week"], axis=0)
        has_dates[has_dates] = cells_with_dates(dates, series[:, has_dates], steps)
        used.append(np.tile(has_dates, (len(dates.codes), 1)))
    return Cycles(cycles, np.zeros(0), dates), np.vstack([np.zeros((0, len(has_line)), bool), *used])
