"""Time series of mode coefficients, with NaN where a step is missing."""

from typing import Annotated

import numpy as np
import scipy.fft

from .saved import saved
from .types import Array

# Leads this short are the ones most asked for, and are always fitted.
_EVERY_LEAD_TO = 16
# An autocorrelation that is this far out costs about its square in explained variance.
_KNOT_TOLERANCE = 0.01


@saved("track")
class Track:
    """Consecutive steps of real columns; a complex mode takes two, its real and imaginary parts."""

    values: Annotated[Array, "step column"]
    start: int = 0
    """The first row's step, counted from the start of the training record."""
    season: Annotated[Array, "step"] | None = None
    """Each row's phase of the year, from 0 to 1, where the time axis has one."""
    points: Annotated[Array, "step column"] | None = None
    """For a forecaster of a whole field: the same at the grid's own points, NaN at each that was not observed."""

    def __len__(self) -> int:
        return len(self.values)

    def rows(self, first: int, stop: int) -> "Track":
        season, points = (None if part is None else part[first:stop] for part in (self.season, self.points))
        return Track(self.values[first:stop], self.start + first, season, points)

    def columns(self, index: Array) -> "Track":
        whole = len(index) == self.values.shape[1]
        return Track(self.values[:, index], self.start, self.season, self.points if whole else None)


def complete_rows(values: Array) -> Array:
    """Tell which rows of ``values`` (row, column) have no NaN."""
    return np.asarray(np.isfinite(values).all(axis=1))


def run_lengths(present: Array) -> Array:
    """Count the consecutive steps that are present, up to and including each one along the first axis."""
    position = np.arange(len(present)).reshape(-1, *[1] * (present.ndim - 1))
    return position - np.maximum.accumulate(np.where(present, -1, position), axis=0)


def take_rows(values: Array, rows: Array) -> Array:
    """Take ``values[rows]``, with NaN for rows outside the record."""
    taken = values.take(rows, axis=0, mode="clip")
    taken[(rows < 0) | (rows >= len(values))] = np.nan
    return taken


def as_complex(columns: Array) -> Array:
    """Join pairs of real columns into complex ones."""
    return columns[..., 0::2] + 1j * columns[..., 1::2]


def as_real(values: Array) -> Array:
    """Split complex columns into pairs of real ones."""
    if not np.iscomplexobj(values):
        return values
    return np.ascontiguousarray(values).view(values.real.dtype)


def lagged_products(values: Array, lags: int) -> tuple[Array, Array]:
    """Sum x(t + h) conj x(t) in each column of ``values`` (step, column), for h from 0 to ``lags``.

    Returns the sums and the number of pairs in each, both (lag, column).
    """
    present = np.isfinite(values)
    size = scipy.fft.next_fast_len(len(values) + lags + 1, real=True)

    def correlate(series: Array) -> Array:
        if np.iscomplexobj(series):
            return scipy.fft.ifft(np.abs(scipy.fft.fft(series.astype(complex), size, axis=0)) ** 2, axis=0)[: lags + 1]
        spectrum = scipy.fft.rfft(np.ascontiguousarray(series.T, float), size)
        return scipy.fft.irfft(spectrum.real**2 + spectrum.imag**2, size).T[: lags + 1]

    has_same_gaps = values.ndim == 2 and (present == present[:, :1]).all()
    sums = correlate(np.where(present, values, 0))
    pairs = correlate(present[:, :1] if has_same_gaps else present).round()
    return sums, np.broadcast_to(pairs, sums.shape).copy()


def decorrelation_steps(anomalies: Array, longest: int) -> int:
    """Find the lag from which the pooled autocorrelation's size stays below 1/e for as long again."""
    sums, _ = lagged_products(anomalies, longest)
    size = np.abs(sums).sum(axis=1)
    for lag in range(1, longest):
        if size[lag : 2 * lag + 2].max() <= size[0] / np.e:
            return lag
    return max(longest, 1)


def standardise(values: Array, width: int) -> tuple[Array, Array]:
    """Find each column's mean and scale. The ``width`` columns of a mode share one scale."""
    variance = np.nanvar(values, axis=0).reshape(-1, width).mean(axis=1)
    return np.nanmean(values, axis=0), np.sqrt(np.where(variance > 0, variance, 1.0)).repeat(width)


def interpolate_leads(grid: Array, values: Array, leads: Array) -> Array:
    """Interpolate ``values`` (lead, ...) from the leads ``grid`` to others, constant beyond its ends."""
    position = np.interp(leads, grid, np.arange(len(grid)))
    below = position.astype(int)
    dtype = "c8" if np.iscomplexobj(values) else "f4"
    share = (position - below).reshape(-1, *[1] * (values.ndim - 1))
    if not share.any():
        return values[below].astype(dtype, copy=False)
    share = share.astype(np.float32)
    return ((1 - share) * values[below] + share * values[np.minimum(below + 1, len(grid) - 1)]).astype(dtype)


def lead_nearness(leads: Array, octaves: float) -> Array:
    """Make Gaussian weights (lead, lead) in the lead's logarithm, by which leads lend each other evidence."""
    return np.exp(-0.5 * (np.subtract.outer(np.log2(leads), np.log2(leads)) / octaves) ** 2)


def lead_knots(series: Array, shares: Array, required: Array) -> Array:
    """Choose the leads at which to fit, up to the last of ``required``, so that the rest can be interpolated.

    A lead is added wherever a straight line misses the autocorrelation of ``series`` (step, column), so an
    oscillation keeps every lead and a slow decay few.
    """
    max_lead = int(required[-1])
    sums, pairs = lagged_products(series, max_lead)
    correlation = sums / np.maximum(sums[0].real, 1e-30) * np.sqrt(shares / shares.sum())
    tolerance = _KNOT_TOLERANCE + 1 / np.sqrt(max(pairs[0].max(), 1))
    knots = np.union1d(required, np.arange(1, min(max_lead, _EVERY_LEAD_TO) + 1))
    leads = np.arange(1, max_lead + 1)
    while True:
        interpolated = interpolate_leads(knots, correlation[knots], leads)
        miss = np.linalg.norm(interpolated - correlation[1:], axis=1)
        if not miss.max() > tolerance:
            return knots
        knots = np.union1d(knots, leads[miss.argmax()])


def named(**fields: Array) -> Array:
    """Pack arrays that share their first axis into one array of records, as a forecaster's states are."""
    dtype = np.dtype([(name, part.dtype, part.shape[1:]) for name, part in fields.items()], align=True)
    records = np.empty(len(next(iter(fields.values()))), dtype)
    for name, part in fields.items():
        records[name] = part
    return records


@saved("lead_table")
class LeadTable:
    """Values at some leads, interpolated between them and constant beyond."""

    leads: Annotated[Array, "int: entry"]
    values: Annotated[Array, "entry"]

    def at(self, leads: Array) -> Array:
        return interpolate_leads(self.leads, self.values, leads)

    @classmethod
    def constant(cls, value: float) -> "LeadTable":
        return cls(np.zeros(1, int), np.full(1, value, np.float32))
