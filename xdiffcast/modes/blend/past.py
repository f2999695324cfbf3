"""The blend's forecasts of its own training record, which show how its errors are shaped and when they are large.

Close analogues are too few to describe a distribution. All past forecasts of similar mean and spread are many, and they
show whether the truth was skewed or had two peaks.
"""

from dataclasses import dataclass

import numpy as np

from ...core.series import take_rows
from ...core.types import Array
from .analogues import AnalogueMean
from .regression import Blend


@dataclass
class PastForecasts:
    """Forecasts from some training rows, with axes (situation, lead, column)."""

    forecast: Array
    futures: Array
    """With the observation noise filtered out; the forecast where the record does not say."""
    errors: Array
    """Against those futures, scaled to a mean square of 1."""
    mean_square: Array
    """(lead, column), against the noisy observations."""


def denoise(blend: Blend, gain: Array) -> Array:
    """Replace each training step (step, column) by its analysis, which has less of the observation noise."""
    training = blend.training
    denoised = blend.series.copy()
    settled = training.rows(blend.span + 1)
    if (gain < 1).any() and settled.size:
        denoised[settled] = blend.analysis(training.history(settled), gain)
    return denoised


def _with_errors(blend: Blend, rows: Array, lead: int) -> int:
    """Find the nearest lead, from 1 up to this one, whose errors the record shows."""
    while lead > 1 and blend.training.known(rows, np.array([lead])).sum() < 2:
        lead -= 1
    return max(lead, 1)


def forecast_the_past(
    blend: Blend, denoised: Array, rows: Array, asked: Array, analogue_mean: AnalogueMean | None
) -> PastForecasts:
    """Forecast from some training ``rows``, each left out of the kernels, at the ascending leads ``asked``."""
    stand_ins = [_with_errors(blend, rows, lead) for lead in asked.tolist()]
    leads = np.union1d(asked, stand_ins).astype(int)
    forecast = blend.predict(blend.training.history(rows), leads, leave_out=True)
    known = blend.training.known(rows, leads)
    ahead = rows[:, None] + leads
    futures = np.where(known[..., None], take_rows(denoised, ahead), forecast)
    if analogue_mean is not None:
        points_and_dates = analogue_mean.situations.points, analogue_mean.dates
        forecast = analogue_mean.apply_to_past(forecast, leads, futures, *points_and_dates)
    errors = futures - forecast
    raw = np.where(known[..., None], take_rows(blend.series, ahead) - forecast, 0)
    mean_square = (raw**2).sum(axis=0) / np.maximum(known.sum(axis=0), 1)[:, None]
    for index, seen in enumerate(known.T):
        # Futures that are not in the record borrow the errors of situations whose futures are.
        have = np.flatnonzero(seen)
        if have.size:
            errors[~seen, index] = errors[have[np.flatnonzero(~seen) % len(have)], index]
    errors /= np.sqrt((errors**2).mean(axis=0)) + 1e-30
    at = np.searchsorted(leads, asked)
    borrowed = np.searchsorted(leads, stand_ins)
    return PastForecasts(forecast[:, at], futures[:, at], errors[:, borrowed], mean_square[borrowed] + 1e-20)


class ErrorQuantiles:
    """Past errors, sorted into classes by their forecasts' means and relative variances.

    It is built from arrays (situation, lead, column).
    """

    def __init__(self, means: Array, variances: Array, errors: Array, class_size: int) -> None:
        classes = max(1, len(means) // class_size)
        by_variance = max(1, classes // 3)
        by_mean = classes // by_variance
        size = len(means) // (by_mean * by_variance)
        used = np.linspace(0, len(means) - 1, by_mean * by_variance * size).astype(int)
        table = np.stack([means[used], variances[used], errors[used] / np.sqrt(variances[used])])

        # Variances can all be equal, and how the default sort orders ties depends on NumPy and on the processor.
        table = np.take_along_axis(table, table[:1].argsort(axis=1, kind="stable"), 1)
        table = table.reshape(3, by_mean, -1, *means.shape[1:])
        self.mean_edges = table[0, 1:, 0]
        table = np.take_along_axis(table, table[1:2].argsort(axis=2, kind="stable"), 2)
        table = table.reshape(3, by_mean, by_variance, size, *means.shape[1:])
        self.variance_edges = table[1, :, 1:, 0]
        self.samples = standardised(table[2], axis=2)

    def like(self, means: Array, variances: Array) -> Array:
        """Give the standardised errors (lead, sample, column) in the class of a forecast (lead, column)."""
        lead = np.arange(len(means))[:, None]
        column = np.arange(means.shape[1])
        first = (means >= self.mean_edges).sum(axis=0)
        second = (variances[..., None] >= self.variance_edges[first, :, lead, column]).sum(axis=-1)
        return self.samples[first, second, :, lead, column].swapaxes(1, 2)


def standardised(values: Array, axis: int) -> Array:
    return (values - values.mean(axis, keepdims=True)) / (values.std(axis, keepdims=True) + 1e-30)


def quantiles(ordered: Array, levels: Array) -> Array:
    """Look up ``levels`` (lead, member, column) in samples (lead, sample, column) that are sorted."""
    return np.take_along_axis(ordered, (levels * ordered.shape[1]).astype(int), axis=1)
