"""Scoring rules, on plain arrays."""

import math

import numpy as np
from scipy.special import ndtr

from ..core.types import Array

# Twenty-five then lie beyond each end of the interval.
_RESAMPLES = 1000


def gaussian_crps(error: Array, deviation: Array) -> Array:
    """Gneiting et al. (2005), doi:10.1175/MWR2904.1, equation 5; with no spread it is the absolute error."""
    z = np.clip(error / np.where(deviation > 0, deviation, np.inf), -40, 40)
    spread = deviation * (2 * np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi) - 1 / math.sqrt(math.pi))
    return np.where(deviation > 0, error * (2 * ndtr(z) - 1) + spread, np.abs(error))


def ensemble_crps(errors: Array, fair: bool = False) -> Array:
    """E|X - y| - E|X - X'| / 2 over the last axis.

    The ``fair`` form pairs only different members, and so scores the distribution that they were drawn from
    (Ferro 2014, doi:10.1002/qj.2270).
    """
    count = errors.shape[-1]
    pairs = count * max(count - fair, 1)
    return np.abs(errors).mean(axis=-1) - np.sort(errors, axis=-1) @ (2 * np.arange(count) + 1 - count) / pairs


def roc_area(probabilities: Array, happened: Array, weights: Array) -> float:
    """The chance that an event was given a higher probability than a non-event, with ties counting half."""
    probabilities, happened, weights = (part.ravel() for part in np.broadcast_arrays(probabilities, happened, weights))
    used = weights > 0
    _, level = np.unique(probabilities[used], return_inverse=True)
    events, others = (np.bincount(level, weights[used] * (happened[used] == outcome)) for outcome in (1, 0))
    pairs = events.sum() * others.sum()
    return float(events @ (np.cumsum(others) - others / 2) / pairs) if pairs > 0 else np.nan


def block_resamples(count: int, block: float) -> Array:
    """(resample, case): a circular block bootstrap (Politis and Romano 1992), always of at least five blocks."""
    length = int(np.clip(block, 1, max(count // 5, 1)))
    starts = np.random.default_rng(0).integers(count, size=(_RESAMPLES, -(-count // length), 1))
    return ((starts + np.arange(length)) % count).reshape(_RESAMPLES, -1)[:, :count]


def skill_with_interval(losses: Array, reference: Array, least_block: int, root: bool) -> Array:
    """1 - own / reference for losses summed over the last axis, and its 2.5% and 97.5% points on a new last axis.

    They are from a bootstrap of the inits, which are not independent. Its blocks are twice as long as the differences
    between the losses stay correlated, and no shorter than ``least_block``.
    """
    count, difference = losses.shape[-1], losses - reference
    difference = difference - difference.mean(axis=-1, keepdims=True)
    power = np.abs(np.fft.rfft(difference.reshape(-1, count), 2 * count)) ** 2
    correlation = np.fft.irfft(power.sum(axis=0))[:count]
    memory = int(np.append(correlation < 0.1 * correlation[0], True).argmax())
    drawn = block_resamples(count, max(least_block, 2 * memory, count ** (1 / 3)))
    times = np.stack([np.ones(count), *(np.bincount(rows, minlength=count) for rows in drawn)], axis=1)
    top, bottom = losses @ times, reference @ times
    skill = 1 - (top / np.where(bottom > 0, bottom, np.nan)) ** (0.5 if root else 1)
    return np.stack([skill[..., 0], *np.quantile(skill[..., 1:], [0.025, 0.975], axis=-1)], axis=-1)
