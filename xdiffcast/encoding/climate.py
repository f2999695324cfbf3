"""What is known in advance about a variable: its mask, mean, seasonal cycle and trend."""

from typing import Annotated

import numpy as np

from ..core.compiled import TILE, compiled
from ..core.saved import saved
from ..core.types import Array
from ..reading.time_axis import TimeAxis

# Six give each month its own mean, and four each three hours.
_ANNUAL_HARMONICS = 6
_DAILY_HARMONICS = 4
# Terms are kept if they vary this many times more than the years' disagreement would by chance.
_FIRST_EVIDENCE, _FURTHER_EVIDENCE = 6.0, 2.0
# Anomalies from another base period keep a faint cycle, below this share of their range; it is left alone.
_SMALLEST_ANNUAL = 0.015
# Of three days each: a record's season may begin and end on any date.
_SEASON_BINS = 120


@saved("cycles")
class Cycles:
    """Functions of the step: 1, perhaps a trend, then a cosine and a sine at each frequency."""

    frequencies: Annotated[Array, "_"]
    """In cycles per step."""
    trend: Annotated[Array, "_"]
    """The step at which the trend term is 0, and the steps over which it grows by 1; or empty."""

    def __call__(self, steps: Array) -> Array:
        angles = 2 * np.pi * (steps[:, None] * self.frequencies % 1)
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(steps), -1)
        trend = [(steps - self.trend[0]) / self.trend[1]] if self.trend.size else []
        return np.column_stack([np.ones(len(steps)), *trend, waves.round(12)])


@compiled(fastmath={"contract"})
def _subtract(values: Array, terms: Array, coefficients: Array, scale: float, varying: Array, result: Array) -> None:
    normal = np.empty(TILE)
    for start in range(0, values.shape[1], TILE):
        size = min(TILE, values.shape[1] - start)
        varies = varying[start : start + size]
        for row in range(len(values)):
            for i in range(size):
                normal[i] = 0
            for term in range(len(coefficients)):
                weight, pattern = terms[row, term], coefficients[term, start : start + size]
                for i in range(size):
                    normal[i] += weight * pattern[i]
            line, anomalies = values[row, start : start + size], result[row, start : start + size]
            for i in range(size):
                anomaly = (line[i] - normal[i]) * scale
                anomalies[i] = anomaly if varies[i] | (anomaly == anomaly) else 0


@saved("climate")
class Climate:
    cycles: Cycles
    coefficients: Annotated[Array, "term cell"]
    """NaN at masked cells."""
    varying: Annotated[Array, "bool: cell"]
    """Which cells are neither masked nor constant."""
    gappy: Annotated[Array, "bool: cell"]
    """Which cells were missing at some training step that had data."""
    sparse: Annotated[Array, "bool: cell"]
    """Which cells are masked although they had some data."""
    unit: float
    """The largest range of any cell. Anomalies are divided by it, so that single precision can hold them."""

    def consistent(self) -> bool:
        terms = 1 + bool(self.cycles.trend.size) + 2 * self.cycles.frequencies.size
        return len(self.coefficients) == terms and self.cycles.trend.size in (0, 2) and self.unit > 0

    @property
    def masked(self) -> Array:
        return np.isnan(self.coefficients[0])

    def anomalies(self, values: Array, steps: Array, dtype: str) -> Array:
        """(step, cell) in its unit: zero at masked cells, and NaN where a cell that varies is missing."""
        if values.shape != (len(steps), len(self.varying)):
            raise ValueError("The observations' cells are not the model's.")  # the loop would not notice
        values = np.ascontiguousarray(values, "f4" if values.dtype == np.float32 else "f8")
        result, coefficients = np.empty(values.shape, dtype), np.ascontiguousarray(self.coefficients, float)
        _subtract(values, self.cycles(steps), coefficients, 1 / self.unit, self.varying, result)
        return result

    def at(self, steps: Array, dtype: str | np.dtype = "float64") -> Array:
        """Axes (step, cell), or (1, cell) if nothing changes with time."""
        if len(self.coefficients) == 1:
            return self.coefficients.astype(dtype, copy=False)
        return self.cycles(steps).astype(dtype) @ self.coefficients.astype(dtype, copy=False)


def possible_cycles(axis: TimeAxis, steps: Array, seasonal: bool | str, trend: bool | str) -> tuple[Cycles, list[int]]:
    """Every term that the record could determine, and where the daily and the mixed frequencies begin."""
    length = int(steps[-1] - steps[0] + 1)
    needed = 1.0 if seasonal is True else 1.9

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
    return Cycles(np.array(annual + daily + mixed), line), [len(annual), len(annual) + len(daily)]


def solve_terms(gram: Array, cross: Array) -> Array:
    # One season a year leaves some combinations of harmonics undetermined.
    return np.linalg.pinv(gram, rcond=1e-10, hermitian=True) @ cross


def select_terms(
    cycles: Cycles,
    bounds: list[int],
    gram: Array,
    cross: Array,
    weights: Array,
    ranges: Array,
    seasonal: bool | str,
    trend: bool | str,
) -> tuple[Cycles, Array]:
    """The terms on which independent parts of the record agree, and their positions among all terms.

    ``gram`` and ``cross`` have the parts on their first axis, for values of order 1. Disagreement between parts
    measures the sampling error of a term whatever the autocorrelation.
    """
    first = 1 + bool(cycles.trend.size)
    total, total_cross = gram.sum(axis=0), cross.sum(axis=0)

    def evidence(known: list[int], new: list[int], least: float = 1e-6) -> float:
        regress = solve_terms(total[np.ix_(known, known)], total[np.ix_(known, new)])
        terms, fresh = known + new, np.vstack([-regress, np.eye(len(new))])
        fresh_gram = fresh.T @ total[np.ix_(terms, terms)] @ fresh
        sizes, directions = np.linalg.eigh(fresh_gram)
        fresh = fresh @ directions[:, sizes > 1e-9 * total[0, 0]] / np.sqrt(sizes[sizes > 1e-9 * total[0, 0]])
        signal = fresh.T @ total_cross[terms]
        residual = cross[:, terms] - gram[:, terms] @ solve_terms(total, total_cross)
        parts = int((gram[:, 0, 0] > 0).sum())
        noise = ((fresh.T @ residual) ** 2).sum(axis=(0, 1)) * parts / max(parts - 1, 1)
        strength = (signal**2).sum(axis=0) @ weights
        if strength <= least**2 * total[0, 0] * (ranges**2 @ weights) or parts < 2:
            return 0.0
        return float(strength / (noise @ weights + 1e-300))

    kept = [0]
    waves = list(range(first, len(total)))
    if trend is True or (trend and evidence([0, *waves], [1]) > 2 * _FIRST_EVIDENCE):
        kept.append(1)
    chosen: list[int] = []
    for family, least in zip(np.split(np.arange(len(cycles.frequencies)), bounds), (_SMALLEST_ANNUAL, 1e-6, 1e-6)):
        terms = (first + 2 * family[:, None] + np.arange(2)).ravel().tolist()
        steps = [(kept + terms[: 2 * i], terms[2 * i : 2 * i + 2]) for i in range(len(family))]
        if seasonal is True or any(evidence(*step, least) > _FIRST_EVIDENCE for step in steps[:2]):
            count = 1
            for index, step in enumerate(steps):
                # To bring in harmonics that showed nothing themselves, a higher one must be beyond doubt.
                if evidence(*step) > (_FURTHER_EVIDENCE if index <= count else _FIRST_EVIDENCE):
                    count = index + 1
            chosen += family[:count].tolist()
            kept += terms[: 2 * count]
    line = cycles.trend if 1 in kept else cycles.trend[:0]
    return Cycles(cycles.frequencies[chosen], line), np.array(kept)


def _season_bins(axis: TimeAxis, steps: Array, count: int) -> Array:
    return np.round(np.asarray(axis.season(steps)) * count).astype(int) % count


def seasons_seen(axis: TimeAxis, steps: Array) -> Array | None:
    """For a record that skips the same part of every year, whether it holds each part; otherwise None."""
    per_year = axis.steps_per_year
    if per_year is None or axis.season(steps) is None or np.ptp(steps) < per_year:
        return None
    count = min(_SEASON_BINS, round(per_year))
    seen = np.bincount(_season_bins(axis, steps, count), minlength=count) > 0
    return None if seen.all() else seen


def in_unseen_season(axis: TimeAxis, seen: Array | None, steps: Array) -> Array:
    return np.zeros(steps.shape, bool) if seen is None else ~seen[_season_bins(axis, steps, len(seen))]
