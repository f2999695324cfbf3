"""Learning the calibration from the stack's held-out errors.

A factor is the sum of squared errors over that of the variances issued. A cell's logarithm of it is shrunk by
v / (v + e), for a variance v between the cells and a jackknife variance e (empirical Bayes; Efron and Morris 1975).
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ..core.arithmetic import ratio
from ..core.series import LeadTable
from ..core.types import Array
from ..stats.noise import expected_less_noise, less_noise, relative_sampling_variance, shrunk_for_noise
from ..stats.sampling_error import STRETCHES, jackknife, shrinkage_factor, stretch_sums
from .seasons import MOST_PHASES, SeasonalFactor, learn_seasons, phase_weights
from .shape import Skew, learn_skew

# Neither part of the variance is ever switched off, nor raised without limit, on the evidence of one record.
_SCALE_RANGE = (1e-3, 30.0)
# Telling the error outside the modes from the rest takes this many more sampled cells than columns.
_SPARE_CELLS = 4
# A cell that is unlike all the rest keeps its own factor if its square is this many times its sampling variance.
_OUTLIER = 16.0


@dataclass
class HeldOutErrors:
    """The errors at one lead, with axes (row by date, cell), and zero where the truth is unknown."""

    lead: int
    valid: Array
    """The step of each row's valid time."""
    dates: Array
    """The same, as the folds count them: ascending."""
    known: Array
    errors: Array
    mode_variance: Array
    """The forecasters' own variance, corrected for the correlation between modes."""


@dataclass
class ErrorStatistics:
    """What a block's errors show, by validated lead."""

    leads: Array
    mode_scale: Array
    leftover_scale: Array
    gain: Array
    mean_square: Array
    seasons: list[SeasonalFactor]
    skew: Skew | None = None
    probed: list[Array] = field(default_factory=list)
    """The errors and the variance issued but for the seasons (2, row, probe), NaN where unknown."""

    @property
    def far_share(self) -> LeadTable:
        """How far each lead's error has grown, from 0 at the first to 1 at the last."""
        growth = np.maximum.accumulate(self.mean_square) - self.mean_square[0]
        return LeadTable(self.leads, ratio(growth, growth[-1:], 0.5).astype(np.float32))


def _outside_share(errors: Array, span: Array | None) -> float | None:
    """Find the share of the squared error that lies outside the orthonormal basis ``span`` (cell, column)."""
    if span is None or len(span) < span.shape[1] + _SPARE_CELLS * (span.shape[1] > 0):
        return None
    return 1 - float(np.square(errors @ span).sum(dtype=float) / (np.square(errors).sum(dtype=float) + 1e-300))


def _cell_gains(errors: Array, issued: Array) -> Array:
    """Find each cell's ratio of the sums (stretch, cell), shrunk toward 1 by empirical Bayes on its logarithm."""
    change, noise = jackknife(lambda e, i: np.log(np.clip(ratio(e, i), 1e-6, 1e6)), errors, issued)
    noise = (noise + np.median(noise)) / 2
    signal = max(change.var() - noise.mean(), 0)
    departure = change - change.mean()
    trust = np.maximum(signal / (signal + noise + 1e-12), shrinkage_factor(departure**2, noise, _OUTLIER))
    gains = np.exp(departure * trust)
    return gains * ratio(issued.sum(), issued.sum(axis=0) @ gains)


def learn(
    hindcast: Iterable[HeldOutErrors],
    leftover: Array,
    noise: float,
    span: Array | None,
    periods: list[float],
    probes: Array | slice = slice(0),
    of_field: ErrorStatistics | None = None,
) -> ErrorStatistics:
    """Learn the scales, the gains, the seasons and the skewness from the held-out errors at each lead.

    Parameters
    ----------
    leftover
        (cell,): the variance that the modes leave out.
    noise
        The observations' error variance.
    span
        (cell, column): an orthonormal basis of the modes, if the errors are to be split by it.
    periods
        The lengths in steps of the cycles that the errors may follow.
    probes
        The cells whose errors are to be kept.
    of_field
        For one block of several: the statistics whose two scales it takes.
    """
    scales = []
    gains = []
    mean_squares = []
    powers = []
    relative_variances = []
    leads: list[int] = []
    by_phase: list[list[tuple[Array, Array]]] = [[] for _ in periods]
    edges: Array | None = None
    probed = []
    for part in hindcast:
        count = int(part.known.sum())
        squares = part.errors**2
        floor = part.known * leftover
        raw, mode_variance, left = (float(values.sum(dtype=float)) for values in (squares, part.mode_variance, floor))
        total = expected_less_noise(raw, noise, count)
        outside = total * left / (mode_variance + left + 1e-300)
        share = _outside_share(part.errors, span) if span is not None and left else None
        if span is not None and share is not None:
            outside = min(float(less_noise(share * raw, noise * count * (1 - span.shape[1] / len(span)))), total)
        scale = np.clip(ratio(np.array([total - outside, outside]), np.array([mode_variance, left])), *_SCALE_RANGE)
        if of_field is not None:
            scale = np.array([of_field.mode_scale[len(leads)], of_field.leftover_scale[len(leads)]])
        issued = np.float32(scale[0]) * part.mode_variance + np.float32(scale[1]) * floor
        squares = squares - np.float32((raw - total) / max(count, 1)) * part.known
        level = ratio(np.array(total), issued.sum(dtype=float))
        expected = stretch_sums(issued)
        seen = part.known.sum(axis=0)
        relative_variances.append(relative_sampling_variance(ratio(level * expected.sum(axis=0), seen), noise, seen))
        gain = level * _cell_gains(
            shrunk_for_noise(stretch_sums(squares), level * expected, relative_variances[-1]), expected
        )
        # Leads are pooled for the seasons, so an error must be in the same stretch at whatever lead it is scored.
        edges = np.quantile(part.dates, np.arange(1, STRETCHES) / STRETCHES) if edges is None else edges
        cuts = np.searchsorted(part.dates, edges)
        for sums, period in zip(by_phase, periods):
            weights = phase_weights(part.valid, period, min(MOST_PHASES, round(period)))
            stretches = list(zip(*(np.split(values, cuts) for values in (weights, squares, issued))))
            of_errors = np.stack([w.T @ e for w, e, _ in stretches])
            of_issued = np.stack([w.T @ i for w, _, i in stretches]) * gain.astype("f4")
            sums.append((of_errors, of_issued))
        standard = part.errors / np.sqrt(issued * gain.astype("f4") + np.float32(noise + 1e-30))
        powers.append([stretch_sums(values) for values in (part.known, standard, standard**2, standard**2 * standard)])
        at_probes = [part.errors[:, probes], issued[:, probes] * gain[probes]]
        probed.append(np.where(part.known[:, probes], at_probes, np.nan).astype("f4"))
        scales.append(scale)
        gains.append(gain)
        mean_squares.append(total / max(count, 1))
        leads.append(part.lead)
    if not leads:  # too short a record to hold anything out
        one = np.ones(1, np.float32)
        return ErrorStatistics(np.ones(1, int), one, one, np.ones((1, len(leftover)), np.float32), one, [])
    seasons = [
        learn_seasons(period, np.array(leads), np.array(relative_variances), *map(np.array, zip(*sums)))
        for period, sums in zip(periods, by_phase)
    ]
    skew = learn_skew(np.array(leads), np.array(powers))
    mode_scale, leftover_scale = np.array(scales, np.float32).T
    return ErrorStatistics(
        np.array(leads),
        mode_scale,
        leftover_scale,
        np.array(gains, np.float32),
        np.array(mean_squares),
        seasons,
        skew,
        probed,
    )
