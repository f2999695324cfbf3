"""Scoring rules, on plain arrays."""

import math

import numpy as np
from scipy.special import ndtr, stdtr, stdtrit
from scipy.stats import false_discovery_control

from ..core.arithmetic import ratio
from ..core.types import Array
from ..stats.sampling_error import jackknife

# Five batches are long enough for most correlation; more than twenty would hardly narrow the interval.
_BATCHES = (5, 20)
_MEMORIES_IN_BATCH = 10
# Wilks's choice for fields that are correlated in space.
_DISCOVERY_RATE = 0.1


def gaussian_crps(error: Array, deviation: Array) -> Array:
    """Give the CRPS of a normal forecast. With no spread it is the absolute error.

        CRPS = error (2 Phi(z) - 1) + deviation (2 phi(z) - 1 / sqrt(pi)),    z = error / deviation

    This is equation 5 of Gneiting et al. (2005), doi:10.1175/MWR2904.1.
    """
    z = np.clip(error / np.where(deviation > 0, deviation, np.inf), -40, 40)
    spread = deviation * (2 * np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi) - 1 / math.sqrt(math.pi))
    return np.where(deviation > 0, error * (2 * ndtr(z) - 1) + spread, np.abs(error))


def ensemble_crps(errors: Array, fair: bool = False) -> Array:
    """Give the CRPS, E|X - y| - E|X - X'| / 2, from the members' errors (..., member).

    The ``fair`` form pairs only different members, and so scores the distribution that they were drawn from
    (Ferro 2014, doi:10.1002/qj.2270).
    """
    count = errors.shape[-1]
    pairs = count * max(count - fair, 1)
    return np.abs(errors).mean(axis=-1) - np.sort(errors, axis=-1) @ (2 * np.arange(count) + 1 - count) / pairs


def roc_area(probabilities: Array, happened: Array, weights: Array) -> float:
    """Give the chance that an event had a higher probability than a non-event, with ties counting half."""
    probabilities, happened, weights = (part.ravel() for part in np.broadcast_arrays(probabilities, happened, weights))
    used = weights > 0
    _, level = np.unique(probabilities[used], return_inverse=True)
    events, others = (np.bincount(level, weights[used] * (happened[used] == outcome)) for outcome in (1, 0))
    pairs = events.sum() * others.sum()
    return float(events @ (np.cumsum(others) - others / 2) / pairs) if pairs > 0 else np.nan


def skill_with_interval(losses: Array, reference: Array, least_block: int, root: bool) -> Array:
    """Give the skill 1 - losses / reference of losses (..., init), its 95% interval and its p-value, as (..., 4).

    Inits are not independent, so the interval is Student's t on the jackknife of a few long batches of them. Each is
    several times as long as the losses' differences stay correlated, and as ``least_block``.
    """
    count = losses.shape[-1]
    difference = losses - reference
    difference = difference - difference.mean(axis=-1, keepdims=True)
    power = np.abs(np.fft.rfft(difference.reshape(-1, count), 2 * count)) ** 2
    correlation = np.fft.irfft(power.sum(axis=0))[:count]
    memory = max(int(np.append(correlation < 0.1 * correlation[0], True).argmax()), least_block, 1)
    batches = min(int(np.clip(count // (_MEMORIES_IN_BATCH * memory), *_BATCHES)), count)
    if count < _BATCHES[0] * least_block:  # batches would overlap in time
        batches = min(max(count // least_block, 2), count)
    sums = (
        np.stack([part.sum(axis=-1) for part in np.array_split(values, batches, -1)]) for values in (losses, reference)
    )
    # The logarithm of the ratio is nearly normal, and keeps the skill under 1.
    change, variance = jackknife(lambda top, bottom: np.log(np.maximum(ratio(top, bottom, np.nan), 1e-300)), *sums)
    margin = stdtrit(batches - 1, 0.975) * np.sqrt(variance)
    skill = -np.expm1(np.minimum([change, change + margin, change - margin], 700) / (1 + root))
    chance = 2 * stdtr(batches - 1, -np.abs(change) / np.sqrt(variance + 1e-300))
    return np.stack([*skill, chance], axis=-1)


def discoveries(p_values: Array) -> Array:
    """Say which tests hold at the false discovery rate (Benjamini and Hochberg 1995; Wilks 2016). NaN is no test."""
    p_values = np.asarray(p_values)
    found = np.zeros(p_values.shape, bool)
    is_tested = np.isfinite(p_values)
    found[is_tested] = false_discovery_control(p_values[is_tested]) <= _DISCOVERY_RATE
    return found
