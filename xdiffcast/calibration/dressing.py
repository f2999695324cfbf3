"""A forcing that is itself a forecast, corrected by its archive's own past errors (Roulston and Smith 2003).

    member = mean + bias + slope (mean - usual) + shrink (run - mean) + residual

``mean`` is that of an issue's runs, and ``usual`` its average in the past. The bias and the slope regress the past
errors on it, at each number of steps ahead. Runs that spread more than the errors are shrunk. What they lack is added
as the residuals of past issues, with both signs, so that the errors keep their correlation in time and space.

Each init learns only from the errors that had been verified by then.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..core.arithmetic import ratio
from ..core.issues import ALWAYS, Issues
from ..core.types import Array
from ..stats.sampling_error import shrinkage_factor

# Sixteen past paths, each with both signs, give the variance of a sum of leads to about a third at one init.
_PAST_PATHS = 16
# With fewer verified issues, not even the size of the errors is known.
_FEWEST_VERIFIED = 4
# In verified issues: the worth of the belief that a system's anomalies have the right size.
_SLOPE_PRIOR = 10.0


@dataclass
class _Correction:
    """The terms of the formula: (init, lead, column), or (init, lead, 1) if the columns share one."""

    usual: Array
    bias: Array
    slope: Array
    shrink: Array
    lacking: Array
    """The variance that the runs lack, summed over the columns."""

    def of_mean(self, mean: Array) -> Array:
        return self.bias + self.slope * (mean - self.usual)


class Dressing:
    """The members of one forcing.

    Parameters
    ----------
    issues
        Its archive.
    observed
        (step, column): what came to pass, from the step ``first`` on.
    is_value
        (column,): those that are to be corrected.
    history
        How many steps before an init its errors count.
    """

    def __init__(self, issues: Issues, observed: Array, first: int, is_value: Array, history: int) -> None:
        self.issues = issues
        self.is_value = is_value
        self.history = history
        self._undated = int(np.count_nonzero(issues.known == ALWAYS))

        runs = issues.values[..., is_value]
        present = np.isfinite(runs).sum(axis=2)
        self._means = ratio(np.nansum(runs, axis=2), present, np.nan).astype(np.float32)
        spreads = ratio(np.nansum((runs - self._means[:, :, None]) ** 2, axis=2), present, 0)

        rows = issues.first[:, None] + np.arange(runs.shape[1]) - first
        is_observed = (rows >= 0) & (rows < len(observed)) & (issues.known > ALWAYS)[:, None]
        came = observed[rows.clip(0, len(observed) - 1)][..., is_value]
        self._errors = np.where(is_observed[..., None], came - self._means, np.float32(np.nan))

        # Running sums over the issues, from which those of any window follow by a subtraction.
        verified = np.isfinite(self._errors)
        means = np.where(verified, self._means, 0)
        errors = np.nan_to_num(self._errors)
        by_column = (verified, means, errors)
        pooled = (means**2, means * errors, errors**2, spreads * verified)
        terms = [*by_column, *(term.sum(axis=2, keepdims=True) for term in pooled)]
        self._sums = [np.pad(np.cumsum(term, axis=0, dtype=float), ((1, 0), (0, 0), (0, 0))) for term in terms]

    @property
    def members(self) -> int:
        """The number of members, among which each run serves equally often."""
        runs = self.issues.runs
        if runs >= 2 * _PAST_PATHS or self._sums[0][-1].max(initial=0) < _FEWEST_VERIFIED:
            return runs
        return 2 * runs * math.ceil(_PAST_PATHS / runs)

    def _issues_by(self, steps: Array) -> Array:
        """Count the issues that begin by these steps."""
        return self._undated + np.searchsorted(self.issues.first[self._undated :], steps, side="right")

    def _correction(self, inits: Array, ahead: Array) -> _Correction:
        """Learn each init's correction, for values that lie ``ahead`` (init, lead) of their issues' starts."""
        newest = inits[:, None] - ahead
        stop = self._issues_by(newest)
        start = self._issues_by(newest - self.history)
        count, means, errors, *pooled = (sums[stop, ahead] - sums[start, ahead] for sums in self._sums)
        mean_squares, products, error_squares, spreads = pooled
        usual = ratio(means, count, 0)
        bias = ratio(errors, count, 0)

        def over_columns(values: Array) -> Array:
            return values.sum(axis=2, keepdims=True)

        cases = count.max(axis=2, keepdims=True, initial=0)
        variation = mean_squares - over_columns(usual * means)
        covariation = products - over_columns(usual * errors)
        slope = ratio(covariation, variation + 1e-9 * cases, 0) * cases / (cases + _SLOPE_PRIOR)
        unexplained = error_squares - over_columns(bias * errors) - slope * (2 * covariation - slope * variation)
        variance = np.maximum(unexplained, 0) / np.maximum(cases - 2, 1)
        bias = bias * shrinkage_factor(over_columns(bias**2), variance / np.maximum(cases, 1))

        spread = ratio(spreads, cases, 0)
        is_learnt = cases >= _FEWEST_VERIFIED
        shrink = np.where(is_learnt, np.sqrt(np.minimum(ratio(variance, spread), 1)), 1)
        return _Correction(
            usual, bias * is_learnt, slope * is_learnt, shrink, np.maximum(variance - spread, 0) * is_learnt
        )

    def _residuals(self, inits: Array, ahead: Array, correction: _Correction, member: int) -> Array:
        """Take one past issue's residuals (init, lead, column), scaled to the variance that the runs lack."""
        paths = (self.members + 1) // 2
        start = self._issues_by(inits - self.history)
        stop = self._issues_by(inits - 1)
        squares = np.zeros(correction.lacking.shape)
        own = np.zeros(correction.bias.shape)
        for path in range(paths):
            past = start + (2 * path + 1) * (stop - start) // (2 * paths)
            past = past.clip(max=len(self._means) - 1)[:, None]
            is_verified = (self.issues.first[past] + ahead <= inits[:, None]) & (stop > start)[:, None]
            residuals = self._errors[past, ahead] - correction.of_mean(self._means[past, ahead])
            residuals = np.nan_to_num(residuals) * is_verified[..., None]
            squares += np.square(residuals).sum(axis=2, keepdims=True) / paths
            if path == member % paths:
                own = residuals if member < paths else -residuals
        return own * np.sqrt(ratio(correction.lacking, squares, 0))

    def at(self, inits: Array, steps: Array, member: int) -> Array:
        """Give a member's values (init, lead, column) at the ``steps`` (init, lead), or NaN."""
        member %= self.members
        run = member % self.issues.runs
        found = self.issues.at(inits, steps, run)
        issue = self.issues.newest(inits, steps, run)
        is_dated = issue >= self._undated
        if not is_dated.any():
            return found
        ahead = np.where(is_dated, steps - self.issues.first[issue], 0)
        correction = self._correction(inits, ahead)
        mean = self._means[issue, ahead]
        values = found[..., self.is_value]
        dressed = mean + correction.of_mean(mean) + correction.shrink * (values - mean)
        dressed += self._residuals(inits, ahead, correction, member)
        found[..., self.is_value] = np.where(is_dated[..., None], dressed, values)
        return found
