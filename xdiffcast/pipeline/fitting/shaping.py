"""From the held-out errors of some cells to the spells, tails and serial correlation of a variable's forecasts."""

import math
from dataclasses import replace

import numpy as np

from ...calibration.learning import ErrorStatistics
from ...calibration.recent import SPELL_STEPS, follow_errors, learn_volatility
from ...calibration.serial import learn_serial_correlation
from ...calibration.shape import learn_level_factor, learn_tails
from ...calibration.spread import HeldOutFactors
from ...core.arithmetic import evenly, ratio
from ...core.types import Array
from .hindcast import CellHindcast

# Inverting a forecast within limits takes microseconds a value, so at most this many are used at each lead.
_BOUNDED_VALUES = 40_000
# The error of a truth at a limit has no size. With more of those than this share, learnt tails gained nothing on
# daily rain, and cost 3% of CRPS on solar power and 11% on sea ice.
_FEW_AT_LIMITS = 0.05


def _spells(errors: Array) -> tuple[Array, Array]:
    """Give the fast running mean of the squares of one-step errors (row, probe), and how much of it was seen."""
    start = np.zeros(errors.shape[1])
    every = np.ones(len(errors), bool)
    (squares, evidence), _ = follow_errors(errors, SPELL_STEPS, start, start, every)
    return ratio(squares, ratio(squares.sum(axis=0), evidence.sum(axis=0), 0)), evidence


def _latent(hindcast: CellHindcast, probes: Array, lead: int, errors: Array, variance: Array) -> Array:
    """Give the truth's lowest and highest normal score and the forecast's centre and spread, as (4, row, probe)."""
    preprocessor = hindcast.preprocessor
    block = hindcast.block
    assert preprocessor.quantile_transform is not None
    cells = block.cells[probes]
    unit = preprocessor.climate.unit
    rows = evenly(len(errors), _BOUNDED_VALUES // len(probes))
    later = block.time.later(block.scored[rows], lead)
    transform = preprocessor.quantile_transform.at_cells(cells)
    truth = (
        block.anomalies[np.ix_(later, probes)] * unit
        + hindcast.design[later] @ preprocessor.climate.coefficients[:, cells]
    )
    known = np.isfinite(errors[rows] + truth)
    mean, deviation = np.where(known, [truth - errors[rows] * unit, np.sqrt(variance[rows]) * unit], 0)
    table_rows, centre, spread = transform.latent(mean, deviation, block.time.steps[later])
    return np.stack([*transform.score_range(truth, table_rows), centre, spread])


def _with_bounded_shape(factors: HeldOutFactors, leads: Array, latent: Array) -> HeldOutFactors:
    """Add the level factor and the tails, from what ``_latent`` gives as (4, row, lead, probe)."""
    low, high, centre, spread = latent
    if np.count_nonzero(low < high) >= _FEW_AT_LIMITS * np.count_nonzero(low == high):
        return factors
    errors = np.where(low == high, ratio(low - centre, spread, np.nan), np.nan)
    level = learn_level_factor(leads, errors, centre, spread)
    tails = learn_tails(leads, errors / level.at(leads, centre, spread), np.zeros(len(leads)))
    return replace(factors, level=level, tails=tails)


def with_shape(
    factors: HeldOutFactors, statistics: ErrorStatistics, hindcast: CellHindcast, probes: Array, one_step: Array
) -> HeldOutFactors:
    """Add the spells, the tails and the serial correlation. ``one_step`` (row, probe) are the first expert's errors."""
    preprocessor = hindcast.preprocessor
    block = hindcast.block
    leads = statistics.leads
    if not statistics.probed:
        return factors
    errors, variance = np.stack(statistics.probed, axis=2)
    steps = block.time.steps[block.scored]
    variance *= math.prod(replace(s, factors=s.factors[..., probes]).at(steps, leads) for s in factors.seasons)
    noise = np.float32(preprocessor.relative_noise + 1e-30)
    squares, evidence = (part[block.scored] for part in _spells(one_step))
    relative = (squares / factors.slow_seasons(steps, probes) + 1 - evidence).astype(np.float32)
    relative /= relative.mean() + 1e-30  # a model that is judged on one fold has had its errors scaled to the record's
    # Observation noise would be taken for the weather. Within limits, the level already tells of storms.
    volatility = None
    if not preprocessor.noise and preprocessor.quantile_transform is None:
        volatility = learn_volatility(leads, errors / np.sqrt(variance + noise), relative)
    variance *= 1 if volatility is None else volatility.factor(relative, leads)
    standard = errors / np.sqrt(variance + noise)
    noise_shares = np.nanmean(noise / (variance + noise), axis=(0, 2)).clip(max=0.95)
    autocovariance = block.autocovariance(preprocessor.relative_noise)
    serial = learn_serial_correlation(leads, standard, statistics.mean_square, noise_shares, autocovariance)
    factors = replace(factors, serial=serial)
    if preprocessor.noise:  # its own tails would hide those of the errors
        return factors
    if preprocessor.quantile_transform is not None:
        parts = zip(leads.tolist(), errors.swapaxes(0, 1), variance.swapaxes(0, 1))
        latent = np.stack([_latent(hindcast, probes, *part) for part in parts], axis=2)
        return _with_bounded_shape(factors, leads, latent)
    standard -= np.nanmean(standard, axis=(0, 2), keepdims=True)
    standard /= np.nanstd(standard, axis=(0, 2), keepdims=True) + 1e-30
    shapes = np.zeros(len(leads)) if factors.skew is None else factors.skew.shapes[:, probes].mean(axis=1)
    return replace(factors, volatility=volatility, tails=learn_tails(leads, standard, shapes))
