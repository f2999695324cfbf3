"""A level that a slow forcing sets, as a term of the climatology: pattern scaling, as in MESMER (Beusch et al. 2020).

    level(t) = a F(t) + b (F(t) - running mean of F over tau steps) + F(t) (annual harmonics)

F are the drivers, such as the global mean temperature, and a and b are each cell's own. The second term is a response
that lags, or one that follows the rate of change. It and the third are kept only if they forecast later years better.
Each term's slopes are shrunk by one James-Stein factor, so a field that does not respond is not extrapolated.
"""

from dataclasses import replace
from itertools import product
from typing import Annotated, NamedTuple

import numpy as np
from scipy.signal import lfilter

from ..core.arithmetic import TINY, ratio
from ..core.saved import derived, saved
from ..core.seasons import annual_waves
from ..core.types import Array
from ..stats.ridge import solve_least_norm
from ..stats.sampling_error import redness

# A driver is slow if the means of so many stretches of the record hold this share of its variance. Over fewer years,
# the march of the seasons or a run of wet years would pass for that.
_STRETCHES = 8
_SLOW_SHARE = 0.6
_FEWEST_YEARS = 20
# The choices of tau, as shares of the record's length.
_LAGS = (0, 1 / 40, 1 / 8, 1 / 3)
_HARMONICS = 2
# Each form is fitted up to these shares of the record, and scored on the rest.
_ORIGINS = (0.7, 0.8, 0.9)
# A further term is extrapolated far, so it must remove this share of the squared error.
_WORTHWHILE = 0.05


def are_slow(values: Array, steps_per_year: float | None) -> Array:
    """Say of each column of a forcing (training step, column) whether it changes mostly as a climate does."""
    if len(values) < _FEWEST_YEARS * (steps_per_year or 1) or np.isnan(values).mean() > 0.5:
        return np.zeros(values.shape[1], bool)
    values = held(values)
    means = np.array([stretch.mean(axis=0) for stretch in np.array_split(values, _STRETCHES)])
    return means.var(axis=0) > _SLOW_SHARE * values.var(axis=0)


def held(values: Array) -> Array:
    """Fill each hole in values (step, ...) by the last value before it, or at the start by the first."""
    is_known = np.isfinite(values)
    rows = np.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1))
    latest = np.maximum.accumulate(np.where(is_known, rows, is_known.argmax(axis=0)), axis=0)
    return np.nan_to_num(np.take_along_axis(values, latest, axis=0))


@saved("forced_terms")
class ForcedTerms:
    """The level's terms as functions of the step. Beyond the known steps, the drivers stay as they last were."""

    inputs: Annotated[Array, "int: driver 2"]
    """Each driver's input, and its column there."""
    first: int
    drivers: Annotated[Array, "_ driver"]
    """At consecutive steps from the first."""
    lag: float = 0.0
    harmonics: int = 0
    year: float = 1.0
    gain: float = 0.0
    """The share of the RMSE about a constant that the level removed in forward validation."""

    def consistent(self) -> bool:
        return len(self.drivers) > 0 and (self.lag == 0 or self.lag >= 1) and self.harmonics >= 0 and self.year > 0

    @property
    def count(self) -> int:
        return len(self.inputs) * (1 + bool(self.lag) + 2 * self.harmonics)

    def _with_lag(self, drivers: Array) -> Array:
        """Append the lagged terms to drivers (step, ..., driver) that had stood at their first value."""
        if not self.lag:
            return drivers
        change = drivers - drivers[:1]
        return np.concatenate([drivers, change - lfilter([1 / self.lag], [1, 1 / self.lag - 1], change, 0)], axis=-1)

    def _with_seasons(self, terms: Array, steps: Array) -> Array:
        waves = annual_waves(steps.ravel() % self.year / self.year, self.harmonics)[:, 1:].reshape(*steps.shape, 1, -1)
        by_season = terms[..., : len(self.inputs), None] * waves
        return np.concatenate([terms, by_season.reshape(*steps.shape, -1)], axis=-1)

    @derived
    def _table(self) -> Array:
        return self._with_lag(self.drivers)

    def _rows(self, steps: Array) -> Array:
        return np.clip(steps - self.first, 0, len(self.drivers) - 1)

    def __call__(self, steps: Array) -> Array:
        """Evaluate the terms (..., term) at ``steps``."""
        return self._with_seasons(self._table[self._rows(steps)], steps)

    def change(self, drivers: Array, steps: Array) -> Array:
        """Give what the terms gain (step, init, term) if the drivers from each init on are (step, init, driver)."""
        differences = drivers - self.drivers[self._rows(steps)]
        differences[0] = 0
        return self._with_seasons(self._with_lag(differences), steps)

    def given(self, source: int, steps: Array, values: Array, replaces: bool) -> "ForcedTerms":
        """Take in one input's values (step, column), in place of all from then on or only after the known ones."""
        own = np.flatnonzero(self.inputs[:, 0] == source)
        last = self.first + len(self.drivers) - 1
        wanted = np.arange(min(self.first, steps[0]), max(last, steps[-1]) + 1)
        drivers = self.drivers[self._rows(wanted)]
        is_new = steps > (-np.inf if replaces else last)
        drivers[np.ix_(wanted >= (steps[0] if replaces else last + 1), own)] = np.nan
        drivers[np.ix_(steps[is_new] - wanted[0], own)] = values[is_new][:, self.inputs[own, 1]]
        return replace(self, first=int(wanted[0]), drivers=held(drivers))


class ForcedChoice(NamedTuple):
    """The form of the level that was chosen."""

    terms: ForcedTerms
    shrinkage: Array
    """By term: the James-Stein factor of its coefficients."""


def _regress(terms: Array, values: Array, rows: slice) -> tuple[Array, Array]:
    """Fit coefficients (term, cell) on some rows, and give the residuals (step, cell) at all of them."""
    design = np.column_stack([np.ones(len(terms)), terms])
    coefficients = solve_least_norm(design[rows].T @ design[rows], design[rows].T @ values[rows])
    return coefficients[1:], values - design @ coefficients


def _forward_error(terms: Array, values: Array) -> float:
    ends = [round(origin * len(values)) for origin in _ORIGINS]
    return float(np.mean([np.square(_regress(terms, values, slice(end))[1][end:]).mean() for end in ends]))


def choose_forced(plain: ForcedTerms, anomalies: Array, steps: Array, steps_per_year: float | None) -> ForcedChoice:
    """Choose the level's form from some cells' anomalies (step, cell), in which any trend is left."""
    values = np.nan_to_num(anomalies - np.nanmean(anomalies, axis=0))
    values /= _regress(plain(steps), values, slice(None))[1].std(axis=0) + 1e-3 * values.std(axis=0) + TINY
    year = steps_per_year or 1.0
    most_harmonics = _HARMONICS if year > 2 * _HARMONICS else 0
    forms = [
        replace(plain, lag=max(share * len(steps), 2.0) if share else 0.0, harmonics=harmonics, year=year)
        for share, harmonics in product(_LAGS, range(1 + most_harmonics))
    ]
    errors = np.array([_forward_error(form(steps), values) for form in forms])
    # The plain form's errors are mostly the weather's, which a response by season cannot remove.
    handicaps = np.array([1 + _WORTHWHILE * (bool(form.lag) + form.harmonics / year) for form in forms])
    best = int(np.argmin(errors * handicaps))
    terms = forms[best](steps)
    coefficients, residuals = _regress(terms, values, slice(None))
    memory = redness(residuals, len(steps))
    sampling = np.diag(np.linalg.pinv(np.atleast_2d(np.cov(terms.T)) * len(steps))) * (1 + memory) / (1 - memory)
    shrinkage = 1 - ratio(sampling * residuals.var(), np.square(coefficients).mean(axis=1))
    gain = 1 - np.sqrt(errors[best] / (_forward_error(terms[:, :0], values) + TINY))
    return ForcedChoice(replace(forms[best], gain=float(gain)), shrinkage.clip(min=0))
