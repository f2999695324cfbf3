"""Which harmonics of the year and of the day, and whether a trend, a record shows.

The record is cut into parts, such as groups of years. A term's evidence is its sum of squares in the whole record,
over the sum of squares that the disagreement between the parts would give it by chance. That is an F ratio which
holds whatever the autocorrelation within the parts.
"""

from itertools import chain

import numpy as np
from scipy.special import stdtrit

from ..core.arithmetic import blocks
from ..core.seasons import NEARLY_TWO
from ..core.sharing import as_tasks
from ..core.types import Array
from ..reading.time_axis import TimeAxis
from ..stats.ridge import solve_least_norm
from .climatology import Cycle, Cycles

YEAR = "year"
SEASONS = (YEAR, "day", "day by season")
# Six give each month its own mean, and four each three hours.
_ANNUAL_HARMONICS = 6
_DAILY_HARMONICS = 4
# Terms are kept if they vary this many times more than the years' disagreement would by chance.
_FIRST_EVIDENCE = 6.0
_FURTHER_EVIDENCE = 2.0
# Anomalies from another base period keep a faint cycle, below this share of their range; it is left alone.
_SMALLEST_ANNUAL = 0.015
# A steady trend spans this share of the range, and a random walk would be as steady with no more than this chance.
_STEADY_SHARE = 0.7
_STEADY_BY_CHANCE = 0.001
# A tenth of a second's work.
_STATIONS_TO_A_TASK = 40


def possible_cycles(axis: TimeAxis, steps: Array, seasonal: bool | str, trend: bool | str) -> Cycles:
    """List every term that the record could determine."""
    length = int(steps[-1] - steps[0] + 1)
    needed = 1.0 if seasonal is True else NEARLY_TWO

    def harmonics(period: float | None, most: int) -> list[float]:
        if not seasonal or period is None or length < needed * period - 1:
            return []
        return [k / period for k in range(1, most + 1) if 2 * k <= period + 1e-6]

    annual = harmonics(axis.steps_per_year, _ANNUAL_HARMONICS)
    daily = harmonics(axis.steps_per_day, _DAILY_HARMONICS)
    if seasonal is True and not annual + daily:
        raise ValueError(
            f"seasonal=True needs dates, several steps a year and a whole year (or day) of data; this record has "
            f"{length} steps of {axis.describe()}. Pass seasonal=False, or give the time axis dates."
        )
    # The daily cycle's strength changes through the year.
    mixed = [day + sign * annual[0] for day in daily[:2] for sign in (-1, 1)] if annual else []
    line = np.array([steps.mean(), length / 2] if trend else [])
    found = dict(zip(SEASONS, (annual, daily, mixed)))
    return Cycles([Cycle(name, np.array(frequencies)) for name, frequencies in found.items() if frequencies], line)


def _is_steady(gram: Array, cross: Array, weights: Array, ranges: Array) -> bool:
    """Test whether the record is mostly a line, by a t test of the rises between its parts' means."""
    used = gram[:, 0, 0] > 0
    if used.sum() < 3:
        return False
    fit = solve_least_norm(gram.sum(axis=0), cross.sum(axis=0))
    sums = gram[used, 0]
    count = gram[used, :1, 0]
    slopes = np.diff((cross[used, 0] - sums[:, 2:] @ fit[2:]) / count, axis=0) / np.diff(sums[:, 1:2] / count, axis=0)
    least = stdtrit(len(slopes) - 1, 1 - _STEADY_BY_CHANCE / 2) ** 2 * slopes.var(axis=0, ddof=1) / len(slopes)
    large = (2 * fit[1]) ** 2 @ weights > (_STEADY_SHARE * ranges) ** 2 @ weights
    return bool(large and slopes.mean(axis=0) ** 2 @ weights > least @ weights)


def select_terms(
    cycles: Cycles,
    gram: Array,
    cross: Array,
    weights: Array,
    ranges: Array,
    seasonal: bool | str,
    trend: bool | str,
) -> tuple[Cycles, Array]:
    """Choose the terms on which the parts of the record agree, and give their positions among all terms.

    ``gram`` (part, term, term) and ``cross`` (part, term, cell) are the normal equations, for values of order 1.
    ``weights`` (cell,) are areas, and ``ranges`` (cell,) are those of the values.
    """
    first = 1 + bool(cycles.trend.size)
    total = gram.sum(axis=0)
    total_cross = cross.sum(axis=0)

    def evidence(known: list[int], new: list[int], least: float = 1e-6) -> float:
        regress = solve_least_norm(total[np.ix_(known, known)], total[np.ix_(known, new)])
        terms = known + new
        fresh = np.vstack([-regress, np.eye(len(new))])
        fresh_gram = fresh.T @ total[np.ix_(terms, terms)] @ fresh
        sizes, directions = np.linalg.eigh(fresh_gram)
        is_determined = sizes > 1e-9 * total[0, 0]
        fresh = fresh @ directions[:, is_determined] / np.sqrt(sizes[is_determined])
        signal = fresh.T @ total_cross[terms]
        residual = cross[:, terms] - gram[:, terms] @ solve_least_norm(total, total_cross)
        parts = int((gram[:, 0, 0] > 0).sum())
        noise = ((fresh.T @ residual) ** 2).sum(axis=(0, 1)) * parts / max(parts - 1, 1)
        strength = (signal**2).sum(axis=0) @ weights
        if strength <= least**2 * total[0, 0] * (ranges**2 @ weights) or parts < 2:
            return 0.0
        return float(strength / (noise @ weights + 1e-300))

    kept = [0]
    waves = list(range(first, len(total)))
    clear = trend == "auto" and evidence([0, *waves], [1]) > 2 * _FIRST_EVIDENCE
    if trend is True or clear or (trend and _is_steady(gram, cross, weights, ranges)):
        kept.append(1)
    chosen: list[Cycle] = []
    for cycle in cycles.cycles:
        terms = waves[: 2 * len(cycle.frequencies)]
        waves = waves[2 * len(cycle.frequencies) :]
        least = _SMALLEST_ANNUAL if cycle.name == YEAR else 1e-6
        steps = [(kept + terms[: 2 * i], terms[2 * i : 2 * i + 2]) for i in range(len(cycle.frequencies))]
        if seasonal is True or any(evidence(*step, least) > _FIRST_EVIDENCE for step in steps[:2]):
            count = 1
            for index, step in enumerate(steps):
                # To bring in harmonics that showed nothing themselves, a higher one must be beyond doubt.
                if evidence(*step) > (_FURTHER_EVIDENCE if index <= count else _FIRST_EVIDENCE):
                    count = index + 1
            chosen.append(Cycle(cycle.name, cycle.frequencies[:count]))
            kept += terms[: 2 * count]
    line = cycles.trend if 1 in kept else cycles.trend[:0]
    return Cycles(chosen, line), np.array(kept)


def select_terms_by_station(
    cycles: Cycles, gram: Array, cross: Array, of_field: Array, ranges: Array, seasonal: bool | str, trend: bool | str
) -> tuple[Cycles, Array, Array]:
    """Choose every term that any one station shows, and say which (term, cell) each is to have.

    A station has the harmonics ``of_field`` too. It has a trend that was not asked for only if it shows one itself.
    """
    used = np.zeros((cycles.terms, len(ranges)), bool)
    used[of_field] = True
    if trend == "steady":
        used[1] = False
        trend = "auto" if 1 in of_field else trend

    def of_stations(cells: Array) -> list[Array]:
        return [select_terms(cycles, gram, cross[..., [i]], np.ones(1), ranges[[i]], seasonal, trend)[1] for i in cells]

    live = np.flatnonzero(ranges)
    found = as_tasks(of_stations, [live[part] for part in blocks(len(live), _STATIONS_TO_A_TASK)], "choosing cycles")
    for cell, terms in zip(live, chain.from_iterable(found)):
        used[terms, cell] = True
    is_used = np.asarray(used.any(axis=1))
    has_trend = bool(cycles.trend.size)
    counts = [len(cycle.frequencies) for cycle in cycles.cycles]
    by_cycle = np.split(is_used[1 + has_trend :: 2], np.cumsum(counts))
    chosen = [Cycle(one.name, one.frequencies[kept]) for one, kept in zip(cycles.cycles, by_cycle) if kept.any()]
    line = cycles.trend if has_trend and is_used[1] else cycles.trend[:0]
    return Cycles(chosen, line), np.flatnonzero(is_used), used[is_used]
